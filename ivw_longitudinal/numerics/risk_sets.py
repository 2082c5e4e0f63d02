"""Sums over the risk sets of (start, stop] intervals, in O(N log N)."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from . import Array

# Running sums are used while they lose no more digits than these ratios allow.
_MAX_RISK_RATIO = 1e5
_MAX_EXPOSURE_RATIO = 1e8


class RiskSets:
    """The event times, and the run of them at which each interval is at risk.

    Intervals are held sorted by stratum and stop; `order` gives their positions in the input.
    Interval j is at risk at `times[first[j]:last[j]]`. Strata lie end to end in `times`.
    """

    def __init__(self, start: Array, stop: Array, event: Array, strata: Array | None = None):
        if strata is None:
            self.order, sizes = np.argsort(stop), np.array([len(stop)])
        else:
            self.order, sizes = np.lexsort((stop, strata)), np.bincount(strata)
        sorted_stop, sorted_event = stop[self.order], event[self.order]
        last = np.empty(len(stop), dtype=np.intp)
        edges = np.concatenate([[0], np.cumsum(sizes)])
        times, self.bounds = [], np.zeros(len(sizes) + 1, dtype=np.intp)
        for k in range(len(sizes)):
            rows = slice(edges[k], edges[k + 1])
            at = sorted_stop[rows][sorted_event[rows]]
            times.append(at[np.diff(at, prepend=-np.inf) > 0])
            last[rows] = self.bounds[k] + np.searchsorted(times[k], sorted_stop[rows], "right")
            self.bounds[k + 1] = self.bounds[k] + len(times[k])
        self.times, self.last = np.concatenate(times), last
        self.first = self._find_first(start, stop, strata)[self.order]
        self.events = np.flatnonzero(sorted_event)
        self.event_time = last[self.events] - 1
        self.idle = np.flatnonzero(self.first == last)
        # Reused by every running sum: at millions of rows, fresh memory costs more than the sums.
        self._running = np.empty(len(self.times) + 1)

    def _find_first(self, start: Array, stop: Array, strata: Array | None) -> Array:
        # Most intervals start where the one before stopped, which saves a search.
        first = np.empty(len(start) + 1, dtype=np.intp)
        first[1:][self.order] = self.last
        fresh = np.ones(len(start), dtype=bool)
        fresh[1:] = start[1:] != stop[:-1]
        if strata is not None:
            fresh[1:] |= strata[1:] != strata[:-1]
        rows = np.flatnonzero(fresh)
        for k, (low, high) in enumerate(zip(self.bounds[:-1], self.bounds[1:], strict=True)):
            mine = rows if strata is None else rows[strata[rows] == k]
            first[mine] = low + np.searchsorted(self.times[low:high], start[mine], "right")
        return first[:-1]

    @cached_property
    def counts(self) -> tuple[Array, Array]:
        """The numbers of events, and of intervals at risk, at each event time."""
        size = len(self.times)
        change = np.bincount(self.first, None, size + 1) - np.bincount(self.last, None, size + 1)
        return np.bincount(self.event_time, None, size), np.cumsum(change)[:-1]

    def tied_share(self) -> float:
        """The share of those at risk that has an event at the same time as a typical event."""
        if len(self.times) == len(self.events):
            return 0.0
        events, at_risk = self.counts
        return float(events @ ((events - 1) / at_risk) / len(self.events))

    def sum_at_risk(self, values: Array, exact: bool) -> Array:
        """Sum a value of the intervals over each risk set. Idle intervals must hold zero.

        The next sum overwrites the result.
        """
        size = len(self.times)
        if exact:
            total = np.zeros(size)
            for level, rows, nodes in self._cover():
                by_node = np.bincount(nodes, values[rows], (size >> level) + 1)
                total += by_node[np.arange(size) >> level]
            return total
        change = self._running
        change.fill(0)
        np.add.at(change, self.last, values)
        np.subtract.at(change, self.first, values)
        # Run backwards, so that the small risk sets at the end are exact.
        np.cumsum(change[::-1], out=change[::-1])
        return change[1:]

    def sum_while_at_risk(self, values: Array, exact: bool) -> Array:
        """Sum a value of the event times over each interval."""
        if exact:
            total, depth = np.zeros(len(self.first)), 0
            for level, rows, nodes in self._cover():
                if level > depth:
                    values, depth = np.add.reduceat(values, np.arange(0, len(values), 2)), level
                total[rows] += values[nodes]
            return total
        running = self._running
        running[0] = 0
        np.cumsum(values, out=running[1:])
        total = running[self.last]
        for start in range(0, len(total), 65536):
            total[start : start + 65536] -= running[self.first[start : start + 65536]]
        return total

    def _cover(self) -> Iterator[tuple[int, Array, Array]]:
        """Cover each run with nodes of a binary tree, so that sums need no subtraction."""
        rows, low, high, level = np.arange(len(self.first)), self.first, self.last, 0
        while (unfinished := low < high).any():
            rows, low, high = rows[unfinished], low[unfinished], high[unfinished]
            odd_low, odd_high = low & 1 == 1, high & 1 == 1
            yield level, rows[odd_low], low[odd_low]
            yield level, rows[odd_high], high[odd_high] - 1
            low, high, level = (low + 1) >> 1, high >> 1, level + 1


def running_sums_cancel(total_risk: Array, events: Array) -> bool:
    """Whether running sums, forwards or backwards, would lose too many digits."""
    if total_risk.min() <= 0:
        return True
    if total_risk.max() < _MAX_RISK_RATIO * total_risk.min():
        return False
    later_peak = np.maximum.accumulate(total_risk[::-1])[::-1]
    exposure = np.cumsum(events / total_risk) * total_risk
    risk_cancels = (later_peak > _MAX_RISK_RATIO * total_risk).any()
    return bool(risk_cancels or exposure.max() > _MAX_EXPOSURE_RATIO)
