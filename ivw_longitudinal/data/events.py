"""Dated records that supply history, but are not visits at risk."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, listing
from ..files.names import find_column
from ..files.table import Table
from ..numerics.solves import runs_of
from .identity import doubt_ids, lost_digits
from .subjects import SubjectRows, places, read_ids


@dataclass(frozen=True, eq=False)
class Records:
    """Rows sorted by subject and time: events, or `visits` from before the time at risk."""

    rows: SubjectRows
    times: Any
    visits: bool = False
    offered: tuple[Any, ...] = ()  # the columns that could be reasons for coming
    kind: str = ""  # for the tables that the package makes itself

    @classmethod
    def sorted(cls, rows: SubjectRows, times: Any, visits: bool = False) -> Records:
        """From rows in any order."""
        order = rows.sort(times)
        return cls(rows.take(order), times[order], visits)

    def of_subjects(self, chosen: Any, cohort: SubjectRows) -> Records:
        """The records of some subjects, who are numbered in turn as in `cohort`."""
        offsets = self.rows.index.searchsorted(np.arange(len(self.rows.ids) + 1))
        rows, owner = runs_of(offsets, chosen)
        taken = replace(cohort, table=self.rows.table.take(rows), index=owner)
        return replace(self, rows=taken, times=self.times[rows])


def attach_events(
    table: Table,
    cohort: SubjectRows,
    known: pd.Index,
    id: Any,
    settings: Mapping[str, Any],
    time: Any = None,
) -> tuple[SubjectRows, Any, int]:
    """The rows of the cohort's subjects, the name of their time, and the number of other rows.

    Subjects who were `known` before some were picked are no surprise.
    """
    id = find_column(id, table.frame.columns, f"the id of {table.source}")
    time = find_column(time or settings["time"], table.frame.columns, f"the time of {table.source}")
    ids = read_ids(table, id)
    index = places(cohort.ids, ids)
    strangers = places(known, ids) < 0
    if strangers.any() and (settings["outside"] == "error" or strangers.all()):
        raise DataError(
            f"Subjects {listing(ids[strangers])} of column {id!r} have rows in {table.source}, but "
            f"are not in the cohort ({table.name_rows(strangers)}). Check that ids are written "
            "alike. Add them to a subjects table"
            + ("." if strangers.all() else ", or set outside='trim' to leave those rows out.")
        )
    kept = np.flatnonzero(index >= 0)
    cohort.table.notes += table.notes
    if not cohort.table.id_doubts and (doubt := lost_digits(table.frame[id])):
        doubt_ids(cohort.table, doubt)
    cohort.table.value_labels = table.value_labels | cohort.table.value_labels
    rows = replace(cohort, table=table.take(kept), index=index[kept], once=frozenset())
    return rows, time, len(index) - len(kept)


def after_the_days_visits(
    events: SubjectRows, dates: Any, visits: SubjectRows, times: Any, local: Any
) -> Any:
    """Move a bare date to that day's last visit, so that a record cannot foretell its own visit."""
    days = local.astype("M8[D]")
    if (dates != dates.astype("M8[D]")).any() or (days == times).all():
        return dates
    last = pd.Series(times).groupby([visits.index, days.astype(int)]).max()
    wanted = pd.MultiIndex.from_arrays([events.index, dates.astype("M8[D]").astype(int)])
    found = last.reindex(wanted).to_numpy()
    return np.where(np.isnat(found), dates.astype(found.dtype), found)
