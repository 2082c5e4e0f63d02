"""Who dropped out or died, from a status that may be blank, or be set on the last row only."""

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..errors import DataError, ModelError, collect_warnings, listing, warn
from ..expressions.dialect import as_python, parse, unparse
from ..expressions.evaluation import as_category, evaluate
from ..expressions.rewriter import ColumnRewriter, asked_if_blank
from ..files.names import match_column, quoted
from ..numerics import Array

if TYPE_CHECKING:
    from .visit_data import VisitData

_FEW_CODES = 12  # a column with more values is a date or a time, not a status
# Rows left out for these reasons cannot be the last of a subject who leaves while at risk.
_HARMLESS = re.compile(r"events|before the time|of subjects who|of other param|derived|stays")


@dataclass(frozen=True)
class Leavers:
    """Whether each subject dropped out, and a sentence on how blanks were read, if any were."""

    left: Array
    note: str


def find_leavers(event: str, data: VisitData, needed: bool = True) -> Leavers:
    """Evaluate a condition on each subject's latest record. A blank is no dropout.

    If some are `needed`, it is an error that there are none.
    """
    condition = _Condition(event, data)
    latest = {name: _latest(name, data, checked) for name, checked in condition.columns.items()}
    # With end=["close", "death"], a death after the records close has not happened yet.
    latest |= {n: latest[n].mask(later) for n, later in data._ends.items() if n in latest}
    left = condition.holds(latest)
    if not condition.says_last:
        _refuse_if_unset(condition, latest, left)
    blank = [name for name in condition.compared if latest[name].isna().any()]
    _warn_if_rows_are_gone(condition)
    if needed and not left.any():
        held = "; ".join(
            f"{n!r} has {listing(v.dropna()) or 'no value'}" for n, v in latest.items()
        )
        advice = f"Check the coding ({held}). If nobody dropped out, leave out the dropout model."
        if blank:
            advice += (
                f" If a blank means that a subject dropped out, write '{quoted(blank[0])}.isna()'."
            )
        raise DataError(
            f"The dropout condition {event!r} is false for every subject, so there is no dropout "
            f"to model. {advice}"
        )
    notes = []
    for name in blank:
        if not (unknown := latest[name].isna().to_numpy() & ~left).any():
            continue
        notes.append(f"Subjects with no value of {name!r} were treated as not having dropped out.")
        # Where those who stay have a code of their own, a blank is something else.
        if (latest[name].notna().to_numpy() & ~left).any():
            warn(
                f"Column {name!r} is blank for {unknown.sum():,} subjects "
                f"({listing(data.ids[unknown])}), who are treated as not having dropped out. If "
                "their status is unknown and they may have dropped out, fill it in, or try the "
                "analysis both ways."
            )
    return Leavers(left, " ".join(notes))


def _of_death(message: str) -> str:
    """A message about a dropout condition, for a death condition."""
    message = re.sub(r"event=(.+?) \(or dropout=.+? in analyse\)", r"death=\1", message)
    quoted_or_word = r"'[^']*'|dropped out|dropping out|[Dd]ropout"
    words = {"dropped out": "died", "dropping out": "dying", "dropout": "death", "Dropout": "Death"}
    return re.sub(rf"(?<!\w)({quoted_or_word})", lambda m: words.get(m[0], m[0]), message)


def find_deaths(condition: Any, data: VisitData) -> Array:
    """Whether each subject's end of follow-up is their death."""
    if not isinstance(condition, str):
        raise ModelError(f"death must be text, such as 'status == 2', not {condition!r}.")
    try:
        with collect_warnings() as messages:
            died = find_leavers(condition, data, needed=False).left
    except (DataError, ModelError) as error:
        raise type(error)(_of_death(str(error))) from None
    for message in messages:
        warn(_of_death(message))
    if died.all() or not died.any():
        warn(
            f"The death condition {condition!r} is true for {'every' if died.any() else 'no'} "
            "subject. If that is wrong, check how the status is coded."
        )
    return died


class _WithoutLast(ast.NodeTransformer):
    """Unwraps last(x), since every column is read at its latest record."""

    def __init__(self, names: dict[str, str]):
        self.names, self.found = names, False

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = ast.unparse(node.func)
        if name == "last" and len(node.args) == 1 and not node.keywords:
            self.found = True
            return self.visit(node.args[0])
        if name in ("last", "mean_so_far", "n_visits", "n_events", "since_last", "period"):
            raise ModelError(
                f"A dropout condition cannot use {unparse(node, self.names)}. It takes columns of "
                "the visits or of the subjects table, such as 'died == 1' or 'last(status) > 0'. "
                "First compute a column that says who dropped out."
            )
        return self.generic_visit(node)


