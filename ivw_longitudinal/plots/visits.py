"""When subjects were seen."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._utils.validation import check_fraction
from ..data.visit_data import VisitData
from ..numerics import Array
from . import canvas
from .canvas import Coords, Names

_SHOWN = 30


def plot_visits(
    source: Any,
    *,
    var_names: Names = None,
    coords: Coords = None,
    ci_prob: float = 0.95,
    ax: Any = None,
    show_ids: bool = True,
) -> Array:
    """Plot the visit times of some subjects, and the visits so far among everyone at risk.

    Parameters
    ----------
    source : VisitData or Fit
        The visits.
    var_names : str or list of str, optional
        Among ``"times"`` and ``"count"``.
    coords : dict, optional
        Such as ``{"subject": [2, 7]}``. At most 30 subjects are listed, from few visits to many.
    ci_prob : float
        The share of subjects whose count the band holds.
    ax
        As in `plot_coefficients`.
    show_ids : bool
        Label the subjects.

    Returns
    -------
    ndarray of Axes

    Examples
    --------
    A first look at the visits, before any model:

    >>> pbc = ivw.load_dataset("pbcseq")
    >>> data = ivw.VisitData(pbc, id="id", time="day", end="futime", window=(0, 3650))
    >>> axes = ivw.plot_visits(data)
    >>> [ax.get_title() for ax in axes]
    ['Visits and time at risk', 'Median and middle 95%']
    """
    check_fraction("ci_prob", ci_prob)
    if isinstance(source, VisitData):
        ids, entry, end = source.ids, source.entry, source.end
        code, time = source.subject_index, source.times
    else:
        ids, entry, end = (source.subjects[name].values for name in ("subject", "entry", "end"))
        code = pd.Index(ids).get_indexer(source.weights["subject"].values)
        time = source.weights["time"].values
    grid, unit = np.linspace(entry.min(), end.max(), 41), source.time_label
    table = canvas.select(xr.Dataset(coords={"subject": np.asarray(ids), "time": grid}), coords)
    kept, grid = pd.Index(ids).get_indexer(table["subject"].values), table["time"].values
    names = canvas.chosen(["times", "count"], var_names)
    axes = canvas.panels(len(names), ax, (4.8, 4.0))
    for panel, name in zip(axes, names, strict=True):
        if name == "times":
            ranked = kept[np.argsort(np.bincount(code, minlength=len(ids))[kept], kind="stable")]
            shown = ranked[np.unique(np.linspace(0, len(kept) - 1, _SHOWN).astype(int))]
            panel.hlines(range(len(shown)), entry[shown], end[shown], color=canvas.GREY, lw=0.6)
            row = pd.Index(shown).get_indexer(code)
            panel.plot(time[row >= 0], row[row >= 0], "o", ms=3, color=canvas.COLOURS[0])
            labels = [canvas.text(ids[k]) for k in shown] if show_ids else []
            panel.set_yticks(range(len(labels)), labels, fontsize=7)
            canvas.label(panel, "Visits and time at risk", unit, "subject")
        else:
            cells = code * (len(grid) + 1) + grid.searchsorted(time)
            made = np.bincount(cells, minlength=len(ids) * (len(grid) + 1)).reshape(len(ids), -1)
            so_far = np.cumsum(made[kept, :-1], axis=1).T
            at_risk = (entry[kept] <= grid[:, None]) & (end[kept] >= grid[:, None])
            counts = [count[followed] for count, followed in zip(so_far, at_risk, strict=True)]
            levels = [0.5 - ci_prob / 2, 0.5, 0.5 + ci_prob / 2]
            rows = np.array([np.quantile(c, levels) if len(c) else [np.nan] * 3 for c in counts])
            curve = pd.DataFrame(rows, pd.Index(grid, name="time"), ["lower", "estimate", "upper"])
            curve = curve.to_xarray().assign_coords(at_risk=("time", at_risk.sum(axis=1)))
            canvas.draw_curve(panel, curve, **canvas.style(0))
            canvas.label(panel, f"Median and middle {100 * ci_prob:g}%", unit, "visits so far")
            canvas.show_at_risk(panel, curve)
        if "time" in (coords or {}):
            panel.set_xlim(grid[0], grid[-1])
    return axes
