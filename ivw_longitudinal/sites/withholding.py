"""Keeping small cells, and small differences between cells, out of a site's sums."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..formulas.design import Design
from ..numerics import Array
from ..numerics.splines import SplineSpace
from ..results.groups import is_heaped, term_groups
from .moments import Subjects

_AT_BASELINE, _IN_WAVE, _BETWEEN_WAVES = _KINDS = range(3)


class Shareable(NamedTuple):
    """The `rows` of the design that may enter the sums, and the `subjects` of the moments."""

    rows: Array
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


def events(y: Array, baseline: Array) -> list[Array]:
    """For each usual value of the outcome, such as 0, the rows that have another.

    Taking that value from a sum of outcomes leaves a sum over those rows alone.
    """
    usual = set()
    for values in (y[baseline], y[~baseline]):
        if len(distinct := pd.unique(values)) <= 2:
            usual |= {*distinct}
        elif is_heaped(values):
            usual.add(np.median(values))
    return [y != value for value in sorted(usual)]


def _in_small_cell(design: Design, rows: Array, cell: Array, least: int) -> Array:
    """Every row of the cells in which some subjects, but too few, have one of these `rows`."""
    count = cell.max() + 1
    pairs = pd.unique((design.subject * count + cell)[rows])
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


def _crossed(one: Array, other: Array) -> Array:
    return pd.factorize(one * (other.max() + 1) + other)[0]


def _matched(weights: Array, least: int) -> Array:
    """Who may stay in each of some sums over one group, given their weights, (subject, sum).

    If two sums weight their subjects alike, their difference is a sum over those who are in only
    one. If these are too few, they leave it. Going back from the last sum joins early leavers
    into batches, where going forward would keep only those who stay to the end.
    """
    present = np.asfortranarray(weights > 0)
    for earlier in reversed(range(weights.shape[1])):
        for later in range(earlier + 1, weights.shape[1]):
            one, other = present[:, earlier], present[:, later]
            both = one & other
            if 0 < np.count_nonzero(one ^ other) < least <= np.count_nonzero(both):
                ratio = weights[both, earlier] / weights[both, later]
                if np.allclose(ratio, ratio[0], rtol=1e-6, atol=0):
                    present[:, earlier] = present[:, later] = both
    return present


def _without_small_differences(
    design: Design,
    weight: Array,
    occasion: Array,
    found: Shareable,
    groupings: Sequence[Array],
    least: int,
) -> Shareable:
    """Compare the sums of covariates in the moments, at baseline and at each wave."""
    rows = found.rows & (occasion >= 0)
    place = design.subject[rows], 1 + occasion[rows]
    weights = np.zeros((design.n_subjects, 2 + occasion.max()))
    weights[:, 0], weights[place] = found.subjects, weight[rows]
    # Settling the small groups first settles the large ones too, at less cost.
    for groups in sorted(groupings, key=np.max, reverse=True):
        for members in (groups == level for level in np.unique(groups)):
            weights[members] *= _matched(weights[members], least)
    kept = found.rows.copy()
    kept[rows] = weights[place] > 0
    return Shareable(kept, weights[:, 0] > 0)


def shareable(
    design: Design,
    weight: Array,
    baseline: Array,
    subjects: Subjects,
    space: SplineSpace,
    least: int,
) -> Shareable:
    """Withhold until no sum, and no difference of two, rests on fewer than `least` subjects.

    A sum over one group and kind of visit under one spline is a weighted mean of outcomes, so it
    is a cell. So are a group at one wave, and a combination of two terms' groups.
    """
    found = Shareable(weight > 0, subjects.described(design, weight > 0, weight > 0))
    if least == 1:
        return found
    occasion, uses = _occasions(design, baseline, space, least), design.spec.term_columns
    kind = np.select([baseline, occasion > 0], [_AT_BASELINE, _IN_WAVE], _BETWEEN_WAVES)
    # With more waves than splines, the sums of outcomes do not tell single waves apart.
    wave = 1 + occasion if occasion.max() <= space.size else 0 * occasion
    groupings = [g for g in term_groups(design.x, uses).values() if g.any()] or [0 * kind]
    pairs = [_crossed(*pair) for pair in combinations(groupings, 2)]
    of_subjects = [*term_groups(subjects.terms(design), uses).values()] if any(uses) else []
    every, before = np.ones(len(weight), dtype=bool), None
    while before != (before := (found.rows.sum(), found.subjects.sum())):
        kept = found.rows.copy()
        for cell in pairs:
            kept &= ~_in_small_cell(design, kept, cell, least)
        for marked in (every, *events(design.y, baseline)):
            for group in groupings:
                kept &= ~_in_small_cell(design, kept & marked, _crossed(group, wave), least)
                cell = len(_KINDS) * group + kind
                kept &= ~_in_small_period(design, kept & marked, cell, space, least)
        found = Shareable(kept, found.subjects & subjects.described(design, weight > 0, kept))
        found = _without_small_differences(design, weight, occasion, found, of_subjects, least)
    return found
