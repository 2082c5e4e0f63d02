"""A working covariance of the summed scores, with only a few numbers taken from the residuals.

The sandwich's own middle matrix would do for large cohorts. But it shares its noise with the
estimate, and smoothing by it gives intervals that are too narrow.
"""

import numpy as np
from scipy.optimize import nnls

from . import Array
from .normal_equations import NormalEquations

_LEAST_ROWS = 20  # at the first time, for a band of their own
_LEAST_VARIANCE = 1e-4  # relative to the mean, so that Σ stays well conditioned
# Entries are quiet below this share of the later variance. With so many rows, chance seldom gives
# that; and interpolating across a smaller jump does no harm.
_QUIET, _LEAST_ENTRIES = 0.25, 10


def regularised_inverse(covariance: Array) -> Array:
    """The inverse, where directions without data are given a trace of variance."""
    diagonal = covariance.diagonal()
    scale = np.sqrt(diagonal + 1e-12 * diagonal.max())
    scaled = covariance / np.outer(scale, scale) + 1e-9 * np.eye(len(scale))
    return np.linalg.inv(scaled) / np.outer(scale, scale)


def _variance_in_bands(seen: Array, squares: Array, time: Array) -> Array:
    """The relative variance at each `time`: the log means in bands of time, shrunk toward zero.

    The bands are narrower at the start. Their edges are chosen, not derived.
    """
    squares = squares / squares.mean()
    edges = np.unique(np.quantile(seen, [0, 0.06, 0.15, 0.3, 0.5, 0.75], method="lower"))
    band = edges[int((seen == edges[0]).sum() < _LEAST_ROWS) :].searchsorted(seen)
    counts = np.bincount(band)
    means, middle = (np.bincount(band, v)[counts > 0] / counts[counts > 0] for v in (squares, seen))
    logs = np.log(np.maximum(means, _LEAST_VARIANCE))
    # Twice the sampling variance is taken off, since a subject's residuals are correlated.
    sampling_variance = 2 * np.sum(squares.var() / counts[counts > 0])
    shrinkage = max(0, 1 - sampling_variance / max(logs @ logs, 1e-12))
    return np.exp(np.interp(time, middle, logs) * shrinkage)


def _quiet_entries(subject: Array, seen: Array, squares: Array) -> Array:
    """The rows at entry, if they vary far less than those that come next; or else none.

    They are the rows at the first time or, where entry is staggered, each subject's first.
    """
    for entry in (seen == seen.min(), np.diff(subject, prepend=-1) > 0):
        if min(entry.sum(), (~entry).sum()) >= _LEAST_ENTRIES:
            soon = ~entry & (seen <= np.quantile(seen[~entry], 0.3))
            if squares[entry].mean() < _QUIET * squares[soon].mean():
                return entry
    return np.zeros(len(seen), dtype=bool)


def _variance_over_time(equations: NormalEquations, residuals: Array) -> Array:
    """Each row's relative variance.

    That of a change from baseline jumps from zero just after entry. Interpolating across the jump
    would make the first follow-up visits seem exact, so quiet entries have a variance of their own.
    """
    time, used = equations.rows.time, np.flatnonzero(equations.noise > 0)
    squares = residuals[used] ** 2 / np.maximum(equations.noise[used], 1e-300)
    if equations.known_variance or not squares.any():
        return np.ones(len(time))
    entry = _quiet_entries(equations.rows.subject[used], time[used], squares)
    variance = _variance_in_bands(time[used[~entry]], squares[~entry], time)
    if entry.any():
        variance[used[entry]] = max(squares[entry].mean() / squares[~entry].mean(), _LEAST_VARIANCE)
    return variance


def covariance_parts(equations: NormalEquations, residuals: Array, bulk: float) -> list[Array]:
    """The Vₖ: for independent errors, G itself, and subjects' random levels and slow waves."""
    if not equations.independent:
        return [equations.gram]
    variance, low = _variance_over_time(equations, residuals), equations.rows.space.span[0]
    angle = np.pi * np.minimum((equations.rows.time - low) / (bulk - low), 1)
    level, wave = equations.weight * np.sqrt(variance), np.cos(angle)
    shapes = level, level * wave, level * (2 * wave**2 - 1)  # cos(k × angle)
    return [equations.noise_gram(variance), equations.gram, *equations.projected_squares(shapes)]


def working_covariance(
    equations: NormalEquations, theta: Array, residuals: Array, bulk: float
) -> tuple[Array, Array]:
    """Σ = Σₖ σₖ² Vₖ; and V₀, for independent errors."""
    scores = equations.scores(theta, residuals)
    parts = np.array(covariance_parts(equations, residuals, bulk))
    variances = variance_components(parts, scores.T @ scores, 1e-24 * np.max(theta**2))
    return np.tensordot(variances, parts, 1), parts[0]


def variance_components(parts: Array, observed: Array, least: float) -> Array:
    """The σₖ² ≥ 0, fitted to the scores' outer product by three steps of Fisher scoring.

    Its information is tr(Σ⁻¹ Vₖ Σ⁻¹ Vₗ).
    """
    variances, floor = np.eye(len(parts))[0], 0.0
    for round_ in range(3):
        inverse = regularised_inverse(np.tensordot(variances, parts, 1))
        ratios = inverse @ parts
        flat, transposed = ratios.reshape(len(parts), -1), ratios.transpose(0, 2, 1)
        information = flat @ transposed.reshape(len(parts), -1).T
        target = flat @ (observed @ inverse).ravel()
        scale = np.sqrt(np.maximum(information.diagonal(), 1e-300))
        root = np.linalg.cholesky(information / np.outer(scale, scale) + 1e-9 * np.eye(len(parts)))
        variances = nnls(root.T, np.linalg.solve(root, target / scale))[0] / scale
        # Independent errors keep 2% of the variance that they alone would need, so Σ is regular.
        if not round_:
            floor = max(0.02 * target[0] / information[0, 0], least, 1e-250)
        variances[0] = max(variances[0], floor)
    return variances
