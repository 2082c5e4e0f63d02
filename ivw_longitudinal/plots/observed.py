"""The fitted curves over the weighted means of the data."""

from __future__ import annotations

from typing import Any

import xarray as xr

from ..errors import ModelError
from ..numerics import Array
from ..numerics.inference import normal_quantile
from .canvas import COLOURS, GREY, Coords, Names, label, legend, panels, select, time_label


def plot_observed(
    source: Any,
    by: str | None = None,
    *,
    var_names: Names = None,
    coords: Coords = None,
    ci_prob: float = 0.95,
    ax: Any = None,
) -> Array:
    """Plot the weighted means of the outcome against the fitted curve, for each group.

    Parameters
    ----------
    source : Fit or Dataset
        A fit, or its ``check_fit()``.
    by : str, optional
        As in `Fit.check_fit`.
    var_names : str or list of str, optional
        The groups to show.
    ci_prob : float
        The level of the bars.
    coords, ax
        As in `plot_coefficients`.

    Returns
    -------
    ndarray of Axes
    """
    if not isinstance(source, xr.Dataset) and not hasattr(source, "check_fit"):
        raise ModelError("plot_observed takes one fit. Call it once for each.")
    check = select(
        source if isinstance(source, xr.Dataset) else source.check_fit(by),
        coords,
        "group",
        var_names,
    )
    axes, handles = panels(check.sizes["group"], ax), {}
    for panel, group in zip(axes, check["group"].values, strict=True):
        means = check.isel(mean=check["mean_group"].values == group)
        if "time" in (coords or {}):
            means = means.isel(
                mean=(means["mean_time"] >= check["time"].min() - 1e-9)
                & (means["mean_time"] <= check["time"].max())
            )
        time, half = means["mean_time"].values, normal_quantile(ci_prob) * means["se"].values
        handles["fitted curve"] = panel.plot(
            check["time"], check["curve"].sel(group=group), color=COLOURS[0], lw=1.8
        )[0]
        handles["expected at those visits"] = panel.plot(
            time, means["fitted"], "_", ms=11, mew=1.6, color=COLOURS[0]
        )[0]
        for flagged, name, colour in (
            (False, "weighted mean", GREY),
            (True, "lack of fit", COLOURS[1]),
        ):
            if (rows := means["flagged"].values == flagged).any():
                handles[name] = panel.errorbar(
                    time[rows],
                    means["observed"].values[rows],
                    half[rows],
                    fmt="o",
                    ms=4,
                    color=colour,
                )
        title = f"{check.attrs['by']} = {group}" if check.attrs["by"] else "All subjects"
        label(panel, title, time_label(check), check.attrs["outcome"])
    limits = [panel.get_ylim() for panel in axes]
    for panel in axes:
        panel.set_ylim(min(low for low, _ in limits), max(high for _, high in limits))
    legend(axes, ax, handles)
    return axes