class _Condition:
    """The user's condition. Each part between and/or is judged alone, so blanks do not spread."""

    def __init__(self, event: str, data: VisitData):
        self.event, self.data = event, data
        self._names: dict[str, str] = {}
        column = match_column(event, data.frame.columns)
        text = as_python(event) if column is None else f"`{column}`"
        unwrap = _WithoutLast(self._names)
        self._tree = unwrap.visit(parse(text, self._names).body)
        self.says_last = unwrap.found
        self._rewriter = ColumnRewriter(data.columns, data.value_labels)
        self._rewriter.sees_missing = True
        code = self._code(self._tree)
        used, asked = self._rewriter.columns, asked_if_blank(code)
        if not used:
            raise ModelError(
                f"The dropout condition {event!r} names no column. Write one such as 'died == 1'."
            )
        if dated := [name for name in used.values() if name not in data.frame]:
            raise DataError(
                f"Column {dated[0]!r} comes from a table of events, which a dropout condition "
                "cannot use. Add a column to the visits or the subjects table that says who "
                "dropped out, and name that."
            )
        self.compared = [name for alias, name in used.items() if alias not in asked]
        # Asking whether a value is there is safe, whatever is wrong with its spelling.
        self.columns = {
            name: name in self.compared and name not in self._rewriter.as_is
            for name in used.values()
        }

    def _code(self, node: ast.expr) -> str:
        return self._rewriter.rewrite(unparse(node, self._names))

    def with_last(self) -> str:
        """The same condition, asking for the latest record in so many words."""
        return f"last({unparse(self._tree, self._names)})"

    def holds(self, columns: Mapping[Any, pd.Series]) -> Array:
        """Its truth in each row of some columns."""
        aliases = self._rewriter.columns.items()
        return self._holds(self._tree, pd.DataFrame({a: columns[name] for a, name in aliases}))

    def _holds(self, node: ast.expr, frame: pd.DataFrame) -> Array:
        joins = isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)
        if joins and isinstance(node, ast.BinOp) and not isinstance(node.right, ast.Constant):
            one, other = self._holds(node.left, frame), self._holds(node.right, frame)
            return one & other if isinstance(node.op, ast.BitAnd) else one | other
        code, result = self._code(node), np.zeros(len(frame), dtype=bool)
        frame = frame[[alias for alias in frame if alias in code]]
        known = np.ones(len(frame), dtype=bool)
        if compared := [alias for alias in frame if alias not in asked_if_blank(code)]:
            known = frame[compared].notna().any(axis=1).to_numpy()
            # So that a sum of flags, each 1 or blank, counts those that are set.
            frame = frame.fillna({a: 0 for a in compared if _is_one_or_blank(frame[a])})
            known = known & frame[compared].notna().all(axis=1).to_numpy()
            known |= len(compared) < frame.shape[1]  # the user has said what a blank means
        if known.any():
            rows = frame[known].reset_index(drop=True)
            rows = pd.DataFrame({a: as_category(c) for a, c in rows.items()}, rows.index)
            values = evaluate(code, rows, self.event, self._rewriter.columns)
            counts = node is not self._tree and values.dtype.kind in "iuf"  # as in "a or b"
            if not counts and not values.dropna().isin([0, 1, True, False]).all():
                raise self._not_true_or_false(node, values, known)
            result[known] = (values.notna() & (values.astype(object) != 0)).to_numpy(dtype=bool)
        return result

    def _not_true_or_false(self, node: ast.expr, values: pd.Series, known: Array) -> DataError:
        text = re.sub(r"^`(.*)`$", lambda m: quoted(m[1]), unparse(node, self._names))
        if len(known) != self.data.n_subjects:  # only earlier rows have the odd values
            return DataError(
                f"The dropout condition {text!r} must be true or false, but takes the values "
                f"{listing(values)}. Compare it with the value that means dropout, using ==."
            )
        counts = values.value_counts(sort=False).sort_index()
        shown = ", ".join(f"{value} ({n:,} subjects)" for value, n in counts.head(6).items())
        if len(counts) > _FEW_CODES and not known.all() and isinstance(node, ast.Name):
            advice = (
                f"If it is filled in only for those who dropped out, write {f'{text}.notna()'!r}."
            )
        else:
            # The likeliest code for dropout is the one whose follow-up ends soonest.
            ends = pd.Series(self.data.end[known]).groupby(values, observed=True).mean()
            value = ends.idxmin()
            value = f"{value:g}" if isinstance(value, float) else repr(np.array(value).item())
            example = f"{text} == {value}"
            advice = (
                "Compare it with the value that means dropout, as in "
                f"event={example!r} (or dropout={example!r} in analyse)"
            )
            advice += (
                f". For every code but 0, write {f'{text} > 0'!r}." if 0 in [*ends.index] else "."
            )
        return DataError(
            f"The dropout condition {text!r} must be true or false for each subject, but takes "
            f"the values {shown}. {advice}"
        )


