"""The data's columns, ready for an expression."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from ..data.visit_data import VisitData
from ..errors import DataError, listing
from ..expressions.evaluation import as_category
from ..expressions.rewriter import ColumnRewriter
from ..files.names import quoted
from ..numerics import Array

_FEW_BLANK = 0.2  # a convention: leaving out more subjects than this changes the cohort


def as_numbers(values: pd.Series, text: str) -> Any:
    """The values as floats; a category is an error."""
    if values.dtype.kind in "Mm":
        raise DataError(f"{text!r} holds dates or durations. Convert it to numbers, such as days.")
    if values.dtype.kind not in "iufb":
        recorded = values.dropna()
        level = str(recorded.iloc[0]) if len(recorded) else "yes"
        call = re.fullmatch(r"(offset|mean_so_far)\((.*)\)", text)
        function, inner = (
            call.groups() if call else ("I", text if re.search(r"\w\(|`", text) else quoted(text))
        )
        raise DataError(
            f"{text!r} must be numeric, but holds {listing(recorded)}. For a yes-or-no value, "
            f"compare it, as in {function}({inner} == {level!r})."
        )
    return values.to_numpy(dtype=float)


def visit_column(name: Any, data: VisitData, checked: bool, carry: bool) -> pd.Series:
    """A column at each visit. With `carry`, a value recorded once fills its subject's visits."""
    return data._rows.filled(name, checked) if carry else data.column(name, checked=checked)


def alias_frame(
    used: ColumnRewriter, data: VisitData, rows: Array, carry: bool = False
) -> pd.DataFrame:
    """Some rows of the data, with columns named by their aliases."""
    values = {}
    for alias, name in used.columns.items():
        column = visit_column(name, data, name not in used.as_is, carry)
        values[alias] = as_category(pd.Series(column.array.take(rows), copy=False))
    return pd.DataFrame(values, index=pd.RangeIndex(len(rows)), copy=False)


def check_finite(values: Array, label: str, data: VisitData, rows: Array) -> None:
    """Refuse infinite and undefined values at some visits."""
    bad = ~np.isfinite(values)
    if bad.any():
        raise DataError(not_finite(label, data.name_visits(rows[bad])))


def not_finite(label: str, where: str) -> str:
    """The message for such values."""
    return (
        f"{label!r} is infinite or undefined in {where}. The usual causes are an infinite value "
        "and the log of zero or less. If the values are real, keep them and use a transform such "
        "as log1p. If they are errors, correct them; if they are codes for no result, list them "
        "for that column, as in missing={'column': [-9]}."
    )


def baseline_frame(
    used: ColumnRewriter, data: VisitData, but: Collection[str] = (), *, history: bool = True
) -> pd.DataFrame:
    """A row for each subject, with columns named by their aliases, `but` for some.

    `history` says whether the formula may have history terms, which an error can then offer.
    """
    names = {alias: name for alias, name in used.columns.items() if alias not in but}
    columns = {a: _baseline_column(name, used.as_is, data, history) for a, name in names.items()}
    return pd.DataFrame(columns, pd.RangeIndex(data.n_subjects))


def _baseline_column(
    name: Any, as_is: Collection[Any], data: VisitData, history: bool
) -> pd.Series:
    """A column that every subject has one value of."""
    latest = f"For its latest earlier value, write last({quoted(name)})."
    if name not in data.frame:
        raise DataError(
            f"Column {name!r} comes from a table of events, so it has no single value for a "
            f"subject. {latest} To count the events, write n_events({quoted(name)})."
        )
    remedy = "For its value at entry, make that a column of its own."
    if history and name == data.time:
        remedy = (
            "It is the time column, and the model's baseline rate changes with time already, so "
            "leave it out. For an effect that changes over time, write x:period(breaks=[...])."
        )
    elif history:
        remedy = f"{latest} {remedy}"
    column = data.subject_column(name, checked=name not in as_is, remedy=remedy)
    if column.isna().any():
        raise DataError(
            f"Column {name!r} is missing for subjects {listing(data.ids[column.isna()])}. "
            f"{_for_blanks(name, column, data)}"
        )
    return as_category(column)


def blank_may_mean_no(name: Any) -> str:
    """The advice for a column that is filled in only when something has happened."""
    return (
        "If a blank means that something did not happen, make a column that says so for everyone, "
        f"as in frame[{name!r}].notna(), and use that. If it means unknown, use multiple "
        "imputation (see ivw.pool)."
    )


def _for_blanks(name: Any, column: pd.Series, data: VisitData) -> str:
    """Leaving subjects out is offered only if they are few, and not simply the survivors."""
    blank = column.isna().to_numpy()
    if (
        blank.mean() > _FEW_BLANK
        or column.nunique() < 2
        or column.dtype.kind == "M"
        or np.median(data.end[blank]) > np.quantile(data.end[~blank], 0.75)
    ):
        return f"{blank_may_mean_no(name)} Subjects with no visits need it in the subjects table."
    return (
        "Fill it in (in the subjects table for those with no visits). If it is simply unknown for "
        f"these few, you can leave them out with where={f'{quoted(name)}.notna()'!r}."
    )
