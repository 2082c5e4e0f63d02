"""Groups' means, and their effects."""

import textwrap
from collections.abc import Mapping
from itertools import product
from typing import Any, Protocol, runtime_checkable

import numpy as np
import xarray as xr

from ..errors import ModelError
from ..numerics import Array
from .canvas import (
    GREY,
    Coords,
    Names,
    as_ratio_axis,
    at_level,
    draw_curves,
    label,
    legend,
    legend_below,
    panels,
    select,
    show_at_risk,
    time_label,
)


@runtime_checkable
class _HasMeans(Protocol):
    """What this plot needs of a `Fit`, which plots cannot import."""

    def means(self, by: Any, *, ci_prob: float | None) -> xr.Dataset: ...


def plot_means(
    source: Any,
    by: Any = None,
    *,
    var_names: Names = None,
    coords: Coords = None,
    ci_prob: float | None = None,
    ax: Any = None,
) -> Array:
    """Plot groups' means over time, or their effects.

    Parameters
    ----------
    source : Fit, Dataset, or a dict of Datasets
        A fit; or results of `Fit.means` or `Fit.effect`. Ratios get a log axis.
    by : str or list of two, optional
        For a fit, as in `Fit.means`. Each level of a second column gets a panel.
    var_names : value or list, optional
        The levels or contrasts to show.
    coords, ci_prob, ax
        As in `plot_coefficients`.

    Returns
    -------
    ndarray of Axes

    Examples
    --------
    >>> data = ivw.VisitData(ivw.load_dataset("pbcseq"), id="id", time="day", end="futime")
    >>> fit = ivw.Model("log(bili) ~ sex + age", "last(log(bili))").fit(data, seed=1)
    >>> (ax,) = ivw.plot_means(fit, by="sex")
    >>> ax.get_title()
    'Mean by sex'
    """
    if not isinstance(source, xr.Dataset) and isinstance(source, _HasMeans):
        source = source.means(by, ci_prob=ci_prob)
    named = {"": source} if isinstance(source, xr.Dataset) else source
    if not (isinstance(named, Mapping) and all(map(_over_time, named.values()))):
        raise ModelError("plot_means takes a fit, or results of fit.means or fit.effect over time.")
    named = {k: _chosen(at_level(v, ci_prob), coords, var_names) for k, v in named.items()}
    first = next(iter(named.values()))
    cells = _cells(first)
    axes, handles = panels(len(cells), ax, (5.6, 3.4) if len(cells) == 1 else (4.4, 3.4)), {}
    for panel, cell in zip(axes, cells, strict=True):
        handles = _draw(panel, {k: _of(v, cell) for k, v in named.items()})
    _share_scale(axes, first)
    if len(handles) > 1:
        legend(axes, ax, handles)
    return axes


def plot_headline(means: xr.Dataset, effect: xr.Dataset | None, ax: Any = None) -> Array:
    """The means beside the effect, with a row for each outcome and subgroup."""
    parts = [_chosen(part, None, None) for part in (means, effect) if part is not None]
    cells, below = _cells(means), 0.2 * parts[0].sizes["series"]
    axes = panels(len(cells) * len(parts), ax, (4.9, 3.4 + below / len(cells)), len(parts))
    for k, panel in enumerate(axes):
        handles = _draw(panel, {"": _of(parts[k % len(parts)], cells[k // len(parts)])})
        if len(handles) > 1 and k >= len(axes) - len(parts):
            legend_below(panel, handles)
    for k in range(len(parts)):
        _share_scale(axes[k :: len(parts)], means)
    return axes


def _cells(result: xr.Dataset) -> list[dict[str, Any]]:
    """The selection that each panel shows."""
    dims = [str(d) for d in ("outcome", result.attrs.get("within_dim")) if d in result.dims]
    levels = product(*(result[dim].values.tolist() for dim in dims))
    return [dict(zip(dims, cell, strict=True)) for cell in levels]


def _share_scale(axes: Array, result: xr.Dataset) -> None:
    """Subgroups are compared by eye, which needs one scale."""
    if "within" in result.attrs and "outcome" not in result.dims:
        limits = [panel.get_ylim() for panel in axes]
        for panel in axes:
            panel.set_ylim(min(map(min, limits)), max(map(max, limits)))


def _over_time(result: Any) -> bool:
    return isinstance(result, xr.Dataset) and "quantity" in result.attrs and "time" in result.dims


def _chosen(result: xr.Dataset, coords: Coords, var_names: Names) -> xr.Dataset:
    """The selection, with its levels or contrasts on ``series``."""
    dims = [
        str(dim)
        for dim in result["estimate"].dims
        if dim not in ("time", "outcome", result.attrs.get("within_dim"))
    ]
    result = result if dims else result.expand_dims(series=["all"])
    dim = dims[0] if dims else "series"
    return select(result, coords, dim, var_names).rename({dim: "series"} if dims else {})


def _of(result: xr.Dataset, cell: dict[str, Any]) -> xr.Dataset:
    return result.sel(cell).assign_attrs({k: v for k, v in cell.items() if k == "outcome"})


def _own_style(result: xr.Dataset, series: Any, otherwise: int) -> int:
    """A level keeps one style in every panel, and a contrast has that of its own level."""
    levels = [*np.atleast_1d(result.attrs.get("levels", []))]
    names = [[level, *(f"{level} vs {other}" for other in levels)] for level in levels]
    return next((k for k, own in enumerate(names) if str(series) in own), otherwise)


def _draw(panel: Any, named: Mapping[Any, xr.Dataset]) -> dict[str, Any]:
    first = next(iter(named.values()))
    quantity, by, slope = (first.attrs[name] for name in ("quantity", "by", "slope"))
    series, curves = [], dict[int, xr.Dataset]()
    for name, result in named.items():
        for level in result["series"].values.tolist():
            own = f"{by} = {level}" if quantity == "mean" else str(level)
            shown = name and result.sizes["series"] == 1
            series.append(name if shown else f"{name}: {own}".removeprefix(": "))
            k = len(curves) if len(named) > 1 else _own_style(result, level, len(curves))
            curves[k] = result.sel(series=level)
    lines, change = draw_curves(panel, curves), "baseline" in first.attrs
    ratio = (
        quantity in ("ratio", "odds_ratio") or "ratio_to_baseline" in first.attrs
    ) and not slope
    if quantity != "mean" or slope or change:
        panel.axhline(float(ratio), color=GREY, lw=0.8)
    if ratio:
        as_ratio_axis(panel)
    what = first.attrs.get("estimates", "estimate")  # outcomes of several kinds have none
    title = ("Change from baseline" if change else what[0].upper() + what[1:]) + (
        f" by {by}" if by else ""
    )
    if quantity != "mean":
        title = (
            f"{by}: {first['series'].item()}" if first.sizes["series"] == 1 else f"Effect of {by}"
        )
    if within := first.attrs.get("within"):
        title += f", where {within} = {first[first.attrs['within_dim']].item()}"
    words = {"mean": "", "difference": "difference in "}.get(quantity, f"{quantity} of ")
    if change:
        words += ("fold " if ratio else "") + "change in "
    if what != "mean" or quantity == "mean":
        words += f"{what} " if what.endswith("mean") else f"{what} of "
    name = f"{'slope of ' if slope else ''}{words.replace('_', ' ')}{first.attrs['outcome']}"
    label(panel, title, time_label(first), textwrap.fill(name, 40))
    show_at_risk(panel, first)
    return dict(zip(series, lines.values(), strict=True))
