"""Individual subjects' curves."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from ..numerics import Array
from .canvas import (
    Coords,
    Names,
    at_level,
    chosen,
    draw_curve,
    label,
    legend,
    panels,
    select,
    style,
    time_label,
)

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
    """
    subjects = (coords or {}).get("subject")
    if not isinstance(source, xr.Dataset):
        ids = (
            np.unique(source.residuals["subject"].values)[:_SHOWN] if subjects is None else subjects
        )
        source = source.trajectories(None if isinstance(ids, slice) else ids)
    curves = select(at_level(source, ci_prob), coords)
    ids = curves["subject"].values[: _SHOWN if subjects is None else None]
    names, time = chosen(["observed", "estimate", "population"], var_names), curves["time"].values
    axes, handles = panels(len(ids), ax, (3.7, 2.6)), {}
    for panel, subject in zip(axes, ids, strict=True):
        one, at = curves.sel(subject=subject), curves["visit_time"].values
        if "estimate" in names:
            handles["subject's curve"] = draw_curve(panel, one, **style(0))
        if "population" in names:
            handles["mean for the covariates"] = panel.plot(time, one["population"], **style(1))[0]
        if "observed" in names:
            own = (
                (curves["visit_subject"].values == subject)
                & (at >= time.min())
                & (at <= time.max())
            )
            handles["visits"] = panel.plot(at[own], curves["observed"].values[own], "ko", ms=3.5)[0]
        label(panel, f"subject {subject}", time_label(curves), curves.attrs["outcome"])
    legend(axes, ax, handles)
    return axes
