"""The weights over time."""

from typing import Any

import numpy as np
import xarray as xr

from .._utils.validation import check_fraction
from ..numerics import Array
from .canvas import COLOURS, Coords, Names, chosen, label, legend, panels, select, style, time_label


def plot_weights(
    source: Any,
    *,
    var_names: Names = None,
    coords: Coords = None,
    ci_prob: float = 0.95,
    ax: Any = None,
) -> Array:
    """Plot the spread of the follow-up weights, and their effective number, over time.

    Parameters
    ----------
    source : Fit or Dataset
        A fit, or its ``check_weights()``.
    var_names : str or list of str, optional
        Among ``"weight"`` and ``"effective_size"``.
    ci_prob : float
        The share of the weights that the band holds.
    coords, ax
        As in `plot_coefficients`.

    Returns
    -------
    ndarray of Axes

    Examples
    --------
    Do a few heavy weights use up the sample at any time?

    >>> pbc = ivw.load_dataset("pbcseq")
    >>> data = ivw.VisitData(pbc, id="id", time="day", end="futime", window=(0, 3650))
    >>> fit = ivw.Model("log(bili) ~ sex", visits="last(log(bili)) + age").fit(data, seed=1)
    >>> axes = ivw.plot_weights(fit)
    >>> [ax.get_title() for ax in axes]
    ['Spread', 'Effective sample size']
    """
    check_fraction("ci_prob", ci_prob)
    checks = select(source if isinstance(source, xr.Dataset) else source.check_weights(), coords)
    names, time = chosen(["weight", "effective_size"], var_names), checks["time"].values
    axes = panels(len(names), ax, (4.6, 3.0))
    for panel, name in zip(axes, names, strict=True):
        if name == "weight":
            levels = [0.5 - ci_prob / 2, 0.5, 0.5 + ci_prob / 2, 1]
            low, median, high, top = np.array(
                [np.interp(levels, checks["probability"], row) for row in checks["weight"].values]
            ).T
            band = {"color": COLOURS[0], "alpha": 0.18, "lw": 0}
            panel.fill_between(time, low, high, label=f"middle {100 * ci_prob:g}%", **band)
            panel.plot(time, median, marker="o", label="median", **style(0))
            panel.plot(time, top, marker="^", label="largest", **style(1))
            panel.set_yscale("log" if top.max() > 20 * low.min() > 0 else "linear")
            label(panel, "Spread", time_label(checks), "weight")
        else:
            panel.plot(
                time, checks["effective_size"], marker="s", label="effective size", **style(0)
            )
            panel.plot(time, checks["visits"], marker="x", label="number of visits", **style(1))
            panel.set_ylim(bottom=0)
            label(panel, "Effective sample size", time_label(checks), "visits per window")
    drawn = (zip(*panel.get_legend_handles_labels(), strict=True) for panel in axes)
    legend(axes, ax, {name: handle for pairs in drawn for handle, name in pairs})
    return axes
