"""Why `analyse` reports the fit that it does, in words."""

from .._utils.links import Link
from .._utils.wording import joined
from ..diagnostics.verdict import SHARED_FRAILTY, TITLES
from ..errors import warn
from ..fit import Fit
from .rule import Facts

_CAUTION = (
    "The weights fail {failed}, so interpret the results with caution. The weighted estimator is "
    "still reported, because "
)
_EXCESS = (
    "Even after weighting, subjects who had more visits than the visit model predicts went on to "
    "have different outcomes."
)
_REASONS = {
    "no weights": (
        "The mixed model is reported because no visit weights could be estimated, and it needs "
        "none."
    ),
    "feedback": (
        "The treatment starts or stops during follow-up, and those who change may differ from "
        "those who do not, so a comparison of the treated with the untreated would be confounded. "
        "G-estimation is reported because it compares subjects with the same recorded history at "
        "each visit. It assumes that no other reason for a change predicts the outcome, and that "
        "the effect has the form in the formula. The mixed model assumes both of those, and also "
        "that its covariance is right and that only the outcome prompts a change."
    ),
    "limits": (
        "Many values are known only to be beyond a limit. The joint model is reported because it "
        "allows for that, by assuming that the values are normal. The median needs no such "
        "assumption."
    ),
    "current value": (
        f"{_EXCESS} The joint model accounts for this pattern by visits that depend on the current "
        "value, which no weights can correct, so that model is reported."
    ),
    "level": (
        f"{_EXCESS} The joint model accounts for this pattern by visits that depend on each "
        "subject's usual level, so that model is reported."
    ),
    "death": (
        "The joint model finds that death depends on the true value, beyond what the "
        "recorded values show. Weights cannot correct that, so the joint model is reported. It "
        "extrapolates the courses of those who died."
    ),
    "frailty": (
        f"{_EXCESS} A model with {SHARED_FRAILTY}, accounts for this pattern, so that model is "
        "reported."
    ),
    "booked": (
        "The weights pass their checks, but visits seem to be scheduled according to earlier "
        "results ({booked}). Subjects are then almost never seen soon after a visit, so weighting "
        "alone cannot represent those times. The augmented (doubly robust) estimator is reported "
        "because it also predicts the outcome between visits, which usually reduces the bias."
    ),
    "sound": (
        "The weighted estimator is reported because it makes the fewest assumptions about the "
        "outcome, and its weights pass {passed}."
    ),
    "confounded": _CAUTION
    + (
        "the problem lies in the treatment weights, and none of the other estimators corrects for "
        "confounding."
    ),
    "few subjects": _CAUTION
    + "there are too few subjects to rely on the extra modelling that the other estimators need.",
    "not replaceable": _CAUTION
    + (
        "the visit model that you supplied does not state that it corrects only for the timing of "
        "visits, so the other estimators may answer a different question."
    ),
    "uneven weights": (
        "The weights fail {failed}. The mixed model is reported instead, because it needs no "
        "weights."
    ),
    "wrong weights": (
        "The weights fail {failed}. The augmented (doubly robust) estimator is reported instead, "
        "because it remains valid with wrong weights provided that its model of the outcome is "
        "right."
    ),
    "nothing else": (
        "The weights fail {failed}, so interpret the results with caution. The weighted estimator "
        "is still reported, because no suitable alternative could be fitted."
    ),
}
_SKEWED = 2  # the skewness of an exponential distribution


def _in_words(checks: tuple[str, ...]) -> str:
    titles = joined(f"“{TITLES[name]}”" for name in checks)
    if not checks:
        return "every check that could be run"
    return f"the check{'s' if len(checks) > 1 else ''} {titles}"


def explain(reason: str, facts: Facts, fit: Fit) -> str:
    """The reason for reporting a fit, with what may still be wrong with it."""
    words = {"failed": _in_words(facts.failed), "passed": _in_words(facts.passed)}
    sentences = [_REASONS[reason].format(booked=facts.booked, **words)]
    if reason == "booked" and _is_skewed(fit):
        sentences.append(
            f"{fit.outcomes[0]} is very skewed. When visits are scheduled according to earlier "
            "results, the augmented estimator's linear prediction of such an outcome can leave "
            "more bias than weighting alone. Analyse the logarithm of the outcome, or also report "
            "the weighted estimator."
        )
    elif (
        reason == "sound"
        and facts.booked_by_history
        and facts.enough_subjects
        and not facts.may_switch
    ):
        sentences.append(
            f"Visits seem to be scheduled according to earlier results ({facts.booked}), and "
            "weighting can then leave part of the bias. The augmented (doubly robust) estimator "
            "usually leaves less, but it may answer a different question, since the visit model "
            "that you supplied does not state that it corrects only for the timing of visits."
        )
    for caution in sentences[1:]:
        warn(caution)
    if facts.frailty_suspected and reason not in ("frailty", "current value", "level"):
        why = (
            "could not be used here"
            if facts.frailty_confirmed is None
            else "does not explain this pattern"
        )
        why += f", because {facts.against_frailty}" if facts.against_frailty else ""
        sentences.append(
            "Even after weighting, subjects who had more visits than the visit model predicts went "
            "on to have different outcomes, so some bias may remain. A model with "
            f"{SHARED_FRAILTY}, {why}."
        )
    return " ".join(sentences)


def _is_skewed(fit: Fit) -> bool:
    skewness = fit.residuals["residual"].to_series().skew()
    return fit._record.only.link == Link() and abs(skewness) > _SKEWED
