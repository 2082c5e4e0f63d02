"""A summary on one screen: who was analysed, the answer, the verdict and what to do next."""

import re
import textwrap

import pandas as pd

from .._utils.layout import WIDTH, Section
from .._utils.wording import joined
from ..results.groups import changing_treatment
from ..results.joint import has_associations
from ..results.record import Record
from .answer import Answer
from .changes import course_in_words, effects
from .choice import Choice
from .cohort import who_was_analysed
from .deaths import deaths_in_words
from .estimand import adjusted_for, population
from .joint import CAUTION, ratios
from .phrases import capital
from .sites import sites_in_words
from .verdict import Checked, checked, other_warnings, tally

_MOST_MESSAGES = 3
_NAME = 44  # characters of a group's name


def _table(answer: Answer) -> pd.DataFrame:
    """A row for each series; and as columns the average, and as many times as there is room for."""
    cells, rows = answer.table.T, []
    first = next((series for series in answer.averages if series.compared), None)
    for (_, row), series in zip(cells.iterrows(), answer.averages, strict=True):
        if series.compared and series is first:
            rows.append(pd.Series("", row.index, name=f"{capital(answer.against)}:"))
        name = ", ".join(filter(None, (series.name, answer.subgroup(series))))
        rows.append(row.rename(f"  {name}" if series.compared else name))
    cells = pd.DataFrame(rows)
    cells.index = [n if len(n) <= _NAME else f"{n[: _NAME - 13]}…{n[-12:]}" for n in cells.index]
    width = 2 + max(map(len, [*cells.to_numpy().ravel(), *cells.columns]))
    room, last = (WIDTH - max(map(len, cells.index))) // width, cells.shape[1] - 1
    wanted = [last, last - 1, 0, (last - 1) // 2][: max(room, 1)]
    return cells.iloc[:, sorted({k for k in wanted if k >= 0})]


def _correction(answer: Answer, choice: Choice) -> str:
    """What the correction did to the averages."""
    plain = choice.series("unweighted", answer, False) if "unweighted" in choice.records else None
    if not plain or len(plain) > 7:
        return ""
    digits = [len(cell.split()[0].partition(".")[2]) for cell in answer.table.iloc[-1]]
    values = [
        f"{float(s.values['estimate']):z.{n}f}" + (f" for {s.name}" if answer.by else "")
        for s, n in zip(plain, digits, strict=True)
        if not s.compared
    ]
    return f"With no correction, it would be {joined(values)}."


def _shortened(message: str, lines: int) -> str:
    """As many whole sentences as fit, and at least one."""
    first, *rest = re.split(r"(?<=[^.]\.) (?=[A-Z])", message)
    while rest and len(first) + len(rest[0]) < lines * (WIDTH - 10):
        first += f" {rest.pop(0)}"
    return textwrap.shorten(first, 4 * (WIDTH - 10), placeholder=" …")


def _verdict(record: Record, found: list[Checked]) -> list[str]:
    failed = [f"{c.title}: {c.message}" for c in found if c.status == "failed"]
    warned = [f"Warning: {text}" for text in other_warnings(record, found)]
    room = 8 // max(1, min(len(failed + warned), _MOST_MESSAGES))
    lines = [_shortened(message, room) for message in (failed + warned)[:_MOST_MESSAGES]]
    if (more := len(failed + warned) - _MOST_MESSAGES) > 0:
        lines.append(f"The full summary has {more} more {'message' if more == 1 else 'messages'}.")
    limit = "No check can be sure whether people came because of how they were on that day."
    return [f"{tally(found)} {limit}", *lines]


def brief_sections(
    record: Record, answers: list[Answer], choice: Choice | None, command: bool
) -> dict[str, Section]:
    """The sections. From the `command`, the next steps are its own."""
    sections: dict[str, Section] = {
        "Who was analysed": [*dict.fromkeys(map(who_was_analysed, answers))]
    }
    for answer in (answer for answer in answers if answer.exists):
        limits = f", with {answer.level} confidence intervals" if record.draws else ""
        others = adjusted_for(answer)
        adjusted = f", adjusted for {joined(others)}" if others else ""
        title = f"Result: the {answer.quantity()}{population(answer.record)[0]}{adjusted}{limits}"
        sections[title] = _table(answer)
    if changing_treatment(answers[0].record):
        if len(table := effects(answers[0])) > 1:
            sections["The effect of treatment, by each of its terms"] = table
        sections["Treatment"] = [
            f"{answers[0].words.name(changing_treatment(answers[0].record))} is taken to be a "
            "treatment. These means are those had everyone, or nobody, had it from the start. "
            + course_in_words(answers[0])
        ]
    if has_associations(answers[0].record):
        table = ratios(answers[0])
        sections["Associations in the joint model"] = table[
            table.index.str.contains(": usual level|: current true")
        ]
        sections["Caution"] = [CAUTION]
    if said := deaths_in_words(answers[0]):
        sections["Deaths"] = [" ".join(said)]
    if said := sites_in_words(record):
        sections["Sites"] = said
    if choice is not None:
        lead = f"This is {choice.estimate}, and the average covers {answers[0].period}."
        sections["Method"] = [
            f"{lead} {_correction(answers[0], choice) if answers[0].exists else ''}".strip()
        ]
    found = checked(record)
    sections["Checks"], failed = _verdict(record, found), found[0].status == "failed"
    first = "Read what the failed checks say before you use these numbers. " if failed else ""
    steps = (
        "Open report.html. For all the details here, add --full."
        if command
        else '.report("report.html") writes a page to share, and .summary(full=True) has all the '
        "details."
    )
    return sections | {"Next": [first + steps]}
