"""The subject-clustered sandwich."""

from dataclasses import dataclass

import numpy as np

from .._utils.validation import check_flag
from ..protocols import Declaration, Estimate, Spread


@dataclass(frozen=True)
class Sandwich:
    """The plain subject-clustered sandwich, with the smoothing held fixed.

    The covariance is the sum of the outer products of the subjects' influence functions. It has no
    small-sample factor, and runs low when a few subjects carry much of the weight. It refuses an
    outcome model that is not smooth in the weights, such as a quantile, unless that model gives
    its own ``influence``.

    Parameters
    ----------
    estimated_weights : bool
        Allow for the estimation of the weight models.

    References
    ----------
    Liang and Zeger (1986). Longitudinal data analysis using generalized linear models. Biometrika
    73, 13-22.

    Examples
    --------
    >>> data = ivw.VisitData(ivw.load_dataset("pbcseq"), id="id", time="day", end="futime")
    >>> model = ivw.Model("log(bili) ~ sex", "last(log(bili))", uncertainty=ivw.Sandwich())
    >>> round(float(model.fit(data, seed=1).average(0, 3650)["se"].sel(term="Intercept")), 1)
    0.1
    """

    estimated_weights: bool = False

    def __post_init__(self) -> None:
        check_flag("estimated_weights", self.estimated_weights)

    def quantify(self, estimate: Estimate, rng: np.random.Generator) -> Spread:
        """Give the covariance."""
        influence = estimate.influence()
        if self.estimated_weights:
            estimate._warn_if_held_fixed()
            influence = influence + estimate.through_weights()
        declaration = Declaration("the sandwich estimator (Liang and Zeger 1986)")
        return Spread(covariance=influence.T @ influence, declaration=declaration)
