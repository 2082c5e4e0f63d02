"""Martingale residuals against each term."""

from __future__ import annotations

from typing import Any

from ..numerics import Array
from .canvas import Coords, Names, label, panels, select
from .residuals import checks_of, draw_residuals, finish


def plot_functional_form(
    source: Any,
    *,
    var_names: Names = None,
    coords: Coords = None,
    ci_prob: float = 0.95,
    ax: Any = None,
) -> Array:
    """Plot martingale residuals against each Cox term. A pattern suggests another transform.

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
    checks = select(checks_of(source), coords, "term", var_names)
    axes, handles = panels(checks.sizes["term"], ax), []
    for panel, term in zip(axes, checks["term"].values, strict=True):
        values = checks["covariate"].sel(term=term).values
        handles.append(draw_residuals(panel, values, checks["interval_martingale"].values, ci_prob))
        label(panel, "", term, "martingale residual")
    return finish(axes, ax, handles)
