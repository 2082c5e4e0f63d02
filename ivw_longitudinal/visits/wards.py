"""Weights for tests in hospital, each of which stands for its own part of its stay."""

from dataclasses import replace

import numpy as np

from ..data.visit_data import VisitData
from ..formulas.intervals import moments
from ..numerics import Array
from ..protocols import Weighting


def _mass_so_far(values: Array, data: VisitData) -> tuple[Array, Array]:
    """Some times, and the weight up to each that the visits at home put on one subject at home."""
    stays, later = data._own("stays"), ~data.is_baseline & (values > 0)
    assert stays is not None
    times, at = np.unique(data.times[later], return_inverse=True)
    start, stop = (
        stays.times.reshape(-1, 2)
        .clip(data.entry[stays.rows.index[::2], None], data.end[stays.rows.index[::2], None])
        .T
    )

    def inside(low: Array, high: Array) -> Array:
        return np.sort(low).searchsorted(times) - np.sort(high).searchsorted(times)

    at_home = np.maximum(inside(data.entry, data.end) - inside(start, stop), 1)
    return times, np.append(0, np.cumsum(np.bincount(at, values[later]) / at_home))


def with_wards(home: Weighting, kept: Array, data: VisitData) -> Weighting:
    """Extend the weights of the visits at home, which are those `kept`, to the tests in hospital.

    A test gets the weight that a subject at home receives over the part of the stay that is nearest
    to it. So time counts alike in both places, even if visits at home come in waves. Stays with no
    test are taken to be like the others.
    """
    values, stays = np.zeros(data.n_visits), data._own("stays")
    assert stays is not None
    values[kept] = home.values
    times, mass = _mass_so_far(values, data)
    ward = data.order[~np.isin(data.order, kept)]
    subject, time = data.subject_index[ward], data.times[ward]
    owner = stays.rows.index
    ends = stays.times.clip(data.entry[owner], data.end[owner])
    stop = moments(owner, stays.times).searchsorted(moments(subject, time))
    middle, same = (time[1:] + time[:-1]) / 2, np.diff(stop) == 0
    low = np.append(ends[stop[0] - 1], np.where(same, middle, ends[stop[1:] - 1]))
    high = np.append(np.where(same, middle, ends[stop[:-1]]), ends[stop[-1]])

    def between(start: Array, finish: Array) -> Array:
        return mass[times.searchsorted(finish, "right")] - mass[times.searchsorted(start, "right")]

    own = between(low, high)
    values[ward] = own * between(ends[::2], ends[1::2]).sum() / (own.sum() or 1.0)
    uncalibrated, history, tilt = None, home.history, home.tilt
    if home.uncalibrated is not None:
        uncalibrated = with_wards(Weighting(home.uncalibrated), kept, data).values
    if history is not None:
        history = replace(history, visit=np.append(kept, -1)[history.visit])
    return replace(
        home,
        values=values,
        uncalibrated=uncalibrated,
        history=history,
        tilt=tilt and (lambda current, phi: with_wards(tilt(current, phi), kept, data)),
    )
