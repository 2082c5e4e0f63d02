"""Keeping a few subjects from being the whole difference between two of a site's sums."""

from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import gammaincinv

from ..formulas.design import Design
from ..numerics import Array
from ..results.groups import crossed, term_groups


def _groupings(terms: Array, design: Design) -> list[Array]:
    """The subjects' groups, the finest first. Sums also cross an interaction with other terms."""
    if not any(uses := design.spec.term_columns):
        return []  # there are no covariates to reveal
    groups = term_groups(terms, uses)
    pairs = (pair for pair in combinations(groups, 2) if max(map(len, pair)) > 1)
    found = [*groups.values(), *(crossed(groups[one], groups[other]) for one, other in pairs)]
    return sorted(found, key=np.max, reverse=True)


def _row_codes(x: Array) -> Array:
    """A number for each distinct row."""
    codes = np.zeros(len(x), dtype=np.int64)
    for column in x.T:
        codes = crossed(codes, pd.factorize(column)[0])
    return codes


def _too_close(weights: Array, terms: Array, factors: Array, least: int) -> bool:
    """Whether all but a few subjects cancel between two sums of weight × factor × terms.

    The arrays are (sum, subject), and there are several sets of `factors`.
    """
    both = weights.all(axis=0)
    if np.count_nonzero(both) < least:
        return False
    ratio = np.median(weights[0, both] / weights[1, both])
    one, other = weights[0] * factors[:, 0], ratio * weights[1] * factors[:, 1]
    cancel = (abs(one - other) <= 1e-6 * abs(one)) & ((terms[0] == terms[1]) | (one == 0))
    left = np.count_nonzero(~cancel, axis=1)
    return bool(np.any((left > 0) & (left < least) & (cancel & (one != 0)).any(axis=1)))


def _lots(design: Design, terms: Array, count: int, seed: int) -> Array:
    """Uniform numbers, (count, subject), dealt in an order that no subject's label changes."""
    sizes = np.bincount(design.subject, minlength=len(terms))
    means = np.bincount(design.subject, design.y, len(terms)) / np.maximum(sizes, 1)
    order, lots = np.lexsort((*terms.T, means, sizes)), np.empty((count, len(terms)))
    lots[:, order] = np.random.default_rng(seed).random(lots.shape)
    return lots


def _blur(weights: Array, terms: Array, factors: Array, lots: Array, least: int) -> Array:
    """Multipliers for one group's sums, (sum, subject). The first sum, the cohort's, gets none."""
    found = np.ones(weights.shape)
    for pair in map(list, combinations(range(len(weights)), 2)):
        if _too_close(weights[pair] * found[pair], terms[pair], factors[:, pair], least):
            blurred = pair[0] or pair[1]
            shape = np.count_nonzero(weights[blurred]) / least
            found[blurred] = gammaincinv(shape, lots[blurred]) / shape
    return found


def multipliers(
    design: Design,
    weight: Array,
    occasion: Array,
    described: Array,
    terms: Array,
    usual: list[float],
    least: int,
    seed: int,
) -> Array:
    """A factor for each row's weight, which is 1 unless two sums would be too close.

    The sums are over the subjects who are `described` in the moments by their `terms`, over each
    `occasion`, and over all follow-up. One of a close pair gets gamma multipliers with a mean of 1,
    as in a multiplier bootstrap, which add the noise of `least` further subjects to the difference.
    Withholding the few who differ would bias the curves, as those are often about to drop out.
    """
    rows, later, n = occasion >= 0, occasion != 0, design.n_subjects
    place, shape = (1 + occasion[rows], design.subject[rows]), (3 + occasion.max(initial=0), n)
    weights, outcomes = np.zeros((2, *shape))
    weights[0], weights[place] = described, weight[rows]
    weights[-1] = np.bincount(design.subject, weight * later, n)
    outcomes[place], outcomes[[0, -1]] = design.y[rows], np.nan  # which never cancels
    # There are sums of the terms alone, and of the terms times the outcome less a usual value.
    factors = np.array([np.ones(shape), *(outcomes - value for value in usual)])
    own, of_rows = np.split(_row_codes(np.vstack([terms, design.x])), [n])
    codes, found = np.tile(own, (shape[0], 1)), np.ones(shape)
    codes[place], lots = of_rows[rows], _lots(design, terms, shape[0], seed)
    for groups in _groupings(terms, design):
        for members in (groups == level for level in np.unique(groups)):
            now = weights[:, members] * found[:, members]
            found[:, members] *= _blur(
                now, codes[:, members], factors[..., members], lots[:, members], least
            )
    result = np.where(later, found[-1, design.subject], 1)
    result[rows] *= found[place]
    return result
