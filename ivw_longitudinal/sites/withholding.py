"""Keeping small cells out of a site's sums."""

from collections.abc import Callable
from functools import partial
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..formulas.design import Design
from ..numerics import Array
from ..numerics.splines import SplineSpace
from ..results.groups import crossed, is_heaped, term_groups
from .moments import Subjects
from .subtraction import multipliers

_AT_BASELINE, _IN_WAVE, _BETWEEN_WAVES = _KINDS = range(3)


class Shareable(NamedTuple):
    """The `rows` that may enter the sums, and the `subjects` that may enter the moments.

    In the sums, each row has this `time` and `weight`, and is counted apart if it is at `baseline`.
    """

    rows: Array
    time: Array
    weight: Array
    baseline: Array
    subjects: Array


def rounded(counts: Array | int, least: int) -> Array:
    """To the nearest multiple of `least`, so that their differences hide small cells too."""
    return np.round(np.asarray(counts) / least).astype(int) * least * (np.asarray(counts) >= least)


def subjects_under(space: SplineSpace, design: Design, rows: Array, group: Array) -> Array:
    """The number of subjects with one of these rows where each spline is not zero, by group."""
    places, inside = _splines_at(space, design.time[rows])
    count = int(group.max()) + 1
    pair, pairs = pd.factorize(design.subject[rows].astype(np.int64) * count + group[rows])
    seen = np.zeros((len(pairs), space.size), dtype=bool)
    row, k = np.nonzero(inside)
    seen[pair[row], places[row, k]] = True
    return np.array([np.bincount(pairs % count, column, count) for column in seen.T]).T


def _splines_at(space: SplineSpace, time: Array) -> tuple[Array, Array]:
    """The splines that may cover each time, and which of them do."""
    basis = space.sparse(time)
    return basis.indices.reshape(-1, space.order), basis.data.reshape(-1, space.order) > 0


def _occasions(design: Design, baseline: Array, space: SplineSpace, least: int) -> Array:
    """Each row's occasion: 0 at baseline, then each wave of a schedule in turn; or else -1."""
    place = pd.factorize(design.time, sort=True)[0]
    shared = (counts := np.bincount(place, ~baseline)) >= least
    # The products of splines tell about three times as many waves apart as there are splines.
    shared &= shared.sum() <= 3 * space.size and counts[shared].sum() > counts.sum() / 2
    wave = np.where(shared, np.cumsum(shared), -1)
    return np.where(baseline, 0, wave[place])


def _usual_values(y: Array, baseline: Array) -> list[float]:
    """Values such as 0, whose subtraction leaves a sum over only the other rows: the events."""
    usual = set()
    for values in (y[baseline], y[~baseline]):
        if len(distinct := pd.unique(values)) <= 2:
            usual |= {*distinct}
        elif is_heaped(values):
            usual.add(np.median(values))
    return sorted(usual)


def _in_small_cell(subject: Array, rows: Array, cell: Array, least: int) -> Array:
    """Every row of the cells in which some subjects, but too few, have one of these `rows`."""
    count = cell.max() + 1
    pairs = pd.unique((subject * count + cell)[rows])
    sizes = np.bincount(pairs % count, minlength=count)
    return ((sizes > 0) & (sizes < least))[cell]


def _in_small_period(
    design: Design, rows: Array, group: Array, space: SplineSpace, least: int
) -> Array:
    """The same, where a cell is a group under one spline."""
    sizes = subjects_under(space, design, rows, group)
    if not (small := (sizes > 0) & (sizes < least)).any():
        return np.zeros(len(rows), dtype=bool)
    places, inside = _splines_at(space, design.time)
    return (small[group[:, None], places] & inside).any(axis=1)


def _pooled(time: Array, weight: Array, period: Array, small: Callable[[Array], bool]) -> Array:
    """The times of some rows, with their periods joined into blocks of which none is too `small`.

    The rows of joined periods get their mean time. Leaving out or joining only the small periods
    would bias the curves, so the blocks are about equal, and as many as possible.
    """
    _, place, sizes = np.unique(period, return_inverse=True, return_counts=True)
    middle = (np.cumsum(sizes) - sizes / 2) / len(time)
    for count in range(len(sizes), 0, -1):
        block = (count * middle).astype(int)[place]
        blocks = [block == label for label in np.unique(block)]
        if not any(map(small, blocks)):
            break
    time = time.copy()
    for rows in blocks:
        if np.ptp(place[rows]):
            time[rows] = np.average(time[rows], weights=weight[rows])
    return time


