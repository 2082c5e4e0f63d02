"""Which rows of a table are visits: where, and then long."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..files.values import clean_again
from .long import spread_tests
from .repeats import outcome_of
from .subjects import SubjectRows
from .where import pick


def select_rows(
    rows: SubjectRows, id: Any, time: Any, settings: Mapping[str, Any], listed: bool
) -> tuple[SubjectRows, Any, dict[str, int]]:
    """The visits, their positions in the input, and the counts of what was left out."""
    where, long, missing = (settings[name] for name in ("where", "long", "missing"))
    positions, left_out = np.arange(len(rows.index)), {}
    if where is not None or long is not None:
        rows = rows.with_first_rows(np.argsort(rows.index, kind="stable"))
    if where is not None:
        keep, subjects = pick(rows, where, id, listed)
        left_out[f"not picked by {where}"] = int((~keep).sum())
        if not subjects.all():
            rows.table.notes.append(f"{(~subjects).sum():,} subjects are not picked by {where}.")
        rows, positions = rows.take(np.flatnonzero(keep)).of_subjects(subjects), positions[keep]
        clean_again(rows.table, id, missing)
    if long is not None:
        rule = settings["duplicates"]
        rows, first, repeats = spread_tests(rows, long, id, time, rule, missing)
        positions, left_out[f"repeated test ({outcome_of(rule)})"] = positions[first], repeats
    return rows, positions, {reason: count for reason, count in left_out.items() if count}
