"""The checks and warnings, as a reader meets them."""

from html import escape
from typing import NamedTuple

from .._utils.wording import joined
from ..diagnostics.checks import checks
from ..diagnostics.verdict import TITLES
from ..results.record import Record
from ..results.support import holes, supported_span
from .phrases import capital
from .words import Words

BEYOND_CHECKS = (
    "Without a model's assumptions, no check can see whether people came, or dropped out, because "
    "of how they were on that very day, or for a passing reason that is not on record. Nor can any "
    "see confounding that was not measured."
)
_QUESTIONS = {
    "values": "Are the values free of missing-value codes, mixed units and merged subjects?",
    "never_measured": "Was everyone measured, apart from those whom chance alone would miss?",
    "thin_support": "Are there enough measurements, in every group and throughout?",
    "missing_outcomes": "If some visits lack a value, can that be ignored or corrected for?",
    "balance": "After weighting, do those who came resemble everyone who could have come?",
    "effective_size": "Is the weight spread over enough visits and subjects?",
    "visit_model": "Do the weights allow for the recorded history that brings people in?",
    "visit_types": "Are unplanned visits either like the planned ones, or set aside?",
    "bursts": "Are runs of tests in quick succession, as in hospital, allowed for?",
    "placebo": "On made-up values that have no bias, do the weights rightly change nothing?",
    "frailty": "Once history is allowed for, are frequent attenders like the others?",
    "feedback": "If a covariate changes because of earlier results, is that allowed for?",
    "treatment_timing": "Is it clear at which visit each change of treatment was decided?",
    "treatment_overlap": "Do those who changed treatment resemble some who did not?",
    "effect_shape": "Does the effect follow the formula, both early and late?",
    "limits": "Are results such as “less than 5” allowed for?",
    "joint_model": "Do the values vary as the joint model assumes?",
    "current_value": "If today's value seems to bring people in, is that allowed for?",
    "lack_of_fit": "Do the curves follow the data?",
    "cohort_effect": "Are subjects who entered at different times alike?",
    "site_scales": "Do all the sites seem to use the same units?",
    "site_exchanges": "Have the sites exchanged their sums often enough?",
    "site_mix": "If the sites differ, are the effects and trends free of those differences?",
    "agreement": "Do other valid methods give the same answer?",
}


class Checked(NamedTuple):
    """One check of one outcome."""

    name: str
    title: str
    status: str
    message: str


def checked(record: Record) -> list[Checked]:
    """Every check: those that failed, then those that passed, then those that were not run."""
    found, order = [], {name: k for k, name in enumerate(_QUESTIONS)}
    for outcome in record.names:
        suffix = f" ({outcome})" if len(record.names) > 1 else ""
        for name, row in checks(record.select(outcome)).to_dataframe().iterrows():
            title = TITLES.get(str(name), capital(str(name).replace("_", " ")))
            found.append(Checked(str(name), title + suffix, row["status"], row["message"]))
    rank = ("failed", "passed", "not run").index
    return sorted(found, key=lambda check: (rank(check.status), order.get(check.name, len(order))))


def tally(found: list[Checked]) -> str:
    """The verdict, in a sentence."""
    failed = [check.title for check in found if check.status == "failed"]
    ran = sum(check.status != "not run" for check in found)
    if failed:
        return f"{len(failed)} of the {ran} checks that could be run failed: {joined(failed)}."
    return f"All {ran} checks that could be run passed."


def other_warnings(record: Record, found: list[Checked]) -> list[str]:
    """The warnings that no failed check repeats, and that bear on the period that is shown."""
    said = [check.message for check in found if check.status == "failed"]
    for outcome in record.outcomes if supported_span(record) != record.cohort.span else ():
        if (table := record.tables.get(f"thin_{outcome.key}")) is not None:
            said += table.attrs.get("outside", [])
    return [text for text in record.warnings if not any(text in message for message in said)]


def checks_html(record: Record, found: list[Checked], words: Words) -> str:
    """Each check's question, result and finding."""
    rows = []
    for check in found:
        finding = words.text(check.message) or "See the messages in the appendix."
        if (check.name, check.status) == ("thin_support", "passed") and not holes(record):
            finding = f"There are enough data for {words.period(*supported_span(record))}."
        status = "<strong>Failed</strong>" if check.status == "failed" else capital(check.status)
        question = _QUESTIONS.get(check.name, "")
        rows.append(
            f'<tr><td style="width:36%"><strong>{escape(words.translate(check.title))}</strong><br>'
            f'<small>{question}</small></td><td style="white-space:nowrap">{status}</td>'
            f"<td>{escape(finding)}</td></tr>"
        )
    head = "".join(f'<th style="text-align:left">{n}</th>' for n in ("Check", "Result", "Finding"))
    return (
        f'<table class="prose"><thead><tr>{head}</tr></thead><tbody>{"".join(rows)}</tbody></table>'
    )
