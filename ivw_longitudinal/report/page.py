"""A report: what it says, and in what order."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from html import escape

import pandas as pd

from .._utils.wording import joined
from ..data.visit_data import VisitData
from ..parts.weighted import CENSORING, DEATH
from ..results.groups import changing_treatment
from ..results.record import Record
from ..results.support import holes, supported_span
from .answer import Answer
from .appendix import appendix
from .changes import treatment_parts
from .choice import Choice
from .cohort import characteristics_table, flow_table, seen, who_was_analysed
from .deaths import deaths_differ, deaths_in_words, survival, survival_table
from .estimand import estimand
from .figures import draw_answer
from .html import Part, Table, as_html, paragraph
from .joint import joint_parts
from .methods import methods_paragraph
from .phrases import capital
from .pictures import Picture
from .sharing import without_subjects
from .sites import site_parts, sites_in_words
from .verdict import BEYOND_CHECKS, Checked, checked, checks_html, other_warnings, tally
from .words import Words


def answer_picture(answer: Answer) -> Picture:
    """The main figure."""
    words, record = answer.words, answer.record
    caption = f"{capital(answer.quantity())} over time"
    if answer.by:
        caption += f" by {words.name(answer.by)} (left), and the {answer.against} (right)"
    caption += f", with pointwise {answer.level} confidence bands." if record.draws else "."
    if seen(answer, words.round_times()) and record.only.declaration.quantity == "mean":
        caption += (
            f" Points are the observed {answer.statistic}s in windows of time, with no weighting "
            "or adjustment, so the curves need not pass through them."
        )
    if survival(answer, words.round_times()):
        caption += " The lower panel gives the percentage still alive (Kaplan-Meier)."
    caption += " In a grey period there were hardly any visits." if holes(record) else ""
    return Picture(caption, draw_answer, (answer,), name="figure")


def _result_tables(answer: Answer) -> list[Table]:
    """The means and the comparisons: together if there are two groups, and otherwise apart."""
    limits = f", with {answer.level} confidence intervals" if answer.record.draws else ""
    end = f"{limits}. The last row is the average over {answer.period}."

    def cells(kinds: tuple[bool, ...]) -> pd.DataFrame:
        blocks = []
        for subgroup in dict.fromkeys(s.subgroup for s in answer.averages):
            own = {
                k: s
                for k, s in enumerate(answer.averages)
                if s.subgroup == subgroup and s.compared in kinds
            }
            heads = [
                capital(answer.against if s.compared and len(kinds) > 1 else s.name)
                for s in own.values()
            ]
            block = answer.table[list(own)].set_axis(heads, axis=1)
            if answer.within:
                blocks.append(pd.DataFrame("", [answer.subgroup(own[min(own)])], heads))
                block = block.rename(index="  {}".format)
            blocks.append(block)
        return pd.concat(blocks)

    if len({series.level for series in answer.averages}) <= 2:
        return [Table(f"{capital(answer.quantity())}{end}", cells((False, True)), "means")]
    return [
        Table(f"{capital(answer.quantity())}{end}", cells((False,)), "means"),
        Table(
            f"Each group's {answer.against} in {answer.quantity()}{end}",
            cells((True,)),
            "comparisons",
        ),
    ]


def _results(answer: Answer) -> list[Part]:
    record = answer.record
    notes = [estimand(answer)]
    if answer.geometric and answer.statistic == "geometric mean":
        notes.append(
            "A geometric mean is the mean of the logarithms, transformed back. For skewed values "
            "it is close to the median."
        )
    if supported_span(record) != record.cohort.span:
        notes.append(
            f"Outside {answer.period}, too few subjects have data for results to be shown."
        )
    if not answer.exists:
        return [paragraph(*notes)]
    return [
        answer_picture(answer),
        paragraph(*notes),
        *_result_tables(answer),
        *survival_table(answer),
    ]


@dataclass(frozen=True)
class Page:
    """The report of a record whose messages name nobody.

    Without `subjects`, it draws no subject's own data. The `characteristics` are further columns
    of the `data` to describe.
    """

    record: Record
    words: Words
    answers: list[Answer]
    choice: Choice | None
    subjects: bool = True
    characteristics: Sequence[str] = ()
    data: VisitData | None = None

    @cached_property
    def _checks(self) -> list[Checked]:
        return checked(self.record)

    @property
    def title(self) -> str:
        """Its heading."""
        names, by = [self.words.outcome(a.record)[0] for a in self.answers], self.answers[0].by
        return (
            f"{joined(dict.fromkeys(names))} over time{f', by {self.words.name(by)}' if by else ''}"
        )

    @property
    def methods(self) -> list[str]:
        """A paragraph for each outcome."""
        more = ""
        if self.choice is not None:
            more = (
                " The estimator was chosen by a fixed rule, from diagnostic checks that do not use "
                "the estimated effect."
            )
            if self.choice.sensitivity:
                leaving = {CENSORING, DEATH} & {
                    f for r in self.choice.records.values() for f in r.factors
                }
                more += (
                    f" A sensitivity analysis let visits{' and dropout' if leaving else ''} depend "
                    "on the current outcome, by exponential tilting (Scharfstein, Rotnitzky and "
                    "Robins 1999; Smith and others 2024)."
                )
        return [methods_paragraph(answer, more.strip()) for answer in self.answers]

    def _summary(self) -> list[Part]:
        parts: list[Part] = ["<h2>Summary</h2>"]
        who = ""
        for answer in self.answers:
            who, before = who_was_analysed(answer), who
            parts.append(
                paragraph(who * (who != before), *(answer.sentences() if answer.exists else ()))
            )
        if said := sites_in_words(self.record):
            parts.append(paragraph(*said))
        if changing_treatment(self.answers[0].record):
            parts.append(
                paragraph(
                    "People start and stop this treatment because of their results, so those are "
                    "not the means of two groups. They are the whole cohort's means had nobody "
                    "been treated, and had everyone been treated from the start."
                )
            )
        if said := deaths_in_words(self.answers[0]):
            parts.append(
                paragraph(*said, kind="warnings" if deaths_differ(self.answers[0]) else "")
            )
        if self.record.weighted or self.choice is not None:
            parts.append(
                paragraph(
                    "If people who are unwell are measured more often, an ordinary average of the "
                    "recorded values is biased. This analysis corrects for that, so far as the "
                    "records explain who came."
                )
            )
        failed = self._checks[0].status == "failed"
        advice = "Read the section on checks before you rely on these results." if failed else ""
        if count := len(other_warnings(self.record, self._checks)):
            advice += (
                f" There {'is also a warning' if count == 1 else f'are also {count} warnings'}, "
                "listed under the checks."
            )
        return [
            *parts,
            paragraph(tally(self._checks), advice.strip(), kind="warnings" if failed else "sound"),
        ]

    def _cohort(self) -> list[Part]:
        parts: list[Part] = ["<h2>Who was analysed</h2>"]
        for answer in self.answers:
            table = (
                characteristics_table(answer, self.characteristics, self.data)
                if answer.exists
                else None
            )
            if table is not None:
                caption = (
                    "Characteristics at baseline, and follow-up. Cells are the median (quartiles) "
                    "or the number (percentage)."
                )
                parts.append(Table(caption, table, "characteristics"))
            parts.append(
                Table(
                    "From the rows that were read to the values that were analysed.",
                    flow_table(answer),
                    "flow",
                )
            )
        return parts

    def _verdict(self) -> list[Part]:
        parts: list[Part] = [
            "<h2>Checks</h2>",
            paragraph(
                "A check passes when the answer to its question is yes, or any departure is too "
                "small or too uncertain to matter.",
                BEYOND_CHECKS,
            ),
            checks_html(self.record, self._checks, self.words),
        ]
        if warnings := other_warnings(self.record, self._checks):
            said = (
                self.words.text(text) or "See the messages in the appendix." for text in warnings
            )
            items = "".join(f"<li>{escape(text)}</li>" for text in said)
            parts.append(f'<h3>Warnings</h3><div class="warnings"><ul>{items}</ul></div>')
        return parts

    @cached_property
    def main_parts(self) -> list[Part]:
        """All but the appendix."""
        first = self.answers[0] if self.answers[0].exists else None
        return [
            *self._summary(),
            "<h2>Results</h2>",
            *(part for answer in self.answers for part in _results(answer)),
            *(
                part
                for answer in self.answers
                for part in (*treatment_parts(answer), *joint_parts(answer))
            ),
            *self._cohort(),
            *site_parts(self.record, self.words),
            *self._verdict(),
            *(self.choice.parts(first, self.words.text) if self.choice else ()),
            "<h2>Methods, to adapt for a paper</h2>",
            *map(paragraph, self.methods),
        ]

    @cached_property
    def parts(self) -> list[Part]:
        """Everything."""
        record = self.record if self.subjects else without_subjects(self.record)
        return [*self.main_parts, *appendix(record, self.words, self._checks, self.choice)]

    def html(self) -> bytes:
        """The file."""
        return as_html(self.title, self.parts)
