"""The Cox partial likelihood on counting-process data, and its residuals."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._utils.parallel import with_progress
from ..errors import ConvergenceError, DataError, listing
from . import Array
from .columns import MOST_HELD, Columns
from .risk_sets import RiskSets, running_sums_cancel
from .solves import dependent_columns, weighted_gram

_MAX_ITERATIONS = 60
_MAX_HALVINGS = 30
# A coefficient diverges when its variance has grown by this factor from its value at zero.
_DIVERGED = 1e9


@dataclass(frozen=True)
class State:
    """The likelihood's parts at one value of the coefficients."""

    coef: Array
    loglik: float
    log_risk: Array  # per interval, less `shift`
    shift: float
    risk: Array
    denominator: Array  # per factor of the likelihood
    exact: bool


def _standardised(x: Array | Columns, order: Array) -> tuple[Any, Array, Array, Array]:
    """The sorted (term, interval) values, and each term's centre, spread and divisor."""
    count = len(order)
    if isinstance(x, Columns) and len(x) * count > MOST_HELD:
        centre, spread = x.moments(np.full(count, 1 / count))
        return x.rescaled(centre, spread), centre, spread, spread
    if isinstance(x, Columns):
        held = x[:, :]
    else:
        held = np.empty((x.shape[1], count))
        for column, values in zip(held, x.T, strict=True):
            values.take(order, out=column, mode="clip")
    centre = held.mean(axis=1)
    held -= centre[:, None]
    spread = np.sqrt(np.einsum("pn,pn->p", held, held) / count)
    scale = np.where(spread > 1e-13 * abs(centre), spread, np.inf)
    held /= scale[:, None]
    return held, centre, spread, scale


