"""The local linear covariance surface of Yao, Müller and Wang (2005), without forming pairs.

With a product kernel, the sum over a subject's pairs of visits j ≠ k is the outer product of two
sums over its visits, less the terms with j = k.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..errors import DataError
from ..numerics import Array
from ..numerics.kernels import kernel_values
from ..numerics.solves import assign_folds, subject_blocks, subject_offsets

# The powers of (s, t) in the sums that a local plane needs: four of weights, two of products.
_WEIGHT_POWERS = ((0, 0), (1, 0), (2, 0), (1, 1))
_PRODUCT_POWERS = ((0, 0), (1, 0))
# Cross-validation works on binned times, so that its cost does not grow with the visits.
_BINS, _FOLDS, _CANDIDATES = 160, 5, 16
# A wider bandwidth is preferred while its loss is within this many standard errors of the best.
_STANDARD_ERRORS = 0.5


@dataclass(frozen=True)
class Residuals:
    """Weighted residuals, sorted by subject and time.

    A pair of visits is weighted by the later one's `weight` times the earlier one's `early`, if
    that is given: whoever is still followed at the later visit was followed at the earlier.
    """

    subject: Array
    time: Array
    value: Array
    weight: Array
    n_subjects: int
    early: Array | None = None


def _kernel_powers(kernel: str, times: Array, grid: Array, bandwidth: float) -> list[Array]:
    u = (times[:, None] - grid) / bandwidth
    values = kernel_values(kernel, u)
    return [values, first := values * u, first * u]


def _local_plane(sums: list[Array], floor: Array | float) -> Array:
    """The intercept of the local fit; NaN where the pairs' weight is below `floor`."""
    total = np.where(sums[0] > floor, sums[0], np.nan)
    s, ss, st, level, rs = (part / total for part in sums[1:])
    var_s, cov, slope = ss - s * s, st - s * s.T, rs - level * s
    determinant = var_s * var_s.T - cov * cov
    # Where the pairs near a point lie on a line, the plane is not defined: use their mean.
    regular = determinant > 1e-10 * (ss * ss.T + 1e-6)
    correction = s * (var_s.T * slope - cov * slope.T) / np.where(regular, determinant, np.inf)
    surface = level - correction - correction.T
    return (surface + surface.T) / 2


def longest_lag(data: Residuals) -> float:
    """The longest time that five subjects have between two of their visits."""
    subject, time = data.subject[data.weight > 0], data.time[data.weight > 0]
    first = np.flatnonzero(np.diff(subject, prepend=-1))
    lags = np.sort(time[np.append(first[1:], len(time)) - 1] - time[first])
    return float(lags[-min(len(lags), 5)]) if len(lags) else 0.0


def _pair_sums(late: list[Array], early: list[Array] | None, starts: Array, needed: Any) -> Array:
    """For each pair of powers, the sum of their products over pairs of a subject's visits."""
    if early is None:
        whole = [np.add.reduceat(term, starts) for term in late]
        return np.array([whole[a].T @ whole[b] - late[a].T @ late[b] for a, b in needed])
    first, before = np.repeat(starts, np.diff(starts, append=len(late[0]))), []
    for term in early:
        running = np.cumsum(term, axis=0) - term
        before.append(running - running[first])
    return np.array([before[a].T @ late[b] + late[a].T @ before[b] for a, b in needed])


