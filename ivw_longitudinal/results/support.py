"""Who contributes to the curves at each time, and the period that the data support."""

import numpy as np
import xarray as xr

from .._utils.wording import short
from ..numerics import Array
from .groups import MOST_GROUPS
from .record import Record

# Subjects who must still be seen: a twentieth, within these limits; and of each group.
_LEAST, _MOST, _IN_GROUP = 10, 50, 5


def seen_table(subject: Array, time: Array, n: int) -> xr.Dataset:
    """The times of each subject's first and last outcome; infinite if there is none."""
    first, last = np.full(n, np.inf), np.full(n, -np.inf)
    np.minimum.at(first, subject, time)
    np.maximum.at(last, subject, time)
    return xr.Dataset({"first": ("subject_index", first), "last": ("subject_index", last)})


def _seen(record: Record, key: int) -> tuple[Array, Array]:
    table = record.tables.need(f"seen_{key}", "subject-level data")
    return table["first"].values, table["last"].values


def counts_at(record: Record, times: Array) -> dict[str, Array]:
    """The subjects at risk; and those of them with an outcome in the fit about then, or later."""
    if (stored := record.tables.get("counts")) is not None:
        nearest = stored.sel(time=times, method="nearest")
        return {str(name): column.values for name, column in nearest.items()}
    entry, end = record.subjects["entry"].values, record.subjects["end"].values
    last = np.max([_seen(record, outcome.key)[1] for outcome in record.outcomes], axis=0)

    def between(start: Array, stop: Array) -> Array:
        return np.sort(start).searchsorted(times, "right") - np.sort(stop).searchsorted(times)

    # Without some slack, the count at the end of the span would be that of the very last visit.
    seen, last = np.isfinite(last), np.minimum(last + np.ptp(record.cohort.span) / 20, end)
    return {"at_risk": between(entry, end), "contributing": between(entry[seen], last[seen])}


def reach(first: Array, last: Array, enough: int) -> tuple[int, float, float]:
    """A few subjects, at most a quarter of all; and the times between which so many are seen."""
    few = min(enough, -(-len(first) // 4))
    return few, np.sort(first)[few - 1], np.sort(last)[-few]


def least_subjects(measured: int) -> int:
    """How many of them must be seen for a time to be supported."""
    return int(np.clip(measured / 20, _LEAST, _MOST))


def _reaches(record: Record, key: int) -> list[tuple[int, float, float]]:
    first, last = _seen(record, key)
    seen = np.isfinite(first)
    found = [reach(first[seen], last[seen], least_subjects(int(seen.sum())))]
    for column in (record.tables.get(f"covariates_{key}") or {}).values():
        levels = np.unique(column.values[seen])
        for level in levels if len(levels) <= MOST_GROUPS and not column.attrs["changes"] else ():
            if (members := seen & (column.values == level)).sum() >= _LEAST:
                found.append(reach(first[members], last[members], _IN_GROUP))
    return found


def supported_span(record: Record) -> tuple[float, float]:
    """From when enough subjects have had the outcome recorded, to when too few have any to come."""
    if (stored := record.tables.get("support")) is not None:
        return float(stored["start"]), float(stored["stop"])
    return record.tables.memo("support", lambda: _supported_span(record))


def _supported_span(record: Record) -> tuple[float, float]:
    low, high = record.cohort.span
    _, starts, stops = np.transpose([r for o in record.outcomes for r in _reaches(record, o.key)])
    start, stop = float(starts.max()), float(stops.min())
    if not stop - start > (high - low) / 100:  # the groups hardly overlap, as a warning has said
        return low, high
    slack = (stop - start) / 20
    return low if start - low < slack else start, high if high - stop < slack else stop


def supported_times(record: Record) -> Array:
    """The fit's grid if the data support all of it; otherwise one over the part that they do."""
    (start, stop), grid = supported_span(record), record.parameters.grid
    low, high = max(start, grid.min()), min(stop, grid.max())
    if (low, high) == (grid.min(), grid.max()) or low >= high:
        return grid
    return np.linspace(low, high, 101)


def holes(record: Record) -> list[list[float]]:
    """The periods within the span in which some outcome is hardly ever recorded."""
    tables = (record.tables.get(f"thin_{outcome.key}") for outcome in record.outcomes)
    return [hole for table in tables if table is not None for hole in table.attrs.get("holes", ())]


def in_words(periods: list[list[float]]) -> str:
    """Some periods of time, for a sentence."""
    return " and ".join(f"from {short(start)} to {short(stop)}" for start, stop in periods)
