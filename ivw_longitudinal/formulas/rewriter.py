"""Taking the history terms out of an expression."""

import ast
from collections.abc import Iterable, Mapping
from typing import Any

from .._utils.validation import check_positive
from ..data.visit_data import VisitData
from ..errors import ModelError
from ..expressions.dialect import unparse
from ..expressions.numbered import Numbered
from ..expressions.rewriter import ColumnRewriter
from ..files.labels import Labels
from .history_terms import HISTORY_TERMS, HistoryCall, HistoryTerm

_SINCE_START = HistoryTerm(
    "since_start(drug, breaks=[90, 180]), where drug is a column of 0 and 1",
    required=("treatment",),
    optional=("breaks",),
)
SINCE = "_since_start"  # ends the name of the column that holds the time since a start


class Rewriter(ColumnRewriter):
    """Also gives each call of a history term an alias; `history` maps those to the calls."""

    def __init__(
        self,
        available: Iterable[Any],
        labels: Mapping[Any, Labels] | None,
        *,
        allow_history: bool = False,
        learn: bool = True,
    ):
        super().__init__(available, labels, learn=learn)
        self.allow_history = allow_history
        self.history: dict[str, HistoryCall] = {}
        self.alone: set[str] = set()  # the formula's terms, as it spells them
        self.since_breaks: list[float] = []

    @classmethod
    def of(cls, data: VisitData) -> Rewriter:
        """For the columns of some visits."""
        return cls(data.frame.columns, data.value_labels)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """Take a history call out."""
        name = ast.unparse(node.func)
        if name == "since_start":
            return self._since_start(node)
        if name not in HISTORY_TERMS:
            return super().visit_Call(node)
        text = unparse(node, self._quoted)
        if not self.allow_history:
            raise ModelError(
                f"{text} is a history term, which summarises a subject's past. It can be used only "
                "in a visit, censoring or measurement formula, and not inside another history "
                "term."
            )
        known = next((alias for alias, call in self.history.items() if call.text == text), None)
        if known:
            return ast.Name(known)
        term = HISTORY_TERMS[name]
        call, alias = HistoryCall(term, text), f"_h{len(self.history)}_"
        self.history[alias] = call
        for key, argument in term.bind(node, text).items():
            if key == "x":
                self._take_value(call, alias, argument)
            elif ast.unparse(argument) != "None":
                self.allow_history = False
                call.settings[key] = self.code(argument, numeric=False)
                self.allow_history = True
        return ast.Name(alias)

    def _since_start(self, node: ast.Call) -> ast.AST:
        """A call on the treatment's column, and on the one that `with_treatments` adds."""
        text = unparse(node, self._quoted)
        given = _SINCE_START.bind(node, text)
        column = self.visit(given["treatment"])
        if self.allow_history or not isinstance(column, ast.Name) or column.id not in self.columns:
            raise ModelError(
                f"{text} is not valid. In an outcome formula, write {_SINCE_START.usage}."
            )
        name, breaks = self.columns[column.id], []
        if "breaks" in given:
            settings = {"breaks": self.code(given["breaks"], numeric=False)}
            breaks = HistoryCall(_SINCE_START, text, settings=settings).breaks()
            check_positive(f"In {text}, the first break", breaks[0])
        self.since_breaks += breaks
        if f"{name}{SINCE}" not in self.available:
            self.available.append(f"{name}{SINCE}")
        # Beside the treatment's own term, the first band would repeat it.
        beside = bool({str(name), f"constant({name})", f"constant(`{name}`)"} & self.alone)
        since = self.alias(f"{name}{SINCE}")
        return ast.parse(
            f"_since_start({column.id}, {since}, {breaks}, {beside})", mode="eval"
        ).body

    def _take_value(self, call: HistoryCall, alias: str, argument: ast.expr) -> None:
        inner = Rewriter(self.available, self.labels)
        inner._quoted, inner._in_category = self._quoted, self._in_category
        numbered = Numbered(argument, self.available, self._quoted)
        call.value = inner.code(argument, numeric=not call.term.keeps_category)
        numbered.check(call.value, call.text)
        if not inner.columns:
            raise ModelError(
                f"{call.text} names no column. Give a column's name without quotes, or for one "
                "kind of event compare the column with it, as in n_events(event == 'MI')."
            )
        call.columns, call.as_is = inner.columns, inner.as_is
        self.as_is |= inner.as_is
        if call.term.keeps_category and call.value in inner.labelled:
            call.labels = self.labelled[alias] = inner.labelled[call.value]
