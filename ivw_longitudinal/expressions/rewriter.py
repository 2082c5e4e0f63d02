"""Rewriting the Python expressions inside a formula.

Every column is renamed to a plain alias before anything is evaluated. So a column may be called
``last`` or ``log.lvmi``, and ``a-b`` and ``a b`` stay apart.
"""

import ast
import re
from collections.abc import Iterable, Mapping
from typing import Any

from ..errors import ModelError
from ..files.labels import Labels
from ..files.names import find_column, match_column
from .advice import advice
from .coding import Coding
from .dialect import as_python, parse, unparse
from .evaluation import CALLABLE
from .numbered import Numbered
from .operators import Operators

_NOT_COLUMNS = {"np", "contr", "Treatment", "Sum", "Helmert", "Diff", "Poly"}
_NOT_COLUMNS |= {"int", "float", "bool", "str"}
_SUMMARIES = {"mean", "median", "std", "var", "min", "max", "sum", "quantile", "percentile"}
_SUMMARIES |= {f"nan{name}" for name in _SUMMARIES} | {"average", "amin", "amax", "ptp", "count"}


def asked_if_blank(code: str) -> set[str]:
    """The aliases of which rewritten code asks whether they are missing."""
    methods = r"(_v\d+_)\.(?:notna|isna|notnull|isnull|fillna)\("
    functions = r"np\.(?:isnan|isnat|isfinite|nan_to_num)\((_v\d+_)"
    return {*re.findall(methods, code), *re.findall(functions, code)}


class ColumnRewriter(ast.NodeTransformer):
    """Rewrites expressions in terms of aliases, and keeps track of what they use.

    With ``labels=None`` it reads as release 0.1.0 did, for the fits that it stored.

    Attributes
    ----------
    columns : dict
        Alias to column.
    as_is : set
        The columns wrapped in ``C``, which the user says are categories as they stand.
    labelled : dict
        Alias to value labels.
    summarises : bool
        Whether a summary such as ``x.mean()`` is used. It is learned once, if `learn` is true.
    """

    sees_missing = False

    def __init__(
        self, available: Iterable[Any], labels: Mapping[Any, Labels] | None, *, learn: bool = True
    ):
        self.available, self.labels = list(available), labels
        self.summarises, self._learn, self._place = False, learn, 0
        self.columns: dict[str, Any] = {}
        self.as_is: set[Any] = set()
        self.labelled: dict[str, Labels] = {}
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
        if self.labels and column in self.labels:
            self.labelled[alias] = self.labels[column]
        return alias

    def rewrite(self, text: str, *, numeric: bool = True) -> str:
        """The expression in terms of aliases. Unless `numeric`, it may be a labelled category."""
        self._place = 0
        if match_column(text, self.available) is not None and not text.isdigit():
            text = f"Q({text!r})"
        elif self.labels is not None:
            text = as_python(text)
        node = parse(text, self._quoted).body
        numbered = Numbered(node, self.available, self._quoted)
        code = self.code(node, numeric)
        numbered.check(code)
        return code

    def code(self, node: ast.expr, numeric: bool) -> str:
        """Rewrite a tree."""
        node = self.visit(node)
        if self.labels is not None:
            coding = Coding(self.labelled)
            node = Operators().visit(coding.visit(node) if numeric else coding.category(node))
        return ast.unparse(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        """Replace a column's name."""
        if node.id in _NOT_COLUMNS and node.id not in self.available:
            return node
        if node.id in ("TRUE", "FALSE") and node.id not in self.available:
            return ast.Constant(node.id == "TRUE")
        return ast.Name(self.alias(self._quoted.get(node.id, node.id)))

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        """Replace a column's name that has dots in it."""
        dotted = ast.unparse(node)
        root = dotted.split(".")[0]
        if root in ("np", "contr") and dotted not in self.available:
            return node
        if root == "pd" and dotted not in self.available:
            blank = self.sees_missing and re.fullmatch(r"(not|is)(na|null)", node.attr)
            remedy = f"Write x.{node.attr}()." if blank else "Compute that as a column first."
            raise ModelError(f"Formulas have no {dotted}. {remedy}")
        parent = dotted.rpartition(".")[0]
        unknown = all(match_column(name, self.available) is None for name in (root, parent))
        if match_column(dotted, self.available) is not None or (
            unknown and root not in self._quoted and re.fullmatch(r"[\w.]+", dotted)
        ):
            return ast.Name(self.alias(dotted))
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """Check the function."""
        if not isinstance(node.func, ast.Name):
            return self._method(node)
        name = node.func.id
        if name == "c":
            return ast.List([self.visit(argument) for argument in node.args])
        if name in ("factor", "relevel") and node.args:
            return self.visit(_as_category(name, node))
        if name == "log" and len(given := [*node.args, *(k.value for k in node.keywords)]) == 2:
            value, base = (ast.Call(ast.Name("log"), [part], []) for part in given)
            return self.visit(ast.BinOp(value, ast.Div(), base))
        if name == "is_na" and self.sees_missing and node.args:
            return ast.Call(ast.Attribute(self.visit(node.args[0]), "isna"), [], [])
        if name == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return ast.Name(self.alias(str(node.args[0].value)))
        if name in ("constant", "from_zero", "offset"):
            raise ModelError(f"{name}(...) must wrap a whole term of an outcome formula.")
        if name not in CALLABLE or name == "lag":
            given = [*node.args, *(keyword.value for keyword in node.keywords)]
            texts = [unparse(part, self._quoted) for part in given] or ["x"]
            raise ModelError(f"Formulas have no function {name!r}. {advice(name, *texts)}")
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


def _as_category(name: str, node: ast.Call) -> ast.Call:
    """R's factor and relevel, as calls of C."""
    column, *rest = node.args
    if isinstance(column, ast.Call) and ast.unparse(column.func) == "factor":
        column = column.args[0]
    options = {keyword.arg: keyword.value for keyword in node.keywords}
    if name == "relevel":
        moved = ast.Call(ast.Name("_relevel"), [column, *rest, *options.values()], [])
        return ast.Call(ast.Name("C"), [moved], [])
    if rest or options.keys() - {"levels"}:
        raise ModelError("factor(...) takes a column and, if you like, levels=c(...).")
    return ast.Call(ast.Name("C"), [column], node.keywords)