class _Cells:
    """The sets of rows whose sums a part shows.

    A sum over one group and kind of visit under one spline is a weighted mean of outcomes, so it
    is a cell. So are a group at one wave, and a combination of two terms' groups.
    """

    def __init__(self, design: Design, baseline: Array, space: SplineSpace, least: int):
        self.design, self.space, self.least = design, space, least
        found = term_groups(design.x, design.spec.term_columns).values()
        self.groupings = [group for group in found if group.any()] or [0 * design.subject]
        self.usual = _usual_values(design.y, baseline)
        self.events = [design.y != value for value in self.usual]
        # A baseline with too few events is pooled with follow-up, like any other period.
        thin = (
            _in_small_cell(design.subject, baseline & event, group, least).any()
            for event, group in product(self.events, self.groupings)
        )
        self.baseline = baseline = baseline & (not any(thin))
        self.occasion = occasion = _occasions(design, baseline, space, least)
        self.kind = np.select([baseline, occasion > 0], [_AT_BASELINE, _IN_WAVE], _BETWEEN_WAVES)
        # With more waves than splines, the sums of outcomes do not tell single waves apart.
        self.wave = 1 + occasion if occasion.max() <= space.size else self.kind

    def _in_small_one(self, rows: Array, group: Array) -> Array:
        design, least = self.design, self.least
        at_wave = _in_small_cell(design.subject, rows, crossed(group, self.wave), least)
        cell = len(_KINDS) * group + self.kind
        return at_wave | _in_small_period(design, rows, cell, self.space, least)

    def without_small(self, kept: Array) -> Array:
        """Less the cells with too few subjects, and the groups with too few events in all."""
        subject, kept = self.design.subject, kept.copy()
        for pair in combinations(self.groupings, 2):
            kept &= ~_in_small_cell(subject, kept, crossed(*pair), self.least)
        for group in self.groupings:
            kept &= ~self._in_small_one(kept, group)
            for event in self.events:
                kept &= ~_in_small_cell(
                    subject, kept & event, crossed(group, self.kind), self.least
                )
        return kept

    def times(self, kept: Array, weight: Array) -> Array:
        """Each row's time; pooled, for a kind of visit of which some cell has too few events."""
        time, thin = self.design.time.copy(), np.zeros(len(kept), dtype=bool)
        for event, group in product(self.events, self.groupings):
            thin |= kept & self._in_small_one(kept & event, group)
        period = np.where(
            self.kind == _IN_WAVE, self.occasion, self.space.breaks.searchsorted(time)
        )
        for kind in np.unique(self.kind[thin]):
            rows = kept & (self.kind == kind)
            time[rows] = _pooled(time[rows], weight[rows], period[rows], partial(self._few, rows))
        return time

    def _few(self, rows: Array, block: Array) -> bool:
        """Whether a `block` of some rows has too few subjects, or events, in any group."""
        subject, marks = self.design.subject[rows], (rows, *self.events)
        return any(
            _in_small_cell(subject, block & marked[rows], group[rows], self.least).any()
            for marked, group in product(marks, self.groupings)
        )


def shareable(
    design: Design,
    weight: Array,
    baseline: Array,
    subjects: Subjects,
    space: SplineSpace,
    least: int,
    seed: int,
) -> Shareable:
    """Make sure that no sum, and no difference of two, describes fewer than `least` subjects."""
    kept = used = weight > 0
    if least == 1:
        return Shareable(
            kept, design.time, weight, baseline, subjects.described(design, used, kept)
        )
    cells, before = _Cells(design, baseline, space, least), -1
    while before != (before := int(kept.sum())):
        kept = cells.without_small(kept)
    described, terms = subjects.described(design, used, kept), subjects.terms(design)
    blurred = weight * multipliers(
        design, weight * kept, cells.occasion, described, terms, cells.usual, least, seed
    )
    return Shareable(kept, cells.times(kept, weight), blurred, cells.baseline, described)
