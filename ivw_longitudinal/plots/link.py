"""Martingale residuals against the linear predictor."""

from __future__ import annotations

from typing import Any

from ..numerics import Array
from .canvas import Coords, Names, chosen, label, panels, select
from .residuals import checks_of, draw_residuals, finish


def plot_link(
    source: Any,
    *,
    var_names: Names = None,
    coords: Coords = None,
    ci_prob: float = 0.95,
    ax: Any = None,
) -> Array:
    """Plot martingale residuals against the linear predictor, to check the exponential link.

    Parameters
    ----------
    source : Fit or Dataset
        A fit, or its ``check_visit_model()`` or ``check_censoring_model()``.
    var_names : str, optional
        The one panel is ``"linear_predictor"``.
    coords, ci_prob, ax
        As in `plot_coefficients`.

    Returns
    -------
    ndarray of Axes
    """
    checks = select(checks_of(source), coords)
    axes = panels(len(chosen(["linear_predictor"], var_names)), ax)
    values = checks["linear_predictor"].values
    handles = draw_residuals(axes[0], values, checks["interval_martingale"].values, ci_prob)
    label(axes[0], "", "linear predictor", "martingale residual")
    return finish(axes, ax, [handles])
