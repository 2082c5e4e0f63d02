"""Choosing one roughness penalty per term: by GCV, cross-validation or REML."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigvalsh
from scipy.optimize import minimize

from . import Array
from .normal_equations import NormalEquations
from .penalised import PenalisedSolution
from .solves import assign_folds, invert

# Log penalties are relative to the value at which penalty and data have equal trace.
_BOUNDS = (-12.0, 16.0)
_STARTS = np.arange(-8.0, 13.0, 4.0)
# Past this a curve is a polynomial to rounding error, and the solve would lose the rest.
_MAX_PENALTY = 1e10
# The constants of the marginal likelihood and of the allowance for bias, chosen by simulation.
# A prior holds this many penalised degrees of freedom in play, so no curve collapses to a line.
_PRIOR_EDF = 0.3
# The marginal likelihood smooths a little less than is best for squared error.
_EXTRA_SMOOTHING = 1.5
# Each pilot's share of the penalty, and its weight. The rougher sees peaks that the other loses.
_PILOTS = ((0.1, 1.5), (0.003, 0.8))
_FOLD_CELLS = 4_000_000  # bounds the memory of the folds' matrices

Criterion = Callable[[Array], tuple[float, Array]]


def _newton_step(gradient: Callable[[Array], Array], x: Array, slope: Array) -> Array:
    """One Newton step. A line search stalls on rounding, and would let it reach the curves."""
    free = np.flatnonzero((x > _BOUNDS[0]) & (x < _BOUNDS[1]))
    if not 0 < len(free) <= 25:
        return x
    curvature = np.array([gradient(x + 1e-4 * e) - slope for e in np.eye(len(x))[free]]) / 1e-4
    step = np.zeros(len(x))
    step[free] = np.linalg.lstsq(curvature[:, free].T, -slope[free], rcond=1e-5)[0]
    return x + step if abs(step).max() < 0.01 else x


class Penalties:
    """The penalties λⱼ ∫ βⱼ⁽ᵏ⁾² of the varying terms of some normal equations."""

    def __init__(self, equations: NormalEquations, derivative: int, tied: Array | None = None):
        self.equations, space = equations, equations.rows.space
        derivative = min(derivative, space.order - 1)
        self.roughness = space.roughness(derivative)
        self.tied = np.zeros(len(equations.varying), dtype=bool) if tied is None else tied
        self.rank = space.size - derivative
        starts = equations.starts[:-1][equations.varying]
        self._index = starts[:, None] + np.arange(space.size)
        self._block = (self._index[:, :, None], self._index[:, None, :])
        self.count, self.total_weight = len(starts), float(equations.weight.sum())
        traces = equations.gram.diagonal()[self._index].sum(axis=1)
        self.unit = traces / (np.trace(self.roughness) or 1.0)

    def matrix(self, strength: Array) -> Array:
        """The penalty matrix S."""
        matrix = np.zeros_like(self.equations.gram)
        strength = np.minimum(strength, _MAX_PENALTY * self.unit)
        matrix[self._block] = strength[:, None, None] * self.roughness
        first = self.equations.starts[:-1][self.tied]
        matrix[first, first] += _MAX_PENALTY * self.equations.gram.diagonal().max()
        return matrix

    def solve(self, strength: Array) -> PenalisedSolution:
        """The solution under given penalties."""
        return PenalisedSolution(self.equations, self.matrix(strength))

    def equivalent(self, edf: Array) -> Array:
        """The penalties under which each curve, taken alone, has some degrees of freedom."""
        found, grid = np.zeros(self.count), np.arange(-20.0, 24.0, 0.25)
        for j, gram in enumerate(self.equations.gram[self._block]):
            total = gram + self.unit[j] * self.roughness + 1e-12 * gram.trace() * np.eye(len(gram))
            share = np.clip(eigvalsh(gram, total), 0, 1)
            sizes = np.sum(share / (share + np.exp(grid)[:, None] * (1 - share)), axis=1)
            found[j] = self.unit[j] * np.exp(np.interp(-edf[j], -sizes, grid))
        return found

    def _traces(self, matrix: Array) -> Array:
        return np.einsum("jab,ab->j", matrix[self._block], self.roughness)

    def _products(self, left: Array, right: Array) -> Array:
        products = (left[..., self._index] @ self.roughness) * right[..., self._index]
        return products.sum(axis=(*range(products.ndim - 2), -1))

    def _minimise(self, criterion: Criterion) -> Array:
        if not (self.count and self.roughness.any()):
            return np.zeros(self.count)

        def objective(log_relative: Array) -> tuple[float, Array]:
            strength = self.unit * np.exp(log_relative)
            try:
                value, gradient = criterion(strength)
            except np.linalg.LinAlgError:
                return 1e30, np.zeros(self.count)
            return value, gradient * strength

        first = min((np.full(self.count, s) for s in _STARTS), key=lambda s: objective(s)[0])
        bounds, options = [_BOUNDS] * self.count, {"ftol": 1e-15, "gtol": 1e-8, "maxiter": 200}
        best = minimize(objective, first, (), "L-BFGS-B", jac=True, bounds=bounds, options=options)
        return self.unit * np.exp(_newton_step(lambda x: objective(x)[1], best.x, best.jac))

    def _null_fit(self) -> tuple[Array, Array]:
        """A fit that no penalty touches, and the score there. Sums about it do not cancel."""
        null = self.equations.constant_fit(terms=~self.tied)
        return null, self.equations.rhs - self.equations.gram @ null

    def _gcv(self) -> Criterion:
        """N × log GCV, with GCV = RSS / (1 - edf / N)² (Craven and Wahba 1979)."""
        equations, (null, rhs) = self.equations, self._null_fit()
        used = equations.weight > 0
        count = int(used.sum())
        residual = equations.residuals(null)[used]
        total = max(float(residual @ (residual / equations.weight[used])), 1e-300)

        def criterion(strength: Array) -> tuple[float, Array]:
            penalty = self.matrix(strength)
            inverse, _ = invert(equations.gram + penalty)
            theta, hat = inverse @ rhs, inverse @ equations.gram
            penalised = penalty @ theta
            rss = max(total - theta @ (rhs + penalised), 1e-14 * total)
            residual_df = max(count - np.trace(hat), 1e-8)
            gradient = self._products(inverse @ penalised, theta) / rss
            gradient -= self._traces(hat @ inverse) / residual_df
            return count * np.log(rss / total / (residual_df / count) ** 2), 2 * count * gradient

        return criterion

    def _cross_validation(self) -> tuple[Criterion, float]:
        """The loss on subjects left out: singly, or in folds when there are many."""
        equations, (null, _) = self.equations, self._null_fit()
        scores = equations.scores(null)
        count = min(len(scores), 400, max(10, _FOLD_CELLS // equations.size**2))
        by_term = np.add.reduceat(scores, equations.starts[:-1], axis=1)
        fold = assign_folds(np.square(by_term).sum(axis=1), count)
        packed, held_rhs = 0, 0
        for subjects in equations.gram_blocks():
            member = (fold[subjects] == np.arange(count)[:, None]).astype(float)
            packed += member @ equations.subject_grams(subjects)
            held_rhs += member @ scores[subjects]
        held, rhs = equations.unpack(np.asarray(packed)), np.asarray(held_rhs)
        scale = max(np.square(scores).sum() / equations.gram.trace(), 1e-300)
        kept_rhs = (rhs.sum(axis=0) - rhs)[..., None]
        # A trace of ridge lets a fold that holds a whole category be predicted.
        full = equations.gram + 1e-10 * np.diag(equations.gram.diagonal() + 1e-6)

        def criterion(strength: Array) -> tuple[float, Array]:
            kept = full + self.matrix(strength) - held
            theta = np.linalg.solve(kept, kept_rhs)
            errors = (held @ theta)[..., 0] - rhs
            adjoint = np.linalg.solve(kept, errors[..., None])[..., 0]
            loss = float(np.sum(theta[..., 0] * (errors - rhs)))
            return loss / scale, -2 * self._products(adjoint, theta[..., 0]) / scale

        return criterion, scale

    def choose(self, by_gcv: bool) -> Array:
        """The penalties that minimise GCV, or else that best predict subjects left out."""
        return self._minimise(self._gcv() if by_gcv else self._cross_validation()[0])

    def score(self, strength: Array, by_gcv: bool) -> float:
        """GCV or the cross-validated loss, on a scale that other bases share."""
        if by_gcv:
            return self._gcv()(strength)[0]
        criterion, scale = self._cross_validation()
        return criterion(strength)[0] * scale

    def by_reml(self) -> Array:
        """Minimise log|G + S| - bᵀ (G + S)⁻¹ b / φ - Σ rank × log λ, the REML criterion.

        The scale φ is that for which the subject-clustered variance of b is about φ G.
        """
        gram, rhs = self.equations.gram, self._null_fit()[1]
        pilot = self.solve(self.unit * 0.01)
        sandwich = np.sum(pilot.gain * (pilot.scores.T @ pilot.scores))
        scale = max(float(sandwich / np.trace(pilot.gain @ gram)), 1e-300)
        rank = self.rank - min(_PRIOR_EDF, self.rank / 2)

        def criterion(strength: Array) -> tuple[float, Array]:
            inverse, log_determinant = invert(gram + self.matrix(strength))
            theta = inverse @ rhs
            value = log_determinant - theta @ rhs / scale - rank * np.log(strength).sum()
            gradient = self._products(theta, theta) / scale + self._traces(inverse)
            return value, gradient - rank / strength

        return self._minimise(criterion) * _EXTRA_SMOOTHING

    def bias_covariance(self, strength: Array) -> Array:
        """An allowance for smoothing bias: its square, were a lightly smoothed pilot the truth."""
        equations, penalty = self.equations, self.matrix(strength)
        shrink = np.eye(equations.size) - equations.invert(penalty) @ equations.gram
        rhs, total = self._null_fit()[1], np.zeros_like(penalty)
        # Cross-validation can flatten a curve so far that a pilot from its penalty stays flat.
        pilot_base = np.minimum(strength, self.by_reml())
        for share, weight in _PILOTS:
            bias = shrink @ equations.invert(self.matrix(pilot_base) * share) @ rhs
            total += weight * np.outer(bias, bias)
        return total
