"""The functions of a subject's past that a formula may use."""

from __future__ import annotations

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..data.visit_data import VisitData
from ..errors import DataError, ModelError, listing, warn
from ..expressions.coding import codes
from ..expressions.evaluation import evaluate
from ..files.labels import Labels
from ..files.names import match_column
from .columns import alias_frame, as_numbers, check_finite, recorded_visits
from .intervals import Intervals


@dataclass(frozen=True)
class Past:
    """What a term is evaluated on. `frame` has each interval's baseline columns, by alias."""

    data: VisitData
    intervals: Intervals
    frame: pd.DataFrame
    aliases: Mapping[str, Any]


@dataclass(frozen=True)
class HistoryTerm:
    """A function of the past. Its argument ``x``, if it has one, is an expression of records."""

    usage: str
    values: Callable[[HistoryCall, Past], Any]
    required: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    keeps_category: bool = False

    def bind(self, node: ast.Call, text: str) -> dict[str, ast.expr]:
        """A call's arguments by name."""
        names = (*self.required, *self.optional)
        given = dict(zip(names, node.args, strict=False))
        given |= {str(keyword.arg): keyword.value for keyword in node.keywords}
        complete = len(given) == len(node.args) + len(node.keywords)
        if not (complete and set(self.required) <= set(given) <= set(names)):
            raise ModelError(f"{text} is not valid. Write {self.usage}.")
        return given


@dataclass
class HistoryCall:
    """One use of a term: `value` is its ``x`` in terms of `columns`, and `settings` the rest."""

    term: HistoryTerm
    text: str
    value: str | None = None
    columns: dict[str, Any] = field(default_factory=dict)
    as_is: set[Any] = field(default_factory=set)
    settings: dict[str, str] = field(default_factory=dict)
    labels: Labels | None = None


def _last(call: HistoryCall, past: Past) -> pd.Series:
    """The latest recorded value among the subject's visits so far."""
    data, seen, before = past.data, past.intervals.seen, past.intervals.before
    recorded = recorded_visits(call.columns, data)[data.order]
    rows = data.order[recorded]
    if not len(rows):
        raise DataError(f"In {call.text}, {listing(call.columns.values())} is never recorded.")
    inputs = alias_frame(call.columns, call.as_is, data, rows)
    values = evaluate(str(call.value), inputs, call.text, call.columns)
    if values.dtype.kind in "iufb":
        values = values.astype(float)
        check_finite(values.to_numpy(), call.text, data, rows)
    if len(rows) < data.n_visits:
        running = np.append(0, np.cumsum(recorded))
        seen, before = running[seen], running[before]
    result = pd.Series(values.array.take(seen - 1), copy=False)
    return _with_initial(result, seen == before, call, past)


def _with_initial(result: pd.Series, blank: Any, call: HistoryCall, past: Past) -> pd.Series:
    """Fill in the intervals before anything is recorded."""
    if not blank.any():
        return result
    if "initial" not in call.settings:
        subjects = past.data.ids[past.intervals.subject[blank]]
        raise DataError(
            f"{call.text} has no value while subjects {listing(subjects)} are at "
            "risk, before it is first recorded. Give a starting value, as in "
            f"{call.text[:-1]}, initial=0), or let risk start at a visit that records it."
        )
    initial = evaluate(call.settings["initial"], past.frame[blank], call.text, past.aliases)
    numeric, first = result.dtype.kind == "f", initial.iloc[0]
    if call.labels is not None:
        initial = codes(initial, call.labels.names, call.labels.codes)
        initial = initial if numeric else call.labels.as_names(initial)
    quoted = call.settings["initial"] == repr(first) and isinstance(initial.iloc[0], str)
    if quoted and match_column(first, past.data.frame.columns) and not (result == first).any():
        name = first if first.isidentifier() else f"`{first}`"
        message = f"In {call.text}, {first!r} is text. For the column, write initial={name}."
        if numeric:
            raise ModelError(message)
        warn(message)
    if numeric:
        result[blank] = as_numbers(initial, f"initial in {call.text}")
        return result
    result = result.astype("category")
    result = result.cat.add_categories(pd.Index(initial.unique()).difference(result.cat.categories))
    result[blank] = initial.to_numpy(object)
    return result


def _n_visits(call: HistoryCall, past: Past) -> Any:
    return (past.intervals.seen - past.intervals.before).astype(float)


HISTORY_TERMS = {
    "last": HistoryTerm("last(x) or last(x, initial=0)", _last, ("x",), ("initial",), True),
    "n_visits": HistoryTerm("n_visits()", _n_visits),
}