def _is_one_or_blank(column: pd.Series) -> bool:
    return column.dtype.kind == "f" and bool((column.dropna() == 1).all())


def _latest(name: Any, data: VisitData, checked: bool) -> pd.Series:
    """Each subject's latest recorded value."""
    if data._rows.is_constant(name):
        return data.subject_column(name, checked=checked)
    column = data.column(name, checked=checked)
    rows = data.order[column.notna().to_numpy()[data.order]]
    rows = rows[np.diff(data.subject_index[rows], append=-1) != 0]
    return column.iloc[rows].set_axis(data.subject_index[rows]).reindex(range(data.n_subjects))


def _on_some_rows(name: Any, data: VisitData) -> bool:
    """Whether it matters which of a subject's rows is read."""
    if not data._rows.is_constant(name):
        return True
    filled = data.subject_column(name, checked=False).notna().to_numpy()[data.subject_index]
    return name not in data._rows.subjects and bool((filled & data.frame[name].isna()).any())


def _to_all_rows(condition: _Condition, name: Any) -> str:
    """The line of pandas that gives all of a subject's rows the status that one of them has."""
    return (
        f"frame[{name!r}] = frame.groupby({condition.data.id!r})[{name!r}]"
        f".transform({'first' if condition.data._rows.is_constant(name) else 'max'!r})"
    )


def _refuse_if_unset(condition: _Condition, latest: Mapping[Any, pd.Series], left: Array) -> None:
    """Nobody comes back from dropping out, so such a flag means something else."""
    data = condition.data
    varying = [name for name in latest if not data._rows.is_constant(name)]
    # In a flag that is set or blank, a later blank is the only way to unset it.
    flags = [n for n, v in latest.items() if v.nunique() == 1 and v.isna().any()]
    if not (by_row := varying + [n for n in flags if n not in varying and _on_some_rows(n, data)]):
        return
    columns = {n: v.take(data.subject_index).reset_index(drop=True) for n, v in latest.items()}
    holds = condition.holds(columns | {name: data.frame[name] for name in by_row})[data.order]
    subject = data.subject_index[data.order]
    unset = holds[:-1] & ~holds[1:] & (np.diff(subject) == 0)
    if not unset.any():
        return
    name, rows = by_row[0], data.order[:-1][unset]
    advice = "If every subject for whom it was ever true dropped out, record that on all their rows"
    plain = data._rows.is_constant(name) or data.frame[name].dropna().isin([0, 1]).all()
    if plain and len(by_row) == 1 and (data.frame[name].iloc[rows] != 0).all():
        advice += f", with {_to_all_rows(condition, name)}"
    advice += ", and check that their end of follow-up is the time at which they dropped out."
    if varying and left.any():
        advice += f" If only the latest record counts, write {condition.with_last()!r}."
    raise DataError(
        f"The dropout condition {condition.event!r} is true in {data.name_visits(rows)}, but not "
        f"at those subjects' next visits, so it is not clear whether they dropped out. {advice}"
    )


def _warn_if_rows_are_gone(condition: _Condition) -> None:
    """A status on one row is lost with that row."""
    data = condition.data
    reasons = [reason for reason in data.left_out if not _HARMLESS.match(reason)]
    if data.settings["outside"] != "trim":  # only a window cut them, and later dropout is no event
        reasons = [reason for reason in reasons if not reason.startswith("after the time")]
    if reasons and (names := [name for name in condition.columns if _on_some_rows(name, data)]):
        warn(
            f"Dropout is read from each subject's latest record of {names[0]!r}, but some rows "
            f"were left out ({'; '.join(reasons)}). Anyone whose dropout was on such a row is "
            "treated as not having dropped out. To be safe, put each subject's final status on all "
            "their rows, or in the subjects table."
        )
