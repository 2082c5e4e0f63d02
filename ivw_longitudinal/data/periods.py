"""Periods of observation, between which a subject could not have been seen."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, ModelError
from ..files.names import find_column
from ..files.table import Table
from ..files.values import clean_table
from ..numerics import Array
from .events import Records
from .identity import varies_within
from .subjects import SubjectRows, read_ids

PERIODS = "the table of periods"
_OPEN = "period is open"


@dataclass(frozen=True)
class PeriodTable:
    """The table as it was given, and the names of its id and of its first and last day."""

    table: Table
    id: Any
    start: Any
    stop: Any

    @classmethod
    def of(cls, given: Any, id: Any, name: Any, missing: Any) -> PeriodTable:
        """From the keyword. `id` is as the user gave it, and `name` is its one column."""
        if not (isinstance(given, list | tuple) and len(given) == 3):
            raise ModelError(
                "periods must be a table and the columns of each period's first and last day, as "
                "in periods=(enrolment, 'start', 'stop')."
            )
        table = given[0]
        if not isinstance(table, Table):
            table = clean_table(table, role="periods", id=id, missing=missing, source=PERIODS)
        names = (find_column(n, table.frame.columns, f"of {PERIODS}") for n in (name, *given[1:]))
        return cls(replace(table, source=PERIODS), *names)

    def subjects(self) -> Table:
        """A row for each subject, with the columns that do not change between their periods."""
        codes = pd.factorize(read_ids(self.table, self.id))[0]
        frame = self.table.frame.drop(columns=[self.start, self.stop])
        steady = [n for n in frame if not varies_within(codes, pd.factorize(frame[n])[0]).any()]
        first = self.table.take(np.unique(codes, return_index=True)[1])
        return replace(first, frame=frame[steady].groupby(codes).first().reset_index(drop=True))

    def ends(self, has_end: bool) -> list[tuple[Table, Any]]:
        """The starts and the stops, each as a table of events with the name of its time."""
        start, stop = self.table.frame[self.start], self.table.frame[self.stop]
        if (still := stop.isna()).any():
            if not has_end:
                raise DataError(
                    f"Column {self.stop!r} is blank in {self.table.name_rows(still.to_numpy())}. "
                    "If those periods have not ended, give the close of the records as end=...."
                )
            stop = stop.astype(object).mask(still, start).infer_objects()
        frame = self.table.frame[[self.id]].assign(**{_OPEN: still})
        frame[self.start], frame[self.stop] = start, stop
        table = replace(self.table, frame=frame, notes=[])
        return [(table, self.start), (table, self.stop)]


def outermost(rows: SubjectRows, times: Array, role: str) -> Array:
    """Each subject's first start as their entry, or their last stop as their end."""
    grouped = pd.Series(times).groupby(rows.index)
    return (grouped.min() if role == "entry" else grouped.max()).to_numpy()


@dataclass(frozen=True)
class Periods:
    """Periods that include both their ends, sorted by subject and time, and none touching."""

    subject: Array
    start: Array
    stop: Array

    @classmethod
    def of(cls, rows: SubjectRows, start: Array, stop: Array, day: float) -> Periods:
        """From rows in any order. Those that overlap, or are at most a `day` apart, are joined."""
        stop = np.where(rows.table.frame[_OPEN], np.inf, stop)
        if (backward := stop < start).any():
            raise DataError(
                f"Periods end before they start in {rows.name(backward)}. Correct them, or check "
                "that the column of first days is given before that of last days."
            )
        order = np.lexsort((start, rows.index))
        subject, start = rows.index[order], start[order]
        reach = pd.Series(stop[order]).groupby(subject).cummax().to_numpy()
        new = np.append(True, (np.diff(subject) > 0) | (start[1:] > reach[:-1] + day * (1 + 1e-9)))
        return cls(subject[new], start[new], reach[np.roll(new, -1)])

    def cover(self, subject: Array, time: Array) -> Array:
        """Whether some moments fall in a period."""
        # Complex numbers sort by subject and then by time.
        k = (self.subject + 1j * self.start).searchsorted(subject + 1j * time, "right") - 1
        return (k >= 0) & (self.subject[k] == subject) & (time <= self.stop[k])

    def narrow(self, entry: Array, end: Array, notes: list[str]) -> tuple[Array, Array]:
        """Each subject's first and last observed moment in a span; infinite if there is none."""
        start = np.maximum(self.start, entry[self.subject])
        stop = np.minimum(self.stop, end[self.subject])
        first, last, kept = np.full(len(end), np.inf), np.full(len(end), -np.inf), start <= stop
        np.minimum.at(first, self.subject[kept], start[kept])
        np.maximum.at(last, self.subject[kept], stop[kept])
        counts = np.bincount(self.subject[kept], minlength=len(end))
        said = {
            "have several periods of observation, and are not at risk between them": counts > 1,
            "enter late, when their first period of observation starts": first > entry,
            "are followed only until their last period of observation stops, which counts as "
            "neither death nor dropout": last < end,
        }
        for what, who in said.items():
            if count := (who & (counts > 0)).sum():
                notes.append(f"{count:,} subjects {what}.")
        return first, last

    def between(self, cohort: SubjectRows) -> Records | None:
        """The spells between periods, whose starts and stops alternate as those of stays do."""
        if not len(k := np.flatnonzero(np.diff(self.subject) == 0)):
            return None
        times = np.column_stack([self.stop[k], np.nextafter(self.start[k + 1], -np.inf)]).ravel()
        frame = pd.DataFrame(index=pd.RangeIndex(len(times)))
        rows = replace(cohort, table=Table(frame, frame.index), index=self.subject[k].repeat(2))
        return Records(rows, times, kind="periods")
