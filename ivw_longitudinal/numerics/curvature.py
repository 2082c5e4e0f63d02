"""Bayesian model averaging over priors for a curve's curvature.

A curve is a polynomial plus the integral of its curvature. The curvature is a Gaussian process,
with an envelope that says where it may be large and a length scale that says how fast it may
change. White noise gives the usual smoothing spline (Wahba 1990). The family and its constants are
set out in docs/explanation/curves.md, and were tuned on the simulation designs there.
"""

import numpy as np

from . import Array
from .splines import SplineSpace

# A prior's size: the ratio of its expected signal to the noise, on a log grid.
_RATIOS = np.exp(np.arange(-3.0, 30.0))
# Prior probabilities rise with this power of the ratio, so that no curve collapses to a line.
_RATIO_POWER = 0.2
# A pilot has this many more degrees of freedom than the curve whose bias it shows.
_PILOT_EDF = 4
# A thin tail is always given a white-noise prior of this size, so that it is free to bend.
_TAIL_RATIO = 300


def _prior_family(position: Array, width: Array) -> tuple[Array, Array]:
    """Roots of the priors' covariances, (prior, coefficient, coefficient), and their weights."""
    lag, rank = position[:, None] - position, np.linspace(0, 1, len(position))

    def squared_exponential(length_scale: float) -> Array:
        values, vectors = np.linalg.eigh(np.exp(-0.5 * (lag / length_scale) ** 2))
        # A wide coefficient averages several independent values.
        averaged = 1 + width[:, None] / (2.5 * length_scale)
        return vectors * np.sqrt(np.maximum(values, 0) / averaged)

    rough, smooth = np.diag(width**-0.5), squared_exponential(0.08)
    # A fast onset has its curvature at the start, and a bump has it near one of seven places.
    early = [rough / (position[:, None] + 0.01) ** power for power in (1, 2)]
    local = [
        smooth * (0.03 + np.exp(-0.5 * ((rank[:, None] - centre) / 0.1) ** 2))
        for centre in np.linspace(0.1, 1, 7)
    ]
    constant = squared_exponential(3)
    kinds = [([rough], 0.2), ([smooth], 0.3), ([constant], 0.3), (early, 0.1), (local, 0.1)]
    probabilities = [share / len(roots) for roots, share in kinds for _ in roots]
    return np.array([root for roots, _ in kinds for root in roots]), np.array(probabilities)


def _marginalise(
    information: Array, score: Array, columns: Array, prior: float
) -> tuple[Array, Array]:
    """Integrate some directions out of a normal likelihood, under a prior of that precision.

    The information that remains is the Schur complement.
    """
    cross = information @ columns
    matrix = columns.T @ cross + prior * np.eye(columns.shape[1])
    scale = np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
    inverse = np.linalg.pinv(matrix / np.outer(scale, scale), 1e-12, hermitian=True)
    projection = cross / scale @ inverse / scale
    return information - projection @ cross.T, score - projection @ (score @ columns)


class CurvaturePriors:
    """The family of priors on one basis. The data mostly lie before the time `bulk`."""

    def __init__(self, space: SplineSpace, derivative: int, bulk: float):
        # Clamped splines start at their first coefficient, which only the first column moves.
        columns, position, width = space.antiderivatives(derivative)
        scale = (space.span[1] - space.span[0]) / (bulk - space.span[0])
        # Coefficients more than an eighth beyond the bulk make up the tail.
        inner = position * scale <= max(1.125, position[0] * scale)
        self.polynomial, integral = columns[:, :derivative], columns[:, derivative:]
        self.integral = integral[:, inner]
        self._tail = integral[:, ~inner] / np.sqrt(width[~inner] * scale)
        position, width = position[inner] * scale, width[inner] * scale
        self._roots, self._probabilities = _prior_family(position, width)

    def average(self, information: Array, score: Array, free: Array) -> tuple[Array, Array]:
        """The root of the one normal prior that smooths as the family does on average.

        The likelihood of the spline coefficients θ is exp(scoreᵀθ - θᵀ information θ / 2), and the
        columns of `free` are not penalised. Also gives the root of a rougher prior, for a pilot.
        A thin tail has a prior of its own, so that it does not affect how the rest is smoothed.
        """
        if not self._tail.size:
            return self._average(information, score, free)
        rough = self.integral @ self._roots[0]
        marginal = _marginalise(information, score, np.hstack([free, self._tail]), 0)[0]
        tail = self._tail * np.sqrt(_TAIL_RATIO / max(np.sum(marginal @ rough * rough), 1e-300))
        roots = self._average(*_marginalise(information, score, tail, 1), free)
        return np.hstack([roots[0], tail]), np.hstack([roots[1], tail])

    def _average(self, information: Array, score: Array, free: Array) -> tuple[Array, Array]:
        """Weight each prior and size by its restricted (REML) likelihood.

        The posterior mean is then V × score, with V the average of the posterior covariances. The
        one prior that gives it has the precision V⁻¹ - information.
        """
        cross = information @ free
        detrended = self.integral - free @ np.linalg.solve(free.T @ cross, cross.T @ self.integral)
        roots = detrended @ self._roots
        eigenvalues, directions = np.linalg.eigh(roots.transpose(0, 2, 1) @ information @ roots)
        total = np.maximum(eigenvalues.sum(axis=1, keepdims=True), 1e-300)
        eigenvalues = np.maximum(eigenvalues, 0) / total
        directions = roots @ directions / np.sqrt(total)[:, None]
        variance = _RATIOS[:, None] / (1 + _RATIOS[:, None] * eigenvalues[:, None])
        explained = variance * (score @ directions)[:, None] ** 2
        log_evidence = np.sum(explained + np.log(variance / _RATIOS[:, None]), axis=2) / 2
        log_evidence += _RATIO_POWER * np.log(_RATIOS)
        probability = np.exp(log_evidence - log_evidence.max()) * self._probabilities[:, None]
        mean_variance = np.einsum("mg,mgk->mk", probability / probability.sum(), variance)
        stacked = np.hstack(directions * np.sqrt(mean_variance)[:, None])
        variances, axes = np.linalg.eigh(stacked @ stacked.T)
        posterior = (axes * np.sqrt(np.maximum(variances, 0)))[:, -self.integral.shape[1] :]
        shrinkage, axes = np.linalg.eigh(posterior.T @ information @ posterior)
        pilot_edf = shrinkage.sum() + _PILOT_EDF
        ratio = np.interp(pilot_edf, variance[0] @ eigenvalues[0], np.log(_RATIOS))
        root = posterior @ axes / np.sqrt(np.maximum(1 - shrinkage, 1e-10))
        return root, directions[0] * np.exp(ratio / 2)
