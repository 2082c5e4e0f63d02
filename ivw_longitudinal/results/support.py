"""The stretch of time that the data support."""

from __future__ import annotations

import numpy as np

from ..numerics import Array
from .groups import MOST_GROUPS
from .record import Record

# Subjects who must still be seen: a twentieth, within these limits; and of each group.
_LEAST, _MOST, _IN_GROUP = 10, 50, 5


def _reach(first: Array, last: Array, enough: int) -> tuple[float, float]:
    few = min(enough, -(-len(first) // 4))
    return np.sort(first)[few - 1], np.sort(last)[-few]


def _of_outcome(record: Record) -> list[tuple[float, float]]:
    table, n = record.residuals, record.cohort.subjects
    used = table["weight"].values > 0
    subject, time = table["subject_index"].values[used], table["time"].values[used]
    first, last = np.full(n, np.inf), np.full(n, -np.inf)
    np.minimum.at(first, subject, time)
    np.maximum.at(last, subject, time)
    seen = np.isfinite(first)
    found = [_reach(first[seen], last[seen], int(np.clip(seen.sum() / 20, _LEAST, _MOST)))]
    for column in (record.tables.get(f"covariates_{record.only.key}") or {}).values():
        levels = np.unique(column.values[seen])
        for level in levels if len(levels) <= MOST_GROUPS and not column.attrs["changes"] else ():
            if (members := seen & (column.values == level)).sum() >= _LEAST:
                found.append(_reach(first[members], last[members], _IN_GROUP))
    return found


def supported_span(record: Record) -> tuple[float, float]:
    """From when enough subjects have had the outcome recorded, to when too few have any to come."""
    if (stored := record.tables.get("support")) is not None:
        return float(stored["start"]), float(stored["stop"])
    low, high = record.cohort.span
    starts, stops = zip(
        *(r for o in record.names for r in _of_outcome(record.select(o))), strict=True
    )
    start, stop = float(max(starts)), float(min(stops))
    if not stop - start > (high - low) / 100:  # the groups hardly overlap, as a warning has said
        return low, high
    slack = (stop - start) / 20
    return low if start - low < slack else start, high if high - stop < slack else stop


def supported_times(record: Record) -> Array:
    """The fit's grid if the data support all of it; otherwise one over the stretch that they do."""
    (start, stop), grid = supported_span(record), record.parameters.grid
    return grid if start <= grid.min() and grid.max() <= stop else np.linspace(start, stop, 101)
