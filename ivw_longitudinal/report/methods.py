"""A paragraph on a fit's methods, for its user to adapt."""

from __future__ import annotations

from ..formulas.features import plain_term
from ..results.checks import checks
from ..results.record import CENSORING, Record
from ..results.sharing import overview
from ..results.support import supported_span
from .headline import estimand

_FACTORS = {
    "visit": "Each visit was weighted by the inverse of its intensity, from {model}{terms}.",
    "censoring": "Visits were weighted by the inverse chance of still being followed{terms}.",
    "measurement": "Visits were weighted by the inverse chance that they recorded the "
    "outcome{terms}.",
    "treatment": "Subjects were weighted by the inverse propensity of their treatment{terms}.",
}
_VISIT_MODELS = {
    "CoxIntensity": "a proportional intensity model",
    "AutoIntensity": "a penalised proportional intensity model, calibrated for balance over time",
    "BalancingWeights": "a log-linear model solved for balance",
}
_ESTIMATORS = {
    "VaryingCoefficient": "The fit was by estimating equations, with working independence.",
    "FunctionalMixed": (
        "The fit was by a functional mixed model, whose likelihood allows for visits that depend "
        "on earlier values of the outcome."
    ),
    "Augmented": (
        "The weighted equations were augmented by a mixed model's prediction, so that they hold if "
        "either model is right."
    ),
    "SharedFrailty": (
        "A latent frailty, shared by the visit intensity and the outcome, allowed for subjects who "
        "came more often for reasons that were not recorded."
    ),
}
_ERRORS = {
    "Jackknife": "a jackknife, with Satterthwaite's degrees of freedom",
    "Sandwich": "the sandwich estimator",
    "MultiplierBootstrap": "a multiplier bootstrap",
    "SubjectBootstrap": "a bootstrap that refitted every stage",
}


def methods_paragraph(record: Record) -> str:
    """What was done, in the order in which it was done."""
    cohort, first, slots = record.cohort, record.outcomes[0], record.settings.model
    kinds = {slot: text.lstrip("[").partition("(")[0] for slot, text in slots.items()}
    start, stop = supported_span(record)
    seen, link = overview(record).attrs["contributing"][first.name], str(first.link)
    sentences = [
        f"We analysed {first.visits:,} values of {first.name} from {seen:,} of {cohort.subjects:,} "
        f"subjects, and report {cohort.time_label} from {start:g} to {stop:g}."
    ]
    for factor in record.factors:
        table = record.tables.get(f"{factor.name}_model")
        names = table["term"].values.tolist() if table is not None and "term" in table.dims else []
        names = [plain_term(name) for name in names if name != "Intercept"]
        terms = f", given {', '.join(names[:12])}{' and others' * (len(names) > 12)}" * bool(names)
        model = _VISIT_MODELS.get(kinds["visits"], kinds["visits"])
        sentences.append(_FACTORS.get(factor.name, "").format(model=model, terms=terms))
    if slots["weights"] != "[]":
        sentences.append(f"The weights were then adjusted by {slots['weights'][1:-1]}.")
    sentences += [
        f"The mean was modelled as {first.formula['formula']}"
        + f", on the {link.lower()} scale" * (link != "Identity")
        + ", with effects that vary over time as penalised splines" * any(first.varying)
        + ".",
        _ESTIMATORS.get(kinds["outcome"], ""),
    ]
    sentences.append(estimand(record.select(first.name)))
    if record.draws:
        allowance = ", and allow for smoothing bias" * (
            record.parameters.bias_covariance is not None
        )
        sentences.append(
            f"Pointwise {100 * record.settings.ci_prob:g}% intervals come from "
            f"{_ERRORS.get(kinds['uncertainty'], kinds['uncertainty'])}, treat "
            f"{'clusters' if cohort.clusters else 'subjects'} as independent{allowance}."
        )
    if record.pooled > 1:
        sentences.append(f"Fits to {record.pooled} imputed data sets were pooled by Rubin's rules.")
    passed = checks(record.select(first.name))["passed"].to_series()
    if failed := [name.replace("_", " ") for name in passed.index[~passed]]:
        sentences.append(f"The fit failed our check of {' and of '.join(failed)}.")
    what = "a visit or leaving" if CENSORING in record.factors else "a visit"
    sentences.append(
        f"We assumed that, given the model, {what} did not depend on the outcome at that moment. "
        f"We used ivw_longitudinal {record.settings.versions['ivw_longitudinal']}, which builds on "
        "Gu, Xu and Sang, “Varying coefficient model for longitudinal data with informative "
        "observation times”."
    )
    return " ".join(filter(None, sentences))
