"""One quantity in several units: by a column of units, or by a jump in scale."""

import re

import numpy as np
import pandas as pd

from .._utils.wording import at_time
from ..data.identity import site_columns
from ..data.units import (
    named_as_unit,
    of_another_column,
    spelled_as_units,
    unit_columns,
    unit_levels,
    units_offer,
)
from ..errors import listing
from ..files.names import words
from ..numerics import Array
from . import thresholds as limit
from .values_column import Column

_CLEAR = 4  # standard errors between the medians of two units
_LEAST = 8  # distinct values on each scale; fewer may be doses, titres or a limit of detection
_LIKE_SPREAD = 2  # a change of unit keeps the spread of the logs, up to chance and rounding
_PERIODS = 20
_SURELY_UNITS = re.compile(r"uom|concept|source|value|result|resu$|measure")


def _centre(logs: Array) -> tuple[float, float]:
    """The median, and a standard deviation that a few stray values do not move."""
    low, middle, high = np.quantile(logs, [0.1, 0.5, 0.9])
    return float(middle), float(high - low) / 2.56


def _ratio(logs: Array, upper: Array, apart: float) -> float:
    """The ratio between two groups, if they are one distribution on two scales; or else 0."""
    groups = logs[~upper], logs[upper]
    if min(len(np.unique(group)) for group in groups) < _LEAST:
        return 0
    (low, first), (high, second) = map(_centre, groups)
    alike = max(first, second) <= _LIKE_SPREAD * min(first, second)
    far = high - low >= max(apart * np.hypot(first, second) / 2**0.5, np.log(limit.JUMP_RATIO))
    return float(np.exp(high - low)) if alike and far else 0


def _best_cut(values: Array) -> float:
    """The point that splits values into the two tightest groups (Otsu's method)."""
    ordered = np.sort(values)
    size = np.arange(1, len(ordered))
    between = np.cumsum(ordered - ordered.mean())[:-1] ** 2 / (size * size[::-1])
    return float(ordered[between.argmax() : between.argmax() + 2].mean())


def by_unit_column(column: Column) -> tuple[str, str] | None:
    """What a column of units shows, if the values differ with it; and the remedy."""
    if column.name in column.data._rows.table.converted:
        return None
    frame, known = column.data.frame, column.data._rows.table.units.get(column.name)
    if known is None:
        units = frame[unit_columns(frame)].iloc[column.rows]
        values = column.values
    else:
        values, units = pd.to_numeric(known[0], errors="coerce").to_numpy(dtype=float), known[1]
    for unit, cells in units.items():
        if unit == column.name or of_another_column(unit, column.name, frame):
            continue
        codes, levels = pd.factorize(unit_levels(cells), use_na_sentinel=False)
        used = values > 0
        codes, logs = codes[used], np.log(values[used])
        counts = np.bincount(codes, minlength=len(levels))
        if (counts > 0).sum() < 2:
            continue
        medians = pd.Series(logs).groupby(codes).median().reindex(range(len(levels))).to_numpy()
        spread, usual = _centre(logs - medians[codes])[1], counts.argmax()
        shift = np.nan_to_num(abs(medians - medians[usual]))
        least = _CLEAR * spread * np.sqrt(1 / np.maximum(counts, 1) + 1 / counts[usual])
        # A column called just "unit" may be a ward, whose patients do differ.
        sure = named_as_unit(unit) and _SURELY_UNITS.search(words(unit))
        if not (sure or spelled_as_units(levels.dropna())):
            least = np.maximum(least, limit.GROUP_JUMP_SD * spread)
        if (differs := shift > np.maximum(least, np.log(limit.UNIT_RATIO))).any():
            shown, spelled = (
                [usual, *np.flatnonzero(differs)[:3]],
                cells.to_numpy(object, na_value="")[used],
            )
            parts = (
                f"{np.exp(medians[k]):.3g} where it is {listing([spelled[(codes == k).argmax()]])}"
                for k in shown
            )
            return (
                f"Column {column.name!r} comes in several units, as column {unit!r} shows: the "
                f"median is {', and '.join(parts)}.",
                "Convert the values to one unit, by giving the data "
                f"{units_offer(column.name, unit, cells)} with each unit's factor.",
            )
    return None


def _two_clusters(column: Column, logs: Array) -> tuple[float, str]:
    upper = logs > _best_cut(logs)
    if not (ratio := _ratio(logs, upper, limit.JUMP_SD)) or _real_split(column, upper):
        return 0, ""
    if _grows(logs, column.data.times[column.rows], upper):
        return 0, ""
    low, high = (np.exp(np.median(logs[side])) for side in (~upper, upper))
    where = f"{upper.mean():.0%} of its values lie around {high:.3g}, and the rest around {low:.3g}"
    return ratio, where


def _three_clusters(column: Column, logs: Array) -> tuple[float, str]:
    """With a third scale, one side of the best cut holds two."""
    upper = logs > _best_cut(logs)
    for side in (upper, ~upper):
        if side.sum() >= 4 * _LEAST:
            ratio = _two_clusters(column.take(side), logs[side])[0]
            if ratio:
                return ratio, "its values lie in three separate clusters, two of which differ"
    return 0, ""


