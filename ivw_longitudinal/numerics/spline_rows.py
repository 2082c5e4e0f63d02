"""Visits' B-spline values, and their sums within subjects."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array

from . import Array
from .solves import runs_of, subject_blocks, subject_offsets
from .splines import SplineSpace

BLOCK_CELLS = 1_000_000  # values in one working array, which bounds the memory
_NARROW = 6  # up to this many columns, a loop over them is faster than broadcasting


def pair_products(left: Array, right: Array) -> Array:
    """The products of their columns, in the order of the upper triangle."""
    size = left.shape[1]
    if size > _NARROW:
        first, second = np.triu_indices(size)
        return left.take(first, axis=1) * right.take(second, axis=1)
    return _products([(left[:, i], right[:, j]) for i in range(size) for j in range(i, size)])


def outer_rows(factors: Sequence[Array], x: Array) -> Array:
    """Each factor times the columns of x, side by side."""
    if x.shape[1] > _NARROW:
        products = np.column_stack(factors)[:, :, None] * x[:, None]
        return products.reshape(len(x), len(factors) * x.shape[1])
    return _products([(factor, column) for factor in factors for column in x.T])


def _products(pairs: list[tuple[Array, Array]]) -> Array:
    """NumPy is slow along a short last axis, so go by columns, in pieces that stay in the cache."""
    products = np.empty((len(pairs[0][0]), len(pairs)))
    for start in range(0, len(products), 6000):
        rows = slice(start, start + 6000)
        for column, (left, right) in zip(products[rows].T, pairs, strict=True):
            np.multiply(left[rows], right[rows], out=column)
    return products


class SplineRows:
    """Rows sorted by subject, with the values of the B-splines that are not zero at each."""

    def __init__(self, space: SplineSpace, time: Array, subject: Array, n_subjects: int):
        self.space, self.subject, self.n_subjects = space, subject, n_subjects
        self.time, self.offsets = time, subject_offsets(subject, n_subjects)
        # The first basis function that is not zero at each time, and the values from there on.
        basis, order = space.sparse(time), space.order
        self.first, self.values = basis.indices[::order].copy(), basis.data.reshape(-1, order)
        self.slots = space.size * space.order + 1  # (basis, lag), and one that stays zero

    def on(self, space: SplineSpace) -> SplineRows:
        """The same rows on another basis."""
        return SplineRows(space, self.time, self.subject, self.n_subjects)

    def take(self, subjects: Array) -> tuple[SplineRows, Array]:
        """The rows of some subjects, numbered afresh, and their positions here."""
        rows, owner = runs_of(self.offsets, subjects)
        return SplineRows(self.space, self.time[rows], owner, len(subjects)), rows

    def blocks(self, per_row: int, per_subject: int) -> list[slice]:
        """Runs of subjects whose working arrays, of the given widths, stay small."""
        return subject_blocks(self.offsets, BLOCK_CELLS // per_row, BLOCK_CELLS // per_subject)

    def rows(self, subjects: slice) -> slice:
        """The rows of a run of subjects."""
        return slice(self.offsets[subjects.start], self.offsets[subjects.stop])

    def _scatter(
        self, values: Array, places: Array, width: int, subjects: slice, pooled: bool
    ) -> csc_array:
        """The sparse matrix that adds each row's values into its subject's `width` sums.

        `places` says into which of them, for each first non-zero spline.
        """
        index = places.astype(np.int32).take(self.first[self.rows(subjects)], axis=0).ravel()
        each, count = values.shape[1], 1 if pooled else subjects.stop - subjects.start
        if not pooled:
            cells = each * np.diff(self.offsets[subjects.start : subjects.stop + 1])
            index += np.repeat(np.arange(count, dtype=np.int32) * width, cells)
        pointers = np.arange(0, values.size + 1, each, dtype=np.int32)
        return csc_array((values.ravel(), index, pointers), shape=(count * width, len(values)))

    def curves(self, coefficients: Array, subjects: slice) -> Array:
        """Splines with coefficients (basis, curve) at the rows of a run of subjects."""
        return self._basis(subjects, True).T @ coefficients

    def subject_curves(self, coefficients: Array, subjects: slice) -> Array:
        """Like `curves`, with each subject's own coefficients (subject, basis, curve)."""
        return self._basis(subjects, False).T @ coefficients.reshape(-1, coefficients.shape[2])

    def _basis(self, subjects: slice, pooled: bool) -> csc_array:
        size = self.space.size
        places = np.arange(size)[:, None] + np.arange(self.space.order)
        return self._scatter(self.values[self.rows(subjects)], places, size, subjects, pooled)

    def project(self, columns: Array, subjects: slice, pooled: bool = False) -> Array:
        """Σ B(t) × column for each subject, (subject, basis, column)."""
        sums = self._basis(subjects, pooled) @ columns
        return sums.reshape(-1, self.space.size, columns.shape[1])

    def bands(self, columns: Array, subjects: slice, pooled: bool = False) -> Array:
        """Σ B(t) B(t)ᵀ × column for each subject, (subject, slot, column)."""
        order, values = self.space.order, self.values[self.rows(subjects)]
        left, right = np.triu_indices(order)
        places = (np.arange(self.space.size)[:, None] + left) * order + right - left
        adder = self._scatter(pair_products(values, values), places, self.slots, subjects, pooled)
        return (adder @ columns).reshape(-1, self.slots, columns.shape[1])

    @cached_property
    def slot_of(self) -> Array:
        """The slot that holds each entry of B Bᵀ."""
        i, j = np.indices((self.space.size, self.space.size))
        lag, order = abs(i - j), self.space.order
        return np.where(lag < order, np.minimum(i, j) * order + lag, self.slots - 1)
