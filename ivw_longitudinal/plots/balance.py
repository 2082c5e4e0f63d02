"""Balance between visits and time at risk."""

from typing import Any

import numpy as np
import xarray as xr

from ..errors import ModelError
from ..formulas.features import plain_term
from ..numerics import Array
from ..numerics.inference import normal_quantile
from .canvas import GREY, Coords, Names, label, legend, panels, select, style, time_label


def plot_balance(
    source: Any,
    *,
    var_names: Names = None,
    coords: Coords = None,
    ci_prob: float = 0.95,
    ax: Any = None,
) -> Array:
    """Plot how far the history at visits is from that of everyone at risk, over time.

    Parameters
    ----------
    source : Fit or Dataset
        A fit, or its ``check_weights()``.
    ci_prob : float
        The level of the grey band, a rough guide to what chance alone would give:
        ± z / √n, for the normal quantile z and the window's effective sample size n.
    var_names, coords, ax
        As in `plot_coefficients`.

    Returns
    -------
    ndarray of Axes

    Examples
    --------
    Good weights bring each term into the grey band.

    >>> pbc = ivw.load_dataset("pbcseq")
    >>> data = ivw.VisitData(pbc, id="id", time="day", end="futime", window=(0, 3650))
    >>> fit = ivw.Model("log(bili) ~ sex", visits="last(log(bili)) + age").fit(data, seed=1)
    >>> axes = ivw.plot_balance(fit)
    >>> [ax.get_title() for ax in axes]
    ['last(log(bili))', 'age']
    """
    checks = source if isinstance(source, xr.Dataset) else source.check_weights()
    if "imbalance" not in checks:
        raise ModelError("Balance needs a visit model with terms, such as CoxIntensity.")
    checks = select(checks, coords, "term", var_names)
    axes, time = panels(checks.sizes["term"], ax), checks["time"].values
    chance, handles = normal_quantile(ci_prob) / np.sqrt(checks["effective_size"].values), {}
    for panel, term in zip(axes, checks["term"].values, strict=True):
        handles["chance"] = panel.fill_between(time, -chance, chance, color=GREY, alpha=0.18, lw=0)
        panel.axhline(0, color=GREY, lw=0.8)
        for name in checks["weighting"].values.tolist():
            values = checks["imbalance"].sel(term=term, weighting=name)
            line = style(0 if name == "weighted" else 1)
            handles[name] = panel.plot(time, values, marker="o", **line)[0]
        label(panel, plain_term(term), time_label(checks), "visits − at risk (SD)")
    legend(axes, ax, handles)
    return axes
