"""Whether a subject's excess of visits still predicts their residuals."""

import numpy as np
import pandas as pd
import xarray as xr

from .._utils.links import Link, as_link
from ..data.booking import too_regular
from ..data.visit_data import VisitData
from ..errors import warn
from ..formulas.recent import past_summaries, time_trends
from ..numerics import Array
from ..numerics.inference import as_normal, effective_size
from ..numerics.regression import residualise
from ..parts.declaration import FRAILTY, WRONG_WEIGHTS
from ..parts.weighted import VISIT, Weighted
from ..protocols import FittedOutcome
from ..results.record import Record
from . import thresholds as limit
from .feedback import association
from .frailty_doubts import too_many_unseen
from .verdict import EXACT_FIT, SHARED_FRAILTY, TILTED, Verdict


def _earlier_visits(weight: Array, rows: Array, data: VisitData) -> tuple[Array, Array]:
    """For some visits, the subject's weighted visits some time before, and the number expected.

    Under right weights the two differ by a martingale, which knows nothing of the outcome. Booked
    visits are no martingale, but their count is off only by the waits at its two ends; so both
    ends are kept clear of the entry and of the visit itself, and those waits cancel. Counts that
    vary more than random ones need no such care.
    """
    length = np.mean(data.end - data.entry)
    # Two mean waits between visits, but at most an eighth of follow-up.
    lag = min(2 * length * data.n_subjects / np.count_nonzero(weight), length / 8)
    # Times are put on a fine grid, so that nothing need be sorted.
    cells, (low, high) = 4096, data.span

    def cell(time: Array) -> Array:
        return np.clip(((time - low) / (high - low) * cells + 1e-6).astype(int), 0, cells)

    at, entry, end = cell(data.times), cell(data.entry), cell(data.end)
    change = np.bincount(entry, None, cells + 2) - np.bincount(end + 1, None, cells + 2)
    rate = np.cumsum(np.bincount(at, weight, cells + 2) / np.maximum(np.cumsum(change), 1))
    excess = np.bincount(data.subject_index, weight, data.n_subjects) - (rate[end] - rate[entry])
    if excess @ excess >= 1.1 * (weight @ weight):  # a tenth more variance than Poisson counts have
        lag = 0
    subject = data.subject_index[rows]
    start = cell(data.entry + lag)
    stop = np.maximum(cell(data.times[rows] - lag) - 1, start[subject])
    keys = (data.subject_index * (cells + 1) + at)[data.order]
    running = np.append(0, np.cumsum(weight[data.order]))
    first = keys.searchsorted(np.arange(data.n_subjects) * (cells + 1) + start, "right")
    last = keys.searchsorted(subject * (cells + 1) + stop, "right")
    return running[last] - running[first][subject], rate[stop] - rate[start][subject]


def _gaps_foretell(fit: FittedOutcome, data: VisitData) -> bool:
    """Whether a subject's earlier gaps predict their outcome, given their earlier outcomes.

    Under booking this confirms a frailty, since counts of visits then stray from what is expected
    for other reasons, as when follow-up is short.
    """
    design = fit._adjusting
    home = ~data._in_hospital(design.subject, design.time)
    subject, time, y = design.subject[home], design.time[home], (design.y - fit._fitted)[home]
    given, later = (
        [*time_trends(time, design.x[home]), *past_summaries(subject, time, y)],
        np.diff(subject, prepend=-1) == 0,
    )
    last = np.roll(y, 1)
    bends = np.maximum(last - np.quantile(y, [0.2, 0.5, 0.8])[:, None], 0)
    known = [last, *bends, *time_trends(np.roll(time, 1), design.x[home])]
    gap = np.zeros(len(y))
    (gap[later],) = residualise([np.log(np.diff(time)[later[1:]])], [part[later] for part in known])
    gaps = pd.Series(gap.clip(-2 * gap.std(), 2 * gap.std())).groupby(subject)
    usual = (gaps.cumsum() / (gaps.cumcount() + 1)).to_numpy()
    unit = subject[later]
    size, z = association(usual[later], y[later], [part[later] for part in (*given, *bends)], unit)
    return abs(z) > limit.FRAILTY_Z and abs(size) > limit.BIAS_SD


def _caveat(booked: str, unseen: str) -> str:
    if booked:
        return (
            f" However, visits seem to be scheduled in advance ({booked}). With only a few "
            "scheduled visits for each subject, this pattern can appear even if no reason for "
            "visits is missing."
        )
    return (
        f" However, {unseen}, and a shared frailty model could only extrapolate to them."
        if unseen
        else ""
    )


