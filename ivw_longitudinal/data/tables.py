"""The tables of a cohort, cleaned, and the columns that place their rows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import DataError, listing
from ..files.names import find_column
from ..files.nested import id_name, id_parts
from ..files.table import Table
from ..files.values import clean_table
from .identity import doubt_ids, lost_digits
from .joining import among, event_parts, one_subjects_table, with_time
from .periods import PERIODS, PeriodTable
from .wide import reshape_advice


@dataclass(frozen=True)
class Tables:
    """The visits, subjects and events, and the names of the visits' id and time."""

    visits: Table
    subjects: Table | None
    events: list[Table]
    id: Any
    time: Any
    periods: PeriodTable | None

    @property
    def variable_labels(self) -> dict[str, str]:
        """What the files call their columns."""
        tables = (*self.events, *filter(None, [self.subjects]), self.visits)
        return {name: label for table in tables for name, label in table.variable_labels.items()}

    @classmethod
    def of(cls, frame: Any, subjects: Any, events: Any, settings: Mapping[str, Any]) -> Tables:
        """From what `VisitData` was given."""
        id, time, missing = settings["id"], settings["time"], settings["missing"]

        def clean(table: Any, role: str, source: str) -> Table:
            if isinstance(table, Table):
                return table
            return clean_table(table, role=role, id=id, missing=missing, source=source)

        def clean_each(given: list[Any], role: str) -> list[Table]:
            return [
                clean(part, role, f"{role} table {k}" if len(given) > 1 else f"the {role} table")
                for k, part in enumerate(given, 1)
            ]

        visits = clean(frame, "frame", "")
        listed = subjects if isinstance(subjects, list | tuple) else [subjects]
        people = clean_each([part for part in listed if part is not None], "subjects")
        if visits.frame.empty:
            raise DataError("The data have no rows.")
        columns = list(visits.frame)
        parts = [find_column(part, columns, "the id") for part in id_parts(id, columns)]
        name = find_column(id_name(id, columns), columns, "the id")
        try:
            time = find_column(time, columns, "the visit time")
        except DataError as error:
            raise DataError(f"{error}{reshape_advice(visits.frame, name, time)}") from None
        if time in parts:
            raise DataError(f"Column {time!r} cannot be both the id and the visit time.")
        for part in parts:
            if doubt := lost_digits(visits.frame[part]):
                doubt_ids(visits, doubt)
        dated = event_parts(events)
        tables = clean_each([table for table, _ in dated], "events")
        for table in tables if len(parts) > 1 else ():
            own = [find_column(part, table.frame, "the id of an events table") for part in parts]
            table.frame = table.frame.drop(columns=own)
        tables = [with_time(t, own, time, name) for t, (_, own) in zip(tables, dated, strict=True)]
        if len(people) > 1:
            people = [one_subjects_table(people, name, settings["outside"] == "trim")]
        periods = None
        if settings["periods"] is not None:
            periods = PeriodTable.of(settings["periods"], id, name, missing)
            people = people or [periods.subjects()]
        return cls(visits, people[0] if people else None, tables, name, time, periods)

    def of_cohort(self, trim: bool) -> tuple[Tables, Any]:
        """Without the visits of people outside the cohort, if `trim`; and which visits stay."""
        kept, subjects = np.ones(len(self.visits.frame), dtype=bool), self.subjects
        if subjects is None:
            return self, kept
        if self.periods and not (observed := among(subjects, self.periods.table, self.id)).all():
            if not (trim and observed.any()):
                ids = subjects.frame[find_column(self.id, subjects.frame, "the id")][~observed]
                offer = ", or set outside='trim' to leave them out" if observed.any() else ""
                raise DataError(
                    f"Subjects {listing(ids)} have no row in {PERIODS}. Check that ids are written "
                    f"alike{offer}."
                )
            subjects.notes.append(
                f"{(~observed).sum():,} subjects are excluded because they have no period of "
                "observation."
            )
            subjects = subjects.take(np.flatnonzero(observed))
        if trim and (known := among(self.visits, subjects, self.id)).any():
            kept = known
        visits = self.visits if kept.all() else self.visits.take(np.flatnonzero(kept))
        return replace(self, visits=visits, subjects=subjects), kept
