"""Treatments that start and stop: whether each subject is on one, and since when."""

import copy
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.visit_data import VisitData
from ..errors import DataError, IVWError, listing
from ..files.names import quoted
from ..numerics import Array
from .intervals import moments
from .past import recorded_values
from .rewriter import SINCE
from .syntax import right_side
from .terms import Terms


class Course:
    """One column's record of a treatment.

    In a table of events, a value applies from just after its time, and none means untreated. At a
    visit, it says what the subject was on when measured, so a change was made at the visit before.
    """

    def __init__(self, name: Any, data: VisitData, untreated: Any = 0):
        past = recorded_values("_v0_", {"_v0_": name}, (name,), quoted(name), data)
        assert past.values is not None
        self.name, self.untreated, self._entry = name, untreated, data.entry
        self.dated = name not in data.frame or name in data._derived
        self._keys, self._on = (
            moments(past.subject, past.time),
            (past.values != untreated).to_numpy(),
        )
        first = np.diff(past.subject, prepend=-1) > 0
        starts = self._on & (first | ~np.roll(self._on, 1))
        began = past.time if self.dated else np.where(first, np.nan, np.roll(past.time, 1))
        self._began = began[np.maximum.accumulate(np.where(starts, np.arange(len(first)), 0))]
        changed = (
            (self._on != (np.roll(self._on, 1) & ~first))
            if self.dated
            else np.zeros(len(first), bool)
        )
        self.dated_changes = past.subject[changed], past.time[changed]
        self.unknown_start = past.subject[starts & first & (not self.dated)]

    def known(self, subject: Array, time: Array) -> Array:
        """Whether the treatment is on record at some visits."""
        return self.dated | np.isin(moments(subject, time), self._keys)

    def at(self, subject: Array, time: Array) -> tuple[Array, Array]:
        """Whether a visit at each time finds the subject treated, and for how long so far."""
        latest = (
            self._keys.searchsorted(moments(subject, time), "left" if self.dated else "right") - 1
        )
        on = (latest >= 0) & (self._keys.real[latest] == subject) & self._on[latest]
        began = np.where(np.isnan(self._began[latest]), self._entry[subject], self._began[latest])
        return on, np.where(on, np.maximum(time - began, 0), 0.0)


def _require_flag(name: Any, data: VisitData) -> None:
    values = recorded_values("_v0_", {"_v0_": name}, (), quoted(name), data).values
    assert values is not None
    if values.dtype.kind != "f" or not values.isin([0, 1]).all():
        raise DataError(
            f"Column {name!r} must be 1 on treatment and 0 off it, but holds {listing(values)}. "
            "Make such a column. In a table of events, 1 marks a start and 0 a stop."
        )


def with_treatments(formulas: Iterable[Any], data: VisitData) -> VisitData:
    """The data, with the columns that some outcome formulas need at each visit.

    Those are the time since a treatment began, and a treatment that only the events record.
    """
    texts = [text for text in formulas if isinstance(text, str)]
    if not (data.records or any(re.search(r"\bsince_start\b", text) for text in texts)):
        return data
    names, timed = data.columns, {f"{name}{SINCE}": name for name in data.columns}
    used: list[Any] = []
    for text in texts:
        with suppress(IVWError):  # the outcome model says what is wrong
            used += Terms(
                right_side(text), {*names, *timed}, data.value_labels
            ).rewriter.columns.values()
    dated = {name for part in data.records if not part.visits for name in part.rows.table.frame}
    dated -= {data.id, data.time}
    twice = [
        n
        for n in used
        if n in dated and n in data.frame and data.frame[n].dropna().isin([0, 1]).all()
    ]
    needed = (name for name in dict.fromkeys(used) if name not in data.frame or name in twice)
    if not (wanted := [name for name in needed if name not in data._derived]):
        return data
    frame, new = data.frame.copy(deep=False), copy.copy(data)
    new._rows = replace(data._rows, table=replace(data._rows.table, frame=frame))
    new._derived = data._derived | {*wanted}
    for name in wanted:
        _require_flag(source := timed.get(name, name), new)
        on, since = Course(source, new).at(data.subject_index, data.times)
        if name in twice and (differs := ((frame[name] == 1) != on) & frame[name].notna()).any():
            raise DataError(
                f"Column {name!r} is in both the visits and the events, which disagree in "
                f"{data.name_visits(differs.to_numpy())}. An event applies from just after its "
                "time. Drop the column from one of the two."
            )
        frame[name] = pd.Series(since if name in timed else 1 * on, frame.index)
    new._whole = data._whole and with_treatments(texts, data._whole)
    return new
