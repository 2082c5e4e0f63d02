"""Fitting the tables together: several of subjects, and rows of people outside the cohort."""

import re
from dataclasses import replace
from typing import Any

import pandas as pd

from ..errors import DataError, listing
from ..files.names import find_column, match_column, words
from ..files.table import Table
from .subjects import places, read_ids, repeated_subjects

_TIMELIKE = re.compile(r"\b(date|datetime|time|day|week|month|year)s?\b|(date|dtc?)$")


def _ids(table: Table, id: Any) -> tuple[Any, pd.Series]:
    name = find_column(id, table.frame.columns, f"the id of {table.source or 'the visits'}")
    return name, read_ids(table, name)


def among(table: Table, others: Table, id: Any) -> Any:
    """Whether each row's subject is in another table."""
    return places(pd.Index(_ids(others, id)[1].unique()), _ids(table, id)[1]) >= 0


def one_subjects_table(tables: list[Table], id: Any, trim: bool) -> Table:
    """The first table's subjects, with the columns of all. The others need not list everyone."""
    keys = [_ids(table, id) for table in tables]
    for table, (name, ids) in zip(tables, keys, strict=True):
        if ids.duplicated().any():
            raise DataError(repeated_subjects(table, name, ids))
    first, known = tables[0], pd.Index(keys[0][1])
    # Its columns come from several files, so messages name its rows by their ids.
    joined = Table(first.frame.copy(), known.rename(None), marks=first.marks)
    joined.source = "the subjects tables"
    for table, (own, ids) in zip(tables, keys, strict=True):
        joined.notes += table.notes
        for part in ("problems", "cautions", "value_labels", "variable_labels"):
            getattr(joined, part).update(getattr(table, part))
        if table is first:
            continue
        place = places(known, ids)
        if (strangers := place < 0).any():
            if not trim or strangers.all():
                raise DataError(
                    f"Subjects {listing(ids[strangers])} are in {table.source}, but not in "
                    f"{first.source}, which defines the cohort. Check that ids are written alike"
                    + ("." if strangers.all() else ", or set outside='trim' to leave them out.")
                )
            joined.notes.append(
                f"{strangers.sum():,} rows of {table.source} were left out, because their subjects "
                "are not in the cohort."
            )
        frame = table.frame[~strangers].set_axis(place[~strangers]).reindex(range(len(known)))
        for name, column in frame.drop(columns=own).items():
            if name in joined.frame:
                column = _agreed(joined, column, table.source)
            joined.frame[name] = column
    return joined


def _agreed(joined: Table, column: pd.Series, source: str) -> pd.Series:
    """A column that two tables have. Where both have a value, it must be the same."""
    old = joined.frame[column.name]
    both = (old.notna() & column.notna()).to_numpy()
    if (differs := old[both].to_numpy(object) != column[both].to_numpy(object)).any():
        joined.problems[column.name] = (
            f"Column {column.name!r} of {source} disagrees with that of an earlier table for "
            f"subjects {listing(joined.labels[both][differs])}. Rename or drop one of the two."
        )
    return (
        old if old.notna().all() else old.astype(object).where(old.notna(), column).infer_objects()
    )


def with_time(events: Table, own: Any, time: Any, id: Any) -> Table:
    """Events whose time column has the visits' name. It is `own`, or else the only likely one."""
    frame = events.frame
    if own is None:
        if match_column(time, frame.columns) is not None:
            return events
        others = [name for name in frame if match_column(id, [name]) is None]
        likely = [n for n in others if frame[n].dtype.kind in "Mm" or _TIMELIKE.search(words(n))]
        if len(likely) != 1:
            raise DataError(
                f"There is no column {time!r} (the time of {events.source}). Its columns are "
                f"{listing(frame.columns, 25)}. Name its own column of times, as in "
                f"events=(table, {[*likely, 'date'][0]!r})."
            )
        own = likely[0]
        events.notes.append(f"Column {own!r} is taken as the time of {events.source}.")
    own = find_column(own, frame.columns, f"the time of {events.source}")
    if (clash := match_column(time, frame.columns)) not in (None, own):
        raise DataError(
            f"The time of {events.source} is {own!r}, but it also has a column {clash!r}, like the "
            "time of the visits. Rename or drop that column."
        )
    problems = {time if name == own else name: text for name, text in events.problems.items()}
    return replace(events, frame=frame.rename(columns={own: time}), problems=problems)


def event_parts(events: Any) -> list[tuple[Any, Any]]:
    """Each table of events, with the name of its own time column or None."""

    def is_name(part: Any) -> bool:
        return part is None or isinstance(part, str)

    def is_pair(part: Any) -> bool:
        return isinstance(part, list | tuple) and len(part) == 2 and is_name(part[1])

    listed = events if isinstance(events, list | tuple) and not is_pair(events) else [events]
    return [tuple(part) if is_pair(part) else (part, None) for part in listed if part is not None]
