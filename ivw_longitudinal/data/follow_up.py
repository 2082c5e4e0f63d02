"""Each visit's time, and each subject's entry and end, on one axis."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._utils.validation import is_number
from .._utils.wording import at_time
from ..errors import DataError, ModelError, listing, warn
from ..numerics import Array
from .baseline import baseline_limits, baseline_offer, in_window
from .bounds import cap_far_ends, clearly_outside, meet_visits, warn_of_strays
from .clock import (
    SECONDS,
    elapsed,
    local_times,
    unit_name,
    warn_if_mislabelled,
)
from .events import Records, after_the_days_visits
from .numbered_dates import warn_if_day_numbers
from .periods import PERIODS, Periods, outermost
from .subjects import SubjectRows
from .time_columns import Events, Settings, read_times
from .wide import reshape_advice


@dataclass(frozen=True)
class FollowUp:
    """Times as numbers. They are `converted` if they differ from the column as it was given."""

    times: Array
    order: Array
    entry: Array
    end: Array
    label: str
    converted: bool
    cut_short: Array
    events: list[Records]
    periods: Periods | None
    ends: dict[str, Array]  # for each of several ends, the subjects for whom it is not the first


def window_limits(window: Any) -> tuple[float, float]:
    """The start and stop of the period to analyse."""
    start, stop = window if np.shape(window) == (2,) else (None, None if window is None else "")
    if all(end is None or is_number(end) or end in (-np.inf, np.inf) for end in (start, stop)):
        limits = float(-np.inf if start is None else start), float(np.inf if stop is None else stop)
        if limits[0] < limits[1]:
            return limits
    raise ModelError(
        "window must be two increasing numbers on the scale of the times, such as (0, 3650), not "
        f"{window!r}. If the times are dates, give the time since the origin, in the unit of the "
        "analysis (days by default)."
    )


def _settle_bounds(
    rows: SubjectRows, times: Any, order: Any, values: dict[str, Array], local: Any, trim: bool
) -> Array:
    """Fill in or refine the entry and end in `values`. Gives each subject's last row, or -1."""
    for role in ("entry", "end"):
        near = order
        if trim and role in values:
            near = order[~clearly_outside(values[role][rows.index], local, role)[order]]
        counts = np.bincount(rows.index[near], minlength=len(rows.ids))
        seen, stops = counts > 0, np.cumsum(counts)
        edge = near[(stops - (counts if role == "entry" else 1))[seen]]
        visit = times[edge]
        if role not in values:
            if not seen.all():
                raise DataError(
                    f"Subjects {listing(rows.ids[~seen])} have no visits, so {role} must "
                    "be given, as a column of the subjects table or as one value."
                )
            values[role] = visit
            continue
        moved, reason = meet_visits(values[role][seen], visit, times, role, local[edge])
        if moved.any():
            given = values[role]
            values[role] = given.astype("M8[us]" if given.dtype.kind == "M" else float)
            values[role][np.flatnonzero(seen)[moved]] = visit[moved]
            if role == "entry" and "origin" in values and np.array_equal(values["origin"], given):
                values["origin"] = values[role]
            rows.table.notes.append(
                f"For {moved.sum():,} subjects, the {role} of follow-up differed from the time of "
                f"a visit {reason}, so it was set to the time of that visit."
            )
    last = np.full(len(seen), -1)
    last[seen] = edge
    return last


def resolve_follow_up(
    rows: SubjectRows, time: Any, settings: Settings, events: Events, periods: Events
) -> FollowUp:
    """Put the visits, entry and end on one axis, and check that they fit together."""
    origin, unit = settings["origin"], settings["unit"] or settings["recorded_in"]
    from_entry = isinstance(origin, str) and origin == "entry" and "entry" not in rows.table.frame
    given = {role: settings[role] for role in ("entry", "end")}
    given["origin"] = None if from_entry else origin
    times, values, moments, ends = read_times(rows, time, given, settings, [*events, *periods])
    moments, spells = moments[: len(events)], moments[len(events) :]
    for role, (part, _), when in zip(("entry", "end"), periods, spells, strict=False):
        values.setdefault(role, outermost(part, when, role))
    order = rows.sort(times)
    local = local_times(rows.column(time), settings["dayfirst"], settings["date_format"])
    local = times if local is None else local
    trim = settings["outside"] == "trim" or settings["baseline"] is not None
    last_row = _settle_bounds(rows, times, order, values, local, trim)

    dated = times.dtype.kind == "M"
    zero = values.get("origin", values["entry"] if dated or from_entry else None)
    if zero is not None and dated != (zero.dtype.kind == "M"):
        raise DataError(
            f"Column {time!r} and the origin of time must both be dates, or neither. "
            "Give origin or entry in the same form as the visit times."
        )
    plain = times.dtype.kind in "iuf" and settings["recorded_in"] is None
    if times.dtype.kind in "Mm":
        unit = unit or "days"
    named_after_unit = str(time).lower().removesuffix("s") == str(unit).lower().removesuffix("s")
    label = str(time) if not unit else str(unit) if named_after_unit else f"{time} ({unit})"
    if zero is not None:
        label = f"{unit or time} since {'entry' if origin is None else origin}"
    elif settings["recorded_in"] is not None:
        label = str(unit)
    if dated and rows.column(time).dtype.kind in "iuf":
        rows.table.notes.append(f"The numbers in column {time!r} are read as dates.")
    records = []
    for (part, name), when in zip(events, moments, strict=True):
        if dated and when.dtype.kind == "M" and not part.table.marks.get("admissions"):
            when = after_the_days_visits(part, when, rows, times, local)
        elif dated and when.dtype.kind == "M" and (local == local.astype("M8[D]")).all():
            # The visits have no times of day, so that day's belongs to the stay.
            timed = when != when.astype("M8[D]")
            when = np.where(timed, when - np.timedelta64(86_399, "s"), when)
        since = None if zero is None else zero[part.index]
        when = elapsed(when, since, unit, f"{name} of the events", dated)
        records.append(Records.sorted(part, when))
    follow_up = FollowUp(
        elapsed(times, None if zero is None else zero[rows.index], unit, time, dated),
        order,
        elapsed(values["entry"], zero, unit, "entry", dated),
        elapsed(values["end"], zero, unit, "end", dated),
        label,
        zero is not None or not plain or rows.column(time).dtype.kind not in "iuf",
        np.zeros(len(rows.ids), dtype=bool),
        records,
        _periods(periods[0][0], spells, zero, unit, local) if periods else None,
        ends,
    )
    if settings["end"] is None and not periods:
        warn(
            "No end of follow-up was given, so each subject's last visit is used as their end. "
            "That biases the visit model, which then misses the time that subjects spent under "
            "follow-up without a further visit. Give each subject's end of follow-up with end=... "
            "on the data."
        )
    _check(follow_up, rows, time, settings)
    if len(times) == len(rows.ids) and (wide := reshape_advice(rows.table.frame, rows.id, time)):
        warn(f"Every subject has just one visit.{wide}")
    if plain and origin is None and settings["entry"] is None:
        warn_if_day_numbers(time, follow_up.entry, follow_up.end)
    if plain and unit:
        warn_if_mislabelled(time, np.ptp(follow_up.times), unit)
    inside = follow_up.times.clip(follow_up.entry[rows.index], follow_up.end[rows.index])
    if settings["window"] is None:
        warn_of_strays(inside, rows.index, follow_up.entry, rows.ids, time)
    calendar = 0.0
    if zero is not None and values["end"].dtype.kind == times.dtype.kind:
        calendar = elapsed(zero, zero.min(), unit, "origin", dated)
    return _without_far_ends(follow_up, rows, time, last_row, calendar, settings)


