"""The fitted curves over the weighted means of the data."""

from typing import Any, Protocol, runtime_checkable

import xarray as xr

from ..errors import ModelError
from ..numerics import Array
from ..numerics.inference import normal_quantile
from .canvas import COLOURS, GREY, Coords, Names, label, legend, panels, select, time_label

# A mean's name and colour, by whether it is flagged.
_BARS = {False: ("weighted mean", GREY), True: ("lack of fit", COLOURS[1])}


@runtime_checkable
class _Checked(Protocol):
    """What this plot needs of a `Fit`, which plots cannot import."""

    def check_fit(self, by: str | None) -> xr.Dataset: ...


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

    Examples
    --------
    Does the fit follow the data in both sexes?

    >>> pbc = ivw.load_dataset("pbcseq")
    >>> data = ivw.VisitData(pbc, id="id", time="day", end="futime", window=(0, 3650))
    >>> fit = ivw.Model("log(bili) ~ sex", visits="last(log(bili)) + age").fit(data, seed=1)
    >>> axes = ivw.plot_observed(fit, by="sex")
    >>> [ax.get_title() for ax in axes]
    ['sex = f', 'sex = m']
    """
    if not isinstance(source, xr.Dataset | _Checked):
        raise ModelError("plot_observed takes one fit. Call it once for each.")
    check = source if isinstance(source, xr.Dataset) else source.check_fit(by)
    check = select(check, coords, "group", var_names)
    axes, handles, grid = panels(check.sizes["group"], ax), {}, check["time"].values
    time, half = check["mean_time"].values, normal_quantile(ci_prob) * check["se"].values
    for panel, group in zip(axes, check["group"].values, strict=True):
        shown = check["mean_group"].values == group
        if "time" in (coords or {}):
            shown &= (time >= grid.min() - 1e-9) & (time <= grid.max())
        curve, fitted = check["curve"].sel(group=group), check["fitted"].values
        handles["fitted curve"] = panel.plot(grid, curve, color=COLOURS[0], lw=1.8)[0]
        handles["expected at those visits"] = panel.plot(
            time[shown], fitted[shown], "_", ms=11, mew=1.6, color=COLOURS[0]
        )[0]
        for flagged, (name, colour) in _BARS.items():
            if (rows := shown & (check["flagged"].values == flagged)).any():
                bars = time[rows], check["observed"].values[rows], half[rows]
                handles[name.replace("mean", check.attrs.get("estimates", "mean"))] = (
                    panel.errorbar(*bars, fmt="o", ms=4, color=colour)
                )
        title = f"{check.attrs['by']} = {group}" if check.attrs["by"] else "All subjects"
        label(panel, title, time_label(check), check.attrs["outcome"])
    limits = [panel.get_ylim() for panel in axes]
    for panel in axes:
        panel.set_ylim(min(low for low, _ in limits), max(high for _, high in limits))
    legend(axes, ax, handles)
    return axes
