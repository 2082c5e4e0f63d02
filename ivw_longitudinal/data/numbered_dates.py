"""Dates that are written as one number, such as 20180131."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ..errors import warn

_DATE = {"Y": (1800, 2200), "y": (0, 99), "m": (1, 12), "d": (1, 31)}
_RANGES = _DATE | {"H": (0, 23), "M": (0, 59), "S": (0, 59)}
_WIDTHS = {field: len(str(high)) for field, (_, high) in _RANGES.items()}
_CLEAR = ("%Y%m%d", "%Y%m%d%H%M", "%Y%m%d%H%M%S")
_DOUBTFUL = ("%d%m%Y", "%m%d%Y", "%Y%m", "%y%m%d")


def _whole(column: pd.Series) -> Any:
    """A column's distinct values if they are all whole numbers, and else none."""
    values = column.to_numpy()
    if values.dtype.kind not in "iuf" or not (values >= 1e4).any():
        return np.zeros(0)
    values = pd.unique(values[np.isfinite(values)])
    return values if (values % 1 == 0).all() else np.zeros(0)


def _fits(values: Any, form: str) -> bool:
    """Whether nearly all the numbers spell dates. A placeholder or two need not."""
    valid, rest = np.ones(len(values), dtype=bool), values
    for field in form[::-2]:
        rest, part = np.divmod(rest, 10 ** _WIDTHS[field])
        low, high = _RANGES[field]
        valid &= ((part >= low) & (part <= high)) | (part == 9999)
    valid &= rest == 0
    return bool(valid.any() and (~valid).sum() <= max(len(values) / 10, 1))


def digit_width(form: str | None) -> int:
    """The number of digits in a format that has nothing else; otherwise 0."""
    digits = form is not None and re.fullmatch(r"(%[YymdHMS])+", form)
    return sum(_WIDTHS[field] for field in str(form)[1::2]) if digits else 0


def number_format(column: pd.Series, given: str | None) -> str | None:
    """The format in which a column of numbers spells dates, if it does."""
    values = _whole(column)
    if not len(values):
        return None
    if width := digit_width(given):
        return given if np.median(values) >= 10 ** (width - 2) else None
    return next((form for form in _CLEAR if _fits(values, form)), None)


def date_doubt(name: Any, column: pd.Series) -> str:
    """A warning for numbers that could be dates, in a form too unclear to assume; or nothing."""
    values = _whole(column)
    forms = [form for form in _DOUBTFUL if len(values) > 3 and _fits(values, form)]
    if not forms:
        return ""
    return (
        f"Column {name!r} is taken as plain numbers, but values such as {values[0]:.0f} look "
        f"like dates. If they are, set {' or '.join(f'date_format={f!r}' for f in forms)}."
    )


def warn_if_day_numbers(name: Any, entry: Any, end: Any) -> None:
    """Warn of staggered entry on an axis that looks like the calendar of SAS, Stata or Excel."""
    low, staggered = entry.min(), np.ptp(entry) > 0.2 * np.mean(end - entry)
    # Day 10,000 is in 1927 for Excel, and in 1987 for SAS and Stata; day 60,000 is after 2060.
    if staggered and low > 10_000 and end.max() < 60_000 and low % 1 == 0:
        warn(
            f"The values of column {name!r} start at {low:g}, so they may be dates that have lost "
            "their format. As they stand, subjects are compared by calendar time and not by time "
            "since entry. For time since entry, set origin='entry'; to keep the numbers as they "
            "are, set origin=0."
        )
