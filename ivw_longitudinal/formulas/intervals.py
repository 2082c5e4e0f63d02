"""The intervals of time at risk over which a subject's history does not change."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from ..data.stays import during
from ..data.visit_data import VisitData
from ..numerics import Array


def moments(subject: Array, time: Array) -> Array:
    """Keys that sort by subject and then by time, exactly: NumPy orders complex numbers so."""
    keys = np.empty(len(time), dtype=complex)
    keys.real, keys.imag = subject, time
    return keys


@dataclass(frozen=True, eq=False)
class Intervals:
    """Intervals (start, stop], sorted by subject and time.

    `visit` is the position of the visit at the stop, or -1. Of the visits sorted by subject and
    time, those from `before` up to `seen` are the subject's own so far.
    """

    subject: Array
    start: Array
    stop: Array
    visit: Array
    before: Array
    seen: Array

    @cached_property
    def keys(self) -> Array:
        """The moments at which they start."""
        return moments(self.subject, self.start)

    def reached(self, keys: Array) -> Array:
        """For each interval, how many of some sorted moments come no later than its start."""
        runs = np.diff(self.keys.searchsorted(keys), prepend=0, append=len(self.keys))
        return np.repeat(np.arange(len(keys) + 1), runs)

    def split(self, cuts: Sequence[Array]) -> Intervals:
        """Cut the intervals at some moments. Those outside the time at risk do nothing."""
        if not cuts:
            return self
        keys = np.sort(np.concatenate(cuts), kind="stable")
        keys = keys[np.diff(keys, prepend=-1) != 0]
        parent = self.keys.searchsorted(keys) - 1
        own = (parent >= 0) & (self.subject[parent] == keys.real)
        inside = own & (keys.imag < self.stop[parent])
        times, parent = keys.imag[inside], parent[inside]
        pieces = np.bincount(parent, minlength=len(self.start)) + 1
        source = np.repeat(np.arange(len(self.start)), pieces)
        start, stop, visit = self.start[source], self.stop[source], self.visit[source]
        ending = parent + np.arange(len(parent))
        stop[ending], start[ending + 1], visit[ending] = times, times, -1
        return Intervals(
            self.subject[source], start, stop, visit, self.before[source], self.seen[source]
        )


def risk_intervals(data: VisitData, closed: bool) -> Intervals:
    """From entry to the first visit, from visit to visit, and from the last visit to the end."""
    counts = np.bincount(data.subject_index, minlength=data.n_subjects) + 1
    subject = np.repeat(np.arange(data.n_subjects), counts)
    final = np.cumsum(counts) - 1
    is_visit = np.ones(len(subject), dtype=bool)
    is_visit[final] = False
    stop, visit = np.empty(len(subject)), np.full(len(subject), -1)
    stop[is_visit], stop[final], visit[is_visit] = data.times[data.order], data.end, data.order
    start = np.roll(stop, 1)
    start[final - counts + 1] = data.entry
    if closed:
        instant = final[(start[final] == stop[final]) & (counts > 1)]
        stop[instant] = np.nextafter(stop[instant], np.inf)
    before = (final - counts + 1)[subject] - subject
    parts = subject, start, stop, visit, before, np.arange(len(subject)) - subject
    real = stop > start
    found = Intervals(*(parts if real.all() else (part[real] for part in parts)))
    # Follow-up can end in hospital, but not between two periods of observation.
    if not (away := [s for s in data._not_at_risk if not (closed and s.kind == "stays")]):
        return found
    found = found.split([moments(spells.rows.index, spells.times) for spells in away])
    kept = ~np.any([during(spells, found.subject, found.stop) for spells in away], axis=0)
    return Intervals(*(getattr(found, part.name)[kept] for part in fields(found)))