def _periods(rows: SubjectRows, spells: list[Array], zero: Any, unit: Any, local: Array) -> Periods:
    """The periods on the axis of the visits. A period that is given in dates has whole days."""
    (start, stop), dated, day = spells, local.dtype.kind == "M", 0.0
    if dated and start.dtype.kind == stop.dtype.kind == "M":
        day = SECONDS["days"] / SECONDS[unit_name(unit)]
        if (local == local.astype("M8[D]")).all():
            start = start.astype("M8[D]")
        elif (stop == stop.astype("M8[D]")).all():
            stop, day = stop.astype("M8[us]") + np.timedelta64(86_399_999, "ms"), day / 86_400
    since = None if zero is None else zero[rows.index]
    start, stop = (elapsed(when, since, unit, PERIODS, dated) for when in (start, stop))
    return Periods.of(rows, start, stop, day)


def _without_far_ends(
    follow_up: FollowUp,
    rows: SubjectRows,
    time: Any,
    last_row: Any,
    calendar: Any,
    settings: Settings,
) -> FollowUp:
    times, entry = follow_up.times, follow_up.entry
    latest = np.where(last_row >= 0, times[last_row], np.nan)
    end = cap_far_ends(follow_up.end, latest, entry, calendar, (times > entry[rows.index]).sum())
    name, stop = settings["end"], window_limits(settings["window"])[1]
    end = np.where(end >= stop, follow_up.end, end)  # the window cuts those anyway
    if (cut := end < follow_up.end).any():
        warn(
            f"The end of follow-up of subjects {listing(rows.ids[cut])} lies far beyond every "
            f"visit: it reaches {at_time(time, follow_up.end.max())}, while the last visit is at "
            f"{at_time(time, times.max())}. These subjects are treated as under follow-up until "
            f"the records stop. If that is wrong, correct their end of follow-up (end={name!r}), "
            "and check its unit."
        )
    return replace(follow_up, end=end, cut_short=cut)


def _check(follow_up: FollowUp, rows: SubjectRows, time: Any, settings: Settings) -> None:
    times, entry, end = follow_up.times, follow_up.entry, follow_up.end
    since_entry = times - entry[rows.index]
    allowed = in_window(since_entry, baseline_limits(settings["baseline"], entry))
    for role, side, excess in (
        ("entry", "before entry", np.where(allowed, 0, -since_entry)),
        ("end", "after the end of follow-up", times - end[rows.index]),
    ):
        if settings["outside"] == "error" and (excess > 0).any():
            offer = ""
            if role == "entry" and settings["baseline"] is None:
                offer = baseline_offer(since_entry, rows.index, len(entry), cover_all=True)
            raise DataError(
                f"Column {time!r} has visits {side} ({role}={settings[role]!r}), by "
                f"up to {excess.max():g}, in {rows.name(excess > 0)}. Check that both "
                f"have the same unit and origin, then correct {role} or remove those rows; "
                f"or set outside='trim'. {offer}".strip()
            )
    if (end < entry).any():
        raise DataError(
            f"Follow-up ends before entry for {rows.name_subjects(end < entry, settings['end'])}. "
            "Correct their entry or end."
        )
    if entry.min() == end.max():
        raise DataError(
            "There are no follow-up visits and no time at risk: everything happens at "
            f"{time} = {end.max():g}. The data need one row per visit, over time."
            + reshape_advice(rows.table.frame, rows.id, time)
        )
