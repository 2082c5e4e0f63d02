"""How heavy weights usually are, by which the smoother judges the precision of a stretch of time.

Smoothing by the realised squares would count a stretch for less just when a heavy weight falls in
it, which undoes part of the weighting.
"""

from __future__ import annotations

import numpy as np

from ..numerics import Array
from ..numerics.inference import effective_size
from ..numerics.logistic import fit_mean

_CELLS, _VISITS_EACH = 2048, 30
# In standard errors, that bias falls as the root of the effective size. By this size it is lost.
_SETTLED = 50_000


def _columns(x: Array, at: Array, time: Array) -> Array:
    """The covariates and a cubic in time, (column, row)."""
    columns = np.empty((x.shape[1] + 4, len(at)))
    columns[:-4], columns[-1] = x.T, 1
    columns[-2] = (at - time.mean()) / (np.ptp(time) or 1.0)
    for k in (-3, -4):
        np.multiply(columns[k + 1], columns[-2], out=columns[k])
    return columns


def _fitted(columns: Array, weight: Array, at: Array) -> Array:
    typical = weight @ weight / weight.sum()
    relative, ridge = weight / typical, np.eye(len(columns))
    coef = fit_mean(columns.T, relative, relative, ridge, log_link=True, tolerance=0.1)
    if coef is None:
        return np.full(at.shape[1], typical)
    return typical * np.exp(np.clip(coef @ at, -20, 20))


def usual_weight(x: Array, time: Array, weight: Array, node_x: Array, node_time: Array) -> Array:
    """E(w²) / E(w) among follow-up visits like each node, log-linear in x and a cubic in time."""
    return _fitted(_columns(x, time, time), weight, _columns(node_x, node_time, time))


def _shared_at_a_time(columns: Array, time: Array, weight: Array) -> Array:
    """The factor that weights at about one time share, as in waves; so far as it is not chance."""
    logs = np.log(weight)
    logs -= np.linalg.solve(columns @ columns.T + np.eye(len(columns)), columns @ logs) @ columns
    cell = ((time - time.min()) * (_CELLS / (np.ptp(time) or 1.0)) + 0.3).astype(int)
    counts = np.bincount(cell)
    band = np.unique((np.cumsum(counts) - counts / 2) // _VISITS_EACH, return_inverse=True)[1]
    sizes = np.maximum(np.bincount(band, counts), 1)
    means = np.bincount(band, np.bincount(cell, logs)) / sizes
    between = sizes @ means**2
    # Twice the chance variation is taken off, since a subject's weights go together.
    chance = 2 * len(sizes) * (logs @ logs - between) / len(logs)
    return np.exp(means * max(0, 1 - chance / max(between, 1e-300)))[band][cell]


def usual_squares(x: Array, time: Array, weight: Array, follow_up: Array) -> Array:
    """Each weight times the usual one. An entry visit's is no matter of chance, so is its own."""
    squares, rows = weight**2, np.flatnonzero(follow_up & (weight > 0))
    own = weight[rows]
    if len(own) and np.ptp(own) > 1e-9 * own[0] and effective_size(own) < _SETTLED:
        time = time[rows]
        columns = _columns(x.take(rows, axis=0), time, time)
        shared = _shared_at_a_time(columns, time, own / own.mean())
        squares[rows] = own * shared * _fitted(columns, own / shared, columns)
    return squares
