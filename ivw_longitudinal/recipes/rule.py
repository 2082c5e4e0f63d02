"""The rule by which `analyse` chooses a fit to report. It never looks at an effect."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._utils.links import Link
from ..diagnostics.balance import treatment_fails
from ..diagnostics.thresholds import BIAS_SD, FEW_SUBJECTS
from ..errors import collect_warnings
from ..fit import Fit
from ..parts.weighted import DEATH
from .building import Plan
from .joint import Dependence

OF_WEIGHTS = ("balance", "effective_size", "visit_model", "placebo")
_SELECTIVE = 0.1  # a log rate ratio per standard deviation: a tenth more visits
_FRAILTY_LEVEL = 0.01  # strict, since a frailty model assumes the most


@dataclass(frozen=True)
class Facts:
    """All that the rule knows. The defaults are for when there is no weighted fit."""

    weighted: bool = False
    passed: tuple[str, ...] = ()  # of the checks of the weights
    failed: tuple[str, ...] = ()
    confounded: bool = False  # whether the treatment weights are among those that fail
    feedback: bool = False  # whether a treatment changes for reasons that bear on the outcome
    booked: str = ""  # the sign that visits are
    selective: bool = False  # whether values or events bring on visits, for all that is known
    mixed_misses_history: bool = False  # such as stays, which the mixed model cannot use
    enough_subjects: bool = False
    # Whether the weights are known to correct for visiting alone, as the other estimators do.
    replaceable: bool = False
    frailty_suspected: bool = False
    frailty_confirmed: bool | None = None  # None if that model does not apply
    against_frailty: str = ""
    limits: bool = False  # whether too many values are known only to be beyond one
    immortal: bool = False  # whether the means are those had nobody died, and some did
    joint: Dependence = field(default_factory=Dependence)  # if it may stand in for the weighted fit

    @property
    def booked_by_history(self) -> bool:
        """Whether visits are booked according to the history, and not by one schedule for all."""
        return bool(self.booked and self.selective)

    @property
    def may_switch(self) -> bool:
        """Whether the augmented or the mixed fit may stand in for the weighted one."""
        return self.enough_subjects and self.replaceable


class Row(NamedTuple):
    """Report an estimator, for a reason in `reasons`, if a condition holds."""

    estimator: str
    reason: str
    holds: Callable[[Facts], object]


# The first row that holds, and whose estimator can be fitted, decides.
RULE = (
    Row("mixed", "no weights", lambda f: not f.weighted),
    Row("g_estimation", "feedback", lambda f: f.feedback),
    Row("joint", "limits", lambda f: f.limits and f.joint.sound),
    Row(
        "joint",
        "current value",
        lambda f: f.frailty_suspected and f.joint.on_current and f.joint.usable,
    ),
    Row("frailty", "frailty", lambda f: f.frailty_confirmed),
    Row("joint", "level", lambda f: f.frailty_suspected and f.joint.on_level and f.joint.usable),
    Row("joint", "death", lambda f: f.immortal and f.joint.of_leaving and f.joint.usable),
    Row("augmented", "booked", lambda f: not f.failed and f.booked_by_history and f.may_switch),
    Row("weighted", "sound", lambda f: not f.failed),
    Row("weighted", "confounded", lambda f: f.confounded),
    Row("weighted", "few subjects", lambda f: not f.enough_subjects),
    Row("weighted", "not replaceable", lambda f: not f.replaceable),
    Row(
        "mixed",
        "uneven weights",
        lambda f: "effective_size" in f.failed and not f.mixed_misses_history,
    ),
    Row("augmented", "wrong weights", lambda f: True),
    Row("weighted", "nothing else", lambda f: True),
)


def gather_facts(
    fitted: Callable[[str], Fit | None],
    dependence: Callable[[], Dependence | None],
    plan: Plan,
    replaceable: bool,
) -> Facts:
    """Read the weighted fit's checks, and fit the models that they call for."""
    if (weighted := fitted("weighted")) is None:
        return Facts()
    status, record = weighted.checks()["status"].to_series(), weighted._record
    # Under feedback the weighted fit's residuals hold the confounding, and mimic a frailty.
    suspected = status["frailty"] == "failed" and not plan.feedback
    against = (
        f"visits seem to be scheduled in advance ({plan.booked})" if plan.booked else plan.unseen
    )
    if status["missing_outcomes"] == "failed":
        against = against or "selectively missing outcomes can produce the same pattern"
    immortal = DEATH in record.factors
    limits = replaceable and status["limits"] == "failed" and record.only.link == Link()
    called_for = (
        (suspected or immortal or limits) and replaceable and status["missing_outcomes"] != "failed"
    )
    joint = (called_for and dependence()) or Dependence()
    shared = (
        fitted("frailty")
        if suspected and replaceable and not (against or joint.on_current or joint.doubt)
        else None
    )
    mixed = fitted("mixed") if replaceable and status["effective_size"] == "failed" else None
    chosen = record.tables.need("visit_model", "visit model")
    return Facts(
        weighted=True,
        passed=tuple(name for name in OF_WEIGHTS if status[name] == "passed"),
        failed=tuple(name for name in OF_WEIGHTS if status[name] == "failed"),
        confounded=treatment_fails(record),
        feedback=plan.feedback,
        booked=plan.booked,
        selective=chosen.attrs.get("history_per_sd", np.inf) > _SELECTIVE,
        mixed_misses_history=bool(mixed and not mixed.checks()["passed"].sel(check="visit_model")),
        enough_subjects=record.cohort.subjects >= FEW_SUBJECTS,
        replaceable=replaceable,
        frailty_suspected=suspected,
        frailty_confirmed=None if shared is None else _finds_frailty(shared, weighted),
        against_frailty=against,
        limits=limits and bool(called_for),
        immortal=immortal,
        joint=joint,
    )


def _finds_frailty(fit: Fit, weighted: Fit) -> bool:
    """Whether a frailty is tied to the outcome, and allowing for it mends what the check found.

    Some term's association must be clear by Bonferroni's rule. The model must miss no recorded
    history. And it must move the mean against the bias, by enough to matter: one that changes
    nothing explains nothing.
    """
    table, excess = fit.outcome_model, weighted._record.tables.need("excess_0", "such check")
    varies = table["frailty_variance"] > 2 * table["frailty_variance_se"]
    tied = table["p_value"].min() * table.sizes["term"] < _FRAILTY_LEVEL
    if not (varies and tied and fit.checks()["passed"].sel(check="visit_model")):
        return False
    with collect_warnings():
        before, after = (
            f.means(window=weighted.supported_span)["estimate"] for f in (weighted, fit)
        )
    return bool((before - after) * np.sign(excess["shift"]) > BIAS_SD * excess["residual_sd"])
