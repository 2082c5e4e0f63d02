"""Reading the times of the visits, of entry and end, and of the other tables' rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._utils.validation import is_number
from ..errors import DataError, ModelError, listing
from ..files.names import find_column, match_column, quoted
from ..numerics import Array
from .clock import (
    HOURS_AND_MINUTES,
    SECONDS,
    is_duration,
    looks_like_date,
    read_time_columns,
    unit_name,
)
from .periods import PERIODS
from .stays import STAYS
from .subjects import SubjectRows

# Each events table, with the name of its time column.
Events = list[tuple[SubjectRows, Any]]
Settings = Mapping[str, Any]


def _bound(rows: SubjectRows, role: str, value: Any) -> tuple[str, pd.Series]:
    """A column or a value, as a name for messages and a value per subject."""
    columns = rows.table.frame.columns
    is_value = is_number(value) or is_duration(value) or looks_like_date(value)
    if is_value and not (isinstance(value, str) and match_column(value, columns)):
        return role, pd.Series([value]).repeat(len(rows.ids)).reset_index(drop=True)
    if not isinstance(value, str):
        raise ModelError(f"{role} must be a column name, a finite number or a date.")
    name = find_column(value, columns, f"given as {role}")
    return name, rows.table.coded(name, rows.per_subject(name, remedy=f"It is given as {role}."))


def read_times(
    rows: SubjectRows, time: Any, given: Mapping[str, Any], settings: Settings, events: Events
) -> tuple[Array, dict[str, Array], list[Array], dict[str, Array]]:
    """The visit times, the given bounds and the events' times, as numbers, durations or dates.

    Last, for each of several ends, come the subjects for whom it is later than another.
    """
    ends = {}
    if isinstance(given["end"], list | tuple) and given["end"]:
        found = [_bound(rows, "end", value) for value in given["end"]]
        ends = {n if n in rows.table.frame else f"end {k}": v for k, (n, v) in enumerate(found, 1)}
        given = {**given, "end": None}
    bounds = {role: _bound(rows, role, v) for role, v in given.items() if v is not None}
    raw = {time: rows.table.coded(time, rows.column(time)), **dict(bounds.values()), **ends}
    others = {}
    for k, (part, name) in enumerate(events, 1):
        source = part.table.source if part.table.source in (STAYS, PERIODS) else f"events table {k}"
        others[f"{name} ({source})"] = part, name
    raw |= {key: t.table.coded(name, t.column(name)) for key, (t, name) in others.items()}
    listed = rows.listed
    sources = {} if listed is None else dict.fromkeys(listed.frame, f" of {listed.source}")
    read = read_time_columns(raw, settings["dayfirst"], settings["date_format"], sources)
    for name, column in read.items():
        if column.dtype.kind == "M" and column.dt.tz is not None:
            read[name] = column.dt.tz_convert(None)
    if read[time].dtype.kind == "m" and HOURS_AND_MINUTES.fullmatch(str(raw[time].iloc[0])):
        rows.table.notes.append(f"Column {time!r} is read as elapsed hours and minutes.")
    later = {}
    if ends:
        earliest = _earliest({name: read[name] for name in ends})
        later = {n: (read[n] > earliest).to_numpy() for n in ends if read[n].notna().any()}
        needed = {time, *(name for name, _ in bounds.values())}
        read = {name: column for name, column in read.items() if name in needed or name not in ends}
        name = f"the earliest of {', '.join(map(str, ends))}"
        read[name], bounds["end"] = earliest, (name, earliest)
    for name, column in read.items():
        bad = ~np.isfinite(column.to_numpy())
        if not bad.any():
            continue
        advice = "Fill it in, or remove those rows."
        if name in others:
            raise DataError(f"Column {name!r} is missing in {others[name][0].name(bad)}. {advice}")
        where = rows.name(bad) if name == time else rows.name_subjects(bad, name)
        if name == time and column.isna().any():
            advice = f"Fill it in, or leave them out with where={f'{quoted(name)}.notna()'!r}."
        elif "end" in bounds and name == bounds["end"][0]:
            advice = (
                "Fill it in. For subjects who are still under follow-up, use the time at which the "
                "records close."
            )
        if settings["missing"] is not None and not isinstance(settings["missing"], Mapping):
            advice += (
                " Note that a list of codes in missing applies to the time columns too. To avoid "
                "that, give the codes by column."
            )
        raise DataError(f"Column {name!r} is missing or infinite for {where}. {advice}")
    if settings["recorded_in"] is not None:
        if read[time].dtype.kind not in "iuf":
            raise ModelError(f"recorded_in is for numbers, but {time!r} holds dates or durations.")
        unit = unit_name(settings["unit"] or settings["recorded_in"])
        scale = SECONDS[unit] / SECONDS[unit_name(settings["recorded_in"], "recorded_in")]
        read = {name: c / scale if c.dtype.kind in "iuf" else c for name, c in read.items()}
    values = {role: read[name].to_numpy() for role, (name, _) in bounds.items()}
    return read[time].to_numpy(), values, [read[key].to_numpy() for key in others], later


def _earliest(ends: dict[str, pd.Series]) -> pd.Series:
    """Each subject's earliest end among those that are not blank."""
    filled = {name: column for name, column in ends.items() if column.notna().any()} or ends
    if len({c.dtype.kind if c.dtype.kind in "Mm" else "f" for c in filled.values()}) > 1:
        raise DataError(
            f"The ends {listing(filled)} must all be dates, or all be numbers. To stop a fixed "
            "time after the origin, set window=(None, stop)."
        )
    first, *others = (column.to_numpy() for column in filled.values())
    for other in others:
        first = np.fmin(first, other)
    return pd.Series(first)
