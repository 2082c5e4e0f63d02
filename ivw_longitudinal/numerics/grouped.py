"""Proportional hazards in grouped time, after Prentice and Gloeckler (1978).

An interval at risk at an event time has its event with probability 1 - exp(-jump × risk). With
the jumps profiled out, the score is Breslow's with each event weighted by hazard / probability,
so the same running sums serve.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from . import Array
from .cox import CoxFit, State
from .risk_sets import RiskSets
from .solves import weighted_gram


@dataclass(frozen=True)
class _GroupedState(State):
    jumps: Array
    hazard: Array  # per event


class GroupedFit(CoxFit):
    """The exact likelihood of tied events. A time at which all at risk have one tells nothing."""

    _state: _GroupedState

    def __init__(
        self, sets: RiskSets, x: Array, names: Sequence[str], event_weight: Array | None = None
    ):
        self._informative = sets.counts[0] < sets.counts[1]
        self._event_weight = np.ones(len(sets.events))
        if event_weight is not None:
            self._event_weight = event_weight[sets.order[sets.events]]
        super().__init__(sets, x, names, "breslow", event_weight)

    def _evaluate(self, coef: Array) -> State:
        base, when = super()._evaluate(coef), self.sets.event_time
        if not np.isfinite(base.loglik):
            return base
        risk = base.risk[self.sets.events]
        failing = self._by_time(risk)
        surviving = np.maximum(base.denominator - failing, 1e-13 * base.denominator)
        surviving = np.where(self._informative, surviving, failing)
        # From this lower bound, Newton's steps rise to the root without passing it.
        jumps = self._by_time(self._event_weight) / (surviving + failing / 2)
        for _ in range(200):
            hazard = np.clip(jumps[when] * risk / self._event_weight, 1e-100, 300)
            odds = 1 / np.expm1(hazard)
            excess = self._by_time(risk * odds) - surviving
            step = excess / self._by_time(risk * odds * (1 + odds) * hazard)
            jumps = jumps * (1 + np.maximum(step, 0))
            if step.max() < 1e-13:
                break
        log_probability = np.log(-np.expm1(-hazard))
        by_time = self._by_time(self._event_weight * log_probability) - jumps * surviving
        loglik = by_time[self._informative].sum()
        parts = {**vars(base), "loglik": float(loglik)}
        return _GroupedState(**parts, jumps=jumps * self._informative, hazard=hazard)

    def _fill_means(self, means: Array, state: State) -> None:
        assert isinstance(state, _GroupedState)
        events, hazard = self.sets.events, state.hazard
        probability = -np.expm1(-hazard)
        informative = self._informative[self.sets.event_time]
        self._weight[events] = self._event_weight * hazard / probability * informative
        self._mass = state.jumps * state.denominator
        # An event's weight moves with its hazard, which takes this much from the information.
        self._slope = self._weight[events] * (1 - hazard * np.exp(-hazard) / probability)
        self._profile_mass = np.maximum(self._mass - self._by_time(self._slope), 1e-300)
        super()._fill_means(means, state)
        self._gradient = self._x @ self._weight - means @ self._mass
        for mean, column in zip(means, self._x, strict=True):
            total = mean * self._mass - self._by_time(self._slope * column[events])
            mean[:] = total / self._profile_mass

    def _score(self, means: Array) -> Array:
        return self._gradient

    def _weighted_information(self, factor: Array | float, state: State, means: Array) -> Array:
        factor = np.broadcast_to(factor, self._mass.shape)
        weight = self._accumulate(self._mass * factor, state)
        weight[self.sets.events] -= self._slope * factor[self.sets.event_time]
        return weighted_gram(self._x, weight) - weighted_gram(means, self._profile_mass * factor)

    @property
    def increments(self) -> Array:
        """The jumps of the cumulative baseline; Breslow's where all at risk have an event."""
        breslow = self._by_time(self._event_weight) / self._state.denominator
        return np.where(self._informative, self._state.jumps, breslow)

    def log_chance_per_jump(self) -> Array:
        """Each event's log probability, less its time's log increment."""
        when = self.sets.event_time
        log_probability = np.log(-np.expm1(-self._state.hazard)) * self._informative[when]
        return log_probability - np.log(self.increments)[when]
