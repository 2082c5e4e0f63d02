"""Critical values and p-values for whole curves, without simulation."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtrc, ndtr, ndtri, stdtr, stdtrit

from .._utils.validation import check_fraction
from . import Array


def effective_size(weights: Array) -> float:
    """Kish's effective sample size, (Σ w)² / Σ w²."""
    weights = weights / (weights.max() or 1.0)
    return float(weights.sum() ** 2 / max(weights @ weights, 1.0))


def normal_quantile(ci_prob: float) -> float:
    """The multiple of the standard error in a pointwise interval."""
    check_fraction("ci_prob", ci_prob)
    return float(ndtri(0.5 + ci_prob / 2))


def t_quantile(z: Array | float, freedom: Array | None) -> Array | float:
    """The quantile of Student's t that leaves the same tail as a normal one."""
    return z if freedom is None else -stdtrit(freedom, ndtr(-z))


def as_normal(t: Array, freedom: Array) -> Array:
    """The size of the normal score that leaves the same tail as a t."""
    return -ndtri(np.maximum(stdtr(freedom, -abs(t)), 1e-300))


def band_multiplier(factor: Array, level: float) -> float:
    """The multiple of the standard error that holds a whole Gaussian curve, by the tube formula.

    The curve is `factor` (time, k) times k independent normals, on a fine grid. The multiple c
    solves L / π × exp(-c² / 2) + 2 Φ(-c) = 1 - level, with L the length of the path that the
    normalised rows trace on the unit sphere.
    """
    norms = np.linalg.norm(factor, axis=1, keepdims=True)
    unit = (factor / np.where(norms > 0, norms, 1))[norms[:, 0] > 0]
    length = np.linalg.norm(np.diff(unit, axis=0), axis=1).sum()

    def excess(c: float) -> float:
        return float(length / np.pi * np.exp(-c * c / 2) + 2 * ndtr(-c) - (1 - level))

    return float(brentq(excess, normal_quantile(level) - 1e-6, 40))


def quadratic_test(
    values: Array, factor: Array, freedom: Array | None = None, importance: Array | None = None
) -> tuple[float, float]:
    """The weighted mean of the squared z-scores, and its p-value if the true values are zero.

    The values have the covariance factor × factorᵀ, so the statistic is a weighted sum of χ²₁.
    """
    se = np.linalg.norm(factor, axis=1)
    varies = se > 1e-9 * se.max()
    if not varies.any():
        return 0.0, 1.0
    z = values[varies] / se[varies]
    importance = np.ones(len(z)) if importance is None else importance[varies]
    z = z if freedom is None else as_normal(z, freedom[varies])
    statistic = float(np.average(z**2, weights=importance))
    scaled = factor[varies] * (np.sqrt(importance / importance.sum()) / se[varies])[:, None]
    weights = np.linalg.svd(scaled, compute_uv=False) ** 2
    return statistic, _chi_square_mixture(statistic, weights[weights > 1e-9])


def _chi_square_mixture(x: float, weights: Array) -> float:
    """P(Σ weight χ²₁ > x), by Kuonen's (1999) saddlepoint approximation."""
    if len(weights) == 1 or x < 1e-12 or x > 1e4:
        return float(chdtrc(1, x / weights.max()))
    if abs(x - weights.sum()) < 1e-3:  # the formula is 0/0 at the mean
        x = weights.sum() + 1e-3
    bracket = -len(weights) / x, (1 - 1e-12) / (2 * weights.max())
    saddle = brentq(lambda s: np.sum(weights / (1 - 2 * s * weights)) - x, *bracket, xtol=1e-14)
    factors = 1 - 2 * saddle * weights
    w = np.sign(saddle) * np.sqrt(2 * saddle * x + np.log(factors).sum())
    v = saddle * np.sqrt(2 * np.sum((weights / factors) ** 2))
    return float(ndtr(-(w + np.log(v / w) / w)))
