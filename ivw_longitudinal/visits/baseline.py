"""The baseline intensity of visits, smoothed over time and across sparse strata."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..errors import listing, warn
from ..numerics import Array
from ..numerics.risk_sets import RiskSets
from .cox_tables import HistoryFit

# Takes event times, their increments, and the sorted times at which the intensity is wanted.
Smoother = Callable[[Array, Array, Array], Array]
# With fewer visits under its kernel, a visit's own mass takes a noticeable part of its weight.
_UNDER_KERNEL = 8


@dataclass(frozen=True)
class Baseline:
    """The intensity at each event time, its part that all strata share, and curves on a grid."""

    at_events: Array
    shared: Array
    curves: Array


def _pooled(fit: HistoryFit) -> tuple[Array, Array]:
    """The event times and increments of all strata together."""
    sets = RiskSets(fit.history.start, fit.history.stop, fit.event)
    risk = np.exp(fit.cox.log_risk)[sets.order]
    risk[sets.idle] = 0
    return sets.times, sets.counts[0] / sets.sum_at_risk(risk, exact=True)


def separate_baselines(fit: HistoryFit, smooth: Smoother, grid: Array) -> Baseline:
    """Smooth each stratum by itself."""
    times, increments = fit.cox.sets.times, fit.cox.increments
    at_events = np.concatenate([smooth(times[p], increments[p], times[p]) for p in fit.strata()])
    curves = np.array([smooth(times[p], increments[p], grid) for p in fit.strata()])
    if fit.stratum is None:
        return Baseline(at_events, at_events, curves)
    pooled, jumps = _pooled(fit)
    return Baseline(at_events, smooth(pooled, jumps, pooled)[pooled.searchsorted(times)], curves)


def pooled_baselines(fit: HistoryFit, smooth: Smoother, grid: Array) -> Baseline:
    """The cohort's intensity, times each stratum's ratio to it over a run of its own visits.

    The run is counted in visits, not time. So a sparse stratum's weights add up to its time at
    risk, where under a fixed kernel each visit would mostly count itself.
    """
    sets, increments, (pooled, jumps) = fit.cox.sets, fit.cox.increments, _pooled(fit)
    clock, place = np.append(0, np.cumsum(jumps)), pooled.searchsorted(sets.times)
    ratio, curves = np.empty(len(place)), np.zeros((len(fit.levels), len(grid)))
    on_grid = smooth(pooled, jumps, grid)
    for k, part in enumerate(fit.strata()):
        if part.start == part.stop:
            continue
        members, own = fit.stratum == k, place[part]
        ends = [fit.data.entry[members].min(), fit.data.end[members].max()]
        first, last = clock[pooled.searchsorted(ends, "right")]
        edges = np.concatenate([[first], (clock[own[:-1] + 1] + clock[own[1:]]) / 2, [last]])
        counted = np.append(0, np.cumsum(sets.counts[0][part]))
        # The run grows as visits ** 0.8, the rate that the default bandwidth implies.
        middle, reach = (counted[1:] + counted[:-1]) / 2, max(5, 0.1 * counted[-1] ** 0.8)
        low = middle.searchsorted(middle - reach)
        high = middle.searchsorted(middle + reach, "right")
        running = np.append(0, np.cumsum(increments[part]))
        ratio[part] = (running[high] - running[low]) / (edges[high] - edges[low])
        curves[k] = on_grid * np.interp(grid, sets.times[part], ratio[part])
    shared = smooth(pooled, jumps, pooled)[place]
    return Baseline(shared * ratio, shared, curves)


def warn_of_sparse_strata(fit: HistoryFit, strata: object, bandwidth: float | None) -> None:
    """Warn of strata with no visits, or too few for a bandwidth that the user chose."""
    visits = np.array([fit.cox.sets.counts[0][part].sum() for part in fit.strata()])
    levels, (low, high) = np.array(fit.levels, dtype=object), fit.data.span
    if (visits == 0).any():
        warn(
            f"Strata {listing(levels[visits == 0])} of {strata!r} have no follow-up visit, so "
            "weighting cannot represent their subjects. Merge them with other strata."
        )
    if bandwidth is not None:
        sparse = (visits > 0) & (visits * min(1, 2 * bandwidth / (high - low)) < _UNDER_KERNEL)
        if sparse.any():
            warn(
                f"Strata {listing(levels[sparse])} of {strata!r} have too few visits for "
                f"bandwidth={bandwidth:g}: their visits get too little weight, which biases the "
                "curves. Leave bandwidth out, and the smoothing adapts to each stratum."
            )
