"""What a model of a shared frailty gives, and Liang, Lu and Ying's (2009) estimate of it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from .._utils.parallel import with_progress
from . import Array
from .risk_sets import RiskSets
from .subject_terms import SubjectTerms

# A few free levels of the baseline let its estimation enter the errors. Chosen, not derived.
_VISITS_PER_PERIOD, _MAX_PERIODS = 100, 6


class VisitCounts:
    """Each subject's observed and expected visits, as smooth functions of a few parameters.

    The intensity is exp(γᵀx) times Breslow's baseline at `coef`, times a factor for each period.
    The parameters are γ, and then the logs of those factors.
    """

    def __init__(self, sets: RiskSets, x: Array, subject: Array, n: int, coef: Array):
        self.x, self.terms = x, x.shape[1]
        risk = np.exp(x @ coef)[sets.order]
        risk[sets.idle] = 0
        jumps, events = sets.counts[0] / sets.sum_at_risk(risk, exact=True), sets.events
        count = int(np.clip(len(events) // _VISITS_PER_PERIOD, 1, _MAX_PERIODS))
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
            risk = np.exp(self.x @ parameters[: self.terms])
            factors = np.exp(parameters[self.terms :])
            by_period = self._sum @ (self._exposure * risk[:, None]) * factors
            by_term = self._sum @ (self.x * (self._exposure @ factors * risk)[:, None])
            self._last = parameters.tobytes(), np.hstack([by_term, by_period])
        slopes = self._last[1]
        return slopes[:, self.terms :].sum(axis=1), slopes


@dataclass(frozen=True)
class Frailty:
    """A frailty moves a subject's outcome by its `posterior_mean` times some terms' `loadings`.

    `moments` has the frailty's variance, and then its covariance with each of those terms' effect.
    """

    posterior_mean: Array
    loadings: Array
    coef: Array  # of the visit model
    moments: Array


@dataclass(frozen=True)
class FrailtyFit:
    """The estimate, its derivatives in the parameters, and their influence functions."""

    estimate: Frailty
    slopes: Frailty
    influence: Array


# Takes the parameters, and gives each subject's estimating functions and the frailty.
Equations = Callable[[Array], tuple[Array, Frailty]]


def differentiate(equations: Equations, parameters: Array, steps: Array) -> tuple[Array, Frailty]:
    """Forward differences of the summed estimating functions, and of the frailty."""
    scores, at = equations(parameters)
    total, jacobian = scores.sum(axis=0), np.empty((len(steps), len(steps)))
    slopes = {name: np.empty((len(steps), len(part))) for name, part in vars(at).items()}
    for k, move in enumerate(with_progress(np.diag(steps), len(steps), "Frailty errors")):
        scores, moved = equations(parameters + move)
        jacobian[:, k] = (scores.sum(axis=0) - total) / steps[k]
        for name, part in slopes.items():
            part[k] = (getattr(moved, name) - getattr(at, name)) / steps[k]
    return jacobian, Frailty(**slopes)


def fit_liang(
    visits: VisitCounts,
    mean: SubjectTerms,
    terms: Array,
    y: Array,
    given: tuple[bool, float | None],
) -> FrailtyFit:
    """Regress on each subject's posterior mean of a gamma frailty (Liang, Lu and Ying 2009).

    With m visits where Λ are expected, that mean less 1 is σ² (m - Λ) / (1 + σ² Λ). The variance σ²
    solves Σ m (m - 1) = (1 + σ²) Σ Λ². The influence functions are those of the stacked estimating
    equations. `given` says whether γ is known, and has σ² if that is.
    """
    count, subject, n, size = visits.count, mean.subject, len(visits.count), len(visits.start)
    loaded, expected = SubjectTerms.dense(terms, subject, n), visits.expected(visits.start)[0]
    moment = max(float(count @ (count - 1) / (expected @ expected) - 1), 0.0)
    variance = moment if given[1] is None else given[1]

    def frailty_mean(variance: float, expected: Array) -> Array:
        return variance * (count - expected) / (1 + variance * expected)

    def equations(parameters: Array) -> tuple[Array, Frailty]:
        (expected, slopes), variance = visits.expected(parameters[:size]), parameters[size]
        coef, loadings = np.split(parameters[size + 1 :], [mean.shape[1]])
        posterior_mean = frailty_mean(variance, expected)
        residuals = y - mean.matrix @ coef - terms @ loadings * posterior_mean[subject]
        scores = [
            visits.observed - slopes,
            (count * (count - 1) - (1 + variance) * expected**2)[:, None],
            mean.sums(residuals),
            loaded.sums(residuals) * posterior_mean[:, None],
        ]
        moments = variance * np.append(1, loadings)
        estimate = Frailty(posterior_mean, loadings, parameters[: visits.terms], moments)
        return np.hstack(scores), estimate

    extra = terms * frailty_mean(variance, expected)[subject, None]
    across = mean.matrix.T @ extra
    gram = np.block([[mean.gram(), across], [across.T, extra.T @ extra]])
    coef = np.linalg.lstsq(gram, np.append(mean.matrix.T @ y, y @ extra), rcond=1e-12)[0]
    parameters = np.concatenate([visits.start, [variance], coef])
    jacobian, slopes = differentiate(equations, parameters, np.full(len(parameters), 1e-6))
    scores, estimate = equations(parameters)
    free = np.ones(len(parameters), dtype=bool)
    free[: visits.terms], free[size] = not given[0], given[1] is None and variance > 0
    influence = np.zeros_like(scores)
    influence[:, free] = -scores[:, free] @ np.linalg.pinv(jacobian[np.ix_(free, free)], 1e-10).T
    return FrailtyFit(estimate, slopes, influence - influence.mean(axis=0))
