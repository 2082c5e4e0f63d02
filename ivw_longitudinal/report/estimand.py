"""What a fit's curves estimate, and for whom, so far as its parts declare it."""

from .._utils.wording import joined
from ..diagnostics.thresholds import NEVER_MEASURED_SHARE
from ..parts.declaration import CONFOUNDING
from ..parts.weighted import TREATMENT
from ..results.groups import changing_treatment
from ..results.overview import overview
from ..results.record import Record
from ..results.standardising import columns_of, held_at, holding
from .answer import Answer


def _never_measured(record: Record) -> float:
    """The share of such subjects, if it is large."""
    table = record.tables.get(f"unmeasured_{record.only.key}")
    share = 0 if table is None else table.attrs.get("share", 0)
    return share if share > NEVER_MEASURED_SHARE else 0


def population(record: Record) -> list[str]:
    """Whom the one outcome's curves describe, as the end of a sentence; and what follows."""
    about = overview(record).attrs
    if not record.among:
        return [""]
    if not about["left_early"]:
        if about.get("entered_late"):
            return [" among the subjects who had entered by each time"]
        whom = "among those who were measured" if _never_measured(record) else "in the whole cohort"
        return [f" {whom}, all of whom were followed to the end"]
    if record.among == "followed":
        return [
            " among the subjects still followed at each time",
            "They can therefore change because of who drops out or dies, as well as because "
            "subjects themselves change.",
        ]
    parts, own = record.weight_parts, record.only.declaration
    restored = any(part.among in ("alive", "everyone") for part in parts) or bool(own.leaving)
    assumed = "Those whose follow-up ended early{} are assumed to be like those who stayed."
    if record.among == "alive":
        return [
            " among the subjects alive at each time"
            + (", had nobody dropped out" if restored else ""),
            "They can therefore change because of who dies, as well as because subjects themselves "
            "change.",
            assumed.format(" for another reason") if about["left_alive"] and not restored else "",
        ]
    if restored and about.get("died"):
        return [
            " that would have been seen had nobody dropped out or died",
            "They describe a hypothetical cohort in which nobody dies.",
        ]
    if restored:
        return [
            " that would have been seen had nobody dropped out",
            "If dropout includes death, they describe a hypothetical cohort in which nobody dies.",
        ]
    return [
        " that would have been seen had nobody dropped out or died",
        "The model predicts each subject's values after their follow-up ended."
        if own.among == "everyone"
        else assumed.format(""),
    ]


def adjusted_for(answer: Answer) -> list[str]:
    """The names of the columns over which the means are standardised."""
    held, shown = held_at(answer.record), (answer.by, answer.within)
    others = (n for n in columns_of(answer.record) if n not in shown and held.get(n) is None)
    return [*map(answer.words.name, others)]


def estimand(answer: Answer) -> str:
    """Some sentences."""
    record, by, words = answer.record, answer.by, answer.words
    own, (whom, *consequences) = record.only.declaration, population(record)
    groups = f" at each level of {words.name(by)}" if by else ""
    sentences = [
        f"The curves give the {answer.quantity(False)}{groups}{',' if by and whom else ''}{whom}.",
        *consequences,
    ]
    if by and by == changing_treatment(record):
        sentences.append(
            "The treatment changes during follow-up, so these are the means had nobody been "
            "treated, and had everyone been treated from the start. Their difference is causal if "
            "every reason for starting or stopping that also predicts the outcome is on record."
        )
    if answer.change:
        how = "divided by" if answer.geometric else "minus"
        sentences.append(
            f"A change is the group's curve {how} its value at baseline, and not the average of "
            "each subject's own change."
        )
    pair = {by, answer.within}
    if answer.within and not any(pair <= {*used} for used in record.only.term_columns):
        sentences.append(
            f"The model has no interaction with {words.name(answer.within)}, so it assumes the "
            "same effect in every subgroup, and cannot show that they differ."
        )
    if own.quantity is None:
        sentences.append(f"Whether that is a mean is not declared by {own.label}.")
    if silent := [part.label for part in (own, *record.weight_parts) if part.among is None]:
        sentences.append(f"Whom they describe is not declared by {' or '.join(silent)}.")
    if overview(record).attrs.get("entered_late"):
        sentences.append(
            "Subjects entered at different times, and new entrants can move the curves."
        )
    if never := _never_measured(record):
        sentences.append(
            f"They also hold for the {never:.0%} who were never measured only if those people are "
            "like the rest."
        )
    if names := joined(adjusted_for(answer)):
        if own.quantity == "mean":
            mix = (
                "all who are alive at that time"
                if record.asked == "alive" and not record.sites
                else "the whole cohort"
            )
            sentences.append(
                f"They are adjusted for {names} by standardisation: each is calculated as if its "
                f"subjects had the same mix of {names} as "
                f"{mix}."
            )
        else:
            sentences.append(f"They are conditional on {names}, and averaged over the cohort.")
    sentences.append(words.translate(holding(record, by, answer.within)))
    if CONFOUNDING in record.declared(TREATMENT).allows_for:
        sentences.append(
            "Each treatment group is weighted to resemble the whole cohort, so their difference is "
            "causal if the treatment model holds every confounder."
        )
    return " ".join(filter(None, sentences))