def _consequence(fit: FittedOutcome, booked: str) -> str:
    if booked:
        return (
            "The visit model may be missing a reason for visits. If the data record one, add it to "
            "that model."
        )
    harm = "which biases the curves"
    if WRONG_WEIGHTS in fit.declaration.allows_for:
        harm = "so this estimator is valid only if its prediction of the outcome is right"
    other = "If they do not, try SharedFrailty(formula, visits=...)"
    if as_link(fit.link) != Link():
        other += ", which is a linear model and so gives differences in means or risks"
    return (
        f"This suggests that the visit model is missing a reason for visits, {harm}. If the data "
        f"record that reason, add it to the visit model. {other}."
    )


def measure(result: Weighted, data: VisitData) -> xr.Dataset | str:
    """The covariance of the residuals, in standard deviations, with the relative excess of visits.

    The excess is a martingale residual: (weighted visits so far - their expected number) over that
    number. The terms and a quadratic in time are partialled out of both.
    """
    fit, design, weights = result.fit, result.fit.design, result.weights
    if FRAILTY in fit.declaration.allows_for:
        return f"The outcome model already allows for {SHARED_FRAILTY}."
    if VISIT not in weights.factors or weights.final is None:
        return "This check applies only to a fit with visit weights."
    if weights.final.phi:
        return TILTED
    own = weights.factors[VISIT].values * ~data.is_baseline
    if not own.any():
        return "No follow-up visit has a weight above zero."
    seen, expected = _earlier_visits(own, design.rows, data)
    weight = weights.final.values[design.rows] * (expected > 0)
    unit = data.cluster_index[design.subject]
    if np.count_nonzero(np.bincount(design.subject, weight)) < limit.FEW_SUBJECTS:
        return f"This check needs at least {limit.FEW_SUBJECTS} subjects with several visits each."
    # A short past says little, so it is shrunk.
    total = expected + np.average(expected, weights=weight) / 2
    time = design.time - design.time.mean()
    residual, excess = residualise(
        [design.y - fit._fitted, (seen - expected) / total],
        [*fit._adjusting.x.T, time, time**2],
        weight,
    )
    spread = np.sqrt(np.einsum("n,n,n", residual, residual, weight) / weight.sum())
    if not spread > 1e-9 * abs(design.y).max():
        return EXACT_FIT
    sums = np.bincount(unit, weight * residual * excess) / (weight @ (expected / total) * spread)
    mass = np.bincount(unit, weight)
    shift = sums.sum()
    se = np.linalg.norm(sums - shift * mass / mass.sum()) + 1e-300
    clear = as_normal(shift / se, np.array(max(effective_size(mass) - 1, 1))) > limit.FRAILTY_Z
    fires = bool(clear and abs(shift) > limit.BIAS_SD)
    fires = fires and (not too_regular(data) or _gaps_foretell(fit, data))
    table = xr.Dataset({"shift": shift, "se": se, "residual_sd": spread, "fires": fires})
    if fires:
        if booked := too_regular(data):
            table.attrs["booked"] = booked
        table.attrs["caveat"] = caveat = _caveat(booked, too_many_unseen(design, data))
        warn(
            "Subjects who have more visits than the visit model predicts go on to have "
            f"{'higher' if shift > 0 else 'lower'} values of {design.name}, by {abs(shift):.2f} "
            f"standard deviations on average over the visits. {_consequence(fit, booked)}{caveat}"
        )
    return table


def judge(record: Record, table: xr.Dataset) -> Verdict:
    """Judge that covariance."""
    shift = float(table["shift"])
    if not table["fires"]:
        found = (
            "Subjects who had more visits than the visit model predicts did not go on to have "
            f"clearly different values of {record.only.name}. This check therefore finds no sign "
            "of a lasting, unrecorded reason for visits."
        )
        return Verdict(True, found, abs(shift))
    found = (
        "Subjects who had more visits than the visit model predicts went on to have "
        f"{'higher' if shift > 0 else 'lower'} values of {record.only.name}, by {abs(shift):.2f} "
        "standard deviations. Something that the visit model does not include may affect both "
        "visits and the outcome, which would bias the results."
    )
    remedy = (
        "If the data record the reason for the extra visits, add it to the visit model. If they do "
        "not, use SharedFrailty(formula, visits=...)."
    )
    if "booked" in table.attrs:
        remedy = "If the data record the reason for the extra visits, add it to the visit model."
    elif record.only.link != Link():
        remedy = (
            "If the data record the reason for the extra visits, add it to the visit model. If "
            "they do not, report that the results are likely to be biased."
        )
    return Verdict(False, found, abs(shift), remedy + table.attrs.get("caveat", ""))
