"""Ids that take several columns, such as a centre and a number within it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import ModelError
from .names import match_column

_JOINT = "/"


def id_parts(id: Any, columns: Sequence[Any] = ()) -> list[Any]:
    """The columns that make up an id. A fit knows them only by their joined name."""
    if isinstance(id, list) or (isinstance(id, tuple) and id not in columns):
        if not id or len(set(map(str, id))) < len(id):
            raise ModelError(
                f"id must be a column, or different ones as in ['centre', 'id'], not {id!r}."
            )
        return list(id)
    if isinstance(id, str) and match_column(id, columns) is None:
        parts = id.split(_JOINT)
        if all(match_column(part, columns) is not None for part in parts):
            return parts
    return [id]


def id_name(id: Any, columns: Sequence[Any] = ()) -> Any:
    """The name of the one column that holds the id."""
    parts = id_parts(id, columns)
    return parts[0] if len(parts) == 1 else _JOINT.join(map(str, parts))


def _text(value: Any) -> str:
    whole = isinstance(value, float) and value % 1 == 0
    # Escaped, so that ("a/b", "c") and ("a", "b/c") stay two people.
    return str(int(value) if whole else value).replace("\\", "\\\\").replace(_JOINT, f"\\{_JOINT}")


def joined_ids(columns: Mapping[Any, pd.Series], parts: Sequence[Any]) -> pd.Series:
    """Labels such as "Leeds/7"; missing where any part is."""
    codes, levels = zip(*(pd.factorize(columns[part]) for part in parts), strict=True)
    person = np.zeros(len(codes[0]), dtype=np.int64)
    for code, level in zip(codes, levels, strict=True):
        person = pd.factorize(person * (len(level) + 1) + code + 1)[0]
    first = np.unique(person, return_index=True)[1]
    texts = [
        np.array([*map(_text, level.tolist()), None], dtype=object)[code[first]]
        for code, level in zip(codes, levels, strict=True)
    ]
    labels = [None if None in row else _JOINT.join(row) for row in zip(*texts, strict=True)]
    return pd.Series(np.array(labels, dtype=object)[person], dtype=object)
