"""The extent of irregularity of Lokku and others (2020), as IrregLong computes it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from .._utils.validation import check_flag, check_integer, check_limit
from ..errors import DataError, ModelError
from ..numerics import Array


@dataclass(frozen=True)
class Visits:
    """Times sorted by subject and time; and each subject's entry and end."""

    subject: Array
    time: Array
    entry: Array
    end: Array

    def of(self, members: Array) -> Visits:
        """Those of some subjects."""
        rows = members[self.subject]
        subject = (np.cumsum(members) - 1)[self.subject[rows]]
        return Visits(subject, self.time[rows], self.entry[members], self.end[members])


def _equal_bins(visits: Visits, sets: int) -> Iterator[tuple[Array, Array]]:
    """Bins of equal Nelson-Aalen mass. The rate leaves out the wait for the first visit."""
    first = np.diff(visits.subject, prepend=-1) != 0
    if first.all():
        raise DataError(
            "No subject has two visits, so the regularity of visits cannot be assessed."
        )
    start, end = np.sort(visits.time[first]), np.sort(visits.end[visits.subject[first]])
    times, events = np.unique(visits.time[~first], return_counts=True)
    hazard = np.cumsum(events / (start.searchsorted(times) - end.searchsorted(times)))
    # A bin ends at the last visit or end of follow-up before its mass is reached.
    known = np.unique(np.concatenate([[visits.entry.min()], times, end[end > start[0]]]))
    for count in range(1, sets + 1):
        reached = hazard.searchsorted(hazard[-1] * np.arange(1, count + 1) / count)
        stops = known[known.searchsorted(np.append(times, np.inf)[reached]) - 1]
        yield np.append(known[0], stops[:-1]), stops


def _scheduled_bins(visits: Visits, sets: int, schedule: Any) -> Iterator[tuple[Array, Array]]:
    planned = np.atleast_1d(schedule)
    if planned.dtype.kind not in "iuf" or (np.diff(planned, prepend=visits.entry.min()) <= 0).any():
        raise ModelError("schedule must be the planned times after the start, in increasing order.")
    gaps = np.diff(planned, prepend=visits.entry.min())
    for k in range(1, sets):
        yield planned - gaps * k / (2 * sets), planned + gaps * k / (2 * sets)


def _shares(visits: Visits, left: Array, right: Array, followed_only: bool) -> Array:
    """The mean shares of subjects with no visit in a bin, with one, and with several."""
    subject, time = visits.subject, visits.time
    again = np.diff(subject, prepend=-1) == 0
    shares = []
    # Windows around an uneven schedule can overlap their neighbours.
    for part in [slice(None)] if (left[1:] >= right[:-1]).all() else range(len(left)):
        low, high = np.atleast_1d(left[part]), np.atleast_1d(right[part])
        cell = low.searchsorted(time, "right") - 1
        inside = (cell >= 0) & (time < high[cell])
        people = np.full(len(low), (~again).sum())
        if followed_only:
            inside &= (visits.entry[subject] <= low[cell]) & (visits.end[subject] >= high[cell])
            spans = zip(low, high, strict=True)
            people = np.array([((visits.entry <= a) & (visits.end >= b)).sum() for a, b in spans])
        repeat = inside & again & np.roll(inside, 1) & (cell == np.roll(cell, 1))
        some = np.bincount(cell[inside & ~repeat], minlength=len(low))
        many = np.bincount(cell[repeat & ~np.roll(repeat, 1)], minlength=len(low))
        shares.append(np.array([people - some, some - many, many, people]))
    counts = np.hstack(shares)
    return counts[:3].sum(axis=1) / max(int(counts[3].sum()), 1)


def irregularity(visits: Visits, sets: int, schedule: Any, followed_only: bool) -> xr.Dataset:
    """The shares for each set of bins, and the area and index of `VisitData.irregularity`."""
    check_integer("sets", sets, 3)
    check_limit("The number of sets", sets, 1000, "Ask for fewer.")
    check_flag("followed_only", followed_only)
    bins = (
        _equal_bins(visits, sets) if schedule is None else _scheduled_bins(visits, sets, schedule)
    )
    none, one, many = np.transpose([_shares(visits, *edges, followed_only) for edges in bins])
    order = np.argsort(many, kind="stable")
    area = float(np.trapezoid(none[order], many[order]))
    index = 100 * (1 - np.log2(4 * max(0.5 - area, 1e-9)))
    columns = {"none": ("set", none), "one": ("set", one), "several": ("set", many)}
    return xr.Dataset({**columns, "area": area, "index": index}, {"set": 1 + np.arange(len(one))})
