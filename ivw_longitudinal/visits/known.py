"""Weights that are already in the data."""

from dataclasses import dataclass

from ..data.visit_data import VisitData
from ..formulas.columns import as_numbers
from ..protocols import Declaration, Weighting, as_weighting


@dataclass(frozen=True)
class KnownWeights:
    """Use a column as the weights, exactly as it is.

    Nothing is known of how they were made, so reports do not say whom the visits stand for.

    Parameters
    ----------
    column : str
        Finite weights of at least zero. Their overall scale does not matter.

    Examples
    --------
    >>> data = ivw.simulate(100, design="smooth", seed=1)
    >>> fit = ivw.Model("y ~ x1", ivw.KnownWeights("true_weight")).fit(data)
    >>> np.allclose(fit.weights["weight"], data.frame["true_weight"])
    True
    """

    column: str

    def fit(self, data: VisitData) -> Weighting:
        """Give the weights."""
        column = data.column(self.column)
        column = data._rows.table.coded(column.name, data._rows.filled(column.name))
        values = as_numbers(column, self.column)
        declaration = Declaration(f"the column {self.column!r}")
        weighting = Weighting(values, declaration=declaration)
        return as_weighting(weighting, data, f"Column {self.column!r}")
