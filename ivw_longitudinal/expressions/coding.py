"""Labelled columns in an expression: compared by label or code, and computed on by code."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from typing import Any

import pandas as pd

from ..errors import DataError, listing
from ..files.labels import Labels

# A bare labelled column stays a category under these.
_KEEP_CATEGORY = {"C", "I"}
_TEXT_METHODS = {"str", "cat", "astype", "map", "replace", "isna", "notna"}


def codes(values: pd.Series, names: tuple[Any, ...], numbers: tuple[Any, ...]) -> pd.Series:
    """The code behind each label; a value that is no label stays."""
    known = dict(zip(names, numbers, strict=True))
    position, distinct = pd.factorize(values)
    found = pd.Series([known.get(value, value) for value in distinct]).reindex(position)
    return found.set_axis(values.index)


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
            node.args[0] = self.category(node.args[0])
            return node
        return node if isinstance(node, ast.Name) else self.visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        """Use the codes."""
        labels = self._labels(node)
        if labels is None:
            return node
        table = [
            ast.Tuple([ast.Constant(v) for v in part]) for part in (labels.names, labels.codes)
        ]
        return ast.Call(ast.Name("_codes"), [node, *table], [])

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        """Leave the labels to methods that work on text."""
        if node.attr in _TEXT_METHODS and self._labels(node.value):
            return node
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """Let isin take labels and codes alike."""
        if ast.unparse(node.func) == "C":
            return self.category(node)
        if isinstance(node.func, ast.Attribute) and node.func.attr == "isin" and node.args:
            labels, given = self._labels(node.func.value), _literal(node.args[0])
            if labels and isinstance(given, list | tuple | set):
                return self._among(node.func.value, [c for v in given for c in _meant(labels, v)])
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        """Replace a label by its code."""
        sides = [node.left, node.comparators[0]]
        for k, side in enumerate(sides):
            labels, given = self._labels(side), _literal(sides[1 - k])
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
