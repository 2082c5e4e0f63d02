"""The flags whose words stand for a dict, such as --limits and --units."""

import re
from collections.abc import Sequence
from typing import Any

import ivw_longitudinal as ivw


def missing(codes: list[str]) -> Any:
    """Codes for every column, or by column."""
    pairs = [match.groups() for code in codes if (match := re.fullmatch(r"(.*\w.*?)=(.+)", code))]
    if pairs and len(pairs) < len(codes):
        raise ivw.ModelError("Give every --missing code as COLUMN=CODE, or none of them.")
    return {name: [c for n, c in pairs if n == name] for name, _ in pairs} or codes


def _miswritten(flag: str, form: str, word: str) -> Exception:
    return ivw.ModelError(f"Write {flag} as {form}, not {word!r}.")


def _range(text: str) -> tuple[float | None, float | None]:
    low, high = (float(end) if end else None for end in text.split(":"))
    return low, high


def valid(words: Sequence[str]) -> dict[str, Any]:
    """From COLUMN=LOW:HIGH."""
    found = {}
    for word in words:
        try:
            name, text = word.rsplit("=", 1)
            found[name] = _range(text)
        except ValueError:
            raise _miswritten("--valid", "COLUMN=LOW:HIGH, such as sbp=50:300", word) from None
    return found


def _limit_part(text: str) -> dict[str, Any]:
    if text in ("censored", "half"):
        return {"use": text}
    if text == "blank":
        return {"blank": "below"}
    if text.startswith("operator:"):
        return {"operator": text.removeprefix("operator:")}
    return dict(zip(("lower", "upper"), _range(text), strict=True))


def limits(words: Sequence[str]) -> Any:
    """From one word for every column, or from COLUMN=PART,PART."""
    if list(words) in (["censored"], ["half"]):
        return words[0]
    found = {}
    for word in words:
        try:
            name, text = word.rsplit("=", 1)
            found[name] = {k: v for part in text.split(",") for k, v in _limit_part(part).items()}
        except ValueError:
            form = "censored, half, or by column as in crp=half, crp=5:90 or crp=5:,blank"
            raise _miswritten("--limits", form, word) from None
    return found


def units(groups: Sequence[Sequence[str]]) -> Any:
    """From groups of [COLUMN=]UNITS, followed by UNIT=FACTOR or UNIT=FACTOR:SHIFT."""
    form = "COLUMN=UNITS UNIT=FACTOR ..., such as creatinine=unit mg/dL=1 umol/L=0.0113"
    found: dict[str, Any] = {}
    for first, *words in groups:
        name, _, column = first.rpartition("=")
        if not words or (not name and len(groups) > 1):
            raise _miswritten("--units", form, first)
        steps = {}
        for word in words:
            try:
                unit, text = word.rsplit("=", 1)
                factor, _, shift = text.partition(":")
                steps[unit or None] = (float(factor), float(shift)) if shift else float(factor)
            except ValueError:
                raise _miswritten("--units", form, word) from None
        found[name] = column, steps
    return found.get("", found)


def concepts(words: Sequence[str], flag: str) -> dict[str, list[int]]:
    """From NAME=ID or NAME=ID,ID."""
    found: dict[str, list[int]] = {}
    for word in words:
        if not (match := re.fullmatch(r"(.+)=(\d+(?:,\d+)*)", word)):
            raise _miswritten(flag, "NAME=ID or NAME=ID,ID, such as sbp=3004249", word)
        found.setdefault(match[1], []).extend(map(int, match[2].split(",")))
    return found
