"""Whether the weights move the mean of an outcome that cannot have brought on the visits."""

from dataclasses import replace

import numpy as np
import xarray as xr

from .._utils.links import as_link
from ..data.visit_data import VisitData
from ..errors import IVWError, collect_warnings, without_ids
from ..formulas.design import Design
from ..formulas.inversion import with_outcome
from ..numerics import Array
from ..numerics.inference import as_normal, effective_size
from ..parts.weighted import VISIT, Weighted
from ..results.record import Record
from ..results.simulating import Simulator
from . import thresholds as limit
from .verdict import EXACT_FIT, TILTED, Verdict

_MOST_VISITS = 20_000  # of a larger cohort, so many are enough to show a bias of 0.05 SD
_PERIODS = 8  # within which the weighted and the plain means are compared


def measure(result: Weighted, data: VisitData) -> xr.Dataset | str:
    """Fit the weight models to a placebo outcome, and see how far they move its mean.

    The placebo is a negative control (Lipsitch, Tchetgen Tchetgen and Cohen 2010). It has the real
    visits and the fitted mean, but its errors e are new, so right weights w give Σ (w - w̄) e an
    expectation of zero in every period. Anything more is bias that the weights make.
    """
    fit, design, final = result.fit, result.fit.design, result.weights.final
    if final is None or result.reweigh is None:
        return "This check applies only to a fit with weights."
    if final.phi:
        return TILTED
    columns = design.subject, design.time, design.y, fit._fitted, result.row_weights
    values, mean = Simulator(*columns, as_link(fit.link)).draw(np.random.default_rng(0))
    if not (spread := np.std(values - mean)) > 1e-9 * abs(design.y).max():
        return EXACT_FIT
    rows, kept, sample = design.rows, np.arange(len(values)), data
    if data.n_visits > _MOST_VISITS:
        sample, rows, kept = _subset(data, design.rows, np.bincount(design.subject, values - mean))
    # A weight model may take logs or roots, which only values in the real range are sure to allow.
    seen = values[kept].clip(design.y.min(), design.y.max())
    try:
        with collect_warnings():
            weight = result.reweigh(
                _without_real_values(with_outcome(sample, design.expression, rows, seen), design)
            )[rows]
    except IVWError as error:
        return (
            "The weight models could not be fitted to the simulated negative control outcome. "
            f"{without_ids(str(error))}"
        )
    except Exception as error:  # a user's model may hold values for just the cohort that it knows
        return (
            "The weight models could not be fitted to the simulated negative control outcome. They "
            f"raised {type(error).__name__}."
        )
    later = ~sample.is_baseline[rows]
    time, weight, errors = design.time[kept][later], weight[later], (values - mean)[kept][later]
    if not weight.any():
        return "No follow-up visit has a weight above zero."
    edges = np.quantile(time, np.arange(1, _PERIODS) / _PERIODS, method="lower")
    period, used = edges.searchsorted(time), weight > 0
    usual = np.bincount(period, weight) / np.maximum(np.bincount(period, used), 1)
    subject = sample.subject_index[rows][later]
    sums = np.bincount(subject, (weight - usual[period] * used) * errors) / (weight.sum() * spread)
    # Estimated weights also take out what chance put in the plain mean, by who came often.
    chance = _chance_in_plain_mean(subject[used], time[used], errors[used], sample) / spread
    se = np.hypot(np.linalg.norm(sums - sums.mean()), chance)
    freedom = np.array(max(effective_size(np.bincount(subject, weight)) - 1, 1))
    z = as_normal(sums.sum() / (se + 1e-300), freedom)
    return xr.Dataset({"shift": sums.sum(), "se": se, "z": z, "residual_sd": spread})


def _without_real_values(data: VisitData, design: Design) -> VisitData:
    """Blank the outcome at those visits of follow-up that supply history only."""
    records = []
    for part in data.records:
        later = part.visits & (part.times > data.entry[part.rows.index])
        if later.any():
            frame = part.rows.table.frame.copy()
            for name in set(design.spec.response_columns) & set(frame) - {data.id, data.time}:
                frame[name] = frame[name].mask(later & (not data._rows.is_constant(name)))
            part = replace(
                part, rows=replace(part.rows, table=replace(part.rows.table, frame=frame))
            )
        records.append(part)
    data.records = records
    return data


def _chance_in_plain_mean(subject: Array, time: Array, error: Array, data: VisitData) -> float:
    """The standard deviation of Σ ēᵢ (nᵢ - E nᵢ) / Σ nᵢ, for subjects' counts of visits nᵢ."""
    time, entry, end = np.sort(time), np.sort(data.entry), np.sort(data.end)
    rate = np.append(0, np.cumsum(1 / (entry.searchsorted(time) - end.searchsorted(time))))
    expected = (
        rate[time.searchsorted(data.end, "right")] - rate[time.searchsorted(data.entry, "right")]
    )
    count, total = (np.bincount(subject, v, data.n_subjects) for v in (None, error))
    size = np.sqrt(np.mean((total[count > 0] / count[count > 0]) ** 2))
    return float(size * np.linalg.norm(count - expected) / len(time))


def _subset(data: VisitData, rows: Array, key: Array) -> tuple[VisitData, Array, Array]:
    """Some subjects, evenly spread over a key; their rows of the design; and which those are."""
    count = max(data.n_subjects * _MOST_VISITS // data.n_visits, min(data.n_subjects, 200))
    order = np.pad(key, (0, data.n_subjects - len(key))).argsort(kind="stable")
    sample = data.resample(order[np.linspace(0, len(order) - 1, count).round().astype(int)])
    place = np.full(data.rows.max() + 1, -1)
    place[data.rows[rows]] = np.arange(len(rows))
    kept = place[sample.rows]
    return sample, np.flatnonzero(kept >= 0), kept[kept >= 0]


def judge(record: Record, table: xr.Dataset) -> Verdict:
    """Judge that shift."""
    shift = float(table["shift"])
    found = (
        "The weighting was repeated on a negative control, that is, a simulated outcome that has "
        "no influence on visits. It moved that outcome's mean by "
    )
    if abs(shift) <= limit.BIAS_SD or table["z"] <= limit.PLACEBO_Z:
        return Verdict(
            True,
            f"{found}{abs(shift):.2f} standard deviations, which is too small or too uncertain to "
            "suggest that the weights themselves introduce bias.",
            abs(shift),
        )
    found += (
        f"{shift * float(table['residual_sd']):+.2g} ({shift:+.2f} standard deviations). Correct "
        "weights would not move it, so these weights introduce bias of their own."
    )
    remedy = (
        "The usual cause is an outcome with a trend over time: its last value then also reveals "
        "how long ago the last visit was, and so who is due for another. Write last(..., "
        "detrend=True) in the weight models, or use FunctionalMixed."
    )
    remedy = record.declared(VISIT).advice.get("placebo", remedy)
    return Verdict(False, found, abs(shift), remedy)
