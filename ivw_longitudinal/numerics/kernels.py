"""Kernels, and exact kernel sums in O(N log N)."""

import numpy as np
from scipy.special import comb, factorial, ndtr

from . import Array

# Coefficients of 1, u, u², ... on [-1, 1].
_POLYNOMIALS = {
    "epanechnikov": np.array([1, 0, -1]) * 3 / 4,
    "biweight": np.array([1, 0, -2, 0, 1]) * 15 / 16,
    "uniform": np.array([1 / 2]),
}
KERNELS = (*_POLYNOMIALS, "gaussian")
BOUNDARIES = ("none", "renormalize", "reflect")
# The Gaussian is cut at nine standard deviations, and its series at this many terms: both leave
# only rounding error.
_GAUSSIAN_REACH, _GAUSSIAN_TERMS = 9.0, 24


def kernel_values(kernel: str, u: Array) -> Array:
    """The kernel at u. The Gaussian has standard deviation 1, the others half-width 1."""
    if kernel == "gaussian":
        # The floor keeps products of far tails clear of slow subnormal numbers.
        square = np.square(u)
        return np.exp(-0.5 * np.minimum(square, 200)) * (square < 200) / np.sqrt(2 * np.pi)
    return np.polyval(_POLYNOMIALS[kernel][::-1], u) * (abs(u) <= 1)


def _kernel_mass(kernel: str, low: Array, high: Array) -> Array:
    if kernel == "gaussian":
        return ndtr(high) - ndtr(low)
    integral = np.polyint(_POLYNOMIALS[kernel][::-1])
    return np.polyval(integral, np.clip(high, -1, 1)) - np.polyval(integral, np.clip(low, -1, 1))


def _polynomial_sum(coefficients: Array, v: Array, mass: Array, u: Array) -> Array:
    # The slack keeps a point on the window's edge inside it, whatever the unit of time.
    low, high = np.searchsorted(v, u - 1 - 1e-12), np.searchsorted(v, u + 1 + 1e-12, "right")
    total, running = np.zeros(len(u)), np.zeros(len(v) + 1)
    for power in range(len(coefficients)):
        np.cumsum(mass, out=running[1:])
        factor: Array | float = 0.0
        for degree in range(len(coefficients) - 1, power - 1, -1):
            factor = factor * u + coefficients[degree] * comb(degree, power, exact=True)
        total += factor * (running[high] - running[low])
        mass = mass * -v
    return total


def _gaussian_sum(v: Array, mass: Array, u: Array) -> Array:
    # exp(-(u - v)²/2) separates once exp(uv) is expanded, and |u| <= 1/2.
    term, moments = mass * np.exp(-0.5 * v * v), np.empty(_GAUSSIAN_TERMS)
    for power in range(_GAUSSIAN_TERMS):
        moments[power] = term.sum()
        term = term * v
    series = np.polyval((moments / factorial(np.arange(_GAUSSIAN_TERMS)))[::-1], u)
    return series * kernel_values("gaussian", u)


def kernel_sum(points: Array, mass: Array, at: Array, bandwidth: float, kernel: str) -> Array:
    """Sum mass × K((at - point) / h) / h, for sorted `points` and sorted `at`.

    Moments are taken about a nearby origin, block by block, so that little cancels.
    """
    gaussian = kernel == "gaussian"
    reach, width = (_GAUSSIAN_REACH, 1.0) if gaussian else (1.001, 6.0)
    total, start = np.empty(len(at)), 0
    while start < len(at):
        stop = int(np.searchsorted(at, at[start] + width * bandwidth, "right"))
        stop = min(stop, start + 200_000)
        origin = (at[start] + at[stop - 1]) / 2
        low = np.searchsorted(points, at[start] - reach * bandwidth)
        high = np.searchsorted(points, at[stop - 1] + reach * bandwidth, "right")
        v, u = (points[low:high] - origin) / bandwidth, (at[start:stop] - origin) / bandwidth
        if gaussian:
            total[start:stop] = _gaussian_sum(v, mass[low:high], u)
        else:
            total[start:stop] = _polynomial_sum(_POLYNOMIALS[kernel], v, mass[low:high], u)
        start = stop
    return np.maximum(total, 0) / bandwidth


def smooth_increments(
    points: Array,
    increments: Array,
    at: Array,
    span: tuple[float, float],
    bandwidth: float,
    kernel: str,
    boundary: str,
) -> Array:
    """Smooth a cumulative intensity's jumps, λ(t) = Σ K((t - s) / h) dΛ(s) / h, at sorted times."""
    if boundary == "reflect":
        points = np.concatenate([2 * span[0] - points[::-1], points, 2 * span[1] - points[::-1]])
        increments = np.concatenate([increments[::-1], increments, increments[::-1]])
    intensity = kernel_sum(points, increments, at, bandwidth, kernel)
    if boundary == "renormalize":
        intensity /= _kernel_mass(kernel, (span[0] - at) / bandwidth, (span[1] - at) / bandwidth)
    return intensity


def default_bandwidth(span: tuple[float, float], events: int) -> float:
    """The bandwidth of Gu, Xu and Sang for the baseline intensity: 0.1 × span × N^(-1/5)."""
    return 0.1 * (span[1] - span[0]) * events**-0.2
