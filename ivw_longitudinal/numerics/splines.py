"""B-spline bases, their integrals and their roughness penalty."""

from collections.abc import Callable
from dataclasses import dataclass
from math import factorial

import numpy as np
from scipy.interpolate import BSpline, PPoly
from scipy.sparse import csr_array

from . import Array
from .solves import row_pieces


@dataclass(frozen=True, eq=False)
class SplineSpace:
    """The B-splines of an order (4 is cubic) on increasing breaks, both ends included."""

    breaks: Array
    order: int

    @property
    def size(self) -> int:
        """The number of basis functions."""
        return len(self.breaks) + self.order - 2

    @property
    def span(self) -> tuple[float, float]:
        """The first and last break."""
        return float(self.breaks[0]), float(self.breaks[-1])

    @property
    def _knots(self) -> Array:
        pad = self.order - 1
        return np.concatenate([np.zeros(pad), self._unit(self.breaks), np.ones(pad)])

    @property
    def centres(self) -> Array:
        """The time at which each basis function has its centre of mass."""
        unit = np.convolve(self._knots, np.ones(self.order + 1) / (self.order + 1), "valid")
        return self.span[0] + unit * (self.span[1] - self.span[0])

    def _unit(self, times: Array) -> Array:
        low, high = self.span
        return np.clip((times - low) / (high - low), 0, 1)

    def sparse(self, times: Array) -> csr_array:
        """The basis at the times, with exactly `order` stored values in each row."""
        # The times are clipped already; extrapolate=True skips a slow check of their range.
        degree = self.order - 1
        return BSpline.design_matrix(self._unit(times), self._knots, degree, extrapolate=True)

    def dense(self, times: Array) -> Array:
        """The basis at the times, (time, basis)."""
        return self.sparse(times).toarray()

    def combine(self, coefficients: Array, x: Array, times: Array) -> Array:
        """Σ x × spline(time) for each row, given coefficients (basis, column of x)."""
        spline, edges = BSpline(self._knots, coefficients, self.order - 1), self._unit(self.breaks)
        # As polynomials piece by piece, they cost half as much at each time.
        taylor = [spline(edges[:-1], nu=k) / factorial(k) for k in range(self.order)]
        pieces, total = PPoly(np.array(taylor[::-1]), edges), np.empty(len(times))
        x = np.broadcast_to(x, (len(times), coefficients.shape[1]))
        for rows in row_pieces(len(times)):
            values = pieces(np.asarray_chkfinite(self._unit(times[rows])))
            total[rows] = np.einsum("nd,nd->n", x[rows], values)
        return total

    def quadrature(self, low: float, high: float) -> tuple[Array, Array]:
        """Gauss-Legendre nodes and weights, exact for products of two splines over [low, high]."""
        edges = np.unique(np.clip(self.breaks, low, high))
        nodes, weights = np.polynomial.legendre.leggauss(self.order)
        half = np.diff(edges)[:, None] / 2
        return (edges[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()

    def projection(self, function: Callable[[Array], Array]) -> Array:
        """The coefficients (basis, curve) nearest to a function that gives (time, curve)."""
        nodes, widths = self.quadrature(*self.span)
        basis = self.dense(nodes)
        weighted = basis.T * widths
        return np.linalg.solve(weighted @ basis, weighted @ function(nodes))

    def roughness(self, derivative: int) -> Array:
        """The penalty ∫ B⁽ᵏ⁾ B⁽ᵏ⁾ᵀ, with time rescaled to [0, 1]. It is zero for k = 0."""
        if not derivative:
            return np.zeros((self.size, self.size))
        nodes, weights = self.quadrature(*self.span)
        basis = BSpline(self._knots, np.eye(self.size), self.order - 1)
        values = basis(self._unit(nodes), nu=derivative)
        return (values.T * (weights / weights.sum())) @ values

    def antiderivatives(self, derivative: int) -> tuple[Array, Array, Array]:
        """Splines in terms of a derivative, with time rescaled to [0, 1].

        The columns are the powers of time below that derivative, and then the repeated integrals
        of its own B-splines. Also gives those B-splines' centres and areas.
        """
        knots, lowest = self._knots, self.order - derivative
        inner = knots[derivative : len(knots) - derivative]
        columns = np.eye(self.size - derivative)
        for order in range(lowest, self.order):
            own = knots[self.order - order : len(knots) - self.order + order]
            running = np.cumsum(columns * ((own[order:] - own[:-order]) / order)[:, None], axis=0)
            running = np.vstack([np.zeros(columns.shape[1]), running])
            columns = np.column_stack([np.ones(len(running)), running])
        centres = np.convolve(inner, np.ones(lowest + 1) / (lowest + 1), "valid")
        return columns, centres, (inner[lowest:] - inner[:-lowest]) / lowest

    def integrate(self, start: Array, stop: Array, values: Array) -> Array:
        """Sum, over intervals, their values times the integral of each basis function."""
        # The integral of a B-spline is a tail sum of B-splines one order higher.
        higher, (low, high) = SplineSpace(self.breaks, self.order + 1), self.span
        change = higher.sparse(stop).T @ values - higher.sparse(start).T @ values
        area = (self._knots[self.order :] - self._knots[: -self.order]) / self.order
        return np.cumsum(change[::-1], axis=0)[::-1][1:] * area[:, None] * (high - low)
