"""Capping large weights."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._utils.validation import check_fraction
from ..data.visit_data import VisitData
from ..errors import warn
from ..formulas.design import Design
from ..formulas.history import require_follow_up
from ..numerics import Array
from ..numerics.regression import residualise
from ..protocols import Declaration, Weighting


@dataclass(frozen=True)
class Truncate:
    """Cap the follow-up weights at a quantile of the positive ones.

    This trades bias for variance, and the intervals do not allow for that bias.

    Parameters
    ----------
    quantile : float
        Such as 0.99. Baseline visits keep their weight, and nothing is rescaled.

    References
    ----------
    Cole and Hernán (2008). Constructing inverse probability weights for marginal structural models.
    American Journal of Epidemiology 168, 656-664.

    Examples
    --------
    >>> data = ivw.VisitData(ivw.load_dataset("pbcseq"), id="id", time="day", end="futime")
    >>> model = ivw.Model("log(bili) ~ sex", "last(log(bili))", weights=[ivw.Truncate(0.99)])
    >>> fit = model.fit(data)
    >>> bool(fit.weights["weight"].max() < fit.weights["visit_weight"].max())
    True
    """

    quantile: float

    def __post_init__(self) -> None:
        check_fraction("quantile", self.quantile, allow_one=True)

    def __call__(self, weights: Array, data: VisitData) -> Weighting:
        """Give the capped weights."""
        require_follow_up(data)
        cap = np.quantile(weights[~data.is_baseline & (weights > 0)], self.quantile)
        capped = np.where(data.is_baseline, weights, np.minimum(weights, cap))
        cut = np.divide(weights, capped, out=np.ones(len(capped)), where=capped > 0)
        methods = (
            f"Weights above the {self.quantile:g} quantile of the follow-up visits' weights were "
            "truncated to that value."
        )
        return Weighting(
            capped,
            capped=cut > 1,
            review=partial(self._warn_of_bias, cut),
            declaration=Declaration(methods=methods, among="followed"),
        )

    def _warn_of_bias(self, cut: Array, weights: Array, design: Design) -> None:
        """Warn when the cap moves the outcome's level by half its standard error."""
        capped = weights[design.rows]
        y, time = design.y - design.offset, design.time - design.time.mean()
        (residual,) = residualise([y], [*design.x.T, time, time**2], capped * cut[design.rows])
        shift = np.average(residual, weights=capped)
        se = np.linalg.norm(np.bincount(design.subject, capped * (residual - shift))) / capped.sum()
        if abs(shift) > max(se / 2, 1e-9 * abs(y).max()):
            warn(
                f"Truncating the weights at their {self.quantile:g} quantile moves the mean of "
                f"{design.name} by {shift:+.2g}, compared with a standard error of {se:.2g}. The "
                "confidence intervals do not allow for that bias. Truncate at a higher quantile, "
                "or also report the results without truncation."
            )
