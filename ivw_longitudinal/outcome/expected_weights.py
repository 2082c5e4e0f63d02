"""The expected size of the weights, from which the smoother takes the precision at each time.

The variance of a weighted sum is in proportion to Σ w². Smoothing by the realised squares would
count a period for less just when a heavy weight falls in it, which undoes part of the weighting.
So w² is replaced by w × v(t, x), where v = E(w² | t, x) / E(w | t, x) among follow-up visits.
"""

import numpy as np

from ..numerics import Array
from ..numerics.logistic import fit_mean

# Time is cut into cells, so that the cost of the fit does not grow with the number of visits.
_CELLS = 2048
_BANDWIDTHS = (0.1, 4, 32)  # in cells, for the density of visits in exact, narrow and broad waves


def _gaussian_filter(counts: Array, bandwidth: float) -> Array:
    """Smooth some counts. Importing SciPy's filter would add a tenth of a second to every start."""
    reach = round(4 * bandwidth)
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / bandwidth) ** 2)
    return np.convolve(np.pad(counts, reach, "symmetric"), kernel / kernel.sum(), "valid")


def _time_terms(cell: Array) -> Array:
    """For each cell, a cubic in time and the log density of visits: those in a wave are light."""
    counts = np.bincount(cell).astype(float)
    density = np.log(np.column_stack([_gaussian_filter(counts, h) for h in _BANDWIDTHS]) + 1e-9)
    density -= counts @ density / len(cell)
    return np.column_stack([density, np.vander(np.linspace(-0.5, 0.5, len(counts)), 4)])


def _fit_ratio(z: Array, numerator: Array, denominator: Array) -> Array:
    """The coefficients of a log-linear model for a ratio near 1, with a ridge toward that value."""
    ratio = np.divide(numerator, denominator, out=np.ones(len(z)), where=denominator > 0)
    coef = fit_mean(z, ratio, denominator, np.eye(z.shape[1]), log_link=True)
    return np.zeros(z.shape[1]) if coef is None else coef


def _predict(z: Array, coef: Array) -> Array:
    return np.exp(np.clip(z @ coef, -20, 20))


class ExpectedWeights:
    """The model 1 / v(t, x) = f(t) exp(xᵀα), fitted by backfitting.

    It is the inverse that is fitted, which makes errors relative: otherwise the heavy visits
    would set the level of the light ones.
    """

    def __init__(self, x: Array, time: Array, weight: Array, follow_up: Array):
        self._weight, self._follow_up, w = weight, follow_up, weight * follow_up
        self._by_time, self._by_x, self._coef = np.ones(1), np.ones(1), np.zeros(x.shape[1])
        self._overall = w @ w / (w.sum() or 1.0)
        if not w.any() or w.min(where=w > 0, initial=np.inf) > (1 - 1e-9) * w.max():
            return
        w /= self._overall
        # The odd shift keeps round times off the edges of cells.
        cell = ((time - time.min()) * (_CELLS / (np.ptp(time) or 1.0)) + 0.318).astype(int)
        # The sums over cells, and over runs of visits with the same x, are sufficient.
        starts = np.append(True, np.diff(x, axis=0).any(axis=1))
        run, x_terms, time_terms = np.cumsum(starts) - 1, x[starts], _time_terms(cell)
        in_cells, in_runs, squares = np.bincount(cell, w), np.bincount(run, w), w**2
        for _ in range(2):
            coef = _fit_ratio(time_terms, in_cells, np.bincount(cell, squares * self._by_x))
            self._by_time = _predict(time_terms, coef)[cell]
            self._coef = _fit_ratio(x_terms, in_runs, np.bincount(run, squares * self._by_time))
            self._by_x = _predict(x_terms, self._coef)[run]

    def at_visits(self) -> Array:
        """The value of v at each visit. An entry visit's weight is not random, so it is its own."""
        return np.where(self._follow_up, self._overall / (self._by_time * self._by_x), self._weight)

    def at_nodes(self, x: Array, step: Array, visit_step: Array) -> Array:
        """The value of v at quadrature nodes; `visit_step` is the bin that each visit is in.

        A node stands for all the visits in its bin, within a wave and beside it, so its factor
        of time is their weighted mean.
        """
        w = self._weight * self._follow_up
        by_time = np.bincount(visit_step, w / self._by_time) / np.bincount(visit_step, w)
        # A node's x may lie far beyond that of any visit.
        return np.minimum(self._overall * by_time[step] / _predict(x, self._coef), w.max())
