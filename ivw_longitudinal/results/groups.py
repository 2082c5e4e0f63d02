"""Subjects' values of the outcome formula's columns, and groups by them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..files.names import find_column
from ..numerics import Array
from .record import Record

MOST_GROUPS = 8


def covariates(record: Record, pooled: bool = False) -> pd.DataFrame:
    """A row for each subject; of a column that changes, its first value that was used.

    With `pooled`, the rows are those of every imputed data set.
    """
    what = "subjects' covariates: it was stored without them"
    table = record.tables.need(
        f"covariates_{record.only.key}" + ("_pooled" if pooled else ""), what
    )
    return as_frame(table, record.cohort.subjects)


def as_frame(table: xr.Dataset, subjects: int) -> pd.DataFrame:
    """A stored table of covariates, with its categories."""
    columns: dict[Any, Any] = {}
    for name, column in table.items():
        columns[name] = column.values
        if "levels" in column.attrs:
            codes = np.nan_to_num(column.values, nan=-1).astype(int)
            columns[name] = pd.Categorical.from_codes(codes, column.attrs["levels"])
    return pd.DataFrame(columns, index=pd.RangeIndex(table.sizes.get("subject_index", subjects)))


def grouping_column(record: Record) -> str | None:
    """The treatment; or else the formula's first baseline column with a few values."""
    return record.tables.memo("grouping", lambda: _grouping_column(record))


def changing_treatment(record: Record) -> str:
    """The treatment whose starts and stops the outcome model allows for, if any."""
    table = record.tables.get(f"outcome_model_{record.only.key}")
    return "" if table is None else str(table.attrs.get("changing_treatment", ""))


def _grouping_column(record: Record) -> str | None:
    for source in ("sites", f"agreement_{record.only.key}"):
        if (stored := record.tables.get(source)) is not None:
            return str(stored.attrs["by"]) or None
    if changing := changing_treatment(record):
        return changing
    table = dict((record.tables.get(f"covariates_{record.only.key}") or {}).items())
    treated = record.tables.get("treatment_model")
    first = "" if treated is None else treated.attrs.get("treatment", "")
    for name, column in sorted(table.items(), key=lambda item: item[0] != first):
        if not column.attrs["changes"] and 1 < pd.Series(column.values).nunique() <= MOST_GROUPS:
            return str(name)
    return None


def is_heaped(values: Array) -> bool:
    """Whether most of the values are the same."""
    return bool(np.mean(values == np.median(values)) > 0.5)


def crossed(one: Array, other: Array) -> Array:
    """The groups that two numberings of groups make together."""
    return pd.factorize(one * (other.max() + 1) + other)[0]


def term_groups(x: Array, uses: Sequence[tuple[str, ...]]) -> dict[tuple[str, ...], Array]:
    """Each row's group under each term: the pattern of that term's columns and of its margins.

    Each column of `x` `uses` some columns of the data, by which the result is keyed.
    """
    codes = []
    for v in x.T:
        few = len(np.unique(v[:1000])) <= MOST_GROUPS and len(pd.unique(v)) <= MOST_GROUPS
        # Any other column is still a group's own where nearly everyone has the same value.
        codes.append(pd.factorize(v)[0] if few else v != np.median(v) if is_heaped(v) else None)
    groups = {}
    for term in dict.fromkeys([(), *uses]):
        group = np.zeros(len(x), dtype=np.int64)
        for code, columns in zip(codes, uses, strict=True):
            if code is not None and {*columns} <= {*term}:
                group = pd.factorize(group * MOST_GROUPS + code)[0]
        groups[term] = group
    return groups


def plain_level(level: Any) -> Any:
    """A level as a user would type it."""
    level = level.item() if isinstance(level, np.generic) else level
    return int(level) if isinstance(level, float) and level % 1 == 0 else level


def subject_groups(record: Record, by: str | None) -> tuple[Array, list[str]]:
    """Each subject's group, and the groups' labels. A number with many values is cut in three."""
    if by is None:
        return np.zeros(record.cohort.subjects, dtype=int), ["all"]
    frame = covariates(record)
    values = frame[find_column(by, frame.columns, "of the outcome formula")]
    if values.dtype.kind == "f" and values.nunique() > MOST_GROUPS:
        values = pd.qcut(values, 3, duplicates="drop", precision=1)
    codes, levels = pd.factorize(values, sort=True)
    return codes, [str(plain_level(level)) for level in levels]
