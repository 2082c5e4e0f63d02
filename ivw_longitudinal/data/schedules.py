"""Whether groups of subjects are seen at different times by design."""

import numpy as np

from ..numerics import Array
from .visit_data import VisitData

_PERIODS = 40  # of equal numbers of visits, so that a wave of a schedule has some to itself
_EXPECTED = 15  # visits, of which chance would hardly ever leave as few as the share below
_STRAGGLERS = 0.1


def own_schedules(group: Array, data: VisitData) -> bool:
    """Whether some group stays away at a time when others come. `group` numbers the subjects."""
    later = ~data.is_baseline
    time, of_visit = data.times[later], group[data.subject_index[later]]
    if len(time) < 2 * _EXPECTED:
        return False
    count = min(_PERIODS, len(time) // (2 * _EXPECTED))
    edges = np.unique(np.quantile(time, np.arange(1, count + 1) / count, method="lower"))
    period = edges.searchsorted(time)
    at_risk = np.array(
        [
            np.sort(data.entry[mine]).searchsorted(time)
            - np.sort(data.end[mine]).searchsorted(time)
            for mine in (group == k for k in range(group.max() + 1))
        ]
    )
    for k, share in enumerate(at_risk / np.maximum(at_risk.sum(axis=0), 1)):
        seen, expected = np.bincount(period, of_visit == k), np.bincount(period, share)
        # A group that comes less often throughout has no schedule of its own.
        expected *= min(1, seen.sum() / max(expected.sum(), 1))
        if ((expected >= _EXPECTED) & (seen <= _STRAGGLERS * expected)).any():
            return True
    return False
