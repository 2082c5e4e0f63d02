"""Calibrating weights, a period at a time, until the visits match those at risk."""

import numpy as np

from ..numerics import Array
from ..numerics.columns import Columns
from ..numerics.entropy_balancing import entropy_balance
from ..numerics.inference import effective_size
from ..numerics.risk_sets import RiskSets

# Each period needs this many visits for each term and one more, or balance would fit noise.
_VISITS_EACH = 60
_MOST_PERIODS = 16  # bounds the work; a period that is uneven within is halved further
# A period gets no weights if balance would leave less than this share of its effective size.
_LEAST_KEPT = 0.25
# A period's quarters may differ by half the usual limit of 0.1 standard deviations before it is
# halved; past 0.25, the usual sign of a large imbalance, it gets no weights.
_HALVED, _GIVEN_UP, _PARTS = 0.05, 0.25, 4


def room_for_terms(visits: int) -> int:
    """How many terms can be balanced without making the periods longer."""
    return visits // (4 * _VISITS_EACH * _MOST_PERIODS) - 1


def deviations_at_events(sets: RiskSets, x: Columns, group: Array | None = None) -> Array:
    """Each event's terms, less their mean among those at risk. With a `group`, among its own.

    The rows of both are in the order of `sets`.
    """
    deviations = np.empty((len(sets.events), len(x)))
    member = np.ones(x.count) if group is None else 1.0 * group
    member[sets.idle] = 0
    at_risk = np.maximum(sets.sum_at_risk(member, False), 1)
    for deviation, column in zip(deviations.T, x, strict=True):
        column *= member
        mean = sets.sum_at_risk(column, False) / at_risk
        deviation[:] = column[sets.events] - mean[sets.event_time] * member[sets.events]
    return deviations


def calibrate(
    deviation: Array, time: Array, weight: Array
) -> tuple[Array, list[tuple[float, float]]]:
    """Entropy-balance the events' deviations to zero, in each period of time.

    Gives the new weights, and the periods in which none can be found.

    Early periods are short, because booked visits take a while to reach a steady state: at
    first only the sickest are due, and no weight can make them stand for the rest.
    """
    if not deviation.shape[1]:
        return weight, []
    least = _VISITS_EACH * (deviation.shape[1] + 1)
    count = int(np.clip(len(time) / (2 * least), 1, _MOST_PERIODS))
    early = [s for s in np.array([1, 2, 4]) / 8 / count if s * len(time) >= least / 2]
    edges = np.unique(
        np.quantile(time, [*early, *(np.arange(1, count + 1) / count)], method="lower")
    )
    result, empty = np.zeros(len(weight)), list[tuple[float, float]]()
    todo = np.split(np.arange(len(time)), time.searchsorted(edges[:-1], "right"))[::-1]
    while todo:
        rows = todo.pop()
        least_size = _LEAST_KEPT * effective_size(weight[rows]) if weight[rows].any() else 0
        solved = entropy_balance(deviation[rows], weight[rows]) if least_size else None
        if solved is not None and effective_size(found := solved.weights) >= least_size:
            uneven = unevenness(deviation[rows], time[rows], found)
            middle = time[rows].searchsorted(np.median(time[rows]), "right")
            if uneven > _HALVED and least / 3 <= middle <= len(rows) - least / 3:
                todo += [rows[middle:], rows[:middle]]
                continue
            if uneven <= _GIVEN_UP:
                result[rows] = found
                continue
        joins = bool(empty) and rows[0] > 0 and empty[-1][1] == time[rows[0] - 1]
        empty.append((empty.pop()[0] if joins else float(time[rows[0]]), float(time[rows[-1]])))
    return result, empty


def unevenness(deviation: Array, time: Array, weight: Array) -> float:
    """How unbalanced the parts of a period are, as when kinds of subject come in turn.

    It is the root mean square of the parts' mean deviations, less three times what chance gives.
    """
    edges = np.unique(np.quantile(time, np.arange(1, _PARTS) / _PARTS, method="lower"))
    part = np.unique(edges.searchsorted(time), return_inverse=True)[1]
    mass = np.maximum(np.bincount(part, weight), 1e-300)
    means = np.column_stack([np.bincount(part, weight * column) / mass for column in deviation.T])
    chance = (weight**2 / mass[part]) @ (deviation - means[part]) ** 2
    return float(np.sqrt(max((mass @ means**2 - 3 * chance).max() / mass.sum(), 0)))
