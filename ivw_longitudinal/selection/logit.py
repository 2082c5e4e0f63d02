"""The logistic model behind the measurement and treatment weights."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ..data.visit_data import VisitData
from ..errors import ConvergenceError, DataError, listing
from ..numerics import Array
from ..numerics.logistic import fit_multinomial
from ..numerics.solves import dependent_columns, sum_by
from ..visits.cox_tables import p_values


class Logit:
    """A fit of some levels, numbered from 0, on terms whose first is the intercept.

    `scores` are the slopes of each row's log chance of its own level, and `influence` those of the
    coefficients in each subject's case weight; both are for standardised terms.
    """

    def __init__(
        self,
        x: Array,
        level: Array,
        terms: Sequence[str],
        subject: Array,
        data: VisitData,
        what: str,
    ):
        centre, spread = x.mean(axis=0), x.std(axis=0)
        spread[spread <= 1e-13 * abs(centre)] = np.inf
        centre[0], spread[0] = 0, 1
        z = (x - centre) / spread
        if dependent := dependent_columns(z.T @ z / len(z)):
            raise DataError(
                f"In the model of {what}, terms {listing(terms[j] for j in dependent)} are "
                f"constant or collinear. Drop one of them."
            )
        if (found := fit_multinomial(z, level)) is None:
            raise ConvergenceError(
                f"The model of {what} has no finite coefficients: some of {listing(terms[1:], 10)} "
                "predict it perfectly for a group, which weighting then cannot represent. Merge "
                "rare levels, or leave that group out and report on the rest. Drop the term only "
                "if it is unrelated to the outcome, since otherwise the bias that it corrects will "
                "return."
            )
        coef, self.chances, information = found
        residual = (level[:, None] == np.arange(self.chances.shape[1])) - self.chances
        self.scores = (residual[:, 1:, None] * z[:, None]).reshape(len(z), -1)
        totals = [np.bincount(subject, column, data.n_subjects) for column in self.scores.T]
        self.influence = np.linalg.solve(information, totals).T
        to_terms = np.diag(1 / spread)
        to_terms[0] -= centre / spread
        self._to_terms, self._data = np.kron(np.eye(len(coef)), to_terms), data
        self.coef = self._to_terms @ coef.ravel()

    def table(self, labels: Sequence[str]) -> xr.Dataset:
        """The coefficients, with clustered errors."""
        se = np.linalg.norm(
            sum_by(self._data.cluster_index, self.influence) @ self._to_terms.T, axis=0
        )
        columns = {"coef": self.coef, "se": se, "p_value": p_values(self.coef, se, self._data)}
        return xr.Dataset(
            {name: ("term", values) for name, values in columns.items()}, {"term": list(labels)}
        )
