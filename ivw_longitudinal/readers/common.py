"""What the readers share: laying a user's keywords over those that a standard implies."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.limits import without_signs
from ..data.reading import with_files_read
from ..data.visit_data import VisitData
from ..errors import ModelError
from ..files.cells import parse_number
from ..files.names import match_column
from ..files.table import Table
from ..files.values import clean_table

_FIXED = ("id", "time", "long")


def refuse_layout(options: Mapping[str, Any], reader: str) -> None:
    """The standard fixes the layout, so keywords that describe one are a mistake."""
    if given := [name for name in _FIXED if name in options]:
        raise ModelError(f"{reader} finds {' and '.join(given)} by itself, so leave that out.")


def as_list(given: Any) -> list[Any]:
    """None, one item or several, as a list."""
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


def with_operators(given: Any, tests: list[str], operator: str) -> Any:
    """A user's `limits`, with the reader's operator column added for some tests."""
    if not tests or not isinstance(given, Mapping | str | None):
        return given
    rules = dict(given) if isinstance(given, Mapping) else {}
    for test in tests:
        name = match_column(test, rules) or test
        rule = rules.get(name, given if isinstance(given, str) else "censored")
        if isinstance(rule, str):
            rule = {"use": rule}
        elif isinstance(rule, list | tuple) and len(rule) == 2:
            rule = {"lower": rule[0], "upper": rule[1]}
        rules[name] = {"operator": operator, **rule} if isinstance(rule, Mapping) else rule
    return rules


def without_rows(table: Table, gone: Any, reason: str) -> Table:
    """The other rows. Those that are `gone` are counted."""
    counts = table.left_out | {reason: table.left_out.get(reason, 0) + int(np.sum(gone))}
    return replace(table.take(np.flatnonzero(~np.asarray(gone))), left_out=counts)


def written_limits(texts: pd.Series, values: pd.Series) -> pd.DataFrame:
    """For the rows with a text such as "<5": its limit, its side, and whether the value agrees."""
    bare, side = without_signs(texts)
    bare, values = bare[side != 0].astype(object), values[side != 0].astype(float)
    point, comma = (
        bare.map({text: parse_number(text, mark) for text in bare.unique()}).astype(float)
        for mark in ".,"
    )
    # Only the value can tell what "1,000" is. It may have been stored in single precision.
    unclear = bare.str.contains(",").astype(bool) & point.notna() & comma.notna()
    agrees = np.isclose(values, point, 1e-6, 0) | (
        np.isclose(values, comma, 1e-6, 0) & (unclear | point.isna())
    )
    limit = point.fillna(comma).mask(unclear).mask(agrees, values)
    return pd.DataFrame({"limit": limit, "side": side[side != 0], "agrees": agrees})


def as_table(frame: pd.DataFrame, source: str = "") -> Table:
    """A frame that a reader has typed already, and so needs no cleaning."""
    frame = frame.reset_index(drop=True)
    return Table(frame, frame.index, source=source)


def without_codes(cells: pd.Series, missing: Any) -> pd.Series:
    """A column of `as_table`, with blanks for the codes that `missing` gives for it."""
    if missing is None:
        return cells
    cleaned = clean_table(cells.to_frame(), missing=missing).frame[cells.name]
    return cells.mask(cleaned.isna().to_numpy())


def build(
    visits: Table, people: Table, implied: Mapping[str, Any], options: Mapping[str, Any]
) -> VisitData:
    """A user's tables of subjects and events are added, and their other keywords prevail."""
    given = with_files_read(
        options, implied["id"], implied["time"], {"missing": options.get("missing")}
    )
    keywords = {"outside": "trim", "duplicates": "mean", **implied, **given}
    keywords["subjects"] = [people, *as_list(given.get("subjects"))]
    keywords["events"] = [*implied.get("events", ()), *as_list(given.get("events"))]
    return VisitData(visits, **keywords)
