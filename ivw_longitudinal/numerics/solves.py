"""Small symmetric solves that report when a matrix is singular."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dposv, dpotrf, dpotri
from scipy.sparse import csr_array

from . import Array

# A squared Cholesky pivot this small, relative to its diagonal entry, is rounding error.
_ROUNDING = 1e-13
_PIECE = 16384  # rows whose working arrays stay in the processor's cache


class SingularError(np.linalg.LinAlgError):
    """A system has no unique solution; `terms` are those involved, where known."""

    def __init__(self, terms: Sequence[int] = ()):
        super().__init__("singular matrix")
        self.terms = terms


def dependent_columns(gram: Array) -> list[int]:
    """The columns in a linear dependence, for a Gram matrix whose diagonal is about 1."""
    values, vectors = np.linalg.eigh(gram)
    involved = (abs(vectors[:, values < 1e-11]) > 1e-4).any(axis=1)
    return np.flatnonzero(involved).tolist()


def invert(matrix: Array) -> tuple[Array, float]:
    """The inverse and log determinant of a positive definite matrix, or SingularError."""
    factor, info = dpotrf(matrix, lower=True)
    pivots = factor.diagonal()
    if info or not (pivots**2 > _ROUNDING * matrix.diagonal()).all():
        raise SingularError
    lower, _ = dpotri(factor, lower=True, overwrite_c=False)
    inverse = lower + lower.T
    np.fill_diagonal(inverse, lower.diagonal())
    return inverse, 2 * float(np.log(pivots).sum())


def solve_each(matrices: Array, vectors: Array, reference: Array) -> Array:
    """Solve a stack of systems, overwriting the matrices.

    A system that is singular, judged against the positive definite `reference`, gives NaN.
    """
    solutions, failed = np.empty_like(vectors), np.zeros(len(vectors), dtype=bool)
    matrices = np.ascontiguousarray(matrices)
    for k, matrix in enumerate(matrices):
        _, solutions[k], failed[k] = dposv(matrix.T, vectors[k], True, True)
    pivots = np.linalg.cholesky(reference).diagonal()
    floor = np.maximum(1e-9 * pivots**2, _ROUNDING * reference.diagonal())
    failed |= (np.einsum("nkk->nk", matrices) ** 2 < floor).any(axis=1)
    solutions[failed] = np.nan
    return solutions


def square_root(covariance: Array) -> Array:
    """R with R Rᵀ = covariance, that rescales with the variables and allows a singular one."""
    scale = np.sqrt(np.maximum(covariance.diagonal(), 0))
    safe = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(safe, safe))
    values[values < 1e-12] = 0
    return scale[:, None] * ((vectors * np.sqrt(values)) @ vectors.T)


def subject_blocks(offsets: Array, most_rows: int, most_subjects: int) -> list[slice]:
    """Cut subjects, whose rows start at `offsets`, into runs of a bounded size."""
    blocks, start, count = [], 0, len(offsets) - 1
    while start < count:
        stop = int(np.searchsorted(offsets, offsets[start] + most_rows, "right")) - 1
        stop = min(max(stop, start + 1), start + max(most_subjects, 1), count)
        blocks.append(slice(start, stop))
        start = stop
    return blocks


def subject_offsets(subject: Array, n_subjects: int) -> Array:
    """Where each subject's rows start, for rows sorted by subject, and where the last ends."""
    return np.searchsorted(subject, np.arange(n_subjects + 1))


def row_pieces(count: int) -> list[slice]:
    """Cut rows into pieces whose work stays in the processor's cache."""
    return [slice(start, start + _PIECE) for start in range(0, count, _PIECE)]


def weighted_gram(columns: Array, weight: Array) -> Array:
    """Weighted cross-products, a piece at a time."""
    total = np.zeros((len(columns), len(columns)))
    for rows in row_pieces(len(weight)):
        piece = columns[:, rows]
        total += (piece * weight[rows]) @ piece.T
    return total


def sum_by(group: Array, values: Array) -> Array:
    """The sums of the rows within each group."""
    if len(group) == group[-1] + 1 and (np.diff(group) == 1).all():
        return values
    size = len(group)
    return csr_array((np.ones(size), (group, np.arange(size)))) @ values


def runs_of(offsets: Array, chosen: Array) -> tuple[Array, Array]:
    """The rows of some subjects in turn, and the place in `chosen` of each one's subject."""
    sizes = np.diff(offsets)[chosen]
    rows = np.repeat(offsets[chosen] - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())
    return rows, np.repeat(np.arange(len(chosen)), sizes)


def assign_folds(size: Array, count: int) -> Array:
    """Deal subjects into folds in order of a size, so that labels and row order do not matter."""
    return np.argsort(np.argsort(size)) % count


def mix_rows(matrix: Array, rows: Array) -> Array:
    """The product matrix × rows, rounded alike on every machine."""
    total = np.zeros((len(matrix), rows.shape[1]))
    for column, row in zip(matrix.T, rows, strict=True):
        total += column[:, None] * row
    return total
