"""Principal components."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from ..numerics import Array
from ..numerics.inference import normal_quantile
from .canvas import (
    COLOURS,
    Coords,
    Names,
    chosen,
    label,
    panels,
    select,
    show_at_risk,
    style,
    time_label,
)

_SHOWN = 4


def plot_fpca(
    source: Any,
    *,
    var_names: Names = None,
    coords: Coords = None,
    ci_prob: float = 0.95,
    ax: Any = None,
) -> Array:
    """Plot the covariance surface, the eigenvalues and eigenfunctions, and the subjects' spread.

    Parameters
    ----------
    source : Fit or Dataset
        A fit, or its ``fpca(...)``.
    var_names : str or list of str, optional
        Among ``"covariance"``, ``"eigenvalue"``, ``"eigenfunction"`` and ``"spread"``.
    ci_prob : float
        The share of subjects' curves that the spread holds.
    coords, ax
        As in `plot_coefficients`. At most four eigenfunctions are drawn.

    Returns
    -------
    ndarray of Axes
    """
    result = select(source if isinstance(source, xr.Dataset) else source.fpca(), coords)
    names = chosen(["covariance", "eigenvalue", "eigenfunction", "spread"], var_names)
    axes, time, unit = panels(len(names), ax, (4.4, 3.2)), result["time"].values, time_label(result)
    for panel, name in zip(axes, names, strict=True):
        if name == "covariance":
            surface = result["covariance"].values
            top = abs(surface).max()
            mesh = panel.pcolormesh(
                result["time2"], time, surface, cmap="RdBu_r", vmin=-top, vmax=top
            )
            panel.figure.colorbar(mesh, ax=panel).outline.set_visible(False)
            label(panel, "Covariance", unit, unit)
        elif name == "eigenvalue":
            bars = panel.bar(result["component"], result["eigenvalue"], color=COLOURS[0])
            panel.bar_label(
                bars, [f"{v:.0%}" for v in result["variance_explained"].values], fontsize=8
            )
            panel.set_xticks(result["component"])
            panel.margins(y=0.12)
            label(panel, "Eigenvalues, with cumulative share", "component", "eigenvalue")
        elif name == "eigenfunction":
            for k, number in enumerate(result["component"].values[:_SHOWN]):
                panel.plot(time, result["eigenfunction"][k], label=str(number), **style(k))
            panel.legend(fontsize=9, framealpha=0.7, edgecolor="none", ncols=_SHOWN)
            label(panel, "Eigenfunctions", unit, "")
            show_at_risk(panel, result)
        else:
            variance = result["eigenvalue"].values @ result["eigenfunction"].values ** 2
            half = normal_quantile(ci_prob) * np.sqrt(variance)
            panel.fill_between(time, -half, half, color=COLOURS[0], alpha=0.3, lw=0)
            label(panel, f"Middle {100 * ci_prob:g}% of subjects", unit, "departure from the mean")
            show_at_risk(panel, result)
    return axes
