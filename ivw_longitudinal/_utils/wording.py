"""Times and lists as they stand in a sentence."""

from collections.abc import Iterable
from typing import Any

import numpy as np

# Names that read well straight before a number.
_UNITS = {"time", "age", "second", "minute", "hour", "day", "week", "month", "year"}


def short(value: float) -> str:
    """A number to four significant digits, with no exponent."""
    return np.format_float_positional(float(value) + 0.0, 4, fractional=False, trim="-")


def at_time(column: Any, time: float) -> str:
    """A time beside the name of its column, such as "day 365" or "t = 365"."""
    return f"{column}{' ' if str(column).lower() in _UNITS else ' = '}{short(time)}"


def time_range(column: Any, start: float, stop: float) -> str:
    """A period, such as "from day 0 to 365"."""
    return f"from {at_time(column, start)} to {short(stop)}"


def joined(items: Iterable[str]) -> str:
    """Some phrases, as "a, b and c"."""
    *others, last = [*items] or [""]
    return f"{', '.join(others)} and {last}" if others else last
