"""Adding to fitted curves the regression of some values on their terms."""

import numpy as np

from ..formulas.design import Design
from ..numerics import Array
from ..numerics.normal_equations import NormalEquations
from ..numerics.penalised import PenalisedSolution
from ..numerics.smoothing import Penalties
from ..numerics.spline_rows import SplineRows

_LIGHT = 0.1  # as a share of the penalty that would weigh as much as the data


class Projection:
    """Weighted least squares on a design's terms and a basis, with a penalty to bridge gaps."""

    def __init__(self, design: Design, rows: SplineRows, x: Array, weight: Array):
        self.design, self.rows = design, rows
        self._scale = np.sqrt(np.mean(design.x**2, axis=0)) + 1e-300
        self.equations = self.on(rows, x, weight / weight.sum())
        penalties = Penalties(self.equations, 2, design.spec.tied)
        light = _LIGHT if rows.space.order > 2 else 1e-6
        self._penalty = penalties.matrix(light * penalties.unit)
        diagonal = self.equations.gram.diagonal()
        absent = np.repeat(~x.any(axis=0), np.diff(self.equations.starts))  # these stay at zero
        self._penalty += np.diag(1e-10 * diagonal + absent)
        self.gain = self.equations.invert(self._penalty)

    def on(
        self, rows: SplineRows, x: Array, weight: Array, value: Array | float = 0
    ) -> NormalEquations:
        """Equations in the same parameters, for any rows."""
        return NormalEquations(rows, x / self._scale, self.design.varying, weight, weight * value)

    def solution(self, values: Array) -> PenalisedSolution:
        """The regression, with each subject's influence on it."""
        known = self.equations
        return PenalisedSolution(
            self.on(self.rows, known.x * self._scale, known.weight, values), self._penalty
        )

    def curves(self, values: Array) -> Array:
        """Its coefficients, (term, basis)."""
        return self.expand(self.gain @ self.equations.project_all(self.equations.weight * values))

    def expand(self, theta: Array) -> Array:
        """From parameters to coefficients."""
        found = theta[..., self.equations.parameter_of] / self._scale[:, None]
        found[..., self.design.spec.tied, 0] = 0
        return found

    def reduce(self, coefficients: Array) -> Array:
        """From coefficients to parameters."""
        theta = np.zeros((*coefficients.shape[:-2], self.equations.size))
        theta[..., self.equations.parameter_of] = coefficients * self._scale[:, None]
        return theta
