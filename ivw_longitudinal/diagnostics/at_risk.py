"""Comparing weighted visits with those who were at risk at the same moment."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..data.visit_data import VisitData
from ..numerics import Array
from ..numerics.risk_sets import RiskSets
from ..protocols import Weighting


class AtRisk:
    """Intervals that end in a visit of some `mass`, and count for their target while at risk.

    Under right weights, each weighted visit has on average the mean history of its risk set. That
    holds whatever the rate of visits is over time, so also on a schedule.
    """

    def __init__(
        self, history: Any, event: Array, mass: Array, weighting: Weighting | None, data: VisitData
    ):
        strata = None if weighting is None else weighting.strata
        within = None if strata is None else strata[history.subject]
        self.sets = sets = RiskSets(history.start, history.stop, event, within)
        self.mass, self.target = mass[sets.order[sets.events]], np.ones(len(event))
        if weighting is not None and weighting.target is not None:
            self.target = self._targets(history, weighting.target, data)
        self.target[sets.idle] = 0
        self.total = np.maximum(sets.sum_at_risk(self.target, False), 1e-300)
        self.rate = np.bincount(sets.event_time, self.mass) / self.total
        self.exposure = self.target * sets.sum_while_at_risk(self.rate, False)

    def _targets(self, history: Any, target: Callable[..., Array], data: VisitData) -> Array:
        """Each interval's target, at the mean time of the visits for which it is at risk."""
        sets = self.sets
        rate = np.divide(*sets.counts)
        count, total = (sets.sum_while_at_risk(v, False) for v in (rate, rate * sets.times))
        first, last = (sets.times.take(k, mode="clip") for k in (sets.first, sets.last - 1))
        time = np.clip(total / np.maximum(count, 1e-300), first, last)
        subject, longest = history.subject[sets.order], int(np.argmax(data.end - data.entry))
        # Any factor of time alone is divided out, since those at risk together differ in that time.
        own, shared = (
            target(who, np.clip(time, data.entry[who], data.end[who]))
            for who in (subject, np.full(len(time), longest))
        )
        return np.divide(own, shared, out=np.ones(len(own)), where=(shared > 0) & (own > 0))

    def means(self, values: Array) -> Array:
        """The mean among those at risk at each event time, of values in the order of `sets`."""
        return self.sets.sum_at_risk(values * self.target, False) / self.total

    def contributions(self, values: Array) -> Array:
        """Each interval's part in the mean at visits, less the mean at risk."""
        sets, values = self.sets, values[self.sets.order]
        mean = self.means(values)
        found = self.target * sets.sum_while_at_risk(self.rate * mean, False)
        found -= self.exposure * values
        found[sets.events] += self.mass * (values[sets.events] - mean[sets.event_time])
        in_order = np.empty(len(found))
        in_order[sets.order] = found
        return in_order