class CoxFit:
    """A fitted Cox model. Results per interval are in the order of the input.

    The likelihood has one factor per event time under Breslow's rule, and one per event under
    Efron's. `event_weight` weighs each event without changing the risk sets. `ridge` is each
    coefficient's prior precision, and `start` a first guess. `x` may be `Columns` whose rows are in
    the order of `sets`; such a fit has no residuals.
    """

    def __init__(
        self,
        sets: RiskSets,
        x: Array | Columns,
        names: Sequence[str],
        ties: str = "breslow",
        event_weight: Array | None = None,
        ridge: Array | None = None,
        start: Array | None = None,
        tolerance: float = 1e-10,
    ):
        self.sets, self.names, self._tolerance = sets, list(names), tolerance
        self._x, self._centre, spread, self._scale = _standardised(x, sets.order)
        self._ridge = np.zeros(len(self._x)) if ridge is None else ridge / self._scale**2
        self._start = np.zeros(len(self._x)) if start is None else start * spread
        self._weight = np.zeros(len(sets.order))
        events = sets.order[sets.events]
        self._weight[sets.events] = 1 if event_weight is None else event_weight[events]
        self._observed = self._x @ self._weight
        self._events = self._mass = self._by_time(self._weight[sets.events])
        self._efron = ties == "efron" and len(sets.times) < len(sets.events)
        if self._efron:
            tied = np.bincount(sets.event_time)
            rank = np.arange(len(sets.events)) - (np.cumsum(tied) - tied)[sets.event_time]
            self._share = rank / tied[sets.event_time]
            self._mass = (self._events / tied)[sets.event_time]

        self._state, self._means, self._information = self._maximise()
        self._variance = np.linalg.inv(self._information)
        self.coef = self._state.coef / self._scale
        self.covariance = self._variance / np.outer(self._scale, self._scale)
        self.loglik = self._state.loglik

    def _by_time(self, per_event: Array) -> Array:
        return np.bincount(self.sets.event_time, per_event, len(self.sets.times))

    def _per_factor(self, at_risk: Array, values: Array) -> Array:
        if not self._efron:
            return at_risk
        when = self.sets.event_time
        return at_risk[when] - self._share * self._by_time(values[self.sets.events])[when]

    def _accumulate(self, per_factor: Array, state: State) -> Array:
        """Integrate a value against each interval's fitted intensity."""
        sets, jumps = self.sets, per_factor / state.denominator
        total = sets.sum_while_at_risk(self._by_time(jumps) if self._efron else jumps, state.exact)
        if self._efron:
            total[sets.events] -= self._by_time(jumps * self._share)[sets.event_time]
        total *= state.risk
        return total

    def _evaluate(self, coef: Array) -> State:
        """The log partial likelihood, Σ over events of γᵀx - log Σ exp(γᵀx) among those at risk."""
        log_risk = coef @ self._x
        shift = float(log_risk.max())
        log_risk -= shift
        risk = np.exp(log_risk)
        risk[self.sets.idle] = 0
        total = self.sets.sum_at_risk(risk, exact=False)
        exact = running_sums_cancel(total, self._events)
        if exact:
            total = self.sets.sum_at_risk(risk, exact=True)
        denominator = self._per_factor(total, risk).copy()
        loglik = -np.inf
        if denominator.min() > 1e-290:
            loglik = self._weight @ log_risk - self._mass @ np.log(denominator)
            loglik -= self._ridge @ coef**2 / 2
        return State(coef, float(loglik), log_risk, shift, risk, denominator, exact)

    def _fill_means(self, means: Array, state: State) -> None:
        values = np.empty_like(state.risk)
        for mean, column in zip(means, self._x, strict=True):
            np.multiply(column, state.risk, out=values)
            total = self._per_factor(self.sets.sum_at_risk(values, state.exact), values)
            np.divide(total, state.denominator, out=mean)

    def _score(self, means: Array) -> Array:
        return self._observed - means @ self._mass

    def _weighted_information(self, factor: Array | float, state: State, means: Array) -> Array:
        mass = self._mass * factor
        return weighted_gram(self._x, self._accumulate(mass, state)) - weighted_gram(means, mass)

    def _maximise(self) -> tuple[State, Array, Array]:
        """Newton-Raphson. Gives the final state, the risk sets' mean terms, and the information."""
        state, initial = self._evaluate(self._start), np.zeros(0)
        means = np.empty((len(self._x), len(state.denominator)))
        for iteration in with_progress(range(_MAX_ITERATIONS), None, "Cox model"):
            self._fill_means(means, state)
            information = self._weighted_information(1.0, state, means) + np.diag(self._ridge)
            if not self.names:
                return state, means, information
            if iteration == 0:
                self._check_identified(information)
                initial = np.sqrt(np.diag(information))
            values, vectors = np.linalg.eigh(information / np.outer(initial, initial))
            if values[0] * _DIVERGED < 1:
                loading = abs(vectors[:, 0])
                names = [self.names[j] for j in np.flatnonzero(loading > 0.3 * loading.max())]
                raise ConvergenceError(
                    f"The Cox coefficient of {listing(names)} diverges to infinity: it separates "
                    "those with an event from those without. Drop the term or merge rare levels."
                )
            step = np.linalg.solve(information, self._score(means) - self._ridge * state.coef)
            self.next_step = step / self._scale
            if abs(step).max() < self._tolerance * (1 + abs(state.coef).max()):
                return state, means, information
            state = self._line_search(state, step)
        raise self._not_converged(state)

    def _line_search(self, state: State, step: Array) -> State:
        # Steps are capped, since far from the maximum Newton's method can overshoot.
        step = step / max(1.0, abs(step).max() / (3 + abs(state.coef).max()))
        for _ in range(_MAX_HALVINGS):
            trial = self._evaluate(state.coef + step)
            if trial.loglik >= state.loglik - 1e-11 * (1 + abs(state.loglik)):
                return trial
            step = step / 2
        raise self._not_converged(state)

    def _not_converged(self, state: State) -> ConvergenceError:
        name = self.names[int(abs(state.coef).argmax())]
        return ConvergenceError(
            f"The Cox model did not converge: the coefficient of {name!r} seems to diverge. "
            "Drop the term, merge its rare levels or transform its extreme values."
        )

    def _check_identified(self, information: Array) -> None:
        dependent = dependent_columns(information / (self._mass.sum() or 1.0))
        if dependent:
            raise DataError(
                f"In the Cox model, terms {listing(self.names[j] for j in dependent)} are "
                "constant or collinear among the subjects at risk. Drop one of them."
            )

    def _unsort(self, values: Array) -> Array:
        restored = np.empty_like(values)
        restored[self.sets.order] = values
        return restored

    @property
    def log_risk(self) -> Array:
        """Each interval's log risk score, relative to `reference`."""
        return self._unsort(self._state.log_risk)

    @property
    def reference(self) -> float:
        """The linear predictor at which `increments` is the baseline."""
        return self._state.shift + float(self.coef @ self._centre)

    @property
    def increments(self) -> Array:
        """The jumps of the cumulative baseline intensity at `sets.times`."""
        jumps = self._mass / self._state.denominator
        return self._by_time(jumps) if self._efron else jumps

    def observed(self) -> Array:
        """The weight of each interval's event, or zero."""
        return self._unsort(self._weight)

    def expected(self) -> Array:
        """Each interval's cumulative intensity."""
        return self._unsort(self._accumulate(self._mass, self._state))

    def _schoenfeld(self, j: int) -> Array:
        sets, mean = self.sets, self._means[j]
        if self._efron:
            mean = self._by_time(mean * self._mass) / self._events
        return (self._x[j, sets.events] - mean[sets.event_time]) * self._weight[sets.events]

    def centred_at_events(self) -> Array:
        """Each event's terms, less their mean under the fitted intensity; (event, term)."""
        weight = self._weight[self.sets.events]
        return self.schoenfeld().T / np.where(weight > 0, weight, 1)[:, None]

    def schoenfeld(self) -> Array:
        """Schoenfeld residuals, (term, event), with events in the order of `sets.events`."""
        residuals = np.array([self._schoenfeld(j) for j in range(len(self._x))])
        return residuals.reshape(len(self._x), len(self.sets.events)) * self._scale[:, None]

    def _centred_exposure(self) -> Iterator[Array]:
        expected = self._accumulate(self._mass, self._state)
        for column, mean in zip(self._x, self._means, strict=True):
            yield column * expected - self._accumulate(self._mass * mean, self._state)

    def centred_exposure(self) -> Array:
        """The slope of each interval's cumulative intensity in each coefficient."""
        slopes = [self._unsort(values) for values in self._centred_exposure()]
        return np.reshape(slopes, self._x.shape).T * self._scale

    def influence(self, cluster: Array, count: int) -> Array:
        """Each cluster's influence on the coefficients (its dfbeta), (cluster, term)."""
        cluster, scores = cluster[self.sets.order], np.empty((len(self._x), count))
        for j, exposure in enumerate(self._centred_exposure()):
            exposure[self.sets.events] -= self._schoenfeld(j)
            scores[j] = -np.bincount(cluster, exposure, count)
        return (self._variance @ scores).T / self._scale

    def robust_covariance(self, cluster: Array) -> Array:
        """The sandwich covariance, with intervals clustered."""
        influence = self.influence(cluster, cluster.max() + 1)
        return influence.T @ influence

    def proportionality(self, groups: Sequence[Sequence[int]]) -> Array:
        """Score tests of proportional hazards (Grambsch and Therneau 1994).

        Each is for a linear trend in time in one group of coefficients.
        """
        sets = self.sets
        at_events = sets.times[sets.event_time]
        trend = (sets.times - at_events.mean()) / (at_events.std() or 1.0)
        score = self.schoenfeld() @ trend[sets.event_time] / self._scale
        if self._efron:
            trend = trend[sets.event_time]
        cross = self._weighted_information(trend, self._state, self._means)
        square = self._weighted_information(trend**2, self._state, self._means)
        variance = square - cross @ self._variance @ cross
        blocks = [(score[g], variance[np.ix_(g, g)]) for g in map(list, groups)]
        return np.array([u @ np.linalg.pinv(v) @ u for u, v in blocks])
