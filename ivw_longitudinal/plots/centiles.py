"""A centile chart."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..errors import ModelError, warn
from ..numerics import Array
from ..results.geometric import logged
from ..results.groups import covariates
from .canvas import (
    COLOURS,
    GREY,
    Coords,
    Names,
    as_ratio_axis,
    label,
    legend,
    panels,
    select,
    time_label,
    where_supported,
)

_MOST_DOTS = 3000


def _each_centile(source: Any) -> list[Any]:
    fits = source.values() if isinstance(source, Mapping) else source
    fits = fits if isinstance(source, Mapping | Sequence) else [source]
    found = [fit.select(name) for fit in fits for name in getattr(fit, "outcomes", ())]
    outcomes = [fit._record.only for fit in found]
    if len({o.expression for o in outcomes}) != 1 or not all(
        o.declaration.quantile for o in outcomes
    ):
        raise ModelError(
            "plot_centiles needs quantiles of one outcome, such as a fit of "
            "ivw.QuantileCurves('y ~ arm', quantile=[0.1, 0.5, 0.9])."
        )
    return sorted(found, key=lambda fit: fit._record.only.declaration.quantile)


def plot_centiles(
    source: Any,
    by: str | None = None,
    *,
    observed: bool = True,
    scale: str | None = None,
    var_names: Names = None,
    coords: Coords = None,
    ci_prob: float | None = None,
    ax: Any = None,
) -> Array:
    """Plot centile curves with their confidence bands, in a panel for each group.

    Each is what `Fit.means` gives: the subjects' own centiles, averaged over any other covariates.
    Centiles that cross are sorted (Chernozhukov, Fernández-Val and Galichon 2010), with a warning.

    Parameters
    ----------
    source : Fit or list of Fit
        Of `QuantileCurves`, or of any model that declares its quantile.
    by : str, optional
        A column of the formula.
    observed : bool
        Draw the values too, or an even sample of them. A dot's area is its weight.
    scale : {"geometric"}, optional
        Draw a logged outcome in its own units, on a log axis.
    var_names : str or list of str, optional
        The groups to show.
    coords, ci_prob, ax
        As in `plot_coefficients`.

    Returns
    -------
    ndarray of Axes

    Examples
    --------
    >>> data = ivw.VisitData(ivw.load_dataset("pbcseq"), id="id", time="day", end="futime")
    >>> centiles = ivw.QuantileCurves("log(bili) ~ sex", quantile=[0.25, 0.5, 0.75])
    >>> fit = ivw.Model(centiles, visits="last(log(bili))").fit(data, seed=1)
    >>> [ax.get_title() for ax in ivw.plot_centiles(fit, by="sex")]
    ['sex = f', 'sex = m']
    """
    fits = _each_centile(source)
    fits[0].means(by, window=True, scale=scale)  # which refuses a scale that does not apply
    log = logged(fits[0]._record.only) if scale == "geometric" else None
    shown_as: Any = log.undo if log else np.asarray
    means = [fit.means(by, ci_prob=ci_prob) for fit in fits]
    means = [m.interp(time=means[0]["time"]) for m in means]
    dim = next((str(d) for d in means[0]["estimate"].dims if d != "time"), None)
    chart = xr.concat([m if dim else m.expand_dims(all=["all"]) for m in means], "centile")
    dim = dim or "all"
    chart = select(where_supported(chart, coords), coords, dim, var_names)
    chart = chart.transpose("centile", dim, "time")
    if (np.diff(chart["estimate"].values, axis=0) < 0).any():
        warn("Some centiles cross, as they may where the data are few. They are drawn sorted.")
    axes, handles, time = panels(chart.sizes[dim], ax, (4.2, 3.4)), {}, chart["time"].values
    for panel, level in zip(axes, chart[dim].values, strict=True):
        own = chart.sel({dim: level})
        order = np.argsort(own["estimate"].values, axis=0)
        shown = (k for k in ("estimate", "lower", "upper") if k in own)
        curves = {k: shown_as(np.take_along_axis(own[k].values, order, 0)) for k in shown}
        for k, fit in reversed([*enumerate(fits)]):
            declared, colour = fit._record.only.declaration, COLOURS[k % len(COLOURS)]
            width = 2.2 if declared.quantile == 0.5 else 1.3
            handles[declared.estimates] = panel.plot(
                time, curves["estimate"][k], c=colour, lw=width
            )[0]
            if "lower" in curves:
                band = time, curves["lower"][k], curves["upper"][k]
                panel.fill_between(*band, color=colour, alpha=0.15, lw=0)
        title = f"{by} = {level}" if by else "All subjects"
        label(
            panel, title, time_label(means[0]), log.inner if log else fits[0]._record.only.measured
        )
    low, high = float(chart["estimate"].min()), float(chart["estimate"].max())
    for panel, level in zip(axes, chart[dim].values, strict=True):
        if observed:
            _dots(panel, fits[0]._record, by, level, shown_as)
        if log:
            as_ratio_axis(panel)
        panel.set(xlim=time[[0, -1]], ylim=shown_as(np.array([5 * low - high, 5 * high - low]) / 4))
    legend(axes, ax, handles)
    return axes


def _dots(panel: Any, record: Any, by: str | None, level: Any, shown_as: Any) -> None:
    if (table := record.tables.get(f"residuals_{record.only.key}")) is None:
        return
    rows = np.arange(table.sizes["visit"])
    if by is not None:
        rows = rows[(covariates(record)[by] == level).to_numpy()[table["subject_index"].values]]
    table = table.isel(visit=rows[:: len(rows) // _MOST_DOTS + 1])
    size = 5 * table["weight"].values / record.residuals["weight"].values.mean()
    panel.scatter(
        table["time"], shown_as(table["observed"].values), size, GREY, alpha=0.35, lw=0, zorder=0
    )
