"""Finding the column that a user means."""

import difflib
import keyword
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from ..errors import DataError, listing


def fold(name: Any) -> str:
    """A name without its letter case, padding or choice of Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def words(name: Any) -> str:
    """A name as lower-case words: both careUnit and CARE_UNIT give "care unit"."""
    return fold(re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", str(name)))


def _letters(name: Any) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", fold(name)))


def quoted(name: Any) -> str:
    """A column's name as an expression spells it."""
    return name if str(name).isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def match_column(name: Any, columns: Iterable[Any]) -> Any:
    """The column of that name, or the only one that differs in case or padding, or None."""
    columns = list(columns)
    if name in columns:
        return name
    matches = [column for column in columns if fold(column) == fold(name)]
    return matches[0] if len(matches) == 1 else None


def find_column(name: Any, columns: Iterable[Any], role: str) -> Any:
    """Like `match_column`, but a miss is an error that suggests the nearest names."""
    columns = list(dict.fromkeys(columns))
    found = match_column(name, columns)
    if found is not None:
        return found
    close = difflib.get_close_matches(_letters(name), set(map(_letters, columns)), n=2)
    near = [column for key in close for column in columns if _letters(column) == key]
    hint = f"Did you mean {' or '.join(map(repr, near))}? " if near else ""
    if "formula" in role and any(not re.fullmatch(r"[\w.]+", str(column)) for column in columns):
        hint += "In a formula, put a name with spaces or signs in `backticks`. "
    raise DataError(
        f"There is no column {name!r} ({role}). {hint}The columns are {listing(columns, 25)}."
    )
