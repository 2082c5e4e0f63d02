"""Weighted least squares on a few columns, and what it leaves."""

from collections.abc import Sequence

import numpy as np

from . import Array
from .solves import row_pieces

type Vectors = Sequence[Array] | Array


def regress(
    values: Vectors, given: Vectors, weight: Array | None = None, ridge: float = 0
) -> Array:
    """The slopes, (value, given), of each of some vectors on others and an intercept.

    They minimise Σ w (y - a - xᵀb)² / Σ w + ridge × |b|², with b for standardised x. A vector of
    `given` that is constant gets 0, and collinear ones get the solution of least norm.
    """
    count, vectors = len(given), [*given, *values]
    share = np.full(len(values[0]), 1 / len(values[0])) if weight is None else weight / weight.sum()
    centre, sums = np.array([share @ vector for vector in vectors]), np.zeros(1)
    # By pieces: at millions of rows, fresh memory costs more than the sums.
    for rows in row_pieces(len(share)):
        piece = np.array([vector[rows] for vector in vectors]) - centre[:, None]
        sums = sums + (piece[:count] * share[rows]) @ piece.T
    scale = np.sqrt(sums.diagonal())
    scale[scale <= 1e-9 * abs(centre[:count])] = np.inf  # no more than rounding
    gram = sums[:, :count] / np.outer(scale, scale) + ridge * np.eye(count)
    return np.linalg.lstsq(gram, sums[:, count:] / scale[:, None], 1e-12)[0].T / scale


def residualise(values: Vectors, given: Vectors, weight: Array | None = None) -> Array:
    """The residuals, (value, row), from that regression: `given` is partialled out of each."""
    slopes, left = regress(values, given, weight), np.array(values, dtype=float)
    for rows in row_pieces(left.shape[1]):
        left[:, rows] -= slopes @ np.array([vector[rows] for vector in given])
    left -= np.average(left, 1, weight)[:, None]
    return left
