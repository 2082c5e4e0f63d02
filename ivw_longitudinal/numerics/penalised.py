"""A penalised solution of the normal equations, and how it moves when subjects are reweighted."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..parallel import with_progress
from . import Array
from .normal_equations import NormalEquations
from .solves import solve_each

_DRAW_CELLS = 20_000_000
# Past this many parameters, subjects below this leverage are not worth a factorisation each.
_WIDE, _LIGHT = 80, 0.25


class PenalisedSolution:
    """θ = (Σ Gᵢ + S)⁻¹ Σ bᵢ. Its methods give changes in θ, with S held fixed."""

    def __init__(self, equations: NormalEquations, penalty: Array):
        self.equations, self.penalty = equations, penalty
        self.matrix = equations.gram + penalty
        self.inverse = equations.invert(penalty)
        self.theta = np.linalg.solve(self.matrix, equations.rhs)

    @cached_property
    def scores(self) -> Array:
        """Each subject's bᵢ - Gᵢ θ."""
        return self.equations.scores(self.theta)

    def degrees_of_freedom(self) -> Array:
        """Each term's effective number of parameters."""
        diagonal = np.einsum("ij,ji->i", self.inverse, self.equations.gram)
        return np.add.reduceat(diagonal, self.equations.starts[:-1])

    def influence(self) -> Array:
        """The derivative of θ in each subject's multiplier."""
        return self.scores @ self.inverse

    def leave_one_out(self) -> Array:
        """The exact change on leaving out each subject; NaN where that is singular."""
        equations, change = self.equations, np.empty_like(self.scores)
        blocks, leverage = equations.gram_blocks(), equations.trace_form(self.inverse)
        wide = _WIDE < equations.size < len(change) / 4
        for subjects in with_progress(blocks, len(blocks), "Jackknife"):
            packed = equations.subject_grams(subjects)
            direct = np.arange(subjects.start, subjects.stop)
            if wide:
                light = packed @ leverage < _LIGHT
                change[subjects] = self._series(subjects, light)
                packed, direct = packed[~light], direct[~light]
            for part, grams in equations.unpacked(packed):
                np.subtract(self.matrix, grams, out=grams)
                change[direct[part]] = solve_each(grams, -self.scores[direct[part]], self.matrix)
        return change

    def _series(self, subjects: slice, light: Array) -> Array:
        """Leave out light subjects by a geometric series, whose ratio is below their leverage."""
        step = -(self.scores[subjects] * light[:, None]) @ self.inverse
        total, small = step.copy(), 1e-11 * abs(step).max()
        while abs(step).max() > small:
            step = self.equations.times(step, subjects) @ self.inverse
            total += step
        return total

    def reweighted(self, multipliers: Array) -> Array:
        """The exact change under each row of subject multipliers; NaN where it is singular."""
        equations, blocks = self.equations, self.equations.gram_blocks()
        change = np.empty((len(multipliers), equations.size))
        step = max(1, _DRAW_CELLS // equations.subject_grams(slice(0, 1)).size)
        for start in range(0, len(multipliers), step):
            draws = slice(start, start + step)
            packed: Array | int = 0
            score = -self.penalty @ self.theta
            for subjects in with_progress(blocks, len(blocks), "Bootstrap"):
                block = multipliers[draws, subjects].astype(float)
                packed += block @ equations.subject_grams(subjects)
                score = score + block @ self.scores[subjects]
            for part, grams in equations.unpacked(np.asarray(packed)):
                grams += self.penalty
                change[draws][part] = solve_each(grams, score[part], self.matrix)
        return change
