"""The leave-one-subject-out jackknife."""

from dataclasses import dataclass

import numpy as np

from .._utils.validation import check_flag
from ..errors import listing, warn
from ..parts.uncertainty import NotSmoothError
from ..protocols import Declaration, Estimate, Spread
from .multiplier import MultiplierBootstrap

_DECLARATION = Declaration("a jackknife, with Satterthwaite's degrees of freedom")
# Enough draws for errors within about 5%. Unlike Bernoulli multipliers, these lose no category.
_INSTEAD = MultiplierBootstrap(200, "exponential")


@dataclass(frozen=True)
class Jackknife:
    """Leave out each subject, or cluster, in turn, with the smoothing held fixed.

    This is the default. For a family other than the Gaussian, each refit is one Newton step.
    The covariance is (n - 1) / n times the sum of squares of the n refits about their mean, and
    intervals have Satterthwaite's degrees of freedom. The jackknife fails for an estimate that is
    not smooth, such as a quantile; `MultiplierBootstrap` then takes its place, with a warning.

    Parameters
    ----------
    estimated_weights : bool, optional
        Allow for the estimation of the weight models. By default, if there are treatment weights.

    References
    ----------
    Efron and Tibshirani (1993). An Introduction to the Bootstrap, chapter 11. Chapman and Hall.

    Bell and McCaffrey (2002). Bias reduction in standard errors for linear regression with
    multi-stage samples. Survey Methodology 28, 169-181.

    Examples
    --------
    >>> data = ivw.VisitData(ivw.load_dataset("pbcseq"), id="id", time="day", end="futime")
    >>> model = ivw.Model("log(bili) ~ sex", "last(log(bili))", uncertainty=ivw.Jackknife())
    >>> round(float(model.fit(data, seed=1).average(0, 3650)["se"].sel(term="Intercept")), 1)
    0.1
    """

    estimated_weights: bool | None = None

    def __post_init__(self) -> None:
        check_flag(
            "estimated_weights", False if self.estimated_weights is None else self.estimated_weights
        )

    def quantify(self, estimate: Estimate, rng: np.random.Generator) -> Spread:
        """Give the covariance."""
        try:
            change = estimate.leave_one_out() - estimate.parameters
        except NotSmoothError:
            warn(
                "The outcome model's curves do not change smoothly with the subjects' weights, so "
                "a jackknife would give wrong standard errors. A multiplier bootstrap was used "
                f"instead. To choose that yourself, set uncertainty=ivw.{_INSTEAD}."
            )
            return _INSTEAD.quantify(estimate, rng)
        if self.estimated_weights:
            estimate._warn_if_held_fixed()
        singular = ~np.isfinite(change).all(axis=1)
        if singular.any():
            warn(
                f"Without {estimate.ids.name or 'subjects'} {listing(estimate.ids[singular])} the "
                "model cannot be fitted: each of them alone determines the estimate for some "
                "category or period of time, and the confidence intervals there are too narrow. "
                "Merge rare categories, or use fewer basis functions."
            )
            change[singular] = -estimate.influence()[singular]
        if estimate.treated if self.estimated_weights is None else self.estimated_weights:
            change -= estimate.through_weights()
        change -= change.mean(axis=0)
        covariance = change.T @ change * (1 - 1 / len(change))
        return Spread(covariance=covariance, left_out=True, declaration=_DECLARATION)
