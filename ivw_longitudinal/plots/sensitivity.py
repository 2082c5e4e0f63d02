"""The curves under each value of phi."""

from typing import Any

import numpy as np
import xarray as xr

from ..errors import ModelError
from ..numerics import Array
from . import canvas
from .canvas import Coords, Names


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

    Examples
    --------
    What if today's bilirubin, and not just the last, brings patients in?

    >>> pbc = ivw.load_dataset("pbcseq")
    >>> data = ivw.VisitData(pbc, id="id", time="day", end="futime", window=(0, 3650))
    >>> model = ivw.Model("log(bili) ~ sex", visits="last(log(bili))")
    >>> curves = ivw.sensitivity(model, data, phi=[-0.2, 0, 0.2], seed=1)
    >>> axes = ivw.plot_sensitivity(curves)
    >>> [ax.get_title() for ax in axes]
    ['Intercept', 'sex[T.m]']
    """
    from matplotlib import colormaps

    curves = canvas.where_supported(canvas.at_level(curves, ci_prob), coords)
    curves = canvas.select(curves, coords, "term", var_names)
    whose = ""
    if by := curves.attrs.get("by"):
        dims = [dim for dim in curves["average"].dims if dim not in ("term", "outcome")]
        free, *rest = sorted(dims, key=lambda dim: curves.sizes[dim] == 1)
        if any(curves.sizes[dim] > 1 for dim in rest):
            return _by_level(curves, ax)
        curves, whose = curves.squeeze(rest).rename({free: "phi"}), _where(by, free)
    curves = curves.sortby("phi")
    phis = curves["phi"].values
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(phis)))
    axes, keys = canvas.term_panels([curves], ax)
    handles = {}
    for panel, key in zip(axes, keys, strict=True):
        for k, phi in enumerate(phis):
            alpha, dash = (0.18, "-") if k == abs(phis).argmin() else (0.0, "--")
            curve, line = curves.sel(key).isel(phi=k), {"color": colours[k], "linestyle": dash}
            handles[f"{phi:g}"] = canvas.draw_curve(panel, curve, alpha, **line)
    per, current = curves.attrs.get("per", "unit"), curves.attrs["current"]
    title = f"φ{whose}:\nlog rate ratio per {per} of the current {current}"
    if phi := _joint(curves):
        title += f"\n(the joint model's is {phi:.2f})"
    canvas.legend(axes, ax, handles, title)
    return axes


def _joint(curves: xr.Dataset) -> float:
    """The phi that a joint model found, if any."""
    return curves.attrs.get("joint_phi", 0.0) if curves.attrs.get("process") == "visits" else 0.0


def _where(by: str, dim: Any) -> str:
    """The subjects whom a dimension's phi applies to, in words."""
    return f" where {by} = {dim.removeprefix('phi_')}"


def _by_level(curves: xr.Dataset, ax: Any) -> Array:
    dims = [dim for dim in curves["average"].dims if dim != "term"]
    free = sorted(dims, key=lambda dim: curves.sizes[dim] == 1 or dim == "outcome")
    if "process" in curves.attrs:  # an analysis tilts every group; show the first and the last
        middle = [dim for dim in free if curves.sizes[dim] > 1][1:-1]
        curves, free = curves.sel(dict.fromkeys(middle, 0)), [d for d in free if d not in middle]
    if len(free) < 2 or any(curves.sizes[dim] > 1 for dim in free[2:]):
        raise ModelError(f"Fix all but two of {dims} with coords, as in {{{dims[0]!r}: 0}}.")
    curves = curves.isel(dict.fromkeys(free[2:], 0)).sortby(free[:2])
    axes = canvas.panels(curves.sizes["term"], ax, (4.6, 3.8))
    names = [f"φ per {curves.attrs['per']},{_where(curves.attrs['by'], dim)}" for dim in free[:2]]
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
        if phi := _joint(curves):
            added = 0 if curves.attrs["joint_reported"] else phi
            x, y = (np.interp(added, one[dim], range(one.sizes[dim])) for dim in free[:2])
            panel.plot(x, y + 0.28, "*", color="black", ms=9)
            panel.annotate(f"joint model: {phi:.2f}", (x, y - 0.38), ha="center", size=7)
        panel.grid(False)
        canvas.label(panel, f"{term}: average (bold: clear of 0)", *names)
    return axes
