"""Operators whose result does not depend on how a column is stored."""

import ast
import operator
from typing import Any

import numpy as np
import pandas as pd

_ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Pow: "pow", ast.Div: "truediv"}
_LOGIC = {ast.BitAnd: "and_", ast.BitOr: "or_"}


def _kind(value: Any) -> str:
    return getattr(getattr(value, "dtype", None), "kind", "i" if isinstance(value, int) else "O")


def arithmetic(name: str, left: Any, right: Any) -> Any:
    """Whole numbers never wrap round, and True counts as 1."""
    work = getattr(operator, name)
    if not {_kind(left), _kind(right)} <= set("iub"):
        return work(left, right)
    result = work(left * 1.0, right * 1.0)
    if name == "truediv" or not np.all((result % 1 == 0) & (abs(result) < 2**53)):
        return result
    return int(result) if type(result) is float else result.astype(np.int64)


def _truth(value: Any) -> Any:
    """Zeros and ones as False and True; other whole numbers as they are, for tests of bits."""
    if _kind(value) not in "iuf" or isinstance(value, int):
        return value
    if np.all((value == 0) | (value == 1)):
        return value.astype(bool)
    return value.astype(np.int64) if np.all(value % 1 == 0) else value


def logic(name: str, *values: Any) -> Any:
    """And, or and not."""
    values = tuple(map(_truth, values))
    if name == "invert":
        return values[0] == 0
    if any(isinstance(value, int) and not isinstance(value, bool) for value in values):
        return getattr(operator, name)(*(value * 1 for value in values))
    return getattr(operator, name)(*(value != 0 for value in values))


def choose(condition: Any, yes: Any, no: Any) -> pd.Series:
    """R's ifelse."""
    values = np.where(np.asarray(condition) != 0, yes, no)
    return pd.Series(values, index=condition.index if isinstance(condition, pd.Series) else None)


def as_number(values: Any) -> Any:
    """R's as.numeric, but for categories, whose positions it would give."""
    return values.astype(float)


class Operators(ast.NodeTransformer):
    """Puts the functions above in the place of Python's operators."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        """Replace an arithmetic or logical operator."""
        self.generic_visit(node)
        for function, names in (("_arithmetic", _ARITHMETIC), ("_logic", _LOGIC)):
            if name := dict[Any, str](names).get(type(node.op)):
                return ast.Call(ast.Name(function), [ast.Constant(name), node.left, node.right], [])
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        """Replace a negation."""
        self.generic_visit(node)
        if isinstance(node.op, ast.Invert):
            return ast.Call(ast.Name("_logic"), [ast.Constant("invert"), node.operand], [])
        if isinstance(node.op, ast.USub) and not isinstance(node.operand, ast.Constant):
            arguments = [ast.Constant("sub"), ast.Constant(0), node.operand]
            return ast.Call(ast.Name("_arithmetic"), arguments, [])
        return node
