"""Labelled columns in an expression: compared by label or code, and computed on by code."""

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, listing, warn
from ..files.labels import DOUBTFUL, Labels
from ..files.names import fold

# A bare labelled column stays a category under these.
_KEEP_CATEGORY = {"C", "I", "_relevel"}
_TEXT_METHODS = {"str", "cat", "astype", "map", "replace", "isna", "notna"}


def codes(values: pd.Series, names: tuple[Any, ...], numbers: tuple[Any, ...]) -> pd.Series:
    """The code behind each label; a value that is no label stays."""
    known = dict(zip(names, numbers, strict=True))
    position, distinct = pd.factorize(values)
    if odd := [v for v in distinct if known.get(v) and DOUBTFUL.search(str(v))]:
        warn(
            f"The labels {listing(odd)} are analysed as their numeric codes, "
            f"{listing(known[v] for v in odd)}. If they mean that a value was not recorded, set "
            f"missing={odd}."
        )
    found = pd.Series([known.get(value, value) for value in distinct]).reindex(position)
    return found.set_axis(values.index)


def spelled(values: pd.Series, wanted: list[Any]) -> pd.Series:
    """The values, unless some text that they are compared with is a near miss."""
    present = set(pd.unique(values.dropna()))
    near = {fold(f"{v:g}" if isinstance(v, float) else v): v for v in present}
    for text in wanted:
        if text not in present and fold(text) in near:
            found = np.array(near[fold(text)]).item()
            message = f"No value is {text!r}, so nothing is ever equal to it. Write {found!r}."
            if len(wanted) == 1:
                raise DataError(message)
            warn(message)
    return values


def _spelling(column: ast.expr, wanted: list[Any]) -> ast.expr:
    return ast.Call(ast.Name("_spelled"), [column, ast.List([*map(ast.Constant, wanted)])], [])


def _literal(node: ast.expr) -> Any:
    try:
        return ast.literal_eval(node)
    except ValueError:
        return None


class Coding(ast.NodeTransformer):
    """Rewrites the uses of labelled aliases."""

    def __init__(self, labels: Mapping[str, Labels]):
        self.labels = labels

    def _labels(self, node: ast.AST) -> Labels | None:
        return self.labels.get(node.id) if isinstance(node, ast.Name) else None

    def category(self, node: ast.expr) -> ast.expr:
        """Rewrite an expression that may be a category."""
        if isinstance(node, ast.Call) and ast.unparse(node.func) in _KEEP_CATEGORY and node.args:
            labels = self._labels(node.args[0])
            if labels and ast.unparse(node.func) == "_relevel":
                code = _meant(labels, _literal(node.args[1]))[0]
                node.args[1] = ast.Constant(labels.as_names(pd.Series([code]))[0])
            node.args[0] = self.category(node.args[0])
            return node
        return node if isinstance(node, ast.Name) else self.visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        """Use the codes."""
        labels = self._labels(node)
        if labels is None:
            return node
        table = [ast.Tuple([*map(ast.Constant, part)]) for part in (labels.names, labels.codes)]
        return ast.Call(ast.Name("_codes"), [node, *table], [])

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        """Leave the labels to methods that work on text."""
        if node.attr in _TEXT_METHODS and self._labels(node.value):
            return node
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """Let isin take labels and codes alike."""
        if ast.unparse(node.func) in ("C", "_relevel"):
            return self.category(node)
        if isinstance(node.func, ast.Attribute) and node.func.attr == "isin" and node.args:
            labels, given = self._labels(node.func.value), _literal(node.args[0])
            if labels and isinstance(given, list | tuple | set):
                return self._among(node.func.value, [c for v in given for c in _meant(labels, v)])
            if isinstance(given, list | tuple | set) and any(isinstance(v, str) for v in given):
                node.func.value = _spelling(node.func.value, list(given))
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        """Replace a label by its code."""
        sides = [node.left, node.comparators[0]]
        for k, side in enumerate(sides):
            labels, given = self._labels(side), _literal(sides[1 - k])
            if labels and type(given) is int and labels.meant(str(given)) not in ([], [given]):
                warn(
                    f"In a comparison {given} means the code, but '{given}' is also the label of "
                    f"code {labels.meant(str(given))[0]}. For the label, put it in quotes."
                )
            if not labels and isinstance(given, str) and isinstance(side, ast.Name):
                sides[k] = _spelling(side, [given])
            if labels and isinstance(given, str):
                meant = _meant(labels, given)
                if isinstance(node.ops[0], ast.Eq):
                    return self._among(side, meant)
                if isinstance(node.ops[0], ast.NotEq):
                    return ast.UnaryOp(ast.Invert(), self._among(side, meant))
                sides[1 - k] = ast.Constant(meant[0])
                break
        node.left, node.comparators[0] = sides
        return self.generic_visit(node)

    def _among(self, column: ast.expr, values: list[Any]) -> ast.expr:
        listed = ast.List([ast.Constant(value) for value in values])
        return ast.Call(ast.Attribute(self.visit(column), "isin"), [listed], [])


def _meant(labels: Labels, value: Any) -> list[Any]:
    found = labels.meant(value)
    if isinstance(value, str) and not found:
        pairs = (f"{code} = {text}" for code, text in zip(labels.codes, labels.texts, strict=True))
        raise DataError(f"There is no label {value!r}. The column has {listing(pairs, 12)}.")
    return found or [value]
