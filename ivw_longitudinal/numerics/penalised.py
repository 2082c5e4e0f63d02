"""A smoothed solution of the normal equations, and how it moves when subjects are reweighted."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from .._utils.parallel import with_progress
from . import Array
from .normal_equations import NormalEquations
from .solves import solve_each, sum_by

_DRAW_CELLS = 20_000_000  # bounds the memory of the draws that are solved together
# Clusters below this leverage are left out by a Neumann series, which then converges fast and
# costs less than a solve for each.
_HIGH_LEVERAGE = 0.25
# The number of multipliers that repays single precision, and the share of Σ Gᵢ that a draw must
# keep for that precision to suffice.
_MANY, _MARGIN = 2_000_000, 1e-4
_MAX_SERIES_TERMS = 20  # beyond which a solve would have cost less


class Solution(ABC):
    """A linear smoother θ = H Σ bᵢ, with H the `gain`.

    Its methods give changes in θ, with the smoothing held fixed. `cluster` numbers each subject's
    cluster, which may be the subject itself.
    """

    tolerance = 1e-11
    costly_solves = False  # whether they cost more than a short series, as unsymmetric ones do

    def __init__(self, equations: NormalEquations, gain: Array, theta: Array):
        self.equations, self.gain, self.theta = equations, gain, theta

    @abstractmethod
    def _solve(self, grams: Array, scores: Array) -> Array:
        """The changes for other sums of Gᵢ (overwritten) and score changes; NaN where singular."""

    def _draw(self, grams: Array, scores: Array) -> Array:
        """The same for draws, which may lose half the subjects at once."""
        return self._solve(grams, scores)

    def _singular(self, grams: Array) -> Array:
        """Whether each of other sums of Gᵢ, which may be overwritten, has no solution."""
        return np.isnan(self._solve(grams, np.zeros(grams.shape[:2]))[:, 0])

    @cached_property
    def scores(self) -> Array:
        """Each subject's score contribution, bᵢ - Gᵢ θ."""
        return self.equations.scores(self.theta)

    @cached_property
    def leverage(self) -> Array:
        """Each subject's leverage, tr(H Gᵢ), which is its share of the degrees of freedom."""
        return self.equations.traces(self.gain)

    def degrees_of_freedom(self) -> Array:
        """Each term's effective degrees of freedom: its part of tr(H G)."""
        diagonal = np.einsum("ij,ji->i", self.gain, self.equations.gram)
        return np.add.reduceat(diagonal, self.equations.starts[:-1])

    def unsmoothing(self) -> Array:
        """The matrix that takes θ to what it would be under a penalty a thousand times weaker."""
        weaker, hat = 1e3, self.gain @ self.equations.gram
        return weaker * np.linalg.inv(np.eye(len(hat)) + (weaker - 1) * hat)

    def influence(self) -> Array:
        """The influence function H (bᵢ - Gᵢ θ): the slope of θ in each subject's multiplier."""
        return self.scores @ self.gain.T

    def high_leverage(self, cluster: Array) -> tuple[Array, Array]:
        """The clusters of most leverage, as many as are cheap to solve for; and all leverages."""
        leverage = np.bincount(cluster, self.leverage)
        # A solve costs about size³ operations.
        affordable = int(np.clip(2e6 / self.equations.size**3, 16, 200))
        count = max(affordable, (leverage > _HIGH_LEVERAGE).sum())
        count = len(leverage) if len(leverage) <= 40 else count
        return np.argsort(-leverage)[:count], leverage

    def leave_out(self, cluster: Array) -> Array:
        """The jackknife change, -(I - H Gᵢ)⁻¹ H (bᵢ - Gᵢ θ), for each cluster; NaN if singular."""
        equations, heavy = self.equations, self.high_leverage(cluster)[0]
        scores = sum_by(cluster, self.scores)
        step = -scores @ self.gain.T
        small, step[heavy] = self.tolerance * abs(step).max(), 0
        change, blocks = step.copy(), NormalEquations.gram_blocks(equations)
        for _ in range(200):
            if not abs(step).max() > small:
                break
            products = [equations.times(step[cluster[block]], block) for block in blocks]
            step = sum_by(cluster, np.concatenate(products)) @ self.gain.T
            change += step
        for part, grams in equations.cluster_grams(cluster, heavy):
            change[heavy[part]] = self._solve(equations.gram - grams, -scores[heavy[part]])
        return change

    def reweighted(self, multipliers: Array) -> Array:
        """The change under each row of subject multipliers; NaN where it is singular."""
        equations = self.equations
        inflation = abs(self.gain.diagonal() * equations.gram.diagonal()).max()
        single = multipliers.size > _MANY and inflation * _MARGIN < 1
        step = max(1, _DRAW_CELLS // equations.subject_grams(slice(0, 1)).size)
        parts = (multipliers[start : start + step] for start in range(0, len(multipliers), step))
        return np.concatenate([self._changes(part, single) for part in parts])

    def _changes(self, multipliers: Array, single: bool) -> Array:
        """Single precision halves the cost of many draws. Those near singular are done again."""
        equations, (packed, score) = self.equations, self._sums(multipliers, single)
        change, near_singular = np.empty_like(score), np.zeros(len(score), dtype=bool)
        series = single and self.costly_solves
        for part, grams in equations.unpacked(packed):
            if single:
                near_singular[part] = self._singular(grams - _MARGIN * equations.gram)
            if series:
                change[part], slow = self._by_series(grams, score[part])
                if slow.any():
                    change[part][slow] = self._draw(grams[slow], score[part][slow])
                series = bool(slow.mean() < 0.25)
            else:
                change[part] = self._draw(grams, score[part])
        if near_singular.any():
            change[near_singular] = self._changes(multipliers[near_singular], single=False)
        return change

    def _by_series(self, grams: Array, scores: Array) -> tuple[Array, Array]:
        """As `_solve`, by a Neumann series about Σ Gᵢ; also says where that did not converge."""
        difference, step = grams - self.equations.gram, scores @ self.gain.T
        change, small = step.copy(), 1e-6 * abs(step).max(axis=0)
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(_MAX_SERIES_TERMS):
                step = -(difference @ step[..., None])[..., 0] @ self.gain.T
                change += step
                if not (slow := ~(abs(step) <= small).all(axis=1)).any():
                    break
        return change, slow

    def _sums(self, multipliers: Array, single: bool) -> tuple[Array, Array]:
        """Each draw's packed Σ mᵢ Gᵢ, and the change in its score."""
        equations, blocks = self.equations, self.equations.gram_blocks()
        size, scales = equations.size, (equations.gram.max(), abs(self.scores).max() + 1e-300)
        total: Array | int = 0
        full_sample: Array | int = 0
        for subjects in with_progress(blocks, len(blocks), "Bootstrap"):
            block, grams = multipliers[:, subjects], equations.subject_grams(subjects)
            if single:  # only what a draw adds to the sums is rounded
                both = np.empty((len(grams), grams.shape[1] + size), np.float32)
                np.multiply(grams, 1 / scales[0], out=both[:, :-size])
                np.multiply(self.scores[subjects], 1 / scales[1], out=both[:, -size:])
                full_sample += grams.sum(axis=0)
                total += np.subtract(block, 1.0, out=np.empty_like(block, np.float32)) @ both
            else:
                total += block.astype(float) @ np.hstack([grams, self.scores[subjects]])
        packed, score = np.hsplit(np.asarray(total, dtype=float), [-size])
        if single:
            return full_sample + scales[0] * packed, scales[1] * score
        return packed, score - self.scores.sum(axis=0)


class PenalisedSolution(Solution):
    """Penalised least squares, θ = (Σ Gᵢ + S)⁻¹ Σ bᵢ."""

    def __init__(self, equations: NormalEquations, penalty: Array):
        self.penalty, self.matrix = penalty, equations.gram + penalty
        gain = equations.invert(penalty)
        super().__init__(equations, gain, np.linalg.solve(self.matrix, equations.rhs))

    def _solve(self, grams: Array, scores: Array) -> Array:
        grams += self.penalty
        return solve_each(grams, scores, self.matrix)
