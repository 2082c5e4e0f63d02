"""Visits at the same time, or too close together."""

import re
from typing import Any

import numpy as np
import pandas as pd

from .._utils.validation import MAX_LEVELS
from ..errors import DataError, listing, warn
from ..files.names import quoted
from ..files.table import Table
from .identity import different_people, doubt_ids, nesting_hint, separating_column
from .limits import mean_side
from .subjects import SubjectRows

SETTLE = "these duplicates, or set duplicates to 'first', 'last' or 'mean'."


def outcome_of(rule: str) -> str:
    """What became of repeated rows, in words."""
    return "averaged" if rule == "mean" else f"{rule} kept"


def _surplus(repeated: Any, rule: str) -> Any:
    """Which sorted rows go, given which repeat the row before them."""
    return np.append(repeated[1:], False) if rule == "last" else repeated


def _average(table: Table, order: Any, repeated: Any, id: Any) -> None:
    """Put the mean of each group of repeated rows into its first row."""
    involved = repeated | _surplus(repeated, "last")
    rows, group = order[involved], np.cumsum(~repeated[involved])
    kept = order[involved & ~repeated]
    frame = table.frame
    for name in frame.columns.drop(id):
        grouped = frame[name].iloc[rows].groupby(group)
        differs, merged = (grouped.nunique() > 1).to_numpy(), grouped.first()
        if differs.any() and frame[name].dtype.kind in "iufb":
            # Values that agree are copied: their mean could differ from them by rounding.
            frame[name] = frame[name].astype(float)
            merged = merged.astype(float).mask(differs, grouped.mean())
        elif differs.any():
            table.problems[name] = (
                f"Column {name!r} differs between repeated rows of subjects "
                f"{listing(frame[id].iloc[kept[differs]])}, and cannot be averaged. Use "
                "duplicates='first' or duplicates='last'."
            )
        column = frame[name].copy()
        column.iloc[kept] = pd.array(merged, dtype=column.dtype)
        frame[name] = column
    for name, side in table.beyond.items():
        side[kept] = mean_side(name, side[rows], group, table)


def _different_tests(table: Table, order: Any, repeated: Any) -> str:
    """Advice for repeated rows that a category tells apart, as the tests of a lab table."""
    rows, earlier = order[repeated], order[np.flatnonzero(repeated) - 1]
    kinds, values = [], []
    for name, column in table.frame.items():
        (codes, levels), kind = pd.factorize(column), column.dtype.kind
        if (differing := np.mean(codes[rows] != codes[earlier])) <= 0.5:
            continue
        named = re.search("test|item|code|param|analyte|type|loinc", str(name), re.I)
        if (kind not in "iufMm" or named) and len(levels) <= MAX_LEVELS:
            kinds.append((not named, -differing, name, levels))
        elif kind not in "Mm":
            values.append((not re.search("val|res", str(name), re.I), kind != "f", name))
    if not kinds:
        return ""
    *_, test, levels = min(kinds, key=lambda found: found[:2])
    value = min(values, key=lambda found: found[:2])[2] if values else "value"
    return (
        f" They differ in {test!r} ({listing(levels)}). If each row is one test, set "
        f"long={(test, value)!r} for a column per test, or pick one with "
        f"where={f'{quoted(test)} == {np.array(levels).tolist()[0]!r}'!r}."
    )


def settle_repeats(
    rows: SubjectRows, times: Any, order: Any, rule: str, id: Any, time: Any, cluster: Any
) -> Any:
    """Which sorted rows go, as repeats of an id and time. Under "mean" the rest are averaged."""
    subject, times = rows.index[order], times[order]
    repeated = np.append(False, (subject[1:] == subject[:-1]) & (times[1:] == times[:-1]))
    if not repeated.any():
        return repeated
    what = f"{repeated.sum():,} rows have the same {id!r} and {time!r} as another row"
    frame, keys = rows.table.frame, np.empty(len(order), dtype=int)
    keys[order] = np.cumsum(~repeated) - 1
    people = different_people(frame, rows.index, keys, id, time, cluster)
    advice = "" if people else _different_tests(rows.table, order, repeated)
    if rule == "error":
        if not (remedy := " ".join(rows.table.id_doubts) or people):
            if (site := separating_column(frame, keys, [id, time])) is not None:
                advice += f" {nesting_hint(site, id)}"
            remedy = f"{advice} Otherwise remove {SETTLE}".strip() if advice else f"Remove {SETTLE}"
        raise DataError(f"{what}: {rows.name(order[repeated])}. {remedy}")
    if people:
        doubt_ids(rows.table, f"{what}, and duplicates={rule!r} merges them. {people}")
    if advice and repeated.mean() > 0.05:
        warn(f"{what}, and duplicates={rule!r} treats them as one measurement.{advice}")
    if rule == "mean":
        _average(rows.table, order, repeated, id)
    return _surplus(repeated, rule)


def too_soon(subject: Any, time: Any, min_gap: float) -> Any:
    """Which sorted rows come less than `min_gap` after their subject's last row that stays."""
    gone = np.zeros(len(time), dtype=bool)
    # A gap of exactly min_gap stays, whatever rounding did to the difference.
    gap = min_gap * (1 - 1e-9)
    close = np.flatnonzero((np.diff(time) < gap) & (np.diff(subject) == 0)) + 1
    anchor = 0.0
    for row in close:
        if not gone[row - 1]:
            anchor = time[row - 1]
        gone[row] = time[row] - anchor < gap
    return gone
