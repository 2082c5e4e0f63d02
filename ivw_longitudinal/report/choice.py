"""What `analyse` adds to a report: the other estimators, and the sensitivity analysis."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import pandas as pd

from ..errors import IVWError
from ..results.record import Record
from ..results.support import supported_span, supported_times
from .answer import Answer, Series
from .estimand import estimand
from .figures import draw_estimators
from .headline import with_limits
from .html import Part, Table, paragraph
from .phrases import capital
from .pictures import Picture
from .redaction import Redaction
from .verdict import checked, tally

# Each estimator's name for a reader, and what it does.
_ESTIMATORS = {
    "unweighted": ("unweighted", "takes the visits as they come, with no correction"),
    "weighted": ("weighted", "gives less weight to a visit the more likely it was to happen"),
    "augmented": (
        "augmented",
        "uses both the weights and a prediction of each subject's values between visits. It needs "
        "only one of the two to be right, and so is called doubly robust",
    ),
    "mixed": ("mixed-model", "uses no weights, and relies on a model of each subject's own curve"),
    "joint": (
        "joint-model",
        "models each subject's true course together with their visits and any deaths, which may "
        "depend on that course",
    ),
    "g_estimation": (
        "g-estimation",
        "compares those who change treatment at a visit with those who have the "
        "same history and do not",
    ),
    "frailty": (
        "shared-frailty",
        "allows for a lasting, unrecorded trait that affects both the visits and the outcome",
    ),
}


@dataclass(frozen=True)
class Choice:
    """The fits of an analysis by name, which of them is reported, and why."""

    name: str
    reason: str
    notes: Sequence[str]
    records: Mapping[str, Record]
    code: str
    sensitivity: Callable[[Answer], list[Part]] | None

    def redacted(self, subjects: bool) -> Choice:
        """The same, as a report may show it."""
        redaction = Redaction.of(self.records.values(), subjects)
        return replace(
            self,
            reason=redaction.message(self.reason),
            notes=[*map(redaction.message, self.notes)],
            code=redaction.text(self.code),
        )

    def title(self, name: str | None = None) -> str:
        """An estimator's name for a reader; by default that of the reported one."""
        name = name or self.name
        return _ESTIMATORS.get(name, (name,))[0]

    @property
    def estimate(self) -> str:
        """What the reported result is called."""
        return (
            "the estimate from g-estimation"
            if self.name == "g_estimation"
            else f"the {self.title()} estimate"
        )

    def same_quantity(self, name: str) -> bool:
        """Whether a fit estimates what the reported one does."""
        pair = (self.records[key].only for key in (name, self.name))
        return (
            len({(o.expression, o.declaration.quantity, o.declaration.quantile) for o in pair}) == 1
        )

    def series(self, name: str, answer: Answer, over_time: bool) -> list[Series] | None:
        """Another fit's answer, over the reported fit's period; None if it has no such answer."""
        other, record = answer.for_fit(self.records[name]), answer.record
        with suppress(IVWError):
            times, window = supported_times(record), supported_span(record)
            found = other.series(times=times) if over_time else other.series(window=window)
            if [s.level for s in found] == [s.level for s in answer.averages]:
                return found
        return None

    def own_estimators(self, answer: Answer) -> list[str]:
        """What each of the user's estimators gives, and how its checks went."""
        notes = []
        for name, record in self.records.items():
            if name not in _ESTIMATORS:
                sentences = [f"The {name} fit: {estimand(Answer.of(record, answer.words))}"]
                if record.uncertainty:
                    sentences.append(f"Intervals come from {record.uncertainty.label}.")
                sentences.append(tally(checked(record)))
                if not self.same_quantity(name):
                    sentences.append(
                        "It does not declare the same quantity, so it is not in the figure."
                    )
                notes.append(" ".join(sentences))
        return notes

    def _table(self, answer: Answer) -> pd.DataFrame:
        columns = {}
        for name, record in self.records.items():
            if found := self.series(name, answer, False):
                what = "" if self.same_quantity(name) else record.only.declaration.estimates
                note = "reported" if name == self.name else what
                cells = [
                    with_limits(
                        s.values.expand_dims("_").to_dataframe().iloc[0], answer.typical[s.compared]
                    )
                    for s in found
                ]
                columns[capital(self.title(name)) + (f" ({note})" if note else "")] = cells
        rows = [
            ": ".join(
                filter(
                    None,
                    (answer.subgroup(s), f"{s.name}, {answer.against}" if s.compared else s.name),
                )
            )
            for s in answer.averages
        ]
        return pd.DataFrame(columns, rows)

    def parts(self, answer: Answer | None, text: Callable[[str], str]) -> list[Part]:
        """The sections of the page."""
        known = [_ESTIMATORS[name] for name in self.records if name in _ESTIMATORS]
        parts: list[Part] = [
            "<h2>Other ways of making the estimate</h2>",
            paragraph(
                *(
                    (f"The {title} estimator {does}.").replace(
                        "The g-estimation estimator", "G-estimation"
                    )
                    for title, does in known
                )
            ),
            paragraph(f"This report gives {self.estimate}.", text(self.reason)),
            paragraph(*map(text, self.notes)),
        ]
        if answer is None:
            return parts
        parts += map(paragraph, self.own_estimators(answer))
        caption = (
            f"{capital(answer.quantity())} by each estimator, averaged over {answer.period}, with "
            f"{answer.level} confidence intervals."
        )
        parts.append(Table(caption, self._table(answer), "estimators"))
        rivals = (name for name in self.records if name != self.name and self.same_quantity(name))
        others = {self.title(n): found for n in rivals if (found := self.series(n, answer, True))}
        if others and len(answer.curves) <= 15:
            caption = (
                f"The reported curves, with their {answer.level} confidence bands, beside those of "
                "the other estimators."
            )
            caption += f" Each comparison is the {answer.against}." if answer.by else ""
            parts.append(Picture(caption, draw_estimators, (answer, others), name="estimators"))
        return parts + (self.sensitivity(answer) if self.sensitivity else [])
