"""Finding the columns that `limits`, `units` and `valid` speak of, and reading their values."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, ModelError, listing
from ..files.cells import parse_number
from ..files.names import find_column, match_column, words
from ..files.table import Table
from ..files.values import clean_table
from .conversion import Conversion, Range
from .limits import Limits, without_signs
from .subjects import SubjectRows

_EVERY = None  # the key of a rule that names no column


@dataclass
class ValueRules:
    """The three keywords' rules, by column or test."""

    limits: dict[Any, Limits]
    units: dict[Any, Conversion]
    valid: dict[Any, Range]
    missing: Any
    placing: list[Any]  # the columns that place a row, which hold no results
    seen: list[Any] = field(default_factory=list)

    @classmethod
    def of(cls, settings: Mapping[str, Any], id: Any, time: Any) -> ValueRules:
        """From the keywords of `VisitData`."""
        limits, units, valid = (settings[name] for name in ("limits", "units", "valid"))
        if not isinstance(limits, Mapping | str | None):
            raise ModelError(f"Give these limits by column, as in limits={{'y': {limits!r}}}.")
        if not isinstance(valid, Mapping | None):
            raise ModelError(f"Give the valid range by column, as in valid={{'y': {valid!r}}}.")

        def by_column(given: Any) -> Any:
            return (
                (given if isinstance(given, Mapping) else {_EVERY: given}).items() if given else ()
            )

        return cls(
            {name: Limits.of(rule, name or "y") for name, rule in by_column(limits)},
            {name: Conversion.of(rule) for name, rule in by_column(units)},
            {name: Range.of(rule, name) for name, rule in by_column(valid)},
            settings["missing"],
            [id, time],
        )

    @property
    def given(self) -> bool:
        """Whether there is any rule."""
        return bool(self.limits or self.units or self.valid)

    def _rules(self, name: Any, shared: Sequence[Any]) -> tuple[Any, Any, Any]:
        """A column's own rules, or else those under one of the `shared` keys."""

        def pick(rules: dict[Any, Any]) -> Any:
            keys = (match_column(key, rules) for key in (name, *shared) if key is not _EVERY)
            found = next((rules[key] for key in keys if key is not None), None)
            return found or (rules.get(_EVERY) if _EVERY in shared else None)

        return pick(self.limits), pick(self.units), pick(self.valid)

    def _numbers(self, name: Any, cells: pd.Series, table: Table) -> tuple[Table, Any]:
        bare, side = without_signs(cells)
        marks: dict[str, Any] = table.marks | {"from_text": True, "source": table.source}
        frame = bare.to_frame(name).set_axis(table.labels)
        return clean_table(frame, missing=self.missing, **marks), side

    def read(
        self, name: Any, cells: pd.Series, rows: SubjectRows, value: Any = None
    ) -> tuple[Any, Any] | None:
        """A column's numbers and their sides, or None if no rule applies.

        For a test of a long table, `value` is the column that holds the results.
        """
        self.seen += [name, value]
        limits, units, valid = self._rules(name, [] if value is None else [value, _EVERY])
        general = self.limits.get(_EVERY)
        named = units or valid or (limits and limits is not general)
        if not (named or (general and _has_bounds(cells))):
            return None
        limits = limits or general
        own, side = self._numbers(name, cells, rows.table)
        if not limits and side.any():
            raise DataError(
                f"Column {name!r} has values such as {listing(cells[side != 0], 3)}, in "
                f"{rows.name(side != 0)}. Set limits='censored' to keep their meaning."
            )
        if name in own.problems or own.frame[name].dtype.kind not in "iuf":
            if not named:  # its error comes if the column is used
                rows.table.problems |= own.problems
                return None
            raise DataError(
                own.problems.get(name)
                or f"Column {name!r} holds {listing(cells.dropna())}, but limits, units and valid "
                "are for numbers. Name only columns or tests of numbers in them."
            )
        values = own.frame[name].to_numpy(dtype=float)
        blank = np.isnan(values)
        side = limits.marked(name, side, ~blank, rows) if limits else side
        values = units.apply(name, values, rows) if units else values
        values = valid.apply(name, values, rows) if valid else values
        side = np.where(np.isnan(values), 0, side).astype(np.int8)
        if units:
            rows.table.converted.add(name)
        return limits.apply(name, values, side, blank, rows) if limits else (values, side)

    def apply(self, rows: SubjectRows, but: Sequence[Any] = ()) -> None:
        """Read the columns of a table in place, `but` for some."""
        table = rows.table
        names = table.frame.columns.drop([*self.placing, *but], errors="ignore")
        for name in names if self.given else ():
            # Any other fault of a column stands, and is raised if the column is used.
            if not re.search("holds numbers|categories|^$", table.problems.get(name, "")):
                self.seen.append(name)
            elif (found := self.read(name, table.frame[name], rows)) is not None:
                table.frame[name] = found[0]
                table.problems.pop(name, None)
                table.beyond = table.beyond | ({name: found[1]} if found[1].any() else {})

    def apply_beside(self, table: Table, but: Sequence[Any] = ()) -> None:
        """The same for a table of subjects or events, which is not yet joined to the visits."""
        if self.given:
            id = find_column(self.placing[0], table.frame.columns, f"the id of {table.source}")
            self.apply(SubjectRows.join(table, None, id), but=[id, *but])

    def for_picking(self, rows: SubjectRows) -> SubjectRows:
        """The rows as `where` sees them: in their own units, and with "<5" as 5."""
        table = replace(rows.table, frame=rows.table.frame.copy(deep=False))
        for name in list(table.problems) if self.limits else ():
            if name in table.frame and self._rules(name, [_EVERY])[0]:
                own, side = self._numbers(name, table.frame[name], table)
                if side.any():
                    table.frame[name] = own.frame[name]
                    others = {key: text for key, text in table.problems.items() if key != name}
                    table.problems = others | own.problems
        return replace(rows, table=table)

    def name_the_measurement(self, rows: SubjectRows) -> None:
        """Give units that name no column to the one column that they can be meant for."""
        if (units := self.units.pop(_EVERY, None)) is None:
            return
        frame = rows.table.frame
        unit = find_column(units.column, frame.columns, "given in units")
        operators = [rule.operator for rule in self.limits.values()]
        found = [
            name
            for name in frame.columns.drop([*self.placing, unit, *operators], errors="ignore")
            if (frame[name].dtype.kind in "iuf" or _has_bounds(frame[name]))
            and not rows.is_constant(name)
        ]
        found = [name for name in found if f" {words(name)} " in f" {words(unit)} "] or found
        if len(found) != 1:
            raise ModelError(
                f"It is not clear which column is measured in the units of column {unit!r}. Name "
                f"it, as in units={{{(found or ['y'])[0]!r}: ({unit!r}, {{...}})}}."
            )
        self.units[found[0]] = units

    def check_names(self) -> None:
        """Refuse a rule for a column or test that no table has."""
        seen = [name for name in self.seen if name is not None]
        for keyword in ("limits", "units", "valid"):
            for name in getattr(self, keyword).keys() - {_EVERY}:
                find_column(name, seen, f"given in {keyword}")


def _has_bounds(cells: pd.Series) -> bool:
    """Whether a column mixes numbers with cells such as "<5". Bands of age have no numbers."""
    if cells.dtype != object:
        return False
    distinct = pd.Series(cells.dropna().unique(), dtype=object)
    side = without_signs(distinct)[1]
    numbers = (parse_number(str(text), mark) for text in distinct[side == 0] for mark in ".,")
    return bool(side.any()) and any(number is not None for number in numbers)
