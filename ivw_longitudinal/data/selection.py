"""Which rows of a table are visits: where, and then long."""

import ast
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, ModelError, listing
from ..expressions.dialect import as_python, parse, unparse
from ..expressions.evaluation import evaluate
from ..expressions.rewriter import ColumnRewriter, asked_if_blank
from ..files.names import match_column
from ..files.table import Table
from .long import spread_tests
from .repeats import outcome_of
from .subjects import SubjectRows
from .value_rules import ValueRules


def select_rows(
    rows: SubjectRows, time: Any, settings: Mapping[str, Any], listed: bool, rules: ValueRules
) -> tuple[SubjectRows, Any, dict[str, int]]:
    """The visits, their positions in the input, and the counts of what was left out."""
    where, long, missing = (settings[name] for name in ("where", "long", "missing"))
    done = [] if rows.listed is None else list(rows.listed.frame)  # read in their own table
    positions, left_out = np.arange(len(rows.index)), {}
    if where is not None or long is not None:
        rows = rows.with_first_rows(np.argsort(rows.index, kind="stable"))
    if where is not None:
        keep, subjects = _pick(rules.for_picking(rows), where, rows.id, listed)
        left_out[f"not picked by {where}"] = int((~keep).sum())
        if not subjects.all():
            rows.table.notes.append(
                f"{(~subjects).sum():,} subjects are excluded because they do not meet the "
                f"condition {where}."
            )
        rows, positions = rows.take(np.flatnonzero(keep)).of_subjects(subjects), positions[keep]
        rows = rows.cleaned_again(missing)
    if long is not None:
        rule = settings["duplicates"]
        rows, first, repeats = spread_tests(
            rows, long, time, rule, rules, done, settings["cluster"]
        )
        positions, left_out[f"repeated test ({outcome_of(rule)})"] = positions[first], repeats
    else:
        rules.name_the_measurement(rows)
        rules.apply(rows, but=done)
    return rows, positions, {reason: count for reason, count in left_out.items() if count}


def _conditions(text: str) -> list[str]:
    """The parts of an expression that must all hold."""

    def split(node: ast.expr) -> list[ast.expr]:
        both = isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd)
        if both and isinstance(node, ast.BinOp) and not isinstance(node.right, ast.Constant):
            return [*split(node.left), *split(node.right)]
        return [node]

    names: dict[str, str] = {}
    return [unparse(part, names) for part in split(parse(as_python(text), names).body)]


def _holds(
    code: str,
    columns: dict[str, pd.Series],
    size: int,
    text: str,
    names: Any,
    keyword: str = "where",
) -> Any:
    frame = pd.DataFrame({a: c.array for a, c in columns.items()}, index=pd.RangeIndex(size))
    values = evaluate(code, frame, text, names)
    if not values.dropna().isin([0, 1]).all():
        raise ModelError(
            f"{keyword}={text!r} must be true or false for each row, but gives {listing(values)}. "
            "Compare it with a value, using ==."
        )
    return (values == 1).to_numpy(dtype=bool, na_value=False)


def rows_where(rows: SubjectRows, condition: str, keyword: str) -> tuple[Any, Any]:
    """Whether a condition holds in each row, and whether any of its columns is blank there."""
    rewriter = ColumnRewriter(rows.table.frame.columns, rows.table.value_labels)
    rewriter.sees_missing = True
    column = match_column(condition, rows.table.frame.columns)
    code, names = (
        rewriter.rewrite(as_python(condition) if column is None else f"`{column}`"),
        rewriter.columns,
    )
    columns = {
        alias: rows.column(name, name not in rewriter.as_is) for alias, name in names.items()
    }
    blank = np.zeros(len(rows.index), dtype=bool)
    for alias in columns.keys() - asked_if_blank(code):
        blank |= columns[alias].isna().to_numpy()
    return _holds(code, columns, len(blank), condition, names, keyword) & ~blank, blank


def picked_so_far(table: Table, columns: list[Any], where: Any) -> Any:
    """Which rows meet those conditions of `where` that need no other columns than these.

    A reader judges only such rows. The rest are left out, and counted, with the whole of `where`.
    """
    keep = np.ones(len(table.frame), dtype=bool)
    for condition in _conditions(where) if isinstance(where, str) else ():
        rewriter = ColumnRewriter(pd.Index(columns), table.value_labels)
        rewriter.sees_missing = True
        try:
            code, names = rewriter.rewrite(condition), rewriter.columns
        except DataError, ModelError:
            continue
        own = {alias: table.frame[name] for alias, name in names.items()}
        keep &= _holds(code, own, len(keep), where, names)
    return keep


def _pick(rows: SubjectRows, where: Any, id: Any, listed: bool) -> tuple[Any, Any]:
    """Which rows and which subjects stay.

    Subjects who are `listed` in their own table stay at risk without rows, unless a condition on
    the subject fails. Otherwise a subject goes with their last row.
    """
    if not isinstance(where, str):
        raise ModelError(f"where must be text, such as \"test == 'ALT'\", not {where!r}.")
    keep, subjects = np.ones(len(rows.index), dtype=bool), np.ones(len(rows.ids), dtype=bool)
    for condition in _conditions(where):
        rewriter = ColumnRewriter(rows.table.frame.columns, rows.table.value_labels)
        rewriter.sees_missing = True
        code, names = rewriter.rewrite(condition), rewriter.columns
        # Asking whether a value is there is safe, whatever is wrong with its spelling.
        checked = not re.search(r"\.(notna|isna)\(", code)
        columns = {
            alias: rows.filled(name, checked and name not in rewriter.as_is)
            for alias, name in names.items()
        }
        holds = _holds(code, columns, len(keep), where, names)
        keep &= holds
        if set(names.values()) <= {id, *rows.subjects}:
            own = {
                alias: pd.Series(rows.ids) if name == id else rows.per_subject(name, False)
                for alias, name in names.items()
            }
            subjects &= _holds(code, own, len(subjects), where, names)
        elif listed and all(map(rows.is_constant, names.values())):
            subjects[rows.index[~holds]] = False
    if not keep.any():
        shown = "; ".join(f"{n!r} has {listing(rows.table.frame[n], 8)}" for n in names.values())
        raise DataError(f"where={where!r} picks no row. {shown}.")
    return keep, subjects if listed else np.bincount(rows.index[keep], None, len(subjects)) > 0
