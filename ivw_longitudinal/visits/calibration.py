"""Tilting weights, a stretch of time at a time, until the visits match those at risk."""

from __future__ import annotations

import numpy as np

from ..numerics import Array
from ..numerics.columns import Columns
from ..numerics.inference import effective_size
from ..numerics.risk_sets import RiskSets

_VISITS_EACH, _MOST_STRETCHES = 60, 16  # the first is for each term, and one more
# A stretch is given up if balance would leave less than this share of its effective size.
_LEAST_KEPT = 0.25
# By how many standard deviations its parts may be out of balance, beyond chance.
_HALVED, _GIVEN_UP, _PARTS = 0.05, 0.25, 4


def room_for_terms(visits: int) -> int:
    """How many terms can be balanced without making the stretches longer."""
    return visits // (4 * _VISITS_EACH * _MOST_STRETCHES) - 1


def balanced(gap: Array, weight: Array) -> Array | None:
    """The weights nearest to these, with their total, under which the gaps average zero."""
    share, change = weight / weight.sum(), np.zeros(len(weight))
    for _ in range(40):
        tilted = share * np.exp(change - change.max())
        tilted /= tilted.sum()
        mean = tilted @ gap
        spread = ((gap - mean).T * tilted) @ (gap - mean)
        # A term that does not vary here, such as a rare flag, cannot be balanced.
        step = (
            gap
            @ np.linalg.lstsq(spread + 1e-300, -mean * (spread.diagonal() > 1e-12), rcond=1e-9)[0]
        )
        if np.ptp(step) < 1e-9:
            return tilted * weight.sum()
        change += step / max(1.0, np.ptp(step) / 4)
    return None


def gaps_at_events(sets: RiskSets, x: Columns, group: Array | None = None) -> Array:
    """Each event's terms, less their mean among those at risk. With a `group`, among its own.

    The rows of both are in the order of `sets`.
    """
    gaps = np.empty((len(sets.events), len(x)))
    member = np.ones(x.count) if group is None else 1.0 * group
    member[sets.idle] = 0
    at_risk = np.maximum(sets.sum_at_risk(member, False), 1)
    for gap, column in zip(gaps.T, x, strict=True):
        column *= member
        mean = sets.sum_at_risk(column, False) / at_risk
        gap[:] = column[sets.events] - mean[sets.event_time] * member[sets.events]
    return gaps


def calibrate(gap: Array, time: Array, weight: Array) -> tuple[Array, list[tuple[float, float]]]:
    """Balance the gaps of events in order of time. Gives new weights, and the stretches given up.

    Early stretches are short, because booked visits take a while to reach a steady state: at
    first only the sickest are due, and no weight can make them stand for the rest.
    """
    if not gap.shape[1]:
        return weight, []
    least = _VISITS_EACH * (gap.shape[1] + 1)
    count = int(np.clip(len(time) / (2 * least), 1, _MOST_STRETCHES))
    early = [s for s in np.array([1, 2, 4]) / 8 / count if s * len(time) >= least / 2]
    edges = np.unique(
        np.quantile(time, [*early, *(np.arange(1, count + 1) / count)], method="lower")
    )
    result, lost = np.zeros(len(weight)), list[tuple[float, float]]()
    todo = np.split(np.arange(len(time)), time.searchsorted(edges[:-1], "right"))[::-1]
    while todo:
        rows = todo.pop()
        found = balanced(gap[rows], weight[rows]) if weight[rows].any() else None
        if found is not None and effective_size(found) >= _LEAST_KEPT * effective_size(
            weight[rows]
        ):
            uneven = _unevenness(gap[rows], time[rows], found)
            middle = time[rows].searchsorted(np.median(time[rows]), "right")
            if uneven > _HALVED and least / 3 <= middle <= len(rows) - least / 3:
                todo += [rows[middle:], rows[:middle]]
                continue
            if uneven <= _GIVEN_UP:
                result[rows] = found
                continue
        joins = bool(lost) and rows[0] > 0 and lost[-1][1] == time[rows[0] - 1]
        lost.append((lost.pop()[0] if joins else float(time[rows[0]]), float(time[rows[-1]])))
    return result, lost


def _unevenness(gap: Array, time: Array, weight: Array) -> float:
    """How unbalanced the parts of a stretch are, as when kinds of subject come in turn."""
    edges = np.unique(np.quantile(time, np.arange(1, _PARTS) / _PARTS, method="lower"))
    part = np.unique(edges.searchsorted(time), return_inverse=True)[1]
    mass = np.maximum(np.bincount(part, weight), 1e-300)
    means = np.column_stack([np.bincount(part, weight * column) / mass for column in gap.T])
    chance = (weight**2 / mass[part]) @ (gap - means[part]) ** 2
    return float(np.sqrt(max((mass @ means**2 - 3 * chance).max() / mass.sum(), 0)))
