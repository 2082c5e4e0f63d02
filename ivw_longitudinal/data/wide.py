"""Recognising a table with one row per subject and a column per wave."""

import re
from collections import Counter
from typing import Any

import pandas as pd

from ..files.names import fold, match_column


def reshape_advice(frame: pd.DataFrame, id: Any, time: Any) -> str:
    """A sentence with the call that makes such a table long; empty for any other table."""
    id = match_column(id, frame.columns)
    if id is None or frame[id].duplicated().any():
        return ""
    found = (re.fullmatch(r"(.*?[^\W_])([_. ]?)\d+", str(name)) for name in frame.columns)
    counts = Counter(match.groups() for match in found if match and match[1] not in frame)
    waves = [key for key, count in counts.items() if count > 1]
    if not waves:
        return ""
    separators = {separator for _, separator in waves}
    sep = separators.pop() if len(separators) == 1 else ""
    stubs = [stub if sep else stub + separator for stub, separator in waves]
    timed = [
        s for s in stubs if fold(time).startswith(fold(s)) or re.search("date|time|day", fold(s))
    ]
    wave = "wave" if timed or time in frame else str(time)
    return (
        " The table looks wide, with a column for each wave. Give it one row per visit: "
        f"pd.wide_to_long(frame, {stubs}, i={id!r}, j={wave!r}, sep={sep!r}).reset_index()"
        f".dropna(subset={timed[:1] or stubs}, how='all'), and then use "
        f"time={(timed or [wave])[0]!r}."
    )
