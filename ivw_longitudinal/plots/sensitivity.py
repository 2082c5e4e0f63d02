"""The curves under each value of phi."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from ..numerics import Array
from .canvas import Coords, Names, at_level, draw_curve, legend, select, term_panels


def plot_sensitivity(
    curves: xr.Dataset,
    *,
    var_names: Names = None,
    coords: Coords = None,
    ci_prob: float | None = None,
    ax: Any = None,
) -> Array:
    """Plot a sensitivity analysis, with the interval for the phi nearest to zero.

    Parameters
    ----------
    curves : Dataset
        From `sensitivity`.
    var_names, coords, ci_prob, ax
        As in `plot_coefficients`.

    Returns
    -------
    ndarray of Axes
    """
    from matplotlib import colormaps

    curves = select(at_level(curves, ci_prob), coords, "term", var_names).sortby("phi")
    phis = curves["phi"].values
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(phis)))
    axes, keys = term_panels([curves], ax)
    handles = {}
    for panel, key in zip(axes, keys, strict=True):
        for k, phi in enumerate(phis):
            central = k == abs(phis).argmin()
            line = {"color": colours[k], "linestyle": "-" if central else "--"}
            handles[f"{phi:g}"] = draw_curve(
                panel, curves.sel(key).isel(phi=k), 0.18 * central, **line
            )
    legend(
        axes,
        ax,
        handles,
        f"φ: log intensity ratio per unit of the current {curves.attrs['current']}",
    )
    return axes
