"""A column's recorded numbers, as the check of the values looks at them."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.identity import site_columns
from ..data.visit_data import VisitData
from ..files.names import words
from ..numerics import Array

# Columns that can make a sound outcome bimodal, whether or not the formula has them.
_GROUPS = re.compile(r"\b(sex|gender|(fe)?male|arm|trt\w*|treat\w*|group|dose|drug)\b")
_MOST_ROWS = 50_000  # a pattern that matters is plain in so many
_MOST_LEVELS = 12  # a covariate with more is cut into quarters
_NEARLY_ALL = 0.95
_MANY = 8  # subjects, who would seldom all be in one half of the cohort by chance


@dataclass(frozen=True)
class Column:
    """The `values` at some `rows` of the data, sorted by subject and time.

    A `baseline` column has one row for each subject.
    """

    name: Any
    values: Array
    rows: Array
    baseline: bool
    data: VisitData
    covariates: Sequence[Any]

    @classmethod
    def of(cls, name: Any, data: VisitData, covariates: Sequence[Any]) -> Column:
        """From a numeric column of the visits."""
        values = data.frame[name].to_numpy(dtype=float)[data.order]
        # A heap of results at a declared limit is no placeholder.
        values[data._rows.table.beyond.get(name, np.zeros(len(values)))[data.order] != 0] = np.nan
        whole = cls(name, values, data.order, False, data, covariates).take(np.isfinite(values))
        first = whole.first
        if len(first) and not np.diff(whole.values)[~first[1:]].any():
            return replace(whole.take(first), baseline=True)
        return whole

    def take(self, kept: Array) -> Column:
        """Some of the rows."""
        return self if kept.all() else replace(self, values=self.values[kept], rows=self.rows[kept])

    def sample(self) -> Column:
        """All the rows of evenly spaced subjects, few enough to be quick."""
        step = 1 + len(self.rows) // _MOST_ROWS
        return self.take(sampled(self.subject, step))

    @property
    def subject(self) -> Array:
        """Each row's subject."""
        return self.data.subject_index[self.rows]

    @property
    def first(self) -> Array:
        """Whether each row is its subject's first."""
        return np.diff(self.subject, prepend=-1) > 0

    @property
    def counted(self) -> str:
        """What its rows are, in the plural."""
        return "subjects" if self.baseline else "visits"

    def groupings(self) -> Iterator[Array]:
        """Each row's group by every column that could split sound values in two. Sites cannot."""
        frame = self.data.frame
        named = [name for name in frame if _GROUPS.search(words(name))]
        skipped = {self.name, self.data.id, self.data.time}
        skipped |= {*site_columns(frame, self.data.settings["cluster"])}
        for name in dict.fromkeys([*self.covariates, *named]):
            if name not in skipped:
                cells = self.data._rows.filled(name, checked=False).iloc[self.rows]
                if cells.dtype.kind in "iuf" and cells.nunique() > _MOST_LEVELS:
                    cells = pd.qcut(cells.rank(), 4, labels=False, duplicates="drop")
                if cells.nunique() <= _MOST_LEVELS:
                    yield pd.factorize(cells)[0] + 1

    def explained(self, marked: Array) -> bool:
        """Whether the marked rows are confined to one sex, arm or the like."""
        many = len(np.unique(self.subject[marked])) >= _MANY
        for group in self.groupings():
            size = np.bincount(group)
            # With few marked rows, only whole groups are beyond chance.
            least = marked.mean() if many else 0.5
            inside = (np.bincount(group, marked) > least * size)[group]
            if inside[marked].mean() >= _NEARLY_ALL and (
                inside.mean() <= 0.7 or marked[inside].mean() >= _NEARLY_ALL > inside.mean()
            ):
                return True
        return False


def sampled(subject: Array, step: int) -> Array:
    """About one subject in `step`, by the golden ratio, so that no cycle in the ids is followed."""
    if step == 1:
        return np.ones(len(subject), dtype=bool)
    return (np.arange(subject.max() + 1) * 0.6180339887498949 % 1 < 1 / step)[subject]


def plain(value: float) -> int | float:
    """A number as it would be typed."""
    return int(value) if value % 1 == 0 and abs(value) < 1e15 else float(value)
