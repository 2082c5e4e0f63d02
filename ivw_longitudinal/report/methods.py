"""A paragraph on a fit's methods, for its user to adapt."""

from .._utils.links import Link
from .._utils.wording import joined
from ..parts.declaration import CURRENT_VALUE, LIMITS
from ..parts.weighted import CENSORING
from ..results.geometric import logged
from ..results.overview import overview
from ..results.record import Record
from .answer import Answer
from .estimand import estimand
from .phrases import without_levels
from .verdict import checked
from .words import Words

_MOST_TERMS = 12  # that a sentence names
_SITES = (
    "The records were held at {} sites, and were not pooled. Each site fitted its own weight "
    "models, and its unpenalised estimating equations were added to the others' and smoothed once "
    "(Lin and Xi 2011)."
)


def _without_levels(terms: list[str], words: Words) -> list[str]:
    """The terms in words, each once, however many columns it has."""
    return list(dict.fromkeys(words.term(without_levels(str(term))) for term in terms))


def _weights(record: Record, words: Words) -> list[str]:
    """A sentence or two on each factor of the weights, and on each step."""
    sentences = []
    for factor in record.factors:
        part, table = record.declared(factor), record.tables.get(f"{factor.name}_model")
        sentences.append(part.methods or f"The {factor.name} weights came from {part.label}.")
        names = table["term"].values.tolist() if table is not None and "term" in table.dims else []
        if names := _without_levels([name for name in names if name != "Intercept"], words):
            listed = joined(
                [*names[:_MOST_TERMS], *(["others"] if len(names) > _MOST_TERMS else [])]
            )
            sentences.append(
                f"The {factor.name.replace('censoring', 'dropout')} model allowed for {listed}."
            )
    steps = record.weight_parts[len(record.factors) :]
    return sentences + [s.methods or f"The weights were then adjusted by {s.label}." for s in steps]


def _baseline(record: Record) -> list[str]:
    if not (given := record.settings.data.get("baseline")):
        return []
    start, stop = (part.strip() for part in given.strip("()[]").split(","))
    unit = record.time_label.partition(" since")[0]
    if start == "None":
        until = "on or before entry" if float(stop) == 0 else f"up to {stop} {unit} from entry"
        return [f"The baseline was each subject's last value {until}."]
    return [
        f"The baseline was each subject's last value from {start} to {stop} relative to entry "
        f"({unit})."
    ]


def _circumstances(record: Record) -> list[str]:
    """What was done with unplanned visits, and with stays in hospital."""
    given, sentences = record.settings.data, []
    if any(reason.startswith("unplanned") for reason in record.cohort.left_out):
        sentences.append(
            "Only planned visits were analysed; values from unplanned visits served as history."
        )
    if given.get("stays") == "'infer'":
        sentences.append("Bursts of visits in quick succession were taken to be stays in hospital.")
    if given.get("stays", "'none'") != "'none'":
        sentences.append(
            "Time in hospital was excluded."
            if given["in_hospital"] == "'exclude'"
            else "The means include time in hospital."
        )
    return sentences


def _limits(record: Record) -> list[str]:
    if "share" not in (record.tables.get(f"limits_{record.only.key}") or {}):
        return []
    modelled = LIMITS in record.only.declaration.allows_for
    how = "treated as censored" if modelled else "counted at the limit"
    return [f"Values that were known only to be beyond a limit of detection were {how}."]


def _outcome_model(record: Record, words: Words) -> list[str]:
    outcome = record.only
    pairs = [
        pair for pair in zip(outcome.terms, outcome.varying, strict=True) if pair[0] != "Intercept"
    ]
    effects = []
    for kind, varies in (("time-varying effect", True), ("constant effect", False)):
        if names := _without_levels([term for term, own in pairs if own == varies], words):
            effects.append(f"{f'{kind}s' if len(names) > 1 else f'a {kind}'} of {joined(names)}")
    scale = "" if outcome.link == Link() else f", on the {str(outcome.link).lower()} scale,"
    sentence = (
        f"The {outcome.declaration.estimates} of {words.term(outcome.name)} was modelled{scale} as "
        "a function of time"
    )
    sentences = [sentence + (f", with {' and '.join(effects)}." if effects else ".")]
    sentences.append(outcome.declaration.methods or f"The fit was by {outcome.declaration.label}.")
    if logged(outcome):
        sentences.append("Results were transformed back from the logarithmic scale.")
    return sentences


def methods_paragraph(answer: Answer, more: str) -> str:
    """What was done, in the order in which it was done, in the words of the parts themselves."""
    record = answer.record
    cohort, words = record.cohort, answer.words
    seen = overview(record).attrs["contributing"][record.only.name]
    sentences = [
        f"We analysed {record.only.visits:,} values of {words.outcome(record)[0]} from {seen:,} "
        f"{f'of {cohort.subjects:,} ' if seen < cohort.subjects else ''}subjects, and report "
        f"results for {answer.period}.",
        *_baseline(record),
        *_circumstances(record),
        _SITES.format(record.sites) if record.sites else "",
        *_weights(record, words),
        *_outcome_model(record, words),
        *_limits(record),
        estimand(answer),
    ]
    if errors := record.uncertainty:
        biased = record.parameters.bias_covariance is not None
        sentences += [
            f"Pointwise {answer.level} confidence intervals come from {errors.label}. "
            f"They treat {'clusters' if cohort.clusters else 'subjects'} as independent"
            f"{', and are widened for the bias that smoothing can cause' if biased else ''}.",
            errors.methods,
        ]
    if record.pooled > 1:
        sentences.append(f"Fits to {record.pooled} imputed data sets were pooled by Rubin's rules.")
    if failed := [check.title.lower() for check in checked(record) if check.status == "failed"]:
        sentences.append(f"The analysis failed these diagnostic checks: {'; '.join(failed)}.")
    what = "a visit or of dropout" if CENSORING in record.factors else "a visit"
    if record.phi:
        sentences.append(
            f"We assumed that the visit rate depended on the outcome at that moment, by a fixed "
            f"log rate ratio of {record.phi:g}."
        )
    elif record.among and CURRENT_VALUE not in record.only.declaration.allows_for:
        sentences.append(
            f"We assumed that, given the recorded history and the model, the chance of {what} did "
            "not depend on the outcome at that moment."
        )
    sentences.append(more)
    sentences.append(
        f"We used ivw_longitudinal {record.settings.versions['ivw_longitudinal']}, which builds on "
        "Gu, Xu and Sang, “Varying coefficient model for longitudinal data with informative "
        "observation times”."
    )
    return " ".join(filter(None, sentences))
