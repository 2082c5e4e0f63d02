"""Taking a value from around entry, such as a screening value, as the baseline visit."""

from typing import Any

import numpy as np

from .._utils.validation import is_number
from ..errors import ModelError
from ..files.table import Table
from ..numerics import Array

_SLACK = 1e-9  # so that a visit on a limit stays inside after a change of unit


def baseline_limits(baseline: Any, entry: Any) -> tuple[float, float] | None:
    """The start and stop of the baseline window, counted from entry."""
    if baseline is None:
        return None
    start, stop = baseline if np.shape(baseline) == (2,) else (np.nan, np.nan)
    start = -np.inf if start is None else start
    numbers = (is_number(start) or start == -np.inf) and is_number(stop)
    if not (numbers and start <= 0 and start < stop):
        raise ModelError(
            "baseline must be two increasing numbers that count from entry, in the unit of the "
            f"times, and start no later than entry, such as (-30, 0). It is {baseline!r}."
        )
    if entry is None and stop <= 0:
        raise ModelError(
            "The baseline window is counted back from entry, and by default entry is the first "
            "visit, so no visit could come before it. Give entry too, such as entry=0 or the "
            "column with the day of the first dose."
        )
    return float(start), float(stop)


def in_window(since_entry: Array, limits: tuple[float, float] | None) -> Array:
    """Which visits may serve as the baseline. One at entry always may."""
    if limits is None:
        return since_entry == 0
    start, stop = limits
    inside = (since_entry >= start * (1 + _SLACK)) & (since_entry <= stop + _SLACK * abs(stop))
    return inside | (since_entry == 0)


def carry_last_values(table: Table, rows: Array, subject: Array, last: Array) -> int:
    """Fill the blanks of each subject's `last` row from their other sorted `rows`; count them."""
    frame, filled = table.frame, 0
    for name in frame:
        values = frame[name].iloc[rows]
        if not (blank := values.isna().to_numpy()).any():
            continue
        latest = np.maximum.accumulate(np.where(blank, -1, np.arange(len(rows))))
        found = last & blank & (latest >= 0) & (subject[latest] == subject)
        if found.any():
            source = np.arange(len(frame))
            source[rows[found]] = rows[latest[found]]
            frame[name] = frame[name].array.take(source)
            if name in table.beyond:
                table.beyond[name] = table.beyond[name][source]
            filled += int(found.sum())
    return filled


def baseline_offer(since_entry: Array, subject: Array, n: int, cover_all: bool) -> str:
    """A sentence that offers `baseline`, if most subjects have no visit at entry; or empty."""
    lacking = np.bincount(subject[since_entry == 0], minlength=n) == 0
    early = since_entry < 0
    latest = np.full(n, -np.inf)
    np.maximum.at(latest, subject[early], since_entry[early])
    latest = latest[lacking & np.isfinite(latest)]
    if lacking.mean() <= 0.5 or len(latest) <= (0 if cover_all else n / 10):
        return ""
    reach = -(since_entry.min() if cover_all else np.quantile(latest, 0.05, method="lower"))
    step = 10.0 ** (np.floor(np.log10(reach)) - 1)
    return (
        f"{lacking.mean():.0%} of subjects have no visit at entry. If their last earlier value is "
        "their baseline, as at a screening visit, set "
        f"baseline=({-np.ceil(reach / step - _SLACK) * step:g}, 0)."
    )
