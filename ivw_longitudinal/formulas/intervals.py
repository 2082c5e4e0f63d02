"""The stretches of time at risk over which a subject's history does not change."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..data.visit_data import VisitData


@dataclass(frozen=True, eq=False)
class Intervals:
    """Intervals (start, stop], sorted by subject and time.

    `visit` is the position of the visit at the stop, or -1. Of the visits sorted by subject and
    time, those from `before` up to `seen` are the subject's own so far.
    """

    subject: NDArray[Any]
    start: NDArray[Any]
    stop: NDArray[Any]
    visit: NDArray[Any]
    before: NDArray[Any]
    seen: NDArray[Any]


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
    return Intervals(*(parts if real.all() else (part[real] for part in parts)))
