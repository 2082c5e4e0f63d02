"""Principal components."""

from typing import Any

import numpy as np
import xarray as xr

from ..numerics import Array
from ..numerics.inference import normal_quantile
from . import canvas
from .canvas import Coords, Names

_SHOWN = 4  # as many as there are line styles


def plot_fpca(
    source: Any,
    *,
    var_names: Names = None,
    coords: Coords = None,
    ci_prob: float = 0.95,
    ax: Any = None,
) -> Array:
    """Plot the covariance surface, the eigenvalues and eigenfunctions, and the subjects' spread.

    The spread is ± z √Σₖ λₖ φₖ(t)², for eigenvalues λ, eigenfunctions φ and the normal quantile z.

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

    Examples
    --------
    How patients' bilirubin departs from the mean curve:

    >>> pbc = ivw.load_dataset("pbcseq")
    >>> data = ivw.VisitData(pbc, id="id", time="day", end="futime", window=(0, 3650))
    >>> fit = ivw.Model("log(bili) ~ sex").fit(data, seed=1)
    >>> axes = ivw.plot_fpca(fit, var_names=["eigenfunction", "spread"])
    >>> [ax.get_title() for ax in axes]
    ['Eigenfunctions', 'Middle 95% of subjects']
    """
    result = canvas.select(source if isinstance(source, xr.Dataset) else source.fpca(), coords)
    names = canvas.chosen(["covariance", "eigenvalue", "eigenfunction", "spread"], var_names)
    axes = canvas.panels(len(names), ax, (4.4, 3.2))
    time, unit = result["time"].values, canvas.time_label(result)
    for panel, name in zip(axes, names, strict=True):
        if name == "covariance":
            surface, time2 = result["covariance"].values, result["time2"].values
            top = abs(surface).max()
            mesh = panel.pcolormesh(time2, time, surface, cmap="RdBu_r", vmin=-top, vmax=top)
            panel.figure.colorbar(mesh, ax=panel).outline.set_visible(False)
            canvas.label(panel, "Covariance", unit, unit)
        elif name == "eigenvalue":
            bars = panel.bar(result["component"], result["eigenvalue"], color=canvas.COLOURS[0])
            shares = [f"{share:.0%}" for share in result["variance_explained"].values]
            panel.bar_label(bars, shares, fontsize=8)
            panel.set_xticks(result["component"])
            panel.margins(y=0.12)
            canvas.label(panel, "Eigenvalues, with cumulative share", "component", "eigenvalue")
        elif name == "eigenfunction":
            for k, number in enumerate(result["component"].values[:_SHOWN]):
                panel.plot(time, result["eigenfunction"][k], label=str(number), **canvas.style(k))
            panel.legend(fontsize=9, framealpha=0.7, edgecolor="none", ncols=_SHOWN)
            canvas.label(panel, "Eigenfunctions", unit, "")
            canvas.show_at_risk(panel, result)
        else:
            variance = result["eigenvalue"].values @ result["eigenfunction"].values ** 2
            half = normal_quantile(ci_prob) * np.sqrt(variance)
            panel.fill_between(time, -half, half, color=canvas.COLOURS[0], alpha=0.3, lw=0)
            title = f"Middle {100 * ci_prob:g}% of subjects"
            canvas.label(panel, title, unit, "departure from the mean")
            canvas.show_at_risk(panel, result)
    return axes
