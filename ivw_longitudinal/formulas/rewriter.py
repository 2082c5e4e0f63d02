"""Rewriting the Python expressions inside a formula.

Every column is renamed to a plain alias before anything is evaluated. So a column may be called
``last`` or ``log.lvmi``, and ``a-b`` and ``a b`` stay apart.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable
from typing import Any

from ..errors import ModelError, listing
from ..files.names import find_column, match_column
from .expressions import CALLABLE, QUOTED
from .history_terms import HISTORY_TERMS, HistoryCall

_NOT_COLUMNS = {"np", "contr", "Treatment", "Sum", "Helmert", "Diff", "Poly"}
_NOT_COLUMNS |= {"int", "float", "bool", "str"}
_SUMMARIES = {"mean", "median", "std", "var", "min", "max", "sum", "quantile", "percentile"}
_SUMMARIES |= {f"nan{name}" for name in _SUMMARIES} | {"average", "amin", "amax", "ptp", "count"}


class Rewriter(ast.NodeTransformer):
    """Rewrites expressions in terms of aliases, and keeps track of what they use.

    Attributes
    ----------
    columns : dict
        Alias to column, for the columns used outside ``last``.
    as_is : set
        The columns wrapped in ``C``, which the user says are categories as they stand.
    history : dict
        Alias to history call.
    summarises : bool
        Whether a summary such as ``x.mean()`` is used. It is learned once, if `learn` is true.
    """

    def __init__(
        self, available: Iterable[Any], *, allow_history: bool = False, learn: bool = True
    ):
        self.available, self.allow_history = list(available), allow_history
        self.summarises, self._learn, self._place = False, learn, 0
        self.columns: dict[str, Any] = {}
        self.as_is: set[Any] = set()
        self.history: dict[str, HistoryCall] = {}
        self._quoted: dict[str, str] = {}
        self._in_category = False

    def alias(self, name: str) -> str:
        """The alias of a column."""
        column = find_column(name, self.available, "in a formula")
        if self._in_category:
            self.as_is.add(column)
        for alias, known in self.columns.items():
            if known == column:
                return alias
        alias = f"_v{len(self.columns)}_"
        self.columns[alias] = column
        return alias

    def rewrite(self, text: str) -> str:
        """The expression in terms of aliases."""

        def unquote(match: re.Match[str]) -> str:
            if not match[0].startswith("`"):
                return match[0]
            key = f"_q{len(self._quoted)}_"
            self._quoted[key] = match[0][1:-1]
            return key

        if match_column(text, self.available) is not None and not text.isdigit():
            return self.alias(text)
        try:
            tree = ast.parse(QUOTED.sub(unquote, text).strip(), mode="eval")
        except SyntaxError as error:
            raise ModelError(f"The expression {text!r} cannot be read: {error.msg}.") from None
        self._place = 0
        return ast.unparse(self.visit(tree))

    def visit_Name(self, node: ast.Name) -> ast.AST:
        """Replace a column's name."""
        if node.id in _NOT_COLUMNS and node.id not in self.available:
            return node
        return ast.Name(self.alias(self._quoted.get(node.id, node.id)))

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        """Replace a column's name that has dots in it."""
        dotted = ast.unparse(node)
        root = dotted.split(".")[0]
        if root in ("np", "contr") and dotted not in self.available:
            return node
        parent = dotted.rpartition(".")[0]
        unknown = all(match_column(name, self.available) is None for name in (root, parent))
        if match_column(dotted, self.available) is not None or (
            unknown and root not in self._quoted and re.fullmatch(r"[\w.]+", dotted)
        ):
            return ast.Name(self.alias(dotted))
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """Check the function, and take history calls out."""
        if not isinstance(node.func, ast.Name):
            return self._method(node)
        name = node.func.id
        if name in HISTORY_TERMS:
            return self._history(name, node)
        if name == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return ast.Name(self.alias(str(node.args[0].value)))
        if name == "lag":
            raise ModelError("lag() crosses from one subject to the next. Use last() instead.")
        if name in ("constant", "offset"):
            raise ModelError(f"{name}(...) must wrap a whole term of an outcome formula.")
        if name not in CALLABLE:
            raise ModelError(
                f"Formulas have no function {name!r}. Use one of NumPy's as np.{name}, one of "
                f"{listing(['log', 'log1p', 'sqrt', 'exp', 'I', 'C', 'center', 'scale', 'bs'], 9)}"
                ", or compute a column first."
            )
        outer, self._in_category = self._in_category, self._in_category or name == "C"
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        self._in_category = outer
        return node

    def _method(self, node: ast.Call) -> ast.AST:
        """Mark a summary of a column, so that it keeps its value on new rows."""
        grouped = re.search(r"\b(axis|groupby|rolling|expanding|ewm)\b", ast.unparse(node))
        summary = isinstance(node.func, ast.Attribute) and node.func.attr in _SUMMARIES
        self.generic_visit(node)
        if grouped or not summary:
            return node
        self.summarises, self._place = True, self._place + 1
        if not self._learn:
            return node
        return ast.Call(ast.Name("_learned"), [node, ast.Constant(self._place)], [])

    def _history(self, name: str, node: ast.Call) -> ast.AST:
        text = re.sub(r"_q\d+_", lambda match: f"`{self._quoted[match[0]]}`", ast.unparse(node))
        if not self.allow_history:
            raise ModelError(
                f"{text} is history. It belongs in a visit or censoring formula, and not inside "
                "another last(...)."
            )
        known = next((alias for alias, call in self.history.items() if call.text == text), None)
        if known:
            return ast.Name(known)
        term = HISTORY_TERMS[name]
        call, alias = HistoryCall(term, text), f"_h{len(self.history)}_"
        self.history[alias] = call
        for key, argument in term.bind(node, text).items():
            if key == "x":
                inner = Rewriter(self.available)
                inner._quoted, inner._in_category = self._quoted, self._in_category
                call.value, call.columns = ast.unparse(inner.visit(argument)), inner.columns
                call.as_is = inner.as_is
                self.as_is |= inner.as_is
            elif ast.unparse(argument) != "None":
                self.allow_history = False
                call.settings[key] = ast.unparse(self.visit(argument))
                self.allow_history = True
        return ast.Name(alias)
