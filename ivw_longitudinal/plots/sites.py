"""Each site's curves, under the combined ones."""

from typing import Any

import numpy as np

from ..errors import ModelError
from ..numerics import Array
from ..results.coefficients import at
from ..results.record import Record
from ..results.sites import site_curves
from ..results.support import supported_times
from .canvas import COLOURS, GREY, Coords, Names, label, legend, panels, select, time_label

_MOST_NAMED = 6  # sites; more are all grey


def plot_sites(
    fit: Any,
    *,
    var_names: Names = None,
    coords: Coords = None,
    ci_prob: float | None = None,
    ax: Any = None,
) -> Array:
    """Plot each site's curves, and the combined ones with their confidence bands.

    A larger site has a thicker line. Small sites' curves scatter widely by chance alone, so see
    `Fit.test_sites` for whether they differ.

    Parameters
    ----------
    fit : Fit
        From `combine` or `fit_parts`.
    var_names, coords, ci_prob, ax
        As in `plot_coefficients`. ``coords={"site": [...]}`` picks sites.

    Returns
    -------
    ndarray of Axes

    Examples
    --------
    >>> model = ivw.Model("y ~ arm", visits="last(y) + arm")
    >>> sites = [ivw.simulate(200, design="memoryless", seed=seed) for seed in (1, 2, 3)]
    >>> fit = ivw.combine([ivw.contribute(model, data, span=(0, 1095)) for data in sites], seed=1)
    >>> [ax.get_title() for ax in ivw.plot_sites(fit)]
    ['Intercept', 'arm']
    """
    if not isinstance(record := getattr(fit, "_record", fit), Record):
        raise ModelError("plot_sites takes the fit that combine or fit_parts gave.")
    times = supported_times(record)
    coords = {"time": slice(times[0], times[-1]), **(coords or {})}
    sites = select(site_curves(record), coords, "term", var_names)
    whole = select(at(record, ci_prob=ci_prob), {"time": coords["time"]}).sel(term=sites["term"])
    axes, handles = panels(sites.sizes["term"], ax), {}
    widths = 0.5 + 1.2 * np.sqrt(sites["subjects"].values / sites["subjects"].values.max())
    for panel, term in zip(axes, sites["term"].values, strict=True):
        own = whole.sel(term=term)
        panel.fill_between(own["time"], own["lower"], own["upper"], color="black", alpha=0.18, lw=0)
        handles["all sites"] = panel.plot(
            own["time"], own["estimate"], color="black", lw=2.2, zorder=3
        )[0]
        for k, (name, curve) in enumerate(
            zip(sites["site"].values, sites["estimate"].sel(term=term), strict=True)
        ):
            named = sites.sizes["site"] <= _MOST_NAMED
            style = {
                "color": COLOURS[k] if named else GREY,
                "lw": widths[k],
                "alpha": 0.85 if named else 0.5,
            }
            handles[name if named else "one site"] = panel.plot(curve["time"], curve, **style)[0]
        quantity = record.only.name if term == "Intercept" else f"effect on {record.only.name}"
        label(panel, term, time_label(whole), quantity)
    legend(axes, ax, handles)
    return axes
