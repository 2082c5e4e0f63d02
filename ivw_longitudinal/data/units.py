"""Recognising the columns that say in what unit a value is."""

import re
from collections.abc import Iterable
from typing import Any

import pandas as pd

from ..files.names import fold, words

_NAMED = re.compile(r"\b(value ?)?(units?|einheit|unit[eé]|unidad)\b|uom|(res|aval)u$")
_WARD = re.compile(r"\b(care|ward|icu|hospital|nursing|stay|admi\w+|discharge|type|dialysis)\b")
_AMOUNT = r"[kdcmuμnpf]?(g|l|m|mol|eq|i?u|kat|pa)|cells|copies|(x ?)?10[\^*e]?\d+"
_UNIT = re.compile(
    rf"({_AMOUNT}|k|thou)? ?(/|per ) ?[\w.^*/ ]+|[kmuμnp]?(g|mol)|[cm]m|lbs?|oz|%|percent"
    r"|mm ?\[?hg]?|kpa|ml|(°|deg ?)[cf]|celsius|fahrenheit"
    r"|inch(es)?|pounds?|(kilo|milli|micro|centi)\w+.*"
)
_GENERAL = {"unit", "units", "uom", "concept", "id", "source", "value", "test", "result"}
_MOST_UNITS = 200  # a column with more values is something else


def unit_levels(cells: pd.Series) -> pd.Series:
    """The units without their spelling; missing where none is given, as by OMOP's concept 0."""
    names = {level: fold(level).removesuffix(".0") for level in cells.dropna().unique()}
    return cells.map({level: name for level, name in names.items() if name != "0"}).astype(object)


def spelled_as_units(levels: Iterable[Any]) -> bool:
    """Whether most of these are units, such as mg/dL or kg."""
    found = [bool(_UNIT.fullmatch(fold(level))) for level in levels]
    return 2 * sum(found) >= len(found) > 0


def named_as_unit(name: Any) -> bool:
    """Whether a column's name speaks of a unit of measurement, rather than of a ward."""
    return bool(_NAMED.search(words(name))) and not _WARD.search(words(name))


def of_another_column(unit: Any, name: Any, frame: pd.DataFrame) -> bool:
    """Whether a column of units is named after some other measurement, as dose_unit is."""
    stem = " ".join(word for word in words(unit).split() if word not in _GENERAL)
    numbers = {words(other) for other, column in frame.items() if column.dtype.kind in "iuf"}
    return stem in numbers - {words(unit)} | {"dose", "time", "age"} and stem not in words(name)


def unit_columns(frame: pd.DataFrame) -> list[Any]:
    """The columns that hold several units, to judge by their name or by their cells."""
    found = []
    for name, column in frame.items():
        named = named_as_unit(name)
        if not named and column.dtype.kind in "iufbMm":
            continue
        # A sample spares a pass over every column of text.
        sample = column.iloc[:: 1 + len(column) // 2000].dropna().unique()
        unit = len(sample) <= _MOST_UNITS and (named or spelled_as_units(sample))
        if unit and 1 < column.nunique(dropna=False) <= _MOST_UNITS:
            found.append(name)
    return found


def units_offer(name: Any, unit: Any, cells: pd.Series) -> str:
    """The keyword that converts a column to its commonest unit, with factors to fill in."""
    levels = cells.astype(object).value_counts(dropna=False).index[:6]
    keys = (None if pd.isna(v) else f"{v:.0f}" if isinstance(v, float) else str(v) for v in levels)
    factors = ", ".join(f"{key!r}: {'...' if k else 1}" for k, key in enumerate(keys))
    return f"units={{{name!r}: ({unit!r}, {{{factors}}})}}"
