"""Individual subjects' curves."""

from typing import Any

import numpy as np
import xarray as xr

from ..numerics import Array
from . import canvas
from .canvas import Coords, Names

_SHOWN = 6


def plot_trajectories(
    source: Any,
    *,
    var_names: Names = None,
    coords: Coords = None,
    ci_prob: float | None = None,
    ax: Any = None,
) -> Array:
    """Plot subjects' visits, their fitted curves, and the mean for their covariates.

    Parameters
    ----------
    source : Fit or Dataset
        A fit, or its ``trajectories(...)``.
    var_names : str or list of str, optional
        Among ``"observed"``, ``"estimate"`` and ``"population"``.
    coords : dict, optional
        Such as ``{"subject": [2, 7]}``. By default the first six subjects are shown.
    ci_prob, ax
        As in `plot_coefficients`.

    Returns
    -------
    ndarray of Axes

    Examples
    --------
    >>> pbc = ivw.load_dataset("pbcseq")
    >>> data = ivw.VisitData(pbc, id="id", time="day", end="futime", window=(0, 3650))
    >>> fit = ivw.Model("log(bili) ~ sex").fit(data, seed=1)
    >>> axes = ivw.plot_trajectories(fit, coords={"subject": [2, 7]})
    >>> [ax.get_title() for ax in axes]
    ['subject 2', 'subject 7']
    """
    wanted = (coords or {}).get("subject")
    if not isinstance(source, xr.Dataset):
        ids = np.unique(source.residuals["subject"].values)[:_SHOWN] if wanted is None else wanted
        source = source.trajectories(None if isinstance(ids, slice) else ids)
    curves = canvas.select(canvas.at_level(source, ci_prob), coords)
    ids = curves["subject"].values[: _SHOWN if wanted is None else None]
    names = canvas.chosen(["observed", "estimate", "population"], var_names)
    time, at = curves["time"].values, curves["visit_time"].values
    inside = (at >= time.min()) & (at <= time.max())
    axes, handles, unit = canvas.panels(len(ids), ax, (3.7, 2.6)), {}, canvas.time_label(curves)
    for panel, subject in zip(axes, ids, strict=True):
        one = curves.sel(subject=subject)
        if "estimate" in names:
            handles["subject's curve"] = canvas.draw_curve(panel, one, **canvas.style(0))
        if "population" in names:
            (line,) = panel.plot(time, one["population"], **canvas.style(1))
            handles["mean for the covariates"] = line
        if "observed" in names:
            own = inside & (curves["visit_subject"].values == subject)
            handles["visits"] = panel.plot(at[own], curves["observed"].values[own], "ko", ms=3.5)[0]
        canvas.label(panel, f"subject {subject}", unit, curves.attrs["outcome"])
    canvas.legend(axes, ax, handles)
    return axes
