"""Whether visits seem to be booked."""

import copy

import numpy as np

from .circumstances import UNPLANNED
from .visit_data import VisitData

# The spread of gaps is 0 for visits that are evenly spaced, and 1 for visits at random.
_REGULAR = 0.6


def gap_spread(data: VisitData) -> float:
    """2 × mean(|a - b| / (a + b)), over subjects' successive gaps a and b; 1 if they are few."""
    times, subject = data.times[data.order], data.subject_index[data.order]
    at_home = ~data._in_hospital(subject, times)
    gaps = np.where((np.diff(subject) == 0) & at_home[1:] & at_home[:-1], np.diff(times), np.nan)
    # At random this ratio of successive gaps is uniform, whatever a subject's rate.
    ratios = abs(np.diff(gaps)) / (gaps[1:] + gaps[:-1])
    return 1.0 if np.isfinite(ratios).sum() < 50 else float(2 * np.nanmean(ratios))


def too_regular(data: VisitData) -> str:
    """A clause that gives the evidence that visits are booked; empty if there is none."""
    if (spread := gap_spread(data)) > _REGULAR:
        return ""
    return (
        f"the gaps between a subject's visits vary only {spread:.0%} as much as they would if "
        "visits came at random"
    )


def as_booked(data: VisitData) -> VisitData:
    """The data without their unplanned visits, if those leave the next booked visit where it was.

    They would then only tell how long ago the last booked visit was, and weights that balanced them
    would make bias. Take a gap between booked visits that holds an unplanned one. If the booking
    stands, the wait that remains is a uniform share of the gap, whose log has a variance of 1 more.
    If the subject is booked afresh, it has no more.
    """
    if (unplanned := data._own(UNPLANNED)) is None or not too_regular(data):
        return data
    subject, times = data.subject_index[data.order], data.times[data.order]
    keys = unplanned.rows.index + 1j * unplanned.times
    latest = keys[np.maximum(keys.searchsorted(subject + 1j * times) - 1, 0)][1:]
    held = (np.diff(subject) == 0) & (latest.real == subject[1:])
    held &= (latest.imag > times[:-1]) & (latest.imag < times[1:])
    gap, wait = np.diff(times)[held], (times[1:] - latest.imag)[held]
    if held.sum() >= 20 and np.log(wait).var() < np.log(gap).var() + 1 / 2:
        return data
    new = copy.copy(data)
    new.records = [part for part in data.records if part is not unplanned]
    return new
