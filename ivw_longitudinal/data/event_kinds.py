"""Which columns of an events table say what happened, and which merely number its rows."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from ..errors import listing
from ..files.names import match_column, words
from .events import Records
from .identity import varies_within
from .subjects import SubjectRows

_FEW_LEVELS = 12  # text with no more values than this is never taken for free text
_MANY_VALUES = 20  # with fewer, a measurement may look like a row number by chance
_LONG_NUMBER = 1e6  # whole numbers all past this, and never shared, are not measurements
_CONCEPT = re.compile(r"concept|code|icd|loinc|snomed|\batc|item ?id")
_NUMBERING = re.compile(r"^(unnamed \d+|index|row|(\w\w)?seq( num)?)$")
_KEY = re.compile(r"(id|\b(key|pk|no|nr|num|number|index|idx|seq))$")
_COUNTED = re.compile(
    r"\b(row|line|rec(ord)?|occurrence|exposure|visit|enc(ounter)?|h?adm(ission)?|(icu)?stay"
    r"|episode|claim|order|person|patient|u?subj(ect)?|provider|(care )?site|caregiver)"
    r"( detail)? ?(id|key|no|nr|num|number|index|seq)$"
)


def _is_key(name: Any, column: pd.Series, subject: Any) -> bool:
    """Whether a column, sorted by subject and time, numbers rows, visits or people."""
    label, known = words(name), column.notna().to_numpy()
    column, subject, numeric = column[known], subject[known], column.dtype.kind in "iuf"
    if _CONCEPT.search(label) or column.dtype.kind in "Mmb" or (numeric and (column % 1).any()):
        return False
    if _NUMBERING.search(label) or _COUNTED.search(label):
        return True
    codes, levels = pd.factorize(column)
    owned = len(levels) > 2 and not varies_within(codes, subject).any()
    if _KEY.search(label) and owned and len(levels) > _FEW_LEVELS:
        return True
    if not numeric or len(column) < _MANY_VALUES:
        return False
    values = column.to_numpy(dtype=float)
    if owned and len(levels) >= _MANY_VALUES:
        steps = np.diff(np.sort(np.asarray(levels, dtype=float)))
        in_turn = np.median(steps) == steps.min() and np.mean(steps == steps.min()) > 0.5
        return bool(in_turn or values.min() > _LONG_NUMBER or (np.diff(values) >= 0).all())
    within = np.arange(len(subject)) - subject.searchsorted(subject)
    return len(levels) > 2 and np.ptp(values - within) == 0


def _is_readable(column: pd.Series) -> bool:
    """Whether a column holds numbers or categories, rather than free text or dates."""
    if column.dtype.kind in "iufbMm":
        return column.dtype.kind not in "Mm"
    return column.nunique() <= max(_FEW_LEVELS, len(column) / 5)


def _marker_name(records: Records, taken: Sequence[Any]) -> str:
    stem = re.sub(r"\W+", "_", PurePath(records.rows.table.file).name.partition(".")[0])
    stem = stem if stem.isidentifier() else "event"
    names = (stem if k == 1 else f"{stem}_{k}" for k in range(1, len(taken) + 2))
    return next(name for name in names if match_column(name, taken) is None)


def with_kinds(tables: Sequence[Records], visits: SubjectRows, id: Any, time: Any) -> list[Records]:
    """The tables, each with the columns that it offers as history. Plain events get a marker."""
    frame, notes, found = visits.table.frame, visits.table.notes, []
    taken = [*frame, *(name for records in tables for name in records.rows.table.frame)]
    for records in tables:
        table = records.rows.table
        placing = id, match_column(time, table.frame)
        columns = {n: c for n, c in table.frame.items() if n not in placing and c.notna().any()}
        keys = [n for n, c in columns.items() if _is_key(n, c, records.rows.index)]
        telling = [n for n, c in columns.items() if n not in keys and _is_readable(c)]
        offered = [n for n in telling if n not in frame]
        if own := [name for name in keys if name not in frame]:
            notes.append(
                f"These columns of {table.source} only number its rows, visits or people, so they "
                f"are not used as predictors of visits: {listing(own, 10)}."
            )
        if len(records.times) and all(n in frame and visits.is_constant(n) for n in telling):
            taken.append(marker := _marker_name(records, taken))
            table.frame[marker], offered = 1.0, [marker]
            notes.append(
                f"The rows of {table.source} give only the time of each event, so a column "
                f"{marker!r} was added to mark them. In a formula, n_events({marker}) counts them."
            )
        found.append(replace(records, offered=tuple(offered)))
    return found
