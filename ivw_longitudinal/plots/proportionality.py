"""Scaled Schoenfeld residuals over time."""

from __future__ import annotations

from typing import Any

from ..numerics import Array
from .canvas import Coords, Names, label, panels, select, time_label
from .residuals import checks_of, draw_residuals, finish


def plot_proportionality(
    source: Any,
    *,
    var_names: Names = None,
    coords: Coords = None,
    ci_prob: float = 0.95,
    ax: Any = None,
) -> Array:
    """Plot each Cox coefficient over time. Under proportionality it stays at its estimate.

    Parameters
    ----------
    source : Fit or Dataset
        A fit, or its ``check_visit_model()`` or ``check_censoring_model()``.
    var_names, coords, ci_prob, ax
        As in `plot_coefficients`.

    Returns
    -------
    ndarray of Axes
    """
    checks = (
        checks_of(source).swap_dims(event="event_time").rename(event_time="time").sortby("time")
    )
    checks = select(checks, coords, "term", var_names)
    axes, handles = panels(checks.sizes["term"], ax), []
    for panel, term in zip(axes, checks["term"].values, strict=True):
        one = checks.sel(term=term)
        residuals = one["scaled_schoenfeld"].values
        handles.append(
            draw_residuals(panel, one["time"].values, residuals, ci_prob, float(one["coef"]))
        )
        label(panel, term, time_label(checks), "coefficient")
    return finish(axes, ax, handles)
