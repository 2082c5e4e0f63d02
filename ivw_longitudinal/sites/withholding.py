"""Keeping small cells out of a site's sums."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from ..formulas.design import Design
from ..numerics import Array
from ..numerics.splines import SplineSpace
from ..results.groups import MOST_GROUPS


def rounded(counts: Array | int, least: int) -> Array:
    """To the nearest multiple of `least`, so that their differences hide small cells too."""
    return np.round(np.asarray(counts) / least).astype(int) * least * (np.asarray(counts) >= least)


def _groupings(design: Design) -> Iterator[Array]:
    """Each row's group, under each term: the pattern of that term's columns and of its margins."""
    codes = []
    for x in design.x.T:
        few = len(np.unique(x[:1000])) <= MOST_GROUPS and len(pd.unique(x)) <= MOST_GROUPS
        # Any other column is still a group's own where nearly everyone has the same value.
        codes.append(pd.factorize(x)[0] if few else x != np.median(x) if _heaped(x) else None)
    uses = [set(columns) for columns in design.spec.term_columns]
    for term in dict.fromkeys([(), *design.spec.term_columns]):
        group = np.zeros(len(design.y), dtype=np.int64)
        for code, columns in zip(codes, uses, strict=True):
            if code is not None and columns <= {*term}:
                group = pd.factorize(group * MOST_GROUPS + code)[0]
        yield group


def _heaped(x: Array) -> bool:
    return bool(np.mean(x == np.median(x)) > 0.5)


def subjects_under(
    space: SplineSpace, first: Array, inside: Array, unit: Array, group: Array
) -> Array:
    """The number of units with a row where each spline is not zero, (group, spline)."""
    pair, pairs = pd.factorize(
        unit.astype(np.int64) * (count := int(group.max(initial=0)) + 1) + group
    )
    seen = np.zeros((len(pairs), space.size), dtype=bool)
    for k in range(space.order):
        seen[pair[inside[:, k]], first[inside[:, k]] + k] = True
    return np.array([np.bincount(pairs % count, column, count) for column in seen.T]).T


def _kinds(design: Design, baseline: Array, space: SplineSpace, least: int) -> Array:
    """Visits that the sums tell apart: at baseline, in a wave of a schedule, and at other times."""
    place = pd.factorize(design.time)[0]
    shared = (counts := np.bincount(place, ~baseline)) >= least
    in_waves = shared.sum() <= 3 * space.size and counts[shared].sum() > counts.sum() / 2
    return np.where(baseline, 2, shared[place] * in_waves)


def shareable(
    design: Design, weight: Array, baseline: Array, space: SplineSpace, least: int
) -> tuple[Array, Array]:
    """The rows that may enter the sums; and how many subjects of those lie under each spline.

    A sum over one group and kind of visit under one spline is a weighted mean of outcomes, so it
    is a cell. So is a combination of two terms' groups, whose size the sums show.
    """
    basis, kept = space.sparse(design.time), weight > 0
    first, inside = basis.indices[:: space.order], basis.data.reshape(-1, space.order) > 0
    places, before = first[:, None] + np.arange(space.order), -1
    groupings = [group for group in _groupings(design) if group.any()] if least > 1 else []
    kinds = _kinds(design, baseline, space, least) if least > 1 else None
    while kinds is not None and before != (before := int(kept.sum())):
        for one, other in combinations(groupings, 2):
            cell = pd.factorize(one * (other.max() + 1) + other)[0]
            pairs = pd.unique((design.subject * (count := cell.max() + 1) + cell)[kept])
            kept &= np.bincount(pairs % count, minlength=count)[cell] >= least
        for group in (3 * group + kinds for group in groupings or [0 * kinds]):
            counts = subjects_under(space, first, inside & kept[:, None], design.subject, group)
            if ((counts > 0) & (counts < least)).any():
                kept &= ~((counts < least)[group[:, None], places] & inside).any(axis=1)
    everyone = np.zeros(len(kept), dtype=int)
    return kept, subjects_under(space, first, inside & kept[:, None], design.subject, everyone)[0]
