"""Reading one cell as a number, or as missing."""

import re

MISSING = frozenset(
    {"", ".", "NA", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NaN", "nan", "NaT", "NULL", "null"}
    | {"#NULL!", "\\N"}
)
# These could be categories, so they mean missing only among numbers or dates.
MISSING_AMONG_NUMBERS = frozenset(
    {"na", "n/a", "n.a.", "nan", "null", "none", "missing", "unknown", "-", "--", "–", "—", "?"}
)
BOUND = re.compile(r"[<>≤≥]=?\s*[+−-]?[.,]?\d[\d.,]*([eE][+-]?\d+)?")  # such as "<5"
_PLAIN = {
    mark: re.compile(rf"[+-]?((\d+[{mark}]?\d*|[{mark}]\d+)(e[+-]?\d+)?|inf|infinity)", re.I | re.A)
    for mark in ".,"
}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other} '’\xa0\u202f]\d{{3}})+([{mark}]\d*)?", re.A)
    for mark, other in (".,", ",.")
}


def parse_number(text: str, mark: str) -> float | None:
    """The number that a text spells under a decimal mark, or None."""
    text = text.replace("−", "-")
    if _PLAIN[mark].fullmatch(text):
        return float(text.replace(",", "."))
    if _GROUPED[mark].fullmatch(text):
        return float(re.sub(rf"[^\d+\-{mark}]", "", text).replace(",", "."))
    return None
