"""Outcomes that are logarithms, whose means are geometric means once the log is undone."""

import ast
import re
from typing import NamedTuple

import numpy as np

from .._utils.links import Link
from ..numerics import Array
from .record import Outcome

_BASES = {"log": np.e, "log1p": np.e, "log2": 2.0, "log10": 10.0}


class Logged(NamedTuple):
    """The expression of which an outcome is the logarithm, and the base."""

    inner: str
    base: float

    def undo(self, values: Array) -> Array:
        """From the scale of the logarithm."""
        return self.base**values


def logged(outcome: Outcome) -> Logged | None:
    """What the outcome is the logarithm of; or None if it is not one."""
    match = re.fullmatch(r"(?:np\.|numpy\.)?(log(?:1p|2|10)?)\((.*)\)", outcome.expression.strip())
    if match is None or outcome.link != Link():
        return None
    try:  # which refuses the inside of log(a) - log(b), and a second argument
        inside = ast.parse(re.sub(r"`[^`]*`", "x", match[2]).strip(), mode="eval").body
    except SyntaxError:
        return None
    if isinstance(inside, ast.Tuple):
        return None
    return Logged(f"1 + {match[2]}" if match[1] == "log1p" else match[2], _BASES[match[1]])
