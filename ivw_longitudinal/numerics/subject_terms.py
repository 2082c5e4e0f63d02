"""Rows' terms, summed within subjects or multiplied by each subject's own coefficients."""

import numpy as np
from scipy.sparse import csr_array

from . import Array
from .spline_rows import SplineRows


class SubjectTerms:
    """A sparse design: each row has `values` in some of `width` columns."""

    def __init__(self, values: Array, columns: Array, subject: Array, n: int, width: int):
        self.shape, starts = (n, width), np.arange(0, values.size + 1, values.shape[1])
        self.subject, columns = subject, np.broadcast_to(columns, values.shape)
        index = (subject[:, None] * width + columns).ravel()
        self._by_subject = csr_array((values.ravel(), index, starts), (len(values), n * width))
        self.matrix = csr_array((values.ravel(), columns.ravel(), starts), (len(values), width))

    @classmethod
    def dense(cls, values: Array, subject: Array, n: int) -> SubjectTerms:
        """With every column in every row."""
        return cls(values, np.arange(values.shape[1]), subject, n, values.shape[1])

    @classmethod
    def of_curves(cls, rows: SplineRows, x: Array, varying: Array) -> SubjectTerms:
        """A spline for each varying term, and one coefficient for each other."""
        starts = np.append(0, np.cumsum(np.where(varying, rows.space.size, 1)))
        active = rows.first[:, None] + np.arange(rows.space.order)
        values = [x[:, [k]] * (rows.values if v else 1) for k, v in enumerate(varying)]
        columns = [starts[k] + (active if v else 0 * active[:, :1]) for k, v in enumerate(varying)]
        return cls(np.hstack(values), np.hstack(columns), rows.subject, rows.n_subjects, starts[-1])

    def gram(self) -> Array:
        """The cross-products of the columns, over all rows."""
        return (self.matrix.T @ self.matrix).toarray()

    def sums(self, values: Array) -> Array:
        """Σ value × terms, (subject, column)."""
        return (self._by_subject.T @ values).reshape(self.shape)

    def own(self, coefficients: Array) -> Array:
        """Each row's terms times its subject's coefficients."""
        return self._by_subject @ coefficients.ravel()
