"""The terms of a formula as English phrases."""

import ast
import re
from collections.abc import Callable

import numpy as np

_FUNCTIONS = {
    **dict.fromkeys(
        ("I", "C", "Q", "factor", "relevel", "constant", "from_zero", "center", "scale", "offset"),
        "{}",
    ),
    **dict.fromkeys(("bs", "cr", "cs", "cc", "poly"), "a curve in {}"),
    **dict.fromkeys(("log", "log2", "log10"), "log {}"),
    "log1p": "log of 1 plus {}",
    "sqrt": "the square root of {}",
    "abs": "the size of {}",
    "exp": "the exponential of {}",
    "last": "last {}",
    "mean_so_far": "mean {} so far",
    "n_visits": "number of earlier visits",
    "n_events": "number of records of {}",
    "since_last": "time since the last visit",
    "period": "period of follow-up",
}
_OPERATORS = {
    ast.Add: "plus",
    ast.Sub: "minus",
    ast.Mult: "times",
    ast.Div: "over",
    ast.Pow: "to the power",
    ast.BitAnd: "and",
    ast.BitOr: "or",
    ast.Gt: "above",
    ast.GtE: "at least",
    ast.Lt: "below",
    ast.LtE: "at most",
    ast.Eq: "equal to",
    ast.NotEq: "other than",
}
# How a term begins in running text.
CALL = rf"(?<![\w.])(?:np\.)?(?:{'|'.join(_FUNCTIONS)})\("


def rounded(value: float, digits: int = 3) -> str:
    """A number to a few significant digits, with all of its whole part."""
    if abs(value) >= 10 ** (digits - 1):
        return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:.0f}"
    if 0 < abs(value) < 1e-6:
        return f"{value:.{digits - 1}g}"
    return np.format_float_positional(value + 0.0, digits, fractional=False, trim="-")


def capital(text: str) -> str:
    """With a capital first letter, unless its first word has its own spelling, as eGFR does."""
    return text[:1].upper() + text[1:] if text.partition(" ")[0].islower() else text


def _factors(term: str) -> list[str]:
    """The parts of an interaction."""
    parts, depth, quoted = [""], 0, False
    for letter in term:
        quoted ^= letter == "`"
        depth += 0 if quoted else (letter in "([") - (letter in ")]")
        if letter == ":" and not depth and not quoted:
            parts.append("")
        else:
            parts[-1] += letter
    return parts


def split_level(text: str) -> tuple[str, str] | None:
    """A factor such as ``C(arm, levels=[...])[T.b]``, as its expression and its level."""
    depth, quoted = 0, False
    for k, letter in enumerate(text if text.endswith("]") else ""):
        quoted ^= letter == "`"
        if letter == "[" and k and not depth and not quoted:
            return text[:k], re.sub(r"^[TSDH]\.", "", text[k + 1 : -1])
        depth += 0 if quoted else (letter == "(") - (letter == ")")
    return None


def without_levels(term: str) -> str:
    """The term of the formula to which a column of the design belongs."""
    return ":".join((split_level(factor) or (factor,))[0] for factor in _factors(term))


class Phrases:
    """Puts terms into words, given what columns and their levels are called. Nothing is run."""

    def __init__(self, name: Callable[[str], str], level: Callable[[str, str], str]):
        self._name, self._level = name, level

    def of(self, term: str) -> str:
        """A term's label, such as ``last(log(bili)):sex[T.m]``."""
        if self._name(term) != term:
            return self._name(term)
        if inner := re.fullmatch(r"(?:constant|from_zero)\(([^()]*)\)", term):
            return self.of(inner[1])
        return " × ".join(map(self._factor, _factors(term)))

    def _factor(self, text: str) -> str:
        if parts := split_level(text):
            base, level = parts
            column = re.sub(r"^(?:\w+\()+(`[^`]*`|[^,)]*).*", r"\1", base).strip("`")
            if re.match(r"(bs|cr|cs|cc|poly)\(", base):
                return f"{self._factor(base)}, part {level}"
            return f"{self._factor(base)}: {self._level(column, level)}"
        names = re.findall(r"`([^`]*)`", text)
        code = re.sub(r"`([^`]*)`", lambda m: f"_q{names.index(m[1])}_", text)
        try:
            return self._phrase(ast.parse(code.strip(), mode="eval").body, names)
        except SyntaxError, ValueError, RecursionError:
            return self._loosely(text)

    def _loosely(self, text: str) -> str:
        """Words with terms among them, as in "a bend in last(y)", from the inside out."""
        done: list[str] = []

        def call(found: re.Match[str]) -> str:
            inner = found[2].partition(",")[0].strip("`")
            done.append(_FUNCTIONS[found[1]].format(self._name(inner)))
            return f"\0{len(done) - 1}\0"

        pattern = re.compile(rf"\b({'|'.join(_FUNCTIONS)})\(([^()]*)\)")
        while pattern.search(text):
            text = pattern.sub(call, text)
        text = re.sub(r"`([^`]*)`|[\w.]+", lambda m: self._name(m[1] or m[0]), text)
        while "\0" in text:
            text = re.sub("\0(\\d+)\0", lambda m: done[int(m[1])], text)
        return text

    def _phrase(self, node: ast.expr, names: list[str]) -> str:
        def said(part: ast.expr) -> str:
            return self._phrase(part, names)

        match node:
            case ast.Constant(value=value):
                return rounded(value, 4) if isinstance(value, float) else str(value)
            case ast.BinOp(left, ast.Pow(), ast.Constant(value=2)):
                return f"{said(left)} squared"
            case ast.Compare(
                ast.Call(ast.Name("n_events")) as events, [ast.Gt()], [ast.Constant(0)]
            ):
                return said(events).replace("number of records", "any record", 1)
            case ast.Compare(ast.Name(), [ast.Eq()], [ast.Constant(str() as kind)]):
                return kind
            case ast.BinOp(left, operator, right) | ast.Compare(left, [operator], [right]):
                if isinstance(operator, ast.Eq) and ast.dump(left) == ast.dump(right):
                    return said(left)
                word = _OPERATORS.get(type(operator), "with")
                return f"{said(left)} {word} {said(right)}"
            case ast.UnaryOp(operator, operand):
                return f"{'minus' if isinstance(operator, ast.USub) else 'not'} {said(operand)}"
            case ast.Call(function, arguments, keywords):
                name = ast.unparse(function).rpartition(".")[2]
                if name == "since_start":
                    return f"time on {said([*arguments, *(k.value for k in keywords)][0])}"
                if name == "near_death":
                    (within,) = *arguments, *(keyword.value for keyword in keywords)
                    return f"death within {said(within)} units of time"
                form = _FUNCTIONS.get(name, f"{name} of {{}}")
                text = form.format(said(arguments[0]) if arguments else "").strip()
                for keyword in keywords:
                    value = said(keyword.value) if keyword.arg in ("within", "lag") else ""
                    if keyword.arg == "within":
                        text += f" in the last {value} units of time"
                    elif keyword.arg == "lag":
                        text += f", {value} visits back"
                return text
        return self._name(re.sub(r"_q(\d+)_", lambda m: names[int(m[1])], ast.unparse(node)))
