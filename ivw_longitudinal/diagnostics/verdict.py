"""What a check found."""

from dataclasses import dataclass

from .._utils.validation import check_flag, is_number
from ..errors import ModelError

# What each check is called in prose, by its name.
TITLES = {
    "values": "Plausible values",
    "never_measured": "Subjects never measured",
    "thin_support": "Enough data",
    "balance": "Balance after weighting",
    "effective_size": "Effective sample size",
    "visit_model": "Visit model",
    "visit_types": "Planned and unplanned visits",
    "bursts": "Bursts of visits",
    "placebo": "Negative control",
    "missing_outcomes": "Missing outcomes",
    "frailty": "Unrecorded reasons for visits",
    "feedback": "Time-varying confounding",
    "treatment_timing": "Timing of treatment changes",
    "treatment_overlap": "Overlap of treatment changes",
    "effect_shape": "Form of the effect",
    "limits": "Values beyond a limit",
    "joint_model": "Assumptions of the joint model",
    "current_value": "Dependence on the current value",
    "lack_of_fit": "Fit of the curves",
    "cohort_effect": "Cohort effect",
    "agreement": "Agreement of estimators",
    "site_scales": "Units across sites",
    "site_exchanges": "Convergence across sites",
    "site_mix": "Differences between sites",
}
SHARED_FRAILTY = (
    "a shared frailty, that is, a lasting unrecorded trait that affects both visits and the outcome"
)
_ESTIMATORS = {
    "augmented": "the augmented (doubly robust) estimator",
    "mixed": "the mixed model",
    "frailty": "the shared frailty model",
    "joint": "the joint model",
    "g_estimation": "g-estimation",
}

# Reasons for which more than one check is not run.
TILTED = (
    "The weights assume that visits depend on the outcome at the time of the visit (the "
    "sensitivity parameter phi is not 0), and the data cannot test that assumption."
)
EXACT_FIT = "The curves fit the outcome exactly, so there are no residuals to examine."


def estimator_in_words(name: str) -> str:
    """What one of the fits of an analysis is called in prose."""
    return _ESTIMATORS.get(name, f"the {name} estimator")


@dataclass(frozen=True)
class Verdict:
    """The result of one check: passed, failed or not run.

    A check of your own is a function ``check(fit, data)`` that returns one. Give it to `Model` or
    `analyse` in ``checks``, and it stands beside the built-in checks under the function's name.

    Parameters
    ----------
    passed : bool or None
        None says that the check was not run.
    message : str
        What was found, or why the check was not run. It appears in reports, so name no subject.
    value : float
        The size of what was found.
    remedy : str
        What to do. It is added to the message only if the check fails.

    Examples
    --------
    >>> def largest_weight(fit, data):
    ...     largest = float(fit.weights["weight"].max())
    ...     return ivw.Verdict(largest < 50, f"The largest weight is {largest:.1f}.", largest)
    >>> data = ivw.simulate(100, design="memoryless", seed=1)
    >>> fit = ivw.Model("y ~ arm", "last(y)", checks=[largest_weight]).fit(data)
    >>> fit.checks()["status"].sel(check="largest_weight").item()
    'passed'
    """

    passed: bool | None
    message: str
    value: float = 0.0
    remedy: str = ""

    def __post_init__(self) -> None:
        if self.passed is not None:
            check_flag("passed", self.passed)
        if not (isinstance(self.message, str) and is_number(self.value)):
            raise ModelError("A Verdict needs text as its message, and a finite number as value.")
