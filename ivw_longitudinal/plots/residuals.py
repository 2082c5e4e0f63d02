"""Plots of a Cox model's residuals."""

from typing import Any

import numpy as np
import xarray as xr

from ..errors import ModelError
from ..numerics import Array
from ..numerics.inference import normal_quantile
from .canvas import COLOURS, GREY, Coords, Names, chosen, label, legend, panels, select, time_label

_BINS = 15


def _checks_of(source: Any) -> xr.Dataset:
    """A fit's checks of its visit model, or the Dataset that was given."""
    return source if isinstance(source, xr.Dataset) else source.check_visit_model()


def many_valued(checks: xr.Dataset) -> list[str]:
    """The terms that have more than two values."""
    terms = zip(checks["term"].values.tolist(), checks["covariate"].values, strict=True)
    return [term for term, x in terms if ((x > x.min()) & (x < x.max())).any()]


def _draw_residuals(
    ax: Any, x: Array, y: Array, ci_prob: float, expected: float = 0.0
) -> dict[str, Any]:
    """Means in groups of x with limits, and a smooth line. Single residuals are mostly noise."""
    sample = np.sort(x[:: 1 + len(x) // 20_000])  # thinned, to bound the cost of quantiles
    distinct = np.unique(np.append(sample, [x.min(), x.max()]))
    edges = distinct if len(distinct) <= _BINS else np.quantile(sample, np.arange(_BINS) / _BINS)
    group = np.unique(edges).searchsorted(x, "right")
    group = (np.cumsum(np.bincount(group) > 0) - 1)[group]
    count = np.bincount(group)
    mean = np.bincount(group, y) / count
    se = np.sqrt(np.bincount(group, (y - mean[group]) ** 2) / np.maximum(count - 1, 1) / count)
    centre, half = np.bincount(group, x) / count, normal_quantile(ci_prob) * se
    bars = ax.errorbar(centre, mean, half, fmt="o", ms=4, color=COLOURS[0])
    level = ax.axhline(expected, color=GREY, lw=1)
    handles = {f"group mean, {100 * ci_prob:g}% limits": bars, "expected": level}
    if len(distinct) > _BINS:
        grid = np.linspace(centre[0], centre[-1], 60)
        smooth = _local_line(x, y, sample, grid)
        handles["local line"] = ax.plot(grid, smooth, color=COLOURS[1], lw=1.8)[0]
    ax.margins(x=0.1)
    return handles


def _local_line(x: Array, y: Array, sample: Array, grid: Array) -> Array:
    """LOWESS (Cleveland 1979) without its robustness steps, on the means of many small groups.

    At each grid point a line is fitted with weights (1 - |gap / reach|³)³, where the reach holds
    the nearest 60% of x, and at least three groups.
    """
    group = np.quantile(sample, np.arange(1, 200) / 200).searchsorted(x)
    count = np.bincount(group)
    centre, mean = (np.bincount(group, values)[count > 0] / count[count > 0] for values in (x, y))
    gap = centre - grid[:, None]
    reach = np.quantile(abs(sample[:: 1 + len(sample) // 500] - grid[:, None]), 0.6, axis=1)
    reach = np.maximum(reach, 1.5 * np.sort(abs(gap), axis=1)[:, min(2, len(centre) - 1)])
    weight = count[count > 0] * np.maximum(1 - abs(gap / reach[:, None]) ** 3, 0) ** 3
    weight /= weight.sum(axis=1, keepdims=True)
    middle = np.sum(weight * gap, axis=1, keepdims=True)
    spread = np.maximum(np.sum(weight * (gap - middle) ** 2, axis=1, keepdims=True), 1e-300)
    return weight * (1 - middle * (gap - middle) / spread) @ mean


def _plot_against(checks: xr.Dataset, values: dict[str, Array], ci_prob: float, ax: Any) -> Array:
    """Martingale residuals against some named values, in a panel each."""
    axes = panels(len(values), ax)
    handles: dict[str, Any] = {}
    for panel, (name, x) in zip(axes, values.items(), strict=True):
        handles |= _draw_residuals(panel, x, checks["interval_martingale"].values, ci_prob)
        label(panel, "", name, "martingale residual")
    legend(axes, ax, handles)
    return axes


def plot_link(
    source: Any,
    *,
    var_names: Names = None,
    coords: Coords = None,
    ci_prob: float = 0.95,
    ax: Any = None,
) -> Array:
    """Plot martingale residuals against the linear predictor, to check the exponential link.

    A martingale residual is the number of events in an interval less the number that the model
    expects. The plot shows their means in groups, and a LOWESS line.

    Parameters
    ----------
    source : Fit or Dataset
        A fit, or its ``check_visit_model()`` or ``check_censoring_model()``.
    var_names : str, optional
        The one panel is ``"linear_predictor"``.
    coords, ci_prob, ax
        As in `plot_coefficients`.

    Returns
    -------
    ndarray of Axes

    References
    ----------
    Cleveland, W. S. (1979). Robust locally weighted regression and smoothing scatterplots. *Journal
    of the American Statistical Association* 74, 829–836.

    Therneau, T. M., Grambsch, P. M. and Fleming, T. R. (1990). Martingale-based residuals for
    survival models. *Biometrika* 77, 147–160.

    Examples
    --------
    If the link is right, the means stay near zero from low rates of visits to high.

    >>> pbc = ivw.load_dataset("pbcseq")
    >>> data = ivw.VisitData(pbc, id="id", time="day", end="futime", window=(0, 3650))
    >>> fit = ivw.Model("log(bili) ~ sex", visits="last(log(bili)) + age").fit(data, seed=1)
    >>> (ax,) = ivw.plot_link(fit)
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('linear predictor', 'martingale residual')
    """
    checks = select(_checks_of(source), coords)
    names = chosen(["linear_predictor"], var_names)
    return _plot_against(
        checks, {n.replace("_", " "): checks[n].values for n in names}, ci_prob, ax
    )


def plot_functional_form(
    source: Any,
    *,
    var_names: Names = None,
    coords: Coords = None,
    ci_prob: float = 0.95,
    ax: Any = None,
) -> Array:
    """Plot martingale residuals against each Cox term. A pattern suggests another transform.

    The residuals are drawn as in `plot_link`. Terms with two values have no form, and are shown
    only if named.

    Parameters
    ----------
    source : Fit or Dataset
        A fit, or its ``check_visit_model()`` or ``check_censoring_model()``.
    var_names, coords, ci_prob, ax
        As in `plot_coefficients`.

    Returns
    -------
    ndarray of Axes

    References
    ----------
    Cleveland, W. S. (1979). Robust locally weighted regression and smoothing scatterplots. *Journal
    of the American Statistical Association* 74, 829–836.

    Therneau, T. M., Grambsch, P. M. and Fleming, T. R. (1990). Martingale-based residuals for
    survival models. *Biometrika* 77, 147–160.

    Examples
    --------
    Is the log the right scale for bilirubin in the visit model?

    >>> pbc = ivw.load_dataset("pbcseq")
    >>> data = ivw.VisitData(pbc, id="id", time="day", end="futime", window=(0, 3650))
    >>> fit = ivw.Model("log(bili) ~ sex", visits="last(log(bili)) + age").fit(data, seed=1)
    >>> [ax.get_xlabel() for ax in ivw.plot_functional_form(fit)]
    ['last(log(bili))', 'age']
    """
    checks = select(_checks_of(source), coords, "term", var_names)
    if var_names is None and "term" not in (coords or {}):
        checks = checks.sel(term=many_valued(checks))
        if not checks.sizes["term"]:
            raise ModelError("Every term has just two values, so none has a form to check.")
    values = {term: checks["covariate"].sel(term=term).values for term in checks["term"].values}
    return _plot_against(checks, values, ci_prob, ax)


def plot_proportionality(
    source: Any,
    *,
    var_names: Names = None,
    coords: Coords = None,
    ci_prob: float = 0.95,
    ax: Any = None,
) -> Array:
    """Plot each Cox coefficient over time. Under proportionality it stays at its estimate.

    A scaled Schoenfeld residual at time t has about the coefficient at t as its mean (Grambsch
    and Therneau 1994). The plot shows their means in groups, and a LOWESS line.

    Parameters
    ----------
    source : Fit or Dataset
        A fit, or its ``check_visit_model()`` or ``check_censoring_model()``.
    var_names, coords, ci_prob, ax
        As in `plot_coefficients`.

    Returns
    -------
    ndarray of Axes

    References
    ----------
    Cleveland, W. S. (1979). Robust locally weighted regression and smoothing scatterplots. *Journal
    of the American Statistical Association* 74, 829–836.

    Grambsch, P. M. and Therneau, T. M. (1994). Proportional hazards tests and diagnostics based on
    weighted residuals. *Biometrika* 81, 515–526.

    Schoenfeld, D. (1982). Partial residuals for the proportional hazards regression model.
    *Biometrika* 69, 239–241.

    Examples
    --------
    The scaled Schoenfeld residuals, and the test that goes with them:

    >>> pbc = ivw.load_dataset("pbcseq")
    >>> data = ivw.VisitData(pbc, id="id", time="day", end="futime", window=(0, 3650))
    >>> fit = ivw.Model("log(bili) ~ sex", visits="last(log(bili)) + age").fit(data, seed=1)
    >>> axes = ivw.plot_proportionality(fit)
    >>> fit.check_visit_model()["p_value"].to_series().round(2).to_dict()
    {'last(log(bili))': 0.01, 'age': 0.58, 'GLOBAL': 0.02}
    """
    checks = _checks_of(source).swap_dims(event="event_time").rename(event_time="time")
    checks = select(checks.sortby("time"), coords, "term", var_names)
    axes = panels(checks.sizes["term"], ax)
    handles: dict[str, Any] = {}
    for panel, term in zip(axes, checks["term"].values, strict=True):
        one = checks.sel(term=term)
        time, residuals = one["time"].values, one["scaled_schoenfeld"].values
        handles |= _draw_residuals(panel, time, residuals, ci_prob, float(one["coef"]))
        label(panel, term, time_label(checks), "coefficient")
    legend(axes, ax, handles)
    return axes
