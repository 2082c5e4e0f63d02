"""The course of a cohort with and without a treatment, and the overlap of its decisions."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from ..numerics import Array
from . import canvas
from .canvas import GREY, Coords, Names

_LOOKS = {
    "actual": ("as it was", {"color": "black", "linestyle": "-"}),
    "untreated": ("had nobody been treated", {"color": GREY, "linestyle": "--"}),
}


def draw_courses(
    ax: Any, courses: xr.Dataset, per: float = 1, back: Callable[[Any], Any] = np.asarray
) -> dict[str, Any]:
    """Draw both, with time divided by `per` and values taken `back` to the outcome's scale."""
    handles, time = {}, courses["time"].values / per
    for name, (label, look) in _LOOKS.items():
        estimate, lower, upper = (
            back(courses[k].sel(course=name).values) for k in ("estimate", "lower", "upper")
        )
        ax.fill_between(time, lower, upper, color=look["color"], alpha=0.15, lw=0)
        handles[label] = ax.plot(time, estimate, **look)[0]
    return handles


def draw_chances(ax: Any, decision: xr.Dataset) -> dict[str, Any]:
    """The spread of the chances of a change, at the visits with one and at those without."""
    handles, edges = {}, np.linspace(0, 1, decision.sizes["chance"] + 1)
    for changed, label in enumerate(("no change made", "change made")):
        counts = decision["visits"].sel(changed=changed).values
        look = (
            {"fill": True, "color": "#BBBBBB"} if not changed else {"color": "#7B3294", "lw": 1.5}
        )
        handles[label] = ax.stairs(100 * counts / counts.sum(), edges, **look)
    return handles


def plot_treatment(
    fit: Any,
    *,
    var_names: Names = None,
    coords: Coords = None,
    ci_prob: float | None = None,
    ax: Any = None,
) -> Array:
    """Plot the cohort's course with and without a treatment, and the overlap of its decisions.

    Parameters
    ----------
    fit : Fit
        Of `GEstimation`.
    var_names : str or list of str, optional
        The decisions to draw: "start" or "stop".
    coords, ci_prob, ax
        As in `plot_coefficients`.

    Returns
    -------
    ndarray of Axes

    Examples
    --------
    >>> data = ivw.simulate(300, design="memoryless+drug", seed=1)
    >>> fit = ivw.Model(ivw.GEstimation("y ~ drug"), visits="last(y)").fit(data, seed=1)
    >>> [ax.get_title() for ax in ivw.plot_treatment(fit)]
    ["The cohort's mean", 'Overlap']
    """
    courses = canvas.select(fit.courses(ci_prob=ci_prob), coords)
    decisions = canvas.select(fit.decisions(), None, "decision", var_names)
    axes = canvas.panels(1 + decisions.sizes["decision"], ax, (4.2, 3.2))
    handles = draw_courses(axes[0], courses)
    canvas.label(
        axes[0], "The cohort's mean", courses.attrs["time_label"], courses.attrs["outcome"]
    )
    for panel, kind in zip(axes[1:], decisions["decision"].values, strict=True):
        handles |= draw_chances(panel, decisions.sel(decision=kind))
        canvas.label(panel, "Overlap", f"estimated chance of a {kind}", "% of visits")
    canvas.legend(axes, ax, handles)
    return axes
