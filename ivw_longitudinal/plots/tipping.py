"""The assumptions about two groups under which their comparison is no longer clear."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..errors import ModelError, listing
from ..numerics import Array
from . import canvas
from .canvas import Coords, Names


def draw_region(
    ax: Any,
    phis: Sequence[Array],
    values: Sequence[Array],
    null: float,
    names: Sequence[str],
    title: str,
    about: Mapping[str, Any],
) -> None:
    """Draw an estimate and its limits, each (second phi, first phi), on axes of rate ratios.

    A star marks any joint model's phi. If that model is the main analysis, the others add to it.
    """
    joint = about.get("joint_phi", 0.0) if about.get("process") == "visits" else 0.0
    centre = joint * about.get("joint_reported", 0)
    phis = [grid + centre for grid in phis]
    estimate, lower, upper = values
    margin = np.maximum(lower - null, null - upper)
    if margin.min() < 0:
        ax.contourf(*phis, margin, [margin.min() - 1, 0], colors=["#D9D9D9"])
    if np.ptp(estimate) > 0:
        lines = ax.contour(*phis, estimate, 7, colors="black", linewidths=0.7, linestyles="-")
        ax.clabel(lines, fontsize=8)
    if margin.max() < 0:  # or else a reader sees only grey, with nothing to compare it with
        note = {"transform": ax.transAxes, "ha": "center", "size": 8, "backgroundcolor": "white"}
        ax.text(0.5, 0.04, "Not significant anywhere in this range", **note)
    ax.plot(centre, centre, "o", color="black", ms=6)
    if joint:
        ax.plot(joint, joint, "*", color="black", mfc="white", ms=14, zorder=1.9)
        ax.annotate(
            "Joint model", (joint, joint), (0, -15), textcoords="offset points", ha="center", size=8
        )
    for axis, grid, name in zip((ax.xaxis, ax.yaxis), phis, names, strict=True):
        factors = np.array([0.25, 0.5, 0.7, 1, 1.4, 2, 4])
        factors = factors[(np.log(factors) >= grid.min()) & (np.log(factors) <= grid.max())]
        factors = factors if len(factors) > 1 else np.exp([grid.min(), 0, grid.max()])
        axis.set_ticks(np.log(factors), [f"{factor:.3g}" for factor in factors], fontsize=8)
        axis.set_label_text(canvas.text(textwrap.fill(name, 42)), fontsize=9)
    ax.set_title(canvas.text(textwrap.fill(title, 42)), fontsize=9, loc="left")
    ax.grid(False)
    ax.set_facecolor("white")


def plot_tipping(
    curves: xr.Dataset,
    *,
    var_names: Names = None,
    coords: Coords = None,
    ci_prob: float | None = None,
    ax: Any = None,
) -> Array:
    """Plot each effect over the assumptions about its two groups, and shade its tipping region.

    The axes give the factor, exp(phi), by which a higher value multiplies each group's rate. The
    lines give the effect, and in the shaded region its confidence interval includes 0. A star
    marks the factor that a joint model found, if it found one.

    Parameters
    ----------
    curves : Dataset
        The ``sensitivity`` or ``dropout_sensitivity`` of an `Analysis` of two or more groups.
    var_names : str or list of str, optional
        The contrasts to draw, such as ``"1 vs 0"``.
    coords, ci_prob, ax
        As in `plot_coefficients`.

    Returns
    -------
    ndarray of Axes

    Examples
    --------
    >>> data = ivw.simulate(200, design="memoryless", seed=1)
    >>> analysis = ivw.analyse(data, "y ~ arm", estimators=[], seed=1)
    >>> ivw.plot_tipping(analysis.sensitivity)[0].get_xlabel()
    'Factor where arm = 0'
    """
    if not (isinstance(curves, xr.Dataset) and "effect_lower" in curves and curves.attrs["by"]):
        raise ModelError(
            "plot_tipping needs analysis.sensitivity, from a formula with a column of two to five "
            "groups. For the result of ivw.sensitivity, use plot_sensitivity."
        )
    first, *others = dims = [f"phi_{level}" for level in curves["level"].values]
    groups = dict(zip(curves["contrast"].values, others, strict=True))
    renamed = {f"effect_{name}": name for name in ("se", "lower", "upper")} | {"effect": "estimate"}
    effects = canvas.at_level(curves[[*renamed]].rename(renamed), ci_prob)
    effects = canvas.select(effects, coords, "contrast", var_names)
    if missing := [dim for dim in dims if dim not in effects.dims]:
        raise ModelError(
            f"plot_tipping needs every value of {listing(missing)}. Do not select one."
        )
    axes = canvas.panels(effects.sizes["contrast"], ax, (4.6, 3.8))
    for panel, contrast in zip(axes, effects["contrast"].values, strict=True):
        one, second = (
            effects[["estimate", "lower", "upper"]].sel(contrast=contrast),
            groups[contrast],
        )
        one = one.sel({dim: 0 for dim in others if dim != second}, method="nearest")
        names = [f"Factor where {curves.attrs['by']} = {dim[4:]}" for dim in (first, second)]
        values = [part.transpose(second, first).values for part in one.values()]
        title = f"{one['contrast'].item()}: difference in {curves.attrs['current']}"
        draw_region(
            panel, (one[first].values, one[second].values), values, 0, names, title, curves.attrs
        )
    return axes
