"""What is on record about the subjects, from their visits and their events alike."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..data.subjects import SubjectRows
from ..data.visit_data import VisitData
from ..errors import DataError, listing
from ..expressions.evaluation import as_category, evaluate
from ..numerics import Array
from .columns import not_finite
from .intervals import Intervals, moments


@dataclass(frozen=True, eq=False)
class Timeline:
    """Records sorted by subject and time, with a value each or none.

    If they are some of the visits at risk and nothing else, `among` marks which.
    """

    subject: Array
    time: Array
    values: pd.Series | None = None
    among: Array | None = None

    def so_far(self, intervals: Intervals) -> tuple[Array, Array]:
        """For each interval: the subject's first record, and the first that is not yet known."""
        if self.among is not None:
            running = np.append(0, np.cumsum(self.among))
            return running[intervals.before], running[intervals.seen]
        first = self.subject.searchsorted(np.arange(intervals.subject[-1] + 1))
        return first[intervals.subject], intervals.reached(moments(self.subject, self.time))

    @property
    def cuts(self) -> list[Array]:
        """The moments, other than visits, at which they become known."""
        return [] if self.among is not None else [moments(self.subject, self.time)]


def _merged(parts: list[tuple[Array, Array]]) -> tuple[Array, Array, Array]:
    subject, time = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(moments(subject, time), kind="stable")
    return subject[order], time[order], order


def visit_times(data: VisitData) -> Timeline:
    """Every visit, those before the time at risk included."""
    own = data.subject_index[data.order], data.times[data.order]
    earlier = [(part.rows.index, part.times) for part in data.records if part.visits]
    if not earlier:
        return Timeline(*own, among=np.ones(data.n_visits, dtype=bool))
    return Timeline(*_merged([*earlier, own])[:2])


def recorded_values(
    code: str,
    columns: dict[str, Any],
    as_is: Collection[Any],
    text: str,
    data: VisitData,
    state: dict[str, Any] | None = None,
    finite: bool = True,
) -> Timeline:
    """An expression at every visit or event that records all its columns.

    `state` is what its transforms have learned already. If `finite`, any other value is an error.
    """
    sources = [(data._rows, data.times, data.order)]
    sources += [(part.rows, part.times, np.arange(len(part.times))) for part in data.records]
    found: list[tuple[SubjectRows, Array, Array, pd.DataFrame]] = []
    for rows, times, order in sources:
        frame = _columns_of(rows, columns, as_is, data)
        if frame is not None and len(kept := order[frame.notna().all(axis=1).to_numpy()[order]]):
            found.append((rows, kept, times[kept], frame.iloc[kept]))
    if not found:
        raise DataError(f"In {text}, {listing(columns.values())} is never recorded in one row.")
    inputs = pd.concat([part[3] for part in found], ignore_index=True)
    inputs = pd.DataFrame({a: as_category(c) for a, c in inputs.items()}, inputs.index)
    values = evaluate(code, inputs, text, columns, state)
    if values.dtype.kind in "iufb":
        values = values.astype(float)
        ends = np.cumsum([len(part[1]) for part in found])[:-1]
        infinite = np.split(~np.isfinite(values.to_numpy()), ends)
        for (rows, kept, *_), bad in zip(found, infinite, strict=True):
            if finite and bad.any():
                raise DataError(not_finite(text, rows.name(kept[bad])))
    if len(found) == 1 and found[0][0] is data._rows:
        among = np.zeros(data.n_visits, dtype=bool)
        among[found[0][1]] = True
        return Timeline(data.subject_index[found[0][1]], found[0][2], values, among[data.order])
    subject, time, order = _merged([(rows.index[kept], times) for rows, kept, times, _ in found])
    return Timeline(subject, time, values.iloc[order].reset_index(drop=True))


def _columns_of(
    rows: SubjectRows, columns: dict[str, Any], as_is: Collection[Any], data: VisitData
) -> pd.DataFrame | None:
    """The columns in one table, which may borrow those that are constant within subjects."""
    frame = rows.table.frame
    own = [name for name in columns.values() if name in frame]
    if data._derived & {*own} and _of_visits(rows, data):  # the events are the source of those
        return None
    if not _of_visits(rows, data) and not set(own) - {data.id, data.time}:
        return None
    found = {}
    for alias, name in columns.items():
        if name in own:
            found[alias] = rows.column(name, name not in as_is).array
        elif name in data.frame and data._rows.is_constant(name):
            found[alias] = data._rows.per_subject(name, name not in as_is).array.take(rows.index)
        else:
            return None
    return pd.DataFrame(found, frame.index, copy=False)


def _of_visits(rows: SubjectRows, data: VisitData) -> bool:
    return rows is data._rows or any(part.visits for part in data.records if part.rows is rows)
