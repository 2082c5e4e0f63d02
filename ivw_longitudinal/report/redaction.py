"""Taking subjects' ids, and single values, out of the text that a report or a shared fit holds."""

import ast
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from ..errors import without_ids
from ..parts.declaration import Declaration
from ..results.record import Record

_RULE = "a rule on ids"
_CONDITIONS = ("where", "planned", "death")
# The passages in which a check quotes single values, and what takes their place.
_QUOTATIONS = {
    r" has -?\d[-+\w., ]* (in (?:[\d,]+ of [\d,]+ \w+|the records that are used only as history)),"
    r" while its other values run from \S+ to \S+\.": r" has values that stand apart \1.",
    r"set missing=\{.*?\} on the data": "set missing=... on the data",
    r" Or give the range of possible values, as in valid=\{.*?\}\.": "",
    r" If \S+ stands for a result below a limit of detection, .*?\}\.": "",
    r"(?<= shows): the median is .*?(?=\. Convert the values)": "",
    r"although the observed values run only from \S+ to \S+\.": "beyond every observed value.",
}


def _conditions(record: Record) -> Iterator[str]:
    """The conditions on rows and subjects that the user typed."""
    for name in _CONDITIONS:
        if typed := record.settings.data.get(name):
            try:
                yield ast.literal_eval(typed)
            except SyntaxError, ValueError:  # earlier releases cut it short; messages have it whole
                yield typed[1:]
    for message in (*record.cohort.left_out, *record.cohort.notes):
        yield from re.findall(r"(?s)^not picked by (.*)", message)
        yield from re.findall(r"(?s)do not meet the condition (.*)\.$", message)
    for part in (*record.weight_parts, *(outcome.declaration for outcome in record.outcomes)):
        yield part.leaving


@dataclass(frozen=True)
class Redaction:
    """It hides the `rules`, which are conditions that use the id; and any `values` if so told."""

    rules: tuple[str, ...]
    values: bool

    @classmethod
    def of(cls, records: Iterable[Record], subjects: bool) -> Redaction:
        """For the fits of one cohort, to be shown with or without their `subjects`."""
        rules = set()
        for record in records:
            names = {record.cohort.id, *record.cohort.id.split("/")}  # ids may be nested
            uses_id = re.compile(rf"(?<!\w)({'|'.join(map(re.escape, names))})(?!\w)", re.I)
            for condition in filter(uses_id.search, _conditions(record)):
                rules |= {condition, repr(condition)[1:-1]}
        return cls(tuple(sorted(rules, key=len, reverse=True)), not subjects)

    def text(self, text: str) -> str:
        """Any text, such as a setting."""
        for rule in self.rules:  # earlier releases ran spaces together
            text = re.sub(r"\s+".join(map(re.escape, rule.split())), _RULE, text)
        for quotation, instead in _QUOTATIONS.items() if self.values else ():
            text = re.sub(quotation, instead, text)
        return text

    def message(self, text: str) -> str:
        """A warning or a note, which may also list subjects."""
        return without_ids(self.text(text))

    def _declaration(self, part: Declaration) -> Declaration:
        return replace(part, methods=self.text(part.methods), leaving=self.text(part.leaving))

    def _table(self, table: xr.Dataset) -> xr.Dataset:
        def cleaned(value: Any) -> Any:
            return self.text(value) if isinstance(value, str) else value

        table = table.assign_attrs({key: cleaned(value) for key, value in table.attrs.items()})
        if "message" in table and "check" in table.dims:
            table["message"] = "check", [*map(cleaned, table["message"].values.tolist())]
        return table

    def record(self, record: Record) -> Record:
        """All the text of a fit."""
        cohort, settings, tables = record.cohort, record.settings, record.tables
        left_out = {self.message(reason): count for reason, count in cohort.left_out.items()}
        data, model = (
            {name: self.text(typed) for name, typed in slots.items()}
            for slots in (settings.data, settings.model)
        )
        return replace(
            record,
            cohort=replace(cohort, notes=tuple(map(self.message, cohort.notes)), left_out=left_out),
            settings=replace(settings, data=data, model=model),
            outcomes=tuple(
                replace(outcome, declaration=self._declaration(outcome.declaration))
                for outcome in record.outcomes
            ),
            weight_parts=tuple(map(self._declaration, record.weight_parts)),
            warnings=tuple(map(self.message, record.warnings)),
            tables=tables.changed(self._table) if self.rules or self.values else tables,
        )
