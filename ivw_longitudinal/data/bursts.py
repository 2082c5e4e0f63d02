"""Runs of visits in quick succession, which mark a stay in hospital that is not on record."""

from dataclasses import dataclass

import numpy as np

from ..numerics import Array

# The longest gap within a burst is sought among these shares of the usual gap.
_SHARES = 2.0 ** np.arange(-9, -2.9, 0.5)
_BEYOND_CHANCE = 4  # bursts must hold this many times the visits that chance would put in them
_LEAST_SHARE, _LEAST_BURSTS = 0.03, 10  # of the visits, and in number; fewer hardly move a mean
_BY_DESIGN = 0.15  # if this share of the subjects has a burst at once, the protocol asks for it


@dataclass(frozen=True)
class Bursts:
    """Each one's subject, first and last time, and number of visits.

    `gap` is the longest in any, and `missed` the estimated visits in stays too short to be found.
    """

    subject: Array
    start: Array
    stop: Array
    size: Array
    gap: float
    missed: float


def _runs(subject: Array, gaps: Array, longest: float, length: Array) -> tuple[Array, Array, Array]:
    """The first visit and size of each run, and the chance of so short a gap for its subject."""
    first = np.flatnonzero(np.append(True, gaps > longest))
    size, who = np.diff(first, append=len(subject)), subject[first]
    rate = np.bincount(who, minlength=len(length)) / np.maximum(length, longest)
    return first, size, -np.expm1(-longest * rate[who])


def find_bursts(subject: Array, time: Array, length: Array, dying: Array) -> Bursts | None:
    """From visits sorted by subject and time, and each subject's `length` of follow-up.

    A burst is a run of visits with short gaps. "Short" is whatever most exceeds the runs that
    each subject's own rate of visits would give by chance. Pairs count only if they are far
    commoner than chance. The `dying` come often anyway, so their visits are no evidence of bursts.
    """
    whole = subject, time, np.where(np.diff(subject) == 0, np.diff(time), np.inf)
    subject, time = subject[~dying], time[~dying]
    gaps = np.where(np.diff(subject) == 0, np.diff(time), np.inf)
    known = np.sort(gaps[np.isfinite(gaps)])
    if len(known) < 3 * _LEAST_BURSTS:
        return None
    usual = known[np.cumsum(known).searchsorted(known.sum() / 2)]  # that of a random moment
    best, longest = 0.0, 0.0
    for gap in usual * _SHARES:
        short, twice = known.searchsorted([gap, 2 * gap], "right")
        # Spells of merely frequent visits, as in a flare, have gaps of every length.
        if short > _LEAST_SHARE / 2 * len(time) and twice - short < short / 3:
            _, size, chance = _runs(subject, gaps, gap, length)
            excess = size[size >= 3].sum() - _BEYOND_CHANCE * 3 * np.sum(chance**2)
            excess = max(excess, short - _BEYOND_CHANCE / 2 * (twice - short))  # of pairs
            best, longest = max((best, longest), (excess, gap))
    if best < _LEAST_SHARE * len(time):
        return None
    first, size, chance = _runs(subject, gaps, longest, length)
    least = 2 if np.sum(size == 2) > 2 * chance.sum() else 3
    # Stays with one test cannot be seen. Their number continues the trend from three tests to two.
    pairs = max(np.sum(size == 2) - chance.sum(), 0)
    threes, fours = int(np.sum(size == 3)), max(int(np.sum(size == 4)), 1)
    if np.sum((gaps > longest) & (gaps <= 2 * longest)) > 2 * threes:  # chance hides the pairs
        pairs = max(pairs, threes * min(threes / fours, 2))
    missed = pairs * (min(pairs / max(threes, 1), 2) + 2 * (least > 2))
    subject, time, gaps = whole
    first, size, _ = _runs(subject, gaps, longest, length)
    first, size = first[size >= least], size[size >= least]
    start, stop = time[first], time[first + size - 1]
    together = np.sort(start).searchsorted(stop, "right") - np.sort(stop).searchsorted(start)
    own = together <= max(_BY_DESIGN * len(length), 3)
    if own.sum() < _LEAST_BURSTS or size[own].sum() < max(_LEAST_SHARE * len(time), size.sum() / 2):
        return None
    return Bursts(
        subject[first[own]],
        start[own],
        stop[own],
        size[own],
        float(gaps[gaps <= longest].max()),
        missed,
    )