def covariance_surface(
    data: Residuals, grid: Array, bandwidth: float, kernel: str, reach: float = np.inf
) -> Array:
    """The exact local linear smooth of all products of a subject's residuals.

    Past a lag of `reach`, it is extrapolated instead.
    """
    offsets = subject_offsets(data.subject, data.n_subjects)
    sums, diagonal = np.zeros((6, len(grid), len(grid))), np.zeros((len(grid), len(grid)))
    for subjects in subject_blocks(offsets, max(2000, 100_000 // len(grid)), data.n_subjects):
        rows = slice(offsets[subjects.start], offsets[subjects.stop])
        starts = np.flatnonzero(np.diff(data.subject[rows], prepend=-1))
        if not len(starts):
            continue
        powers = _kernel_powers(kernel, data.time[rows], grid, bandwidth)
        late = [power * data.weight[rows, None] for power in powers]
        early = None if data.early is None else [p * data.early[rows, None] for p in powers]
        diagonal += (early or late)[0].T @ late[0]
        sums[:4] += _pair_sums(late, early, starts, _WEIGHT_POWERS)
        late = [term * data.value[rows, None] for term in late[:2]]
        early = early and [term * data.value[rows, None] for term in early[:2]]
        sums[4:] += _pair_sums(late, early, starts, _PRODUCT_POWERS)
    surface = _local_plane(list(sums), 1e-9 * diagonal)
    beyond = abs(grid[:, None] - grid) > max(reach, np.diff(grid).max())
    if (undefined := np.isnan(surface) & ~beyond).any():
        s, t = (grid[k[0]] for k in np.nonzero(undefined))
        raise DataError(
            f"No subject has a pair of visits near times {s:g} and {t:g}, so their covariance "
            f"cannot be estimated with bandwidth={bandwidth:g}. Raise the bandwidth, or give "
            "times over a shorter range."
        )
    return _extrapolate(surface, grid, beyond, reach) if beyond.any() else surface


def _extrapolate(surface: Array, grid: Array, beyond: Array, reach: float) -> Array:
    """Let the correlation go on decaying at its rate over the outer half of the lags seen."""
    sd = np.sqrt(np.maximum(surface.diagonal(), 1e-6 * abs(surface.diagonal()).max()))
    correlation, lag = surface / np.outer(sd, sd), abs(grid[:, None] - grid)
    order = np.argsort(lag[~beyond])
    lags, values = lag[~beyond][order], np.clip(correlation[~beyond][order], -1, 1)
    count = len(lags)
    near, far = slice(int(count * 0.3), int(count * 0.6) + 1), slice(int(count * 0.7), None)
    ratio = np.clip(values[far].mean() / max(values[near].mean(), 1e-9), 1e-9, 1)
    rate = np.log(ratio) / max(lags[far].mean() - lags[near].mean(), 1e-9 * reach)
    for step in range(2, len(grid)):
        s = np.flatnonzero(beyond.diagonal(step))
        t = s + step
        inner = np.clip([correlation[s, t - 1], correlation[s + 1, t]], -1, 1)
        decay = np.exp(rate * np.array([grid[t] - grid[t - 1], grid[s + 1] - grid[s]]))
        correlation[s, t] = correlation[t, s] = (inner * decay).mean(axis=0)
    return np.where(beyond, correlation * np.outer(sd, sd), surface)


def _binned_pairs(data: Residuals, cell: Array, values: Array, fold: Array) -> Array:
    """For each fold, the weighted sum of value × value over pairs, by pair of time bins."""
    late = values * data.weight
    early = late if data.early is None else values * data.early
    sums = [csr_array((v, (data.subject, cell)), (data.n_subjects, _BINS)) for v in (early, late)]
    totals = np.zeros((_FOLDS, _BINS, _BINS))
    for k in range(_FOLDS):
        members = np.flatnonzero(fold == k)
        for start in range(0, len(members), 5000):
            first, second = (part[members[start : start + 5000]].toarray() for part in sums)
            totals[k] += first.T @ second
        in_fold = fold[data.subject] == k
        totals[k] -= np.diag(np.bincount(cell[in_fold], (early * late)[in_fold], _BINS))
        totals[k] = np.triu(totals[k]) + np.triu(totals[k], 1).T
    return totals


def choose_bandwidth(
    data: Residuals, span: tuple[float, float], kernel: str, reach: float = np.inf
) -> float:
    """The widest bandwidth that predicts subjects left out about as well as the best one."""
    inside = (data.time >= span[0]) & (data.time <= span[1])
    weight, width = data.weight * inside, (span[1] - span[0]) / _BINS
    cell = np.clip(((data.time - span[0]) / width + 1e-9).astype(int), 0, _BINS - 1)
    centres = span[0] + (np.arange(_BINS) + 0.5) * width
    fold = assign_folds(np.bincount(data.subject, weight * data.value**2, data.n_subjects), _FOLDS)
    counts = _binned_pairs(data, cell, inside * 1.0, fold)
    products = _binned_pairs(data, cell, inside * data.value, fold)
    diagonal = np.bincount(cell, weight * (weight if data.early is None else data.early), _BINS)
    beyond = abs(centres[:, None] - centres) > reach

    # A Gaussian of standard deviation 1 smooths about as an Epanechnikov of half-width 2.2 does.
    widening = 1.0 if kernel == "gaussian" else 2.2
    bandwidths = np.geomspace(width, (span[1] - span[0]) / 3, _CANDIDATES) * widening
    losses = np.zeros((_CANDIDATES, _FOLDS))
    for j, bandwidth in enumerate(bandwidths):
        powers = _kernel_powers(kernel, centres, centres, bandwidth)
        floor = 1e-6 * (powers[0].T * diagonal) @ powers[0]
        for k in range(_FOLDS):
            sums = []
            for parts, needed in ((counts, _WEIGHT_POWERS), (products, _PRODUCT_POWERS)):
                training = parts.sum(axis=0) - parts[k]
                right = [training @ power for power in powers[: 1 + max(b for _, b in needed)]]
                sums += [powers[a].T @ right[b] for a, b in needed]
            surface = np.where(beyond, 0, _local_plane(sums, floor))
            losses[j, k] = np.sum(surface * (surface * counts[k] - 2 * products[k]))
    usable = ~np.isnan(losses).any(axis=1)
    if not usable.any():
        raise DataError(
            "Too few subjects have two visits to choose a bandwidth. Give one, or give times over "
            "a shorter range."
        )
    bandwidths, losses = bandwidths[usable], losses[usable]
    best = int(losses.sum(axis=1).argmin())
    excess = losses[best:] - losses[best]
    close = excess.mean(axis=1) <= _STANDARD_ERRORS * excess.std(axis=1, ddof=1) / _FOLDS**0.5
    return float(bandwidths[best + np.cumprod(close).sum() - 1])
