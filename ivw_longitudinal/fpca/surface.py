"""The local linear covariance surface, without forming pairs of visits.

With a product kernel, the sum over a subject's pairs j ≠ k is the outer product of two sums
over its visits, less the terms with j = k.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from ..errors import DataError
from ..numerics import Array
from ..numerics.kernels import kernel_values
from ..numerics.solves import subject_blocks, subject_offsets

# The powers of (s, t) in the sums that a local plane needs: four of weights, two of products.
_WEIGHT_POWERS = ((0, 0), (1, 0), (2, 0), (1, 1))
_PRODUCT_POWERS = ((0, 0), (1, 0))
_BINS, _FOLDS, _CANDIDATES = 160, 5, 16
# A wider bandwidth is preferred while its loss is within this many standard errors of the best.
_SLACK = 0.5


@dataclass(frozen=True)
class Residuals:
    """Weighted residuals, sorted by subject."""

    subject: Array
    time: Array
    value: Array
    weight: Array
    n_subjects: int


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


def covariance_surface(data: Residuals, grid: Array, bandwidth: float, kernel: str) -> Array:
    """The exact local linear smooth of all products of a subject's residuals."""
    offsets = subject_offsets(data.subject, data.n_subjects)
    pairs, own = np.zeros((6, len(grid), len(grid))), np.zeros((6, len(grid), len(grid)))
    for subjects in subject_blocks(offsets, max(2000, 100_000 // len(grid)), data.n_subjects):
        rows = slice(offsets[subjects.start], offsets[subjects.stop])
        starts = np.flatnonzero(np.diff(data.subject[rows], prepend=-1))
        if not len(starts):
            continue
        powers = _kernel_powers(kernel, data.time[rows], grid, bandwidth)
        weighted = [power * data.weight[rows, None] for power in powers]
        products = [power * data.value[rows, None] for power in weighted[:2]]
        k = 0
        for terms, needed in ((weighted, _WEIGHT_POWERS), (products, _PRODUCT_POWERS)):
            by_subject = [np.add.reduceat(term, starts) for term in terms]
            for a, b in needed:
                pairs[k] += by_subject[a].T @ by_subject[b]
                own[k] += terms[a].T @ terms[b]
                k += 1
    surface = _local_plane(list(pairs - own), 1e-9 * own[0])
    if np.isnan(surface).any():
        s, t = (grid[k[0]] for k in np.nonzero(np.isnan(surface)))
        raise DataError(
            f"No subject has a pair of visits near times {s:g} and {t:g}, so their covariance "
            f"cannot be estimated with bandwidth={bandwidth:g}. Raise the bandwidth, or give "
            "times over a shorter range."
        )
    return surface


def _binned_pairs(data: Residuals, cell: Array, values: Array, fold: Array) -> Array:
    """For each fold, the sum of value × value over pairs, by pair of time bins."""
    sums = csr_array((values, (data.subject, cell)), shape=(data.n_subjects, _BINS))
    totals = np.zeros((_FOLDS, _BINS, _BINS))
    for k in range(_FOLDS):
        members = np.flatnonzero(fold == k)
        for start in range(0, len(members), 5000):
            block = sums[members[start : start + 5000]].toarray()
            totals[k] += block.T @ block
        mine = fold[data.subject] == k
        totals[k] -= np.diag(np.bincount(cell[mine], values[mine] ** 2, _BINS))
    return totals


def choose_bandwidth(data: Residuals, span: tuple[float, float], kernel: str) -> float:
    """The widest bandwidth that predicts subjects left out about as well as the best one."""
    inside = (data.time >= span[0]) & (data.time <= span[1])
    weight, width = data.weight * inside, (span[1] - span[0]) / _BINS
    cell = np.clip(((data.time - span[0]) / width + 1e-9).astype(int), 0, _BINS - 1)
    centres = span[0] + (np.arange(_BINS) + 0.5) * width
    # Folds are dealt by size, so that they are alike and do not depend on labels.
    fold = np.empty(data.n_subjects, dtype=int)
    size = np.bincount(data.subject, weight * data.value**2, data.n_subjects)
    fold[np.argsort(size)] = np.arange(data.n_subjects) % _FOLDS
    counts = _binned_pairs(data, cell, weight, fold)
    products = _binned_pairs(data, cell, weight * data.value, fold)
    own = np.bincount(cell, weight**2, _BINS)

    reach = 1.0 if kernel == "gaussian" else 2.2
    bandwidths = np.geomspace(width, (span[1] - span[0]) / 3, _CANDIDATES) * reach
    losses = np.zeros((_CANDIDATES, _FOLDS))
    for j, bandwidth in enumerate(bandwidths):
        powers = _kernel_powers(kernel, centres, centres, bandwidth)
        floor = 1e-6 * (powers[0].T * own) @ powers[0]
        for k in range(_FOLDS):
            sums = []
            for parts, needed in ((counts, _WEIGHT_POWERS), (products, _PRODUCT_POWERS)):
                rest = parts.sum(axis=0) - parts[k]
                right = [rest @ power for power in powers[: 1 + max(b for _, b in needed)]]
                sums += [powers[a].T @ right[b] for a, b in needed]
            surface = _local_plane(sums, floor)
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
    close = excess.mean(axis=1) <= _SLACK * excess.std(axis=1, ddof=1) / _FOLDS**0.5
    return float(bandwidths[best + np.cumprod(close).sum() - 1])
