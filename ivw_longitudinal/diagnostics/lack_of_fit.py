"""Weighted means, or quantiles, of the outcome beside the fitted ones, in windows of time."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from .._utils.validation import check_integer
from .._utils.wording import at_time
from ..numerics import Array
from ..numerics.inference import as_normal
from ..numerics.reduced_rank import one_step_ahead
from ..parts.declaration import FRAILTY, PAST_OUTCOMES, WRONG_WEIGHTS
from ..results.curves import OutcomeCurves
from ..results.groups import changing_treatment, grouping_column, subject_groups
from ..results.record import Record
from ..results.support import supported_span
from . import thresholds as limit
from .verdict import Verdict

_MOST_WINDOWS, _VISITS_IN_WINDOW = 64, 100
_TIE = 0.05  # of a typical residual: smoothing moves a curve off a heap of equal values by less


def _windows(time: Array, start: float, count: int) -> Array:
    """The start by itself, then windows with equal numbers of visits, the first of them halved."""
    later = time[time > start]
    levels = np.append(0.5, np.arange(1, count)) / count
    edges = np.quantile(later, levels, method="lower") if len(later) else []
    alone = [start] if len(time) - len(later) >= limit.FEW_IN_GROUP else []
    return np.unique(np.append(alone, edges)).searchsorted(time)


def _own_part(record: Record, table: xr.Dataset) -> Array:
    """What a model of subjects' own curves expects of each visit's residual."""
    own, expected = record.only.components, np.zeros(table.sizes["visit"])
    if "own_part" in table:
        return table["own_part"].values
    if own is None or record.weighted:
        return expected
    order = np.lexsort((table["time"].values, table["subject_index"].values))
    subject = table["subject_index"].values[order]
    functions = own.curves.at(table["time"].values[order]).T
    residual, n = table["residual"].values[order], record.cohort.subjects
    expected[order] = one_step_ahead(functions, residual, subject, n, own.noise_variance)
    return expected


def check_fit(record: Record, by: str | None = None, windows: int = 8) -> xr.Dataset:
    """Compare the means in each group and window."""
    check_integer("windows", windows, 1)
    stored = record.tables.get(f"agreement_{record.only.key}")
    if stored is not None and by in (None, stored.attrs["by"]) and windows == 8:
        return stored
    by = by or (None if changing_treatment(record) else grouping_column(record))
    return record.tables.memo(("fit", by, windows), lambda: _compare(record, by, windows)).copy(
        deep=True
    )


def _rank_scores(residual: Array, level: float, cell: Array, share: Array) -> Array:
    """The level less 1 below the curve. Ties with it fall on whichever side their window needs."""
    tied = abs(residual) <= _TIE * np.median(abs(residual))
    below, on = (np.bincount(cell, share * rows) for rows in ((residual < 0) & ~tied, tied))
    part = np.clip((level - below) / np.maximum(on, 1e-300), 0, 1)
    return level - np.where(tied, part[cell], residual < 0)


def _quantiles(values: Array, share: Array, cell: Array, levels: Array) -> Array:
    """Each window's weighted quantile. Its shares sum to 1."""
    order, ends = np.lexsort((values, cell)), np.cumsum(np.bincount(cell))
    places = np.cumsum(share[order]).searchsorted(np.arange(len(ends)) + levels)
    return values[order[places.clip(ends - np.bincount(cell), ends - 1)]]