def _beside_trend(column: Column, logs: Array) -> tuple[float, str]:
    """Growth can hide two scales, which show among the values at any one time."""
    time = column.data.times[column.rows]
    shares = np.linspace(0, 1, min(_PERIODS, len(time) // (4 * _LEAST)) + 1)[1:]
    period = np.unique(np.quantile(time, shares, method="lower")).searchsorted(time)
    logs = logs - pd.Series(logs).groupby(period).transform("median").to_numpy()
    upper = logs > _best_cut(logs)
    ratio = _ratio(logs, upper, limit.JUMP_SD)
    if column.baseline or not ratio or _real_split(column, upper):
        return 0, ""
    return ratio, f"{upper.mean():.0%} of its values lie well above the others from the same period"


def _grows(logs: Array, time: Array, upper: Array) -> bool:
    """Whether the clusters are two stages of a steep trend, which goes on within them."""
    (rise, within), (wait, elapsed) = (
        (x[upper].mean() - x[~upper].mean(), x - np.where(upper, x[upper].mean(), x[~upper].mean()))
        for x in (logs, time)
    )
    return bool(wait * (within @ elapsed) > 0.25 * rise * (elapsed @ elapsed))


def _real_split(column: Column, upper: Array) -> bool:
    """Whether two groups of rows are two arms or sexes, or before and after entry."""
    data = column.data
    before = column.first | (data.times[column.rows] <= data.entry[column.subject])
    for side in (upper, ~upper):
        at_start = not column.baseline and before[side].mean() > 0.9 and side[before].mean() > 0.5
        if at_start or column.explained(side):
            return True
    return False


def _between_sites(column: Column, logs: Array) -> tuple[float, str]:
    frame = column.data.frame
    for site in site_columns(frame, column.data.settings["cluster"]):
        codes = pd.factorize(frame[site].iloc[column.rows])[0] + 1
        medians = pd.Series(logs).groupby(codes).transform("median").to_numpy()
        upper = medians > _best_cut(medians)
        people = (len(np.unique(column.subject[side])) for side in (upper, ~upper))
        # Sites that are many, and spread evenly, differ in their patients.
        distinct = upper.any() and _step(medians, upper) > limit.JUMP_SD
        if distinct and min(people) >= _LEAST and site != column.name:
            ratio = _ratio(logs, upper, limit.GROUP_JUMP_SD)
            if ratio and not _real_split(column, upper):
                return ratio, f"its values are higher at some levels of {site!r} than at the others"
    return 0, ""


def _step(values: Array, upper: Array) -> float:
    """The distance between two groups, in their own standard deviations."""
    means = np.array([values[~upper].mean(), values[upper].mean()])
    return float(np.ptp(means) / max(np.std(values - means[upper.astype(int)]), 1e-12))


def _between_periods(column: Column, logs: Array) -> tuple[float, str]:
    time = column.data.times[column.rows]
    periods = min(_PERIODS, len(time) // (2 * _LEAST))
    edges = np.unique(np.quantile(time, np.linspace(0, 1, periods + 1)[:-1], method="lower"))
    if column.baseline or len(edges) < 4:
        return 0, ""
    period = edges.searchsorted(time, "right") - 1
    medians = pd.Series(logs).groupby(period).median().to_numpy()
    high = medians > _best_cut(medians)
    steps = np.flatnonzero(np.diff(high)) + 1
    if len(steps) != 1 or not 2 <= steps[0] <= len(edges) - 2:
        return 0, ""
    # Growth takes time, whereas a new unit arrives at once, if perhaps in the middle of a period.
    k = steps[0]
    sides = medians[: max(k - 1, 2)], medians[min(k + 1, len(edges) - 2) :]
    if _step(medians, high) < limit.JUMP_SD or 4 * max(map(np.ptp, sides)) > np.ptp(medians):
        return 0, ""
    ratio = _ratio(logs, high[period], limit.GROUP_JUMP_SD)
    if not ratio or _real_split(column, high[period]):
        return 0, ""
    return ratio, f"its values change abruptly near {at_time(column.data.time, edges[k])}"


def _between_visits(column: Column, logs: Array) -> tuple[float, str]:
    """Subjects' levels drop out of their own changes, so this sees through a wide spread."""
    later = ~column.first
    later[1:] &= later[:-1]  # the change from baseline may be the effect of a treatment
    change = np.diff(logs, prepend=0)[later]
    if len(change) < 4 * _LEAST:
        return 0, ""
    jumped = abs(change) > _best_cut(abs(change))
    if len(np.unique(change[jumped])) < _LEAST or jumped.mean() > 0.6:
        return 0, ""
    (size, spread), noise = (
        _centre(abs(change[jumped])),
        np.quantile(abs(change[~jumped]), 0.8) / 1.28,
    )
    between = np.mean(abs(abs(change) - size / 2) < size / 8) / jumped.mean()
    far = size >= max(limit.JUMP_SD * max(spread, noise), np.log(limit.JUMP_RATIO))
    if not (far and spread <= _LIKE_SPREAD * noise and between < 0.1):
        return 0, ""
    if column.take(later).explained(jumped):
        return 0, ""
    for group in column.groupings():  # such as a drug that is started or stopped
        if (np.diff(group, prepend=0)[later][jumped] != 0).mean() > 0.9:
            return 0, ""
    return float(np.exp(size)), "its values jump between one visit of a subject and the next"


def by_jump(column: Column) -> str:
    """What the values themselves show, if they lie on two scales."""
    column = column.sample()
    positive = column.values > 0
    if len(positive) < 4 * _LEAST or positive.mean() < 0.95:
        return ""
    column = column.take(positive)
    logs = np.log(column.values)
    clusters = _two_clusters, _three_clusters, _beside_trend
    for search in (_between_sites, _between_periods, *clusters, _between_visits):
        ratio, where = search(column, logs)
        if ratio:
            return (
                f"Column {column.name!r} seems to come in several units: {where}, by a factor of "
                f"about {ratio:.3g}."
            )
    return ""
