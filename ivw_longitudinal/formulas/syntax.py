"""A formula's text, checked for habits of R that formulaic would misread."""

import re
from collections.abc import Iterator
from typing import Any

from ..errors import ModelError
from ..expressions.advice import random_effect
from ..expressions.dialect import QUOTED, as_python

_OPENING = re.compile(r"(?<![\w.])(?!(?:constant|from_zero)\s*\()[^\W\d][\w.]*\s*\(|\{")


def without_quotes(text: str) -> str:
    """The text with whatever is quoted masked, at the same length."""
    return QUOTED.sub(lambda match: "_" * len(match[0]), text)


def closing(masked: str, opening: int) -> int | None:
    """The place of the bracket that closes the one at `opening`."""
    depth = 0
    for place in range(opening, len(masked)):
        depth += (masked[place] in "({") - (masked[place] in ")}")
        if not depth:
            return place
    return None


def _calls(text: str) -> Iterator[tuple[int, int]]:
    """Where each piece of Python code starts and stops."""
    masked, place = without_quotes(text), 0
    while match := _OPENING.search(masked, place):
        if (close := closing(masked, match.end() - 1)) is None:
            return
        place = close + 1
        yield match.start(), place


def _outline(text: str) -> str:
    """The text with its code and quotes masked, so that only the formula's operators show."""
    masked = without_quotes(text)
    for start, stop in _calls(text):
        masked = masked[:start] + "_" * (stop - start) + masked[stop:]
    return masked


def bare_number(formula: str) -> str | None:
    """The first term that is a number other than 0 or 1, or a code such as 8480-6."""
    numbers = re.findall(r"(?<![\w.])\d+(?:[.-]\d+)*(?![\w.])", _outline(formula))
    return next((number for number in numbers if len(number) > 1), None)


def right_side(formula: str) -> str:
    """What follows the tilde."""
    return formula[_outline(formula).find("~") + 1 :]


def refuse_random_effects(text: str, subject: Any = None) -> None:
    """Refuse lme4's (1 | group). `subject` is the id column, if it is known."""
    outline = _outline(text)
    found = [m for m in re.finditer(r"\|+([^)]*)", outline) if "(" in outline[: m.start()]]
    if found:
        named = " ".join(text[m.start(1) : m.end(1)] for m in found)
        groups = [name.strip("`") for name in re.findall(r"`[^`]*`|[\w.]+", named)]
        raise ModelError(f"{text.strip()!r} has a random effect. {random_effect(groups, subject)}")


def _check_terms(text: str) -> None:
    refuse_random_effects(text)
    outline = _outline(text)
    if re.search(r"(?<![\w.])\.(?![\w.])", outline):
        raise ModelError("A formula has no '.' for all other columns. Name the terms.")
    pattern = r"((?:\([^()+*]*\)|[\w.]+))\s*(\^|\*\*)\s*([\d.]+)"
    if match := re.search(pattern, outline):
        base = text[match.start(1) : match.end(1)]
        raise ModelError(
            f"In a formula, {match[2]} crosses terms, so {base}{match[2]}{match[3]} would be "
            f"{base} alone. For the power, write I({base} ** {match[3]})."
        )


def as_formulaic(formula: str) -> str:
    """The formula with its code in plain Python, and arithmetic on its left inside I(...)."""
    tilde = _outline(formula).find("~")
    left, right = formula[: max(tilde, 0)], formula[tilde + 1 :]
    _check_terms(right)
    if re.search(r"[-*/^<>=&|!]", _outline(left)):
        left = f"I({left.strip()}) "
    text = f"{left}~{right}" if tilde >= 0 else right
    for start, stop in reversed(list(_calls(text))):
        braces = text[start] == "{"
        start, stop = start + braces, stop - braces
        text = text[:start] + as_python(text[start:stop]) + text[stop:]
    return text
