"""Spells in hospital, as a column of history that is 1 from just before each starts."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, ModelError, warn
from ..files.names import find_column
from ..files.table import Table
from ..files.values import clean_table
from ..numerics import Array
from .events import Records
from .subjects import SubjectRows

STAYS, IN_HOSPITAL = "the table of stays", "in_hospital"
_ROW, _OPEN = "row of the stay", "stay is open"
_MANY_DAYS = 60  # whole numbers that run so far are days, and not years


def stay_tables(
    given: Any, id: Any, visit_times: pd.Series, missing: Any
) -> list[tuple[Table, Any]]:
    """The admissions and the discharges, each with the name of its time."""
    if not (isinstance(given, list | tuple) and len(given) == 3):
        raise ModelError(
            "stays must be a table and the columns of its first and last day, as in "
            "stays=(admissions, 'admitted', 'discharged'); or 'infer' or 'none'."
        )
    table = given[0]
    if not isinstance(table, Table):
        table = clean_table(table, role="stays", id=id, missing=missing, source=STAYS)
    names = [find_column(name, table.frame.columns, f"of {STAYS}") for name in given[1:]]
    still_in = table.frame[names[1]].isna()
    bounds = (
        table.frame[names[1]].astype(object).mask(still_in, table.frame[names[0]]).infer_objects()
    )
    table = replace(table, frame=table.frame.assign(**{_OPEN: still_in}))
    if still_in.any():
        table.frame[names[1]] = bounds
    bounds, found = table.frame[names], []
    numbers = all(column.dtype.kind in "iuf" for column in (visit_times, *map(bounds.get, names)))
    # A numbered day d may be the time before d or after it, so the stay is given both.
    whole_days = numbers and not (bounds % 1).any(axis=None) and (visit_times % 1).any()
    pad = 1 - 1e-6 if whole_days and visit_times.max() > _MANY_DAYS else 0
    for name, sign in zip(names, (-1, 1), strict=True):
        frame = table.frame.assign(**{_ROW: np.arange(len(table.frame))})
        if pad:
            frame[name] = frame[name] + sign * pad
        elif (
            sign < 0 and numbers and not (visit_times % 1).any() and visit_times.max() > _MANY_DAYS
        ):
            frame[name] = np.floor(frame[name])  # the day's test has no time, so it is in the stay
        marks = table.marks | {"admissions": sign < 0}
        found.append((replace(table, frame=frame, marks=marks, source=STAYS, notes=[]), name))
    return found


def from_tables(
    admissions: Records, discharges: Records, cohort: SubjectRows, end: Array
) -> Records:
    """The history of stays, from its two ends."""
    first, last = (
        part.rows.table.frame[_ROW].to_numpy().argsort() for part in (admissions, discharges)
    )
    start, stop = admissions.times[first], discharges.times[last]
    if (still_in := admissions.rows.table.frame[_OPEN].to_numpy()[first]).any():
        stop = np.where(still_in, np.maximum(end[admissions.rows.index[first]], stop), stop)
        warn(
            f"Stays have no last day in {admissions.rows.name(first[still_in])}, so they are taken "
            "to last to the end of follow-up. If those subjects were discharged, fill in the day."
        )
    if (backward := stop < start).any():
        raise DataError(
            f"Stays end before they start in {admissions.rows.name(first[backward])}. Correct "
            "them, or check that the column of admissions is given before that of discharges."
        )
    return as_history(admissions.rows.index[first], start, stop, cohort)


def as_history(
    subject: Array, start: Array, stop: Array, cohort: SubjectRows, checked: bool = True
) -> Records:
    """Both ends belong to a stay. Stays that overlap or touch are one."""
    if checked and IN_HOSPITAL in cohort.table.frame:
        raise DataError(
            f"The stays become a column {IN_HOSPITAL!r}, which the data have. Rename yours."
        )
    step = np.repeat([1, -1], len(subject))
    subject, time = np.tile(subject, 2), np.append(np.nextafter(start, -np.inf), stop)
    order = np.lexsort((-step, time, subject))
    inside = np.cumsum(step[order]) > 0
    changes = np.diff(inside, prepend=False)
    subject, time = subject[order][changes], time[order][changes]
    frame = pd.DataFrame({cohort.id: cohort.ids[subject], IN_HOSPITAL: 1.0 * inside[changes]})
    rows = replace(
        cohort, table=Table(frame, frame.index, source=STAYS), index=subject, once=frozenset()
    )
    return Records(rows, time, offered=(IN_HOSPITAL,), kind="stays")


def during(stays: Records | None, subject: Array, time: Array) -> Array:
    """Whether some moments fall in a stay."""
    if stays is None:
        return np.zeros(len(time), dtype=bool)
    # Complex numbers sort by subject and then by time. Starts and stops alternate.
    return (stays.rows.index + 1j * stays.times).searchsorted(subject + 1j * time) % 2 == 1
