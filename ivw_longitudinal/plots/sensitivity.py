"""The curves under each value of phi."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from ..errors import ModelError
from ..numerics import Array
from .canvas import (
    Coords,
    Names,
    at_level,
    draw_curve,
    label,
    legend,
    panels,
    select,
    term_panels,
    where_supported,
)


def plot_sensitivity(
    curves: xr.Dataset,
    *,
    var_names: Names = None,
    coords: Coords = None,
    ci_prob: float | None = None,
    ax: Any = None,
) -> Array:
    """Plot a sensitivity analysis, with the interval for the phi nearest to zero.

    With a phi for each of two levels, it maps the average effects instead.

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

    curves = select(where_supported(at_level(curves, ci_prob), coords), coords, "term", var_names)
    whose = ""
    if by := curves.attrs.get("by"):
        dims = [str(dim) for dim in curves["average"].dims if str(dim).startswith("phi_")]
        free, *rest = sorted(dims, key=lambda dim: curves.sizes[dim] == 1)
        if any(curves.sizes[dim] > 1 for dim in rest):
            return _by_level(curves, ax)
        curves, whose = curves.squeeze(rest).rename({free: "phi"}), f" where {by} = {free[4:]}"
    curves = curves.sortby("phi")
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
        f"φ{whose}:\nlog rate ratio per {curves.attrs.get('per', 'unit')} of the current "
        f"{curves.attrs['current']}",
    )
    return axes


def _by_level(curves: xr.Dataset, ax: Any) -> Array:
    dims = [dim for dim in curves["average"].dims if dim != "term"]
    free = sorted(dims, key=lambda dim: curves.sizes[dim] == 1 or dim == "outcome")
    if len(free) < 2 or any(curves.sizes[dim] > 1 for dim in free[2:]):
        raise ModelError(f"Fix all but two of {dims} with coords, as in {{{dims[0]!r}: 0}}.")
    curves = curves.isel(dict.fromkeys(free[2:], 0)).sortby(free[:2])
    axes = panels(curves.sizes["term"], ax, (4.6, 3.8))
    names = [
        f"φ per {curves.attrs['per']}, where {curves.attrs['by']} = {str(dim).removeprefix('phi_')}"
        for dim in free
    ]
    for panel, term in zip(axes, curves["term"].values, strict=True):
        one = curves.sel(term=term).transpose(free[1], free[0], ...)
        average = one["average"].values
        clear = np.zeros(average.shape, dtype=bool)
        if "average_lower" in one:
            clear = one["average_lower"].values * one["average_upper"].values > 0
        change = average - average.mean()
        top = 1.8 * abs(change).max()  # which keeps the colours pale under the numbers
        panel.imshow(change, cmap="RdBu_r", vmin=-top, vmax=top, origin="lower", aspect="auto")
        for (row, column), value in np.ndenumerate(average):
            font = {"size": 10, "weight": "bold" if clear[row, column] else "normal"}
            panel.text(column, row, f"{value:.3g}", ha="center", va="center", **font)
        for axis, dim in zip((panel.xaxis, panel.yaxis), free[:2], strict=True):
            axis.set_ticks(range(one.sizes[dim]), [f"{phi:g}" for phi in one[dim].values])
        panel.grid(False)
        label(panel, f"{term}: average (bold: clear of 0)", *names[:2])
    return axes
