"""Placeholders such as 999, and values too far from the rest to be measurements."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import listing
from ..files.names import words
from ..numerics import Array
from . import thresholds as limit
from .values_column import Column, plain

# 9, 99, 999.9, 998, 888, 777, 9990 and their negatives.
_CODE = re.compile(r"-?(9+(\.9+)?|9+[5-8]|9{3,}0+|88+(\.8+)?|77+(\.7+)?|6666+)|-(1+|10+)")
_AMOUNT_GIVEN = re.compile(r"dose|dosage|amt|amount|\brate\b|\blog")  # zero is meant
_MOST_ODD = 20  # distinct values at one end; more are a second scale, and not slips
_FEW_VALUES = 10  # with fewer distinct values, a column is a score or a count, and has no tail
_LEAST_REST = 15  # rows, from which to judge what is usual
_REPEATED = 3  # rows with one value, which in a tail is no coincidence
_RARE = 0.02  # the share of rows that slips of the pen can have
_LIGHT_TAIL = 3.8  # standard deviations to the 99.5th percentile, which is 2.6 if normal
_NEIGHBOURS = 5  # on either side of a heap


@dataclass(frozen=True)
class _Tally:
    """Distinct values in rising order, and how often each occurs."""

    values: Array
    counts: Array

    def __getitem__(self, kept: Any) -> _Tally:
        return _Tally(self.values[kept], self.counts[kept])

    def mirrored(self) -> _Tally:
        return _Tally(-self.values[::-1], self.counts[::-1])

    def quantiles(self, shares: Any) -> Array:
        running = np.cumsum(self.counts)
        return self.values[running.searchsorted(np.multiply(shares, running[-1]))]


def is_code(value: float) -> bool:
    """Whether a number is one that people use for "not known"."""
    return bool(_CODE.fullmatch(str(plain(value))))


def _is_placeholder(rest: _Tally, odd: _Tally, sign: int, reach: float, step: float) -> bool:
    """Whether the nearest odd value looks like a code, and is far enough out for one."""
    value, count, gap = odd.values[0], odd.counts[0], odd.values[0] - rest.values[-1]
    varied = len(rest.values) >= _FEW_VALUES
    negative = sign < 0 < value and rest.values[-1] <= 0 and value % 1 == 0
    negative = negative and len(odd.values) <= _NEIGHBOURS
    if not (negative or is_code(sign * value)):  # any number will do, if it is a lone, tall heap
        tall = count >= limit.CODE_HEAP * max(rest.counts[-_NEIGHBOURS:].max(), 2)
        alone = len(odd.values) == 1 and count < rest.counts.sum() / 4 and value != 0
        return bool(varied and tall and alone and gap > limit.CODE_GAP * reach)
    heaped = count >= _REPEATED and count > rest.counts[-1]
    if negative and varied:
        return bool(heaped or gap > min(reach, 10 * step))
    if abs(value) >= 99 or varied:
        least = limit.CODE_GAP if heaped else 1 if abs(value) >= 99 else np.inf
        return bool(gap > least * reach)
    # A score that takes every whole value in its range, unlike a series of doses.
    return bool(count >= _REPEATED and gap > reach and (np.diff(rest.values) == 1).all())


def _is_impossible(rest: _Tally, odd: _Tally, middle: float, reach: float, step: float) -> bool:
    """Whether the odd values are few, and further out than any tail of the rest could reach."""
    gap = odd.values[0] - rest.values[-1]
    rare = odd.counts.sum() <= max(_REPEATED, _RARE * rest.counts.sum())
    if not (rare or len(odd.values) <= _REPEATED):
        return False
    if len(rest.values) < _FEW_VALUES:
        return bool(gap > 100 * np.ptp(rest.values))
    quartile, bulk = rest.quantiles([0.75, 0.995]) - middle
    scale = max(quartile / 0.675 or reach / 3, step)
    light = gap > reach and bulk < _LIGHT_TAIL * scale  # then smaller slips must not hide it
    # In the tails arcsinh is a logarithm, so a skewed test's long tail has no gap on it.
    inner, outer = np.arcsinh(np.array([bulk if light else reach, reach + gap]) / scale)
    return bool(outer - inner > limit.OUTLIER_GAP * max(inner, np.arcsinh(3)))


def _beyond(tally: _Tally, sign: int) -> int:
    """How many of the highest values stand apart. With a `sign` of -1 the tally is mirrored."""
    values, running = tally.values, np.cumsum(tally.counts)
    for cut in range(max(2, len(values) - _MOST_ODD), len(values)):
        edge, size = values[cut - 1], running[cut - 1]
        middle, low = values[running.searchsorted([size / 2, size / 100])]
        step = float(np.median(np.diff(values[max(0, cut - 200) : cut])))
        # At a ceiling, only the other side shows the spread.
        reach, gap = max(edge - middle or edge - low, step), values[cut] - edge
        if size < _LEAST_REST or gap <= 2 * step:
            continue
        rest, odd = tally[:cut], tally[cut:]
        if _is_placeholder(rest, odd, sign, reach, step) or (
            gap > reach and _is_impossible(rest, odd, middle, reach, step)
        ):
            return len(values) - cut
    return 0


def _heaps(tally: _Tally) -> Array:
    """Codes of three digits or more that lie among real values, but are far commoner."""
    found = []
    for k in np.flatnonzero((tally.counts >= limit.CODE_HEAP) & (abs(tally.values) >= 99.5)):
        value, near = tally.values[k], tally.counts[max(0, k - _NEIGHBOURS) : k + _NEIGHBOURS + 1]
        if abs(value) > 100 and len(tally.values) > 2 * _FEW_VALUES and is_code(value):
            found += [value] if tally.counts[k] >= limit.CODE_HEAP * np.sort(near)[-2] else []
    return np.array(found)


def _impossible_zero(tally: _Tally) -> bool:
    """Whether zero lies below a quantity that never comes near it, such as a weight."""
    rest = tally[1:]
    if len(rest.values) < 2 * _FEW_VALUES or tally.values[0] != 0:
        return False
    edge, low, middle = rest.quantiles([0.005, 0.1, 0.5])
    zeros, others = tally.counts[0], rest.counts.sum()
    if zeros > others or zeros <= rest[rest.values < edge / 2].counts.sum():
        return False  # zero is the usual value, or the end of a tail
    if rest.counts[-1] > others / 20 and rest.counts[-1] > _REPEATED:
        return False  # a score with a ceiling has a floor too
    # Values that stop abruptly have a limit of detection, below which zero is a real result.
    tapers = low - edge > (middle - low) / 3
    return bool(edge >= middle * (limit.ZERO_GAP if tapers else 2 * limit.ZERO_GAP))


def _lone_minus_one(tally: _Tally) -> bool:
    """Whether -1 lies under a score that starts at 0. A real tail so heavy would reach -2."""
    values = tally.values
    score = len(values) > _FEW_VALUES and values[0] == -1 and not (values % 1).any()
    return bool(score and tally.counts[0] >= 2 * limit.CODE_HEAP)


def odd_values(column: Column) -> Array:
    """The distinct values that cannot be measurements."""
    earlier = [
        cells.to_numpy(dtype=float, na_value=np.nan)
        for part in ([] if column.baseline else column.data.records)
        if (cells := part.rows.table.frame.get(column.name)) is not None
        and cells.dtype.kind in "iuf"
    ]
    every = np.concatenate([column.values, *earlier])
    whole = tally = _Tally(*np.unique(every[np.isfinite(every)], return_counts=True))
    # A code at one end distorts the view of the other, so the ends are looked at in turn.
    for sign in (1, -1, 1, -1):
        if count := _beyond(tally if sign > 0 else tally.mirrored(), sign):
            tally = tally[:-count] if sign > 0 else tally[count:]
    if _lone_minus_one(tally) or _impossible_zero(tally):
        tally = tally[1:]
    outside = (whole.values < tally.values[0]) | (whole.values > tally.values[-1])
    odd = np.union1d(whole.values[outside], _heaps(tally))
    return odd[odd != 0] if 0 in odd and _real_zero(column) else odd


def _real_zero(column: Column) -> bool:
    """Whether zero is a change at baseline, a dose of nothing, or the value of a whole arm."""
    zero, first = column.values == 0, column.first
    if not zero.any():
        return False
    from_baseline = not column.baseline and zero[first].mean() > 0.5 and first[zero].mean() > 0.9
    return bool(from_baseline or _AMOUNT_GIVEN.search(words(column.name)) or column.explained(zero))


def describe_odd(column: Column, odd: Array) -> str:
    """Which values stand apart, and from what."""
    marked = np.isin(column.values, odd)
    rest, count = column.values[~marked], int(marked.sum())
    where = (
        f"in {count:,} of {len(marked):,} {column.counted}"
        if count
        else "in the records that are used only as history"
    )
    return (
        f"Column {column.name!r} has {listing(map(plain, odd), 8)} {where}, while its other values "
        f"run from {rest.min(initial=np.inf):.4g} to {rest.max(initial=-np.inf):.4g}. That looks "
        "like a code for a missing value, or a mistake, but it is analysed as if it had been "
        "measured."
        + (" If the zeros are real results, leave them as they are." if 0 in odd else "")
    )


def missing_remedy(odd: Mapping[Any, Array], given: Any) -> str:
    """The setting that leaves them out. It keeps the codes that were `given` already."""
    codes = dict(given) if isinstance(given, Mapping) else {}
    for name, values in odd.items():
        old = codes.get(name) if isinstance(given, Mapping) else given
        both = [*([] if old is None else [old] if np.isscalar(old) else old), *map(plain, values)]
        codes[name] = both if len(both) > 1 else both[0]
    shared = given is not None and not isinstance(given, Mapping)
    others = ", and give the other columns' codes by name too" if shared else ""
    return (
        "Correct those values, or treat them as missing. To treat them as missing, set "
        f"missing={codes!r} on the data{others}."
    )


def range_remedy(name: Any, odd: Array, rest: Array) -> str:
    """A sentence on the other keywords that would serve, after a space; or empty."""
    if not len(rest) or ((odd > rest.min()) & (odd < rest.max())).any():
        return ""
    low = plain(rest.min()) if odd.min() < rest.min() else None
    high = plain(rest.max()) if odd.max() > rest.max() else None
    offer = f" Or give the range of possible values, as in valid={ {name: (low, high)} }."
    if low is not None and high is None and low > 0 and len(odd) == 1:
        offer += (
            f" If {plain(odd[0])} stands for a result below a limit of detection, give that limit "
            f"instead, as in limits={ {name: (low, None)} }."
        )
    return offer
