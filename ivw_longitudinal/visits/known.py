"""Weights that are already in the data."""

from __future__ import annotations

from dataclasses import dataclass

from ..data.visit_data import VisitData
from ..formulas.columns import as_numbers
from ..protocols import Weighting, as_weighting


@dataclass(frozen=True)
class KnownWeights:
    """Use a column as the weights, exactly as it is.

    Parameters
    ----------
    column : str
        Finite weights of at least zero. Their overall scale does not matter.
    """

    column: str

    def fit(self, data: VisitData) -> Weighting:
        """Give the weights."""
        column = data.column(self.column)
        column = data._rows.table.coded(column.name, data._rows.filled(column.name))
        values = as_numbers(column, self.column)
        return as_weighting(values, data, f"Column {self.column!r}")
