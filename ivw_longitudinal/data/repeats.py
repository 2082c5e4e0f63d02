"""Visits at the same time, or too close together."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, listing
from ..files.table import Table
from .subjects import SubjectRows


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


def settle_repeats(rows: SubjectRows, times: Any, order: Any, rule: str, id: Any, time: Any) -> Any:
    """Which sorted rows go, as repeats of an id and time. Under "mean" the rest are averaged."""
    subject, times = rows.index[order], times[order]
    repeated = np.append(False, (subject[1:] == subject[:-1]) & (times[1:] == times[:-1]))
    if repeated.any() and rule == "error":
        raise DataError(
            f"{repeated.sum():,} rows repeat the {id!r} and {time!r} of another: "
            f"{rows.name(order[repeated])}. Remove these duplicates, or set "
            "duplicates to 'first', 'last' or 'mean'."
        )
    if repeated.any() and rule == "mean":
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
