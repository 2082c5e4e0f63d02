"""How heavy weights usually are, by which the smoother judges the precision of a stretch of time.

Smoothing by the realised squares would count a stretch for less just when a heavy weight falls in
it, which undoes part of the weighting.
"""

from __future__ import annotations

import numpy as np

from ..numerics import Array
from ..numerics.logistic import fit_mean

_CELLS = 2048  # of time
_WIDTHS = (0.1, 4, 32)  # in cells, over which visits are counted: for exact, narrow and broad waves


def _ratio(z: Array, below: Array, above: Array, at: Array) -> Array:
    """A log-linear fit of above / below, which is about one overall."""
    ratio = np.divide(above, below, out=np.ones(len(below)), where=below > 0)
    coef = fit_mean(z, ratio, below, np.eye(z.shape[1]), log_link=True)
    return np.ones(len(at)) if coef is None else np.exp(np.clip(at @ coef, -20, 20))


def _cubic(at: Array, time: Array) -> Array:
    return np.vander((at - time.mean()) / (np.ptp(time) or 1.0), 4)


def usual_weight(x: Array, time: Array, weight: Array, node_x: Array, node_time: Array) -> Array:
    """E(w²) / E(w) among follow-up visits like each node, log-linear in x and a cubic in time.

    A node stands for the visits in a wave and beside it alike, so no one crowding describes it.
    """
    typical = weight @ weight / weight.sum()
    z, at = (np.column_stack([a, _cubic(t, time)]) for a, t in ((x, time), (node_x, node_time)))
    usual = typical * _ratio(z, weight / typical, (weight / typical) ** 2, at)
    return np.minimum(usual, weight.max())  # a node's x may lie far beyond any visit's


def _nearby(counts: Array, width: float) -> Array:
    """A Gaussian filter. SciPy's would add a tenth of a second to every start."""
    reach = round(4 * width)
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    return np.convolve(np.pad(counts, reach, "symmetric"), kernel / kernel.sum(), "valid")


def _of_time(cell: Array) -> Array:
    """For each cell, a cubic in time and how crowded the visits are: those in a wave are light."""
    counts = np.bincount(cell).astype(float)
    crowds = np.log(np.column_stack([_nearby(counts, w) for w in _WIDTHS]) + 1e-9)
    crowds -= counts @ crowds / len(cell)
    return np.column_stack([crowds, np.vander(np.linspace(-0.5, 0.5, len(counts)), 4)])


def usual_squares(x: Array, time: Array, weight: Array, follow_up: Array) -> Array:
    """Each weight times the usual one. An entry visit's is no matter of chance, so is its own."""
    own = weight * follow_up
    if not own.any() or own.min(where=own > 0, initial=np.inf) > (1 - 1e-9) * own.max():
        return weight**2
    typical = own @ own / own.sum()
    own /= typical
    # The odd shift keeps round times off the edges of cells.
    cell = ((time - time.min()) * (_CELLS / (np.ptp(time) or 1.0)) + 0.318).astype(int)
    starts = np.append(True, np.diff(x, axis=0).any(axis=1))
    run, of_runs, of_cells = np.cumsum(starts) - 1, x[starts], _of_time(cell)
    # The factors of time and of x are fitted in turn, on sums over cells and over runs of one x.
    sums, squares, by_x = [np.bincount(group, own) for group in (cell, run)], own**2, np.ones(1)
    # Inverses are fitted, which makes errors relative: else the heavy visits would set the light.
    for _ in range(2):
        by_time = _ratio(of_cells, np.bincount(cell, squares * by_x), sums[0], of_cells)[cell]
        by_x = _ratio(of_runs, np.bincount(run, squares * by_time), sums[1], of_runs)[run]
    return weight * np.where(follow_up, typical / (by_time * by_x), weight)
