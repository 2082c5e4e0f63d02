"""From a covariance surface to eigenfunctions, scores and subject curves."""

import numpy as np
import xarray as xr
from scipy.interpolate import make_interp_spline
from scipy.optimize import minimize_scalar

from ..errors import DataError, ModelError
from ..numerics import Array
from ..numerics.reduced_rank import blup, subject_cross_products
from .surface import Residuals


def decompose(
    surface: Array, grid: Array, variance_explained: float, n_components: int | None
) -> xr.Dataset:
    """The leading eigenfunctions, orthonormal under the trapezoid rule on the grid."""
    root = np.sqrt((np.diff(grid, prepend=grid[0]) + np.diff(grid, append=grid[-1])) / 2)
    values, vectors = np.linalg.eigh(surface * np.outer(root, root))
    values, vectors = values[::-1], vectors[:, ::-1]
    if values[0] <= 0:
        raise DataError(
            "The residuals show no positive covariance within subjects, so there are no principal "
            "components to estimate."
        )
    positive = values[values > 1e-10 * values[0]]
    explained = np.cumsum(positive) / positive.sum()
    count = n_components or int(np.searchsorted(explained, variance_explained - 1e-12)) + 1
    if count > len(positive):
        raise ModelError(
            f"n_components={count}, but only {len(positive)} eigenvalues are positive. Ask for at "
            "most that many components."
        )
    functions = (vectors[:, :count] / root[:, None]).T
    functions *= np.sign(functions[np.arange(count), abs(functions).argmax(axis=1)])[:, None]
    return xr.Dataset(
        {
            "raw_covariance": (("time", "time2"), surface),
            "covariance": (("time", "time2"), (functions.T * positive[:count]) @ functions),
            "eigenvalue": ("component", positive[:count]),
            "variance_explained": ("component", explained[:count]),
            "eigenfunction": (("component", "time"), functions),
        },
        {"time": grid, "time2": grid, "component": np.arange(1, count + 1)},
    )


def scaled_functions(components: xr.Dataset, times: Array) -> Array:
    """Eigenfunction × √eigenvalue at any times within the grid, (time, component)."""
    grid = components["time"].values
    values = components["eigenfunction"].values.T * np.sqrt(components["eigenvalue"].values)
    return make_interp_spline(grid, values, k=3 if len(grid) > 8 else 1)(times)


def _cross_products(components: xr.Dataset, data: Residuals) -> tuple[Array, Array, Array]:
    grid = components["time"].values
    inside = (data.time >= grid[0]) & (data.time <= grid[-1])
    functions, values = scaled_functions(components, data.time[inside]), data.value[inside]
    return *subject_cross_products(functions, values, data.subject[inside], data.n_subjects), values


def noise_variance(components: xr.Dataset, data: Residuals) -> float:
    """The maximum likelihood estimate of the error variance, given the components."""
    gram, cross, values = _cross_products(components, data)
    if not len(values):
        raise DataError("No visit lies within the range of times. Widen it.")
    eigenvalues, vectors = np.linalg.eigh(gram)
    eigenvalues, total = np.maximum(eigenvalues, 0), float(values @ values)
    squares = np.einsum("nab,na->nb", vectors, cross) ** 2

    def deviance(log_share: float) -> float:
        noise = total / len(values) * np.exp(log_share)
        unexplained = total - np.sum(squares / (eigenvalues + noise))
        log_determinant = len(values) * log_share + np.log1p(eigenvalues / noise).sum()
        return float(log_determinant + unexplained / noise)

    best = minimize_scalar(deviance, bounds=(-14, 1), method="bounded", options={"xatol": 1e-8})
    return float(total / len(values) * np.exp(best.x))


def standard_scores(components: xr.Dataset, data: Residuals) -> tuple[Array, Array]:
    """The BLUP of each subject's standardised scores, and its conditional covariance.

    These are the conditional expectations (PACE) of Yao, Müller and Wang (2005).
    """
    gram, cross, _ = _cross_products(components, data)
    return blup(gram, cross, float(components["noise_variance"]))