def _compare(record: Record, by: str | None, windows: int) -> xr.Dataset:
    table = record.residuals
    if not (used := table["weight"].values > 0).all():
        table = table.isel(visit=used)
    group, labels = subject_groups(record, by)
    subject, time, weight = (table[name].values for name in ("subject_index", "time", "weight"))
    cell, cells = pd.factorize(
        group[subject] * (windows + 2) + _windows(time, record.cohort.span[0], windows), sort=True
    )
    share = weight / np.bincount(cell, weight)[cell]
    residual = table["residual"].values - _own_part(record, table)
    raw, level = residual, record.only.declaration.quantile
    if level is not None:  # a quantile fits if the right share of the values lie below it
        residual = _rank_scores(raw, level, cell, share)
    observed, departure, middle = (
        np.bincount(cell, share * v) for v in (table["observed"].values, residual, time)
    )
    unit = record.subjects["cluster_index"].values[subject] if record.cohort.clusters else subject
    pair, pairs = pd.factorize(unit * len(cells) + cell)
    of_cell, mass = pairs % len(cells), np.bincount(pair, share)
    size = 1 / np.bincount(of_cell, mass**2)
    influence = np.bincount(pair, share * (residual - departure[cell])) / np.maximum(1 - mass, 0.5)
    se = np.sqrt(np.bincount(of_cell, influence**2))
    spread = np.sqrt(np.average(residual**2, weights=weight))
    # A window's own spread is too small where it holds few subjects, or no large value by chance.
    se = np.maximum(se, spread * np.sqrt(np.bincount(cell, share**2)))
    z = as_normal(departure / np.maximum(se, 1e-300), np.maximum(size - 1, 1))
    flagged = (
        (z > -ndtri(limit.LACK_OF_FIT_LEVEL / 2 / len(cells)))
        & (abs(departure) > limit.LACK_OF_FIT_SD * spread)
        & (size >= limit.FEW_IN_GROUP)
    )
    shares = {}
    if level is not None:
        shares["share_below"], reach = level - departure, np.minimum(2 * se, min(level, 1 - level))
        observed, departure, low, high = (
            _quantiles(v, share, cell, level + k * reach)
            for v, k in ((table["observed"].values, 0), (raw, 0), (raw, -1), (raw, 1))
        )
        se, spread = se * (high - low) / (2 * reach), 1.5 * np.median(abs(raw)) + 1e-300
        flagged &= abs(departure) > limit.LACK_OF_FIT_SD * spread
    values = {
        **shares,
        "observed": observed,
        "fitted": observed - departure,
        "se": se,
        "effective_size": size,
        "flagged": flagged,
    }
    start, stop = supported_span(record)
    ends = np.array([min(start, middle.min()), max(stop, middle.max())])
    # Closer where the knots are, so that a fast start can be looked at by itself.
    breaks = np.array(record.only.breaks)
    first, last = np.interp(ends, breaks, np.arange(len(breaks)))
    grid = np.interp(np.linspace(first, last, 161), np.arange(len(breaks)), breaks)
    curves = [_mean_curve(record, table, group[subject] == k, grid) for k in range(len(labels))]
    seen = [k for k, curve in enumerate(curves) if curve is not None]
    return xr.Dataset(
        {
            **{name: ("mean", part) for name, part in values.items()},
            "curve": (("group", "time"), [curves[k] for k in seen]),
        },
        {
            "mean_group": ("mean", np.array(labels)[cells // (windows + 2)]),
            "mean_time": ("mean", middle),
            "group": [labels[k] for k in seen],
            "time": grid,
        },
        {
            "outcome": record.only.name,
            "by": by or "",
            "time_label": record.time_label,
            "residual_sd": spread,
            **({} if level is None else {"estimates": record.only.declaration.estimates}),
        },
    )


def _mean_curve(record: Record, table: xr.Dataset, rows: Array, grid: Array) -> Array | None:
    """The fitted mean over time, for the covariates of some visits."""
    if not rows.any():
        return None
    running = np.cumsum(table["weight"].values * rows)
    picks = running.searchsorted((np.arange(1000) + 0.5) / 1000 * running[-1])
    outcome = OutcomeCurves(record.only, record.parameters)
    eta = (
        table["covariate"].values[picks] @ outcome.curves.at(grid)
        + table["offset"].values[picks, None]
    )
    return record.only.link.inverse(eta).mean(axis=0)


def judge(record: Record) -> Verdict:
    """Judge the largest flagged departure of a weighted mean from the curves."""
    declared = record.only.declaration
    if declared.quantity not in ("mean", "quantile"):
        found = (
            f"This check compares means or quantiles, and the outcome model ({declared.label}) "
            "does not state that its curves are either."
        )
        return Verdict(None, found)
    table = check_fit(record)
    # A short cycle or a spike averages out in wide windows, so large data get narrow ones too.
    narrow = min(_MOST_WINDOWS, record.only.visits // _VISITS_IN_WINDOW)
    if not table["flagged"].any() and narrow >= 16 and not record.sites:
        table = check_fit(record, windows=narrow)
        departure = abs(table["observed"] - table["fitted"]) / table.attrs["residual_sd"]
        table["flagged"] &= departure > limit.LACK_OF_FIT_NARROW_SD
    departures = (table["observed"] - table["fitted"]).values * table["flagged"].values
    means = f"{'weighted' if record.weighted else 'observed'} {declared.estimates}s"
    if not departures.any():
        if {PAST_OUTCOMES, FRAILTY} & {*declared.allows_for}:
            return Verdict(
                True,
                f"Throughout follow-up, the observed means of {record.only.name} are close to what "
                "the model predicts for the subjects who were seen.",
            )
        return Verdict(
            True,
            f"Throughout follow-up, the fitted curves are close to the {means} of "
            f"{record.only.name}.",
        )
    worst, by = abs(departures).argmax(), table.attrs["by"]
    value = abs(departures[worst]) / table.attrs["residual_sd"]
    found = (
        f"Near {at_time(record.cohort.time, table['mean_time'].values[worst])}"
        + (f", where {by} = {table['mean_group'].values[worst]}" if by else "")
        + (
            f", the {means[:-1]} of {record.only.name} lies {abs(departures[worst]):.2g} "
            f"{'above' if departures[worst] > 0 else 'below'} the fitted curve ({value:.2f} "
            "standard deviations)."
        )
    )
    if declared.quantile is not None:
        found += f" There, {table['share_below'].values[worst]:.0%} of the values lie below it."
    remedy = (
        "The outcome model may be too rigid to follow the data there. Use plot_observed to see the "
        "difference. Take a term out of constant(...), add an interaction, or raise n_basis."
    )
    if WRONG_WEIGHTS in declared.allows_for:
        remedy += (
            " It is also possible that the weights are wrong, and that this estimator's prediction "
            "of the outcome has corrected for them."
        )
    return Verdict(False, found, value, remedy)
