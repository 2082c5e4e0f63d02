"""Numbering subjects, and joining their table to the visits."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, listing
from .names import find_column, fold
from .values import Table

_SUMMARIES = frozenset({"total", "totals", "grand total", "sum", "mean", "average"})


def _ids(table: Table, id: Any) -> pd.Series:
    ids = table.column(id)
    if ids.isna().any():
        raise DataError(
            f"Column {id!r}, the id, is missing in {table.name_rows(ids.isna().to_numpy())}. "
            "Fill it in, or remove them."
        )
    if isinstance(ids.dtype, pd.CategoricalDtype):
        ids = ids.astype(ids.cat.categories.dtype)
    if isinstance(final := ids.iloc[-1] if len(ids) else None, str) and fold(final) in _SUMMARIES:
        raise DataError(
            f"Column {id!r} has the id {final!r} in {table.name_rows((ids == final).to_numpy())}, "
            "which looks like a spreadsheet's summary row. Remove it, or rename that subject."
        )
    if ids.dtype.kind == "f" and ((ids % 1 == 0) & (ids.abs() < 2**53)).all():
        ids = ids.astype(np.int64)  # as spreadsheets and statistics packages store them
    return ids


def number_subjects(
    visits: Table, subjects: Table | None, id: Any
) -> tuple[Any, pd.Index, pd.DataFrame]:
    """Each visit's subject number, the sorted ids, and the subjects' columns in that order."""
    ids = _ids(visits, id)
    if subjects is None:
        codes, labels = pd.factorize(ids, sort=True)
        return codes, pd.Index(labels), pd.DataFrame(index=range(len(labels)))
    own_id = find_column(id, subjects.frame.columns, "the id of the subjects table")
    known = _ids(subjects, own_id)
    if (known.dtype.kind in "iuf") != (ids.dtype.kind in "iuf"):
        known, ids = known.astype(str), ids.astype(str)
    if known.duplicated().any():
        raise DataError(
            f"Column {own_id!r} of the subjects table repeats {listing(known[known.duplicated()])}."
            " Give one row per subject."
        )
    order = np.argsort(known.to_numpy())
    labels = pd.Index(known.iloc[order]).rename(None)
    codes = labels.get_indexer(ids)
    if (codes < 0).any():
        raise DataError(
            f"Subjects {listing(ids[codes < 0])} of column {id!r} have visits but are not in the "
            "subjects table. Add them to it, or remove their visits."
        )
    return codes, labels, subjects.frame.drop(columns=own_id).iloc[order].reset_index(drop=True)


def join_subjects(
    visits: Table, subjects: Table | None, aligned: pd.DataFrame, codes: Any, ids: pd.Index
) -> None:
    """Copy the subjects' columns to their visits. A column in both tables must agree."""
    if subjects is None:
        return
    visits.notes += subjects.notes
    visits.problems |= subjects.problems
    for name in aligned:
        spread = aligned[name].iloc[codes].reset_index(drop=True)
        if name not in visits.frame:
            visits.frame[name] = spread
            continue
        own = visits.frame[name]
        both = (own.notna() & spread.notna()).to_numpy()
        differs = own[both].to_numpy(object) != spread[both].to_numpy(object)
        if differs.any():
            visits.problems[name] = (
                f"Column {name!r} is in both the visits and the subjects table, and they disagree "
                f"for subjects {listing(ids[codes[both][differs]])}. Rename or drop one of the two."
            )
        elif own.isna().any():
            visits.frame[name] = own.astype(object).where(own.notna(), spread).infer_objects()
