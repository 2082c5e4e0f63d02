"""Each subject's observed and expected visits, as smooth functions of a few parameters."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from . import Array
from .risk_sets import RiskSets

_VISITS_EACH, _MOST_PERIODS = 100, 6


class VisitCounts:
    """The intensity is exp(γ·x) times Breslow's baseline at `coef`, times a factor for each period.

    The parameters are γ, and then the logs of those factors.
    """

    def __init__(self, sets: RiskSets, x: Array, subject: Array, n: int, coef: Array):
        self.x, self.terms = x, x.shape[1]
        risk = np.exp(x @ coef)[sets.order]
        risk[sets.idle] = 0
        jumps, events = sets.counts[0] / sets.sum_at_risk(risk, exact=True), sets.events
        count = int(np.clip(len(events) // _VISITS_EACH, 1, _MOST_PERIODS))
        period = (np.cumsum(sets.counts[0]) - sets.counts[0]) * count // len(events)
        periods = period[:, None] == np.unique(period)
        self._exposure = np.empty((len(x), periods.shape[1]))
        for column, inside in zip(self._exposure.T, periods.T, strict=True):
            column[sets.order] = sets.sum_while_at_risk(jumps * inside, exact=False)
        self._sum = csr_array((np.ones(len(x)), (subject, np.arange(len(x)))), (n, len(x)))
        at_events = np.zeros((len(x), self.terms + periods.shape[1]))
        at_events[sets.order[events]] = np.hstack([x[sets.order[events]], periods[sets.event_time]])
        self.observed = self._sum @ at_events
        self.count = self.observed[:, self.terms :].sum(axis=1)
        self.start = np.append(coef, np.zeros(periods.shape[1]))
        self._last: tuple[bytes, Array] = b"", self.observed

    def expected(self, parameters: Array) -> tuple[Array, Array]:
        """Each subject's cumulative intensity, and its slopes in the parameters."""
        if parameters.tobytes() != self._last[0]:
            risk, factors = (
                np.exp(self.x @ parameters[: self.terms]),
                np.exp(parameters[self.terms :]),
            )
            by_period = self._sum @ (self._exposure * risk[:, None]) * factors
            by_term = self._sum @ (self.x * (self._exposure @ factors * risk)[:, None])
            self._last = parameters.tobytes(), np.hstack([by_term, by_period])
        slopes = self._last[1]
        return slopes[:, self.terms :].sum(axis=1), slopes
