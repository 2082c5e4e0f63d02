"""Columns that are named by a code, such as 50912 or 8480-6, and so read as arithmetic."""

import ast
import re
from collections.abc import Iterable, Iterator
from typing import Any

from ..errors import ModelError, warn
from .dialect import unparse

_CODE = re.compile(r"\d+([.-]\d+)*")
_LONG = 4  # a shorter number, as in x / 100, is most likely meant as one


def _operands(node: ast.AST) -> Iterator[ast.AST]:
    """The parts that could be columns: not settings, lists, or what something is equal to."""
    if isinstance(node, ast.keyword | ast.List | ast.Tuple):
        return
    yield node
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Eq | ast.NotEq):
        children = [node.left]
    for child in children:
        yield from _operands(child)


class Numbered:
    """The numbers in an expression that are also the names of columns."""

    def __init__(self, node: ast.expr, available: Iterable[Any], quoted: dict[str, str]):
        names = {str(name) for name in available if _CODE.fullmatch(str(name))}
        texts = [ast.unparse(part).replace(" ", "") for part in _operands(node)] if names else []
        self.found = [text for text in dict.fromkeys(texts) if text in names]
        self.text = unparse(node, quoted) if self.found else ""

    def check(self, code: str, call: str = "") -> None:
        """Refuse them if the rewritten `code` uses no data at all; otherwise warn of long ones."""
        constant = not re.search(r"_[vh]\d+_", code)
        doubtful = not constant or self.text.isdigit()
        if not (meant := [name for name in self.found if len(name) >= _LONG or not doubtful]):
            return
        text = call or self.text
        spaced = "|".join(re.escape(name).replace(r"\-", " - ") for name in meant)
        mended = re.sub(
            rf"(?<![\w.`=])({spaced})(?![\w.`])", lambda m: f"`{m[0].replace(' ', '')}`", text
        )
        message = f"In {text}, {meant[0]} is read as a number. For that column, write {mended}."
        if constant:
            raise ModelError(message)
        warn(message)
