"""A simulation study's estimates and coverage."""

from itertools import product
from typing import Any

import xarray as xr

from .._utils.validation import check_choice
from ..numerics import Array
from ..numerics.inference import normal_quantile
from .canvas import Coords, Names, draw_curve, label, legend, panels, select, style

# What each kind of plot shows, and what that should equal.
_KINDS = {"estimate": ("mean estimate", "truth"), "coverage": ("coverage (%)", "nominal")}


def plot_study(
    study: xr.Dataset,
    *,
    var_names: Names = None,
    coords: Coords = None,
    ci_prob: float = 0.95,
    ax: Any = None,
    kind: str = "estimate",
) -> Array:
    """Plot each model's mean curve or coverage, with a row of panels per scenario.

    Parameters
    ----------
    study : Dataset
        From `run_study`.
    ci_prob : float
        The level of the bands, which show Monte Carlo error.
    var_names, coords, ax
        As in `plot_coefficients`.
    kind : {"estimate", "coverage"}
        The mean estimate beside the truth, or the pointwise coverage beside its nominal level.

    Returns
    -------
    ndarray of Axes

    Examples
    --------
    The bias of an unweighted fit, when visits follow the last outcome:

    >>> models = {"unweighted": ivw.Model("y ~ x1 + x2")}
    >>> study = ivw.run_study({"paper": ivw.Scenario(100)}, models, replicates=3, seed=1)
    >>> axes = ivw.plot_study(study)
    >>> [ax.get_title() for ax in axes]
    ['Intercept, paper', 'x1, paper', 'x2, paper']
    """
    check_choice("kind", kind, _KINDS)
    quantity, goal_name = _KINDS[kind]
    study = select(study, coords, "term", var_names)
    cells = list(product(study["scenario"].values, study["term"].values))
    axes, handles = panels(len(cells), ax, (3.7, 2.6), study.sizes["term"]), {}
    for panel, (scenario, term) in zip(axes, cells, strict=True):
        one = study.sel(scenario=scenario, term=term)
        if kind == "estimate":
            centre, se, goal = one["truth"] + one["bias"], one["bias_se"], one["truth"]
        else:
            centre, se = 100 * one["pointwise_coverage"], 100 * one["pointwise_coverage_se"]
            goal = xr.full_like(one["truth"], 100 * study.attrs["ci_prob"])
        half = normal_quantile(ci_prob) * se
        curves = xr.Dataset({"estimate": centre, "lower": centre - half, "upper": centre + half})
        if kind == "coverage":
            curves = curves.clip(0, 100)
        for k, model in enumerate(study["model"].values.tolist()):
            handles[model] = draw_curve(panel, curves.sel(model=model), 0.12, **style(k))
        handles[goal_name] = panel.plot(one["time"], goal, "k", lw=1)[0]
        label(panel, f"{term}, {scenario}", "time", quantity)
    legend(axes, ax, handles)
    return axes
