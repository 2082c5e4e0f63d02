"""What the plots of Cox residuals share."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from ..numerics import Array
from ..numerics.inference import normal_quantile
from .canvas import COLOURS, GREY, legend

_BINS = 15


def checks_of(source: Any) -> xr.Dataset:
    """A fit's checks of its visit model, or the Dataset that was given."""
    return source if isinstance(source, xr.Dataset) else source.check_visit_model()


def many_valued(checks: xr.Dataset) -> list[str]:
    """The terms that have more than two values."""
    terms = zip(checks["term"].values.tolist(), checks["covariate"].values, strict=True)
    return [term for term, x in terms if ((x > x.min()) & (x < x.max())).any()]


def draw_residuals(
    ax: Any, x: Array, y: Array, ci_prob: float, expected: float = 0.0
) -> dict[str, Any]:
    """Means in groups of x with limits, and a LOWESS line. Single residuals are mostly noise."""
    from statsmodels.nonparametric.smoothers_lowess import lowess

    distinct = np.unique(x)
    edges = (
        distinct if len(distinct) <= _BINS else np.unique(np.quantile(x, np.arange(_BINS) / _BINS))
    )
    group = np.unique(np.searchsorted(edges, x, "right"), return_inverse=True)[1]
    count = np.bincount(group)
    mean = np.bincount(group, y) / count
    se = np.sqrt(np.bincount(group, (y - mean[group]) ** 2) / np.maximum(count - 1, 1) / count)
    centre, half = np.bincount(group, x) / count, normal_quantile(ci_prob) * se
    handles = {
        f"group mean, {100 * ci_prob:g}% limits": ax.errorbar(
            centre, mean, half, fmt="o", ms=4, color=COLOURS[0]
        ),
        "expected": ax.axhline(expected, color=GREY, lw=1),
    }
    if len(distinct) > _BINS:
        smooth = lowess(y, x, frac=0.6, it=0, delta=0.02 * np.ptp(x))
        inside = (smooth[:, 0] >= centre[0]) & (smooth[:, 0] <= centre[-1])
        handles["LOWESS"] = ax.plot(*smooth[inside].T, color=COLOURS[1], lw=1.8)[0]
    ax.margins(x=0.1)
    return handles


def finish(axes: Array, ax: Any, handles: list[dict[str, Any]]) -> Array:
    """Add the one legend."""
    legend(axes, ax, {name: handle for part in handles for name, handle in part.items()})
    return axes
