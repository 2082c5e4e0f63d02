"""The curves."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..errors import ModelError
from ..numerics import Array
from . import canvas
from .canvas import Coords, Names


def plot_coefficients(
    fits: Any,
    *,
    var_names: Names = None,
    coords: Coords = None,
    ci_prob: float | None = None,
    ax: Any = None,
    simultaneous: bool = False,
    scale: str = "link",
) -> Array:
    """Plot each term's curve, for one fit or several.

    Parameters
    ----------
    fits : Fit, Dataset, or a dict of them
        A Dataset comes from `Fit.at`, `Fit.contrast` or `compare`.
    var_names : str or list of str, optional
        The terms to show. ``"~name"`` leaves one out.
    coords : dict, optional
        Labels or slices to keep, by dimension, such as ``{"time": slice(0, 3000)}``. By
        default time runs over the period that the data support; ``slice(None)`` shows it all.
    ci_prob : float, optional
        The level of the intervals. By default the fit's.
    ax : Axes, array of Axes or Figure, optional
        Where to draw. By default a new figure.
    simultaneous, scale
        As in `Fit.at`.

    Returns
    -------
    ndarray of Axes

    Examples
    --------
    The difference between the sexes, with a band that holds at all times at once:

    >>> pbc = ivw.load_dataset("pbcseq")
    >>> data = ivw.VisitData(pbc, id="id", time="day", end="futime", window=(0, 3650))
    >>> fit = ivw.Model("log(bili) ~ sex", visits="last(log(bili)) + age").fit(data, seed=1)
    >>> (ax,) = ivw.plot_coefficients(fit, var_names="sex", simultaneous=True)
    >>> ax.get_ylabel()
    'effect on log(bili)'
    >>> ax.figure.savefig("sex.png")
    """

    def curves_of(fit: Any) -> xr.Dataset:
        if not isinstance(fit, xr.Dataset):
            times = _times(fit, coords, supported)
            found = fit.at(times, ci_prob=ci_prob, simultaneous=simultaneous, scale=scale)
            return found.assign_attrs(cut=int(times is not None and "time" not in (coords or {})))
        if simultaneous or scale != "link":
            raise ModelError("With a Dataset, set simultaneous and scale when making it.")
        if "term" not in fit.dims and "contrast" in fit.attrs:
            fit = fit.expand_dims(term=[fit.attrs["contrast"]])
        if "term" not in fit.dims:
            raise ModelError("This Dataset has no terms. For means or effects, use plot_means.")
        return canvas.where_supported(canvas.at_level(fit, ci_prob), coords)

    if isinstance(fits, xr.Dataset) and "model" in fits.dims:
        fits = {name: fits.sel(model=name) for name in fits["model"].values.tolist()}
    several = isinstance(fits, Mapping) and not isinstance(fits, xr.Dataset)
    named = dict(fits) if several else {None: fits}
    spans = [fit.supported_span for fit in named.values() if not isinstance(fit, xr.Dataset)]
    supported = slice(min(s[0] for s in spans), max(s[1] for s in spans)) if spans else None
    coords = dict(coords or {})
    models = canvas.chosen(list(named), coords.pop("model", None))
    curves = {name: curves_of(named[name]) for name in models}
    terms = canvas.chosen(canvas.terms_of(curves.values()), coords.pop("term", None))
    terms = canvas.chosen(terms, var_names)
    curves = {
        name: canvas.select(part, coords).sel(term=[term for term in terms if term in part["term"]])
        for name, part in curves.items()
    }
    axes, keys = canvas.term_panels(list(curves.values()), ax)
    handles: dict[Any, Any] = {}
    for panel, key in zip(axes, keys, strict=True):
        parts = {k: c.sel(key) for k, c in enumerate(curves.values()) if key["term"] in c["term"]}
        handles |= {models[k]: line for k, line in canvas.draw_curves(panel, parts).items()}
        _zoom(panel, list(parts.values()))
    if None not in named:
        canvas.legend(axes, ax, handles)
    return axes


def _times(fit: Any, coords: Coords, supported: slice | None) -> Array | None:
    """A full grid over the supported period, or over a slice that holds few of the fit's times."""
    window, (low, high) = (coords or {}).get("time", supported), fit.span
    if not isinstance(window, slice):
        return None
    low = low if window.start is None else max(low, window.start)
    high = high if window.stop is None else min(high, window.stop)
    grid = fit.coefficients["time"].values
    inside = (grid >= low) & (grid <= high)
    few = inside.sum() < 30
    if window is supported:
        low, high, few = max(low, grid.min()), min(high, grid.max()), not inside.all()
    return np.linspace(low, high, 101) if low < high and few else None


def _zoom(panel: Any, curves: list[xr.Dataset]) -> None:
    """Let limits run off the panel where hardly anyone is at risk, lest they flatten the rest."""
    shown = [curve["estimate"].values for curve in curves]
    for curve in curves:
        if "lower" not in curve or "at_risk" not in curve.coords:
            return
        many = curve["at_risk"].values >= curve["at_risk"].values.max() / 20
        shown += [curve[limit].values[many] for limit in ("lower", "upper")]
    values = np.concatenate(shown)
    low, high, (bottom, top) = values.min(), values.max(), panel.get_ylim()
    if panel.get_yscale() == "linear" and 0 < 2 * (high - low) < top - bottom:
        margin = (high - low) / 4
        panel.set_ylim(max(bottom, low - margin), min(top, high + margin))
