"""Each visit's time, and each subject's entry and end, on one axis."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..errors import DataError, ModelError, listing, warn
from ..files.names import find_column, match_column
from ..validation import is_number
from .clock import elapsed, is_duration, looks_like_date, read_time_columns
from .subjects import SubjectRows


@dataclass(frozen=True)
class FollowUp:
    """Times as numbers. They are `converted` if they differ from the column as it was given."""

    times: NDArray[Any]
    order: NDArray[Any]
    entry: NDArray[Any]
    end: NDArray[Any]
    label: str
    converted: bool


def _bound(rows: SubjectRows, role: str, value: Any) -> tuple[str, pd.Series]:
    """A column or a value, as a name for messages and a value per subject."""
    columns = rows.table.frame.columns
    is_value = is_number(value) or is_duration(value) or looks_like_date(value)
    if is_value and not (isinstance(value, str) and match_column(value, columns)):
        return role, pd.Series([value]).repeat(len(rows.ids)).reset_index(drop=True)
    if not isinstance(value, str):
        raise ModelError(f"{role} must be a column name, a finite number or a date.")
    name = find_column(value, columns, f"given as {role}")
    return name, rows.per_subject(name, remedy=f"It is given as {role}.")


def _read(
    rows: SubjectRows, time: Any, given: Mapping[str, Any], settings: Mapping[str, Any]
) -> tuple[NDArray[Any], dict[str, NDArray[Any]]]:
    """The visit times and the given bounds, as numbers, durations or dates."""
    bounds = {role: _bound(rows, role, v) for role, v in given.items() if v is not None}
    raw = {time: rows.column(time), **dict(bounds.values())}
    read = read_time_columns(raw, settings["dayfirst"], settings["date_format"])
    for name, column in read.items():
        if column.dtype.kind == "M" and column.dt.tz is not None:
            read[name] = column = column.dt.tz_convert(None)
        bad = ~np.isfinite(column.to_numpy())
        if bad.any():
            where = rows.name(bad) if name == time else f"subjects {listing(rows.ids[bad])}"
            raise DataError(
                f"Column {name!r} is missing or infinite for {where}. Fill it in, or remove them."
            )
    return read[time].to_numpy(), {r: read[name].to_numpy() for r, (name, _) in bounds.items()}


def resolve_follow_up(rows: SubjectRows, time: Any, settings: Mapping[str, Any]) -> FollowUp:
    """Put the visits, entry and end on one axis, and check that they fit together."""
    origin, unit = settings["origin"], settings["unit"]
    from_entry = isinstance(origin, str) and origin == "entry" and "entry" not in rows.table.frame
    given = {role: settings[role] for role in ("entry", "end")}
    times, values = _read(rows, time, {**given, "origin": None if from_entry else origin}, settings)
    order, counts = rows.sort(times), np.bincount(rows.index, minlength=len(rows.ids))
    for role, position in (("entry", np.cumsum(counts) - counts), ("end", np.cumsum(counts) - 1)):
        if role not in values:
            if not counts.all():
                raise DataError(
                    f"Subjects {listing(rows.ids[counts == 0])} have no visits, so {role} must "
                    "be given, as a column of the subjects table or as one value."
                )
            values[role] = times[order[position]]
    dated = times.dtype.kind == "M"
    zero = values.get("origin", values["entry"] if dated or from_entry else None)
    if zero is not None and dated != (zero.dtype.kind == "M"):
        raise DataError(
            f"Column {time!r} and the origin of time must both be dates, or neither. "
            "Give origin or entry in the same form as the visit times."
        )
    if times.dtype.kind in "Mm":
        unit = unit or "days"
    label = f"{time} ({unit})" if unit else str(time)
    if zero is not None:
        label = f"{unit or time} since {'entry' if origin is None else origin}"
    follow_up = FollowUp(
        elapsed(times, None if zero is None else zero[rows.index], unit, time, dated),
        order,
        elapsed(values["entry"], zero, unit, "entry", dated),
        elapsed(values["end"], zero, unit, "end", dated),
        label,
        zero is not None or times.dtype.kind not in "iuf" or rows.column(time).dtype == object,
    )
    if settings["end"] is None:
        warn(
            "No end of follow-up was given, so each subject's last visit is used. That biases "
            "the visit model, because the wait after the last visit is lost. Give end."
        )
    _check(follow_up, rows, time, settings)
    return follow_up


def _check(follow_up: FollowUp, rows: SubjectRows, time: Any, settings: Mapping[str, Any]) -> None:
    times, entry, end = follow_up.times, follow_up.entry, follow_up.end
    for role, side, excess in (
        ("entry", "before entry", entry[rows.index] - times),
        ("end", "after the end of follow-up", times - end[rows.index]),
    ):
        if (excess > 0).any():
            raise DataError(
                f"Column {time!r} has visits {side} ({role}={settings[role]!r}), by "
                f"up to {excess.max():g}, in {rows.name(excess > 0)}. Check that both "
                f"have the same unit and origin, then correct {role} or remove those rows."
            )
    if (end < entry).any():
        raise DataError(
            f"Follow-up ends before entry for subjects {listing(rows.ids[end < entry])}. "
            "Correct their entry or end."
        )
    if entry.min() == end.max():
        raise DataError(
            "There are no follow-up visits and no time at risk: everything happens at "
            f"{time} = {end.max():g}. The data need one row per visit, over time."
        )
