"""Periods in the middle of follow-up with no visits, other than between scheduled waves."""

import numpy as np
import pandas as pd

from ..data.visit_data import VisitData
from ..numerics import Array
from . import thresholds as limit

_CELLS = 400
_STRAGGLERS = 0.05  # the share of the usual visits that an empty period may still have


def find_holes(subject: Array, time: Array, data: VisitData) -> list[list[float]]:
    """The start and stop of each, given the visits that the curves rest on.

    Between two waves of a schedule, interpolation is what the design intends. So a period is no
    hole if the follow-up visits on either side of it form a wave; nor if it hardly lengthens the
    waits that span it. In a wave many come, and either fewer come twice than would by chance, or
    most come within a short burst. The visits are sorted by subject and time, and only subjects
    with some count as at risk.
    """
    edges, width = np.linspace(*data.span, _CELLS + 1), round(_CELLS * limit.LEAST_HOLE_SHARE)
    cell = np.clip(edges.searchsorted(time) - 1, 0, _CELLS - 1)
    first = np.diff(subject, prepend=-1) > 0
    entry, end = (np.sort(times[subject[first]]) for times in (data.entry, data.end))
    at_risk = entry.searchsorted(edges[1:]) - end.searchsorted(edges[:-1])
    later = time > data.entry[subject]
    counts, window = np.bincount(cell, None, _CELLS), np.ones(width)
    expected = np.convolve(at_risk, window, "valid") * len(time) / max(at_risk.sum(), 1)
    quiet = np.convolve(counts, window, "valid") <= _STRAGGLERS * expected
    empty = np.convolve(quiet & (expected >= limit.VISITS_EXPECTED_IN_HOLE), window) > 0
    # Runs of cells, which are busy and empty in turn.
    bounds = np.concatenate([[0], np.flatnonzero(np.diff(empty)) + 1, [_CELLS]])

    def is_wave(run: int, gap: int) -> bool:
        came = subject[later & (cell >= bounds[run]) & (cell < bounds[run + 1])]
        people, size = len(np.unique(came)), at_risk[bounds[run] : bounds[run + 1]].max()
        share = min(people / max(size, 1), 0.99)
        repeats_if_poisson = people * (-np.log1p(-share) / (share or 1.0) - 1)
        once = len(came) - people <= min(repeats_if_poisson / 2, people / 5)
        burst = share >= 1 / 2 and 3 * np.diff(bounds)[run] <= np.diff(bounds)[gap]
        return bool(share >= 1 / 4 and (once or burst))

    def is_busy(run: int) -> bool:
        return bool(counts[bounds[run] : bounds[run + 1]].sum() >= limit.VISITS_EXPECTED_IN_HOLE)

    waits = pd.Series(np.diff(time)).where(np.diff(subject) == 0)

    def delays_visits(start: float, stop: float) -> bool:
        middle = (start + stop) / 2
        spans = np.flatnonzero((time[:-1] < middle) & (time[1:] >= middle) & waits.notna())
        own, *beside = (waits.reindex(spans + k).mean() for k in (0, -1, 1))
        return not own - np.fmax(*beside) < (stop - start) / 2

    inner = (run for run in range(1, len(bounds) - 2) if empty[bounds[run]])
    runs = [
        r for r in inner if all(is_busy(side) and not is_wave(side, r) for side in (r - 1, r + 1))
    ]
    periods = [edges[bounds[run : run + 2]].tolist() for run in runs]
    return [period for period in periods if delays_visits(*period)]
