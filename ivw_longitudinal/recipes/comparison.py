"""Several fits side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..errors import ModelError, listing, warn
from ..fit import Fit
from ..results.labels import stack


def compare(fits: Mapping[str, Fit], times: ArrayLike | None = None, **options: Any) -> xr.Dataset:
    """Put the curves of several fits in one Dataset, which `plot_coefficients` draws.

    Parameters
    ----------
    fits : dict of Fit
        By name. Terms that not all of them have are left out, with a warning.
    times : array, optional
        By default 101 times across the span that they share.
    **options
        As in `Fit.at`.

    Returns
    -------
    Dataset
        Like ``fit.coefficients``, with a ``model`` dimension.

    Examples
    --------
    The control arm's mean after a year, which is truly 0.35, without and with weights:

    >>> data = ivw.simulate(2000, design="memoryless", seed=1)
    >>> plain = ivw.Model("y ~ arm").fit(data, seed=1)
    >>> weighted = ivw.Model("y ~ arm", visits="last(y) + arm").fit(data, seed=1)
    >>> both = ivw.compare({"plain": plain, "weighted": weighted}, times=[365])
    >>> both["estimate"].sel(term="Intercept", time=365).to_series().round(2).to_dict()
    {'plain': 0.71, 'weighted': 0.33}
    """
    if not (isinstance(fits, Mapping) and fits and all(isinstance(f, Fit) for f in fits.values())):
        raise ModelError("compare needs a dict of fits, such as {'weighted': fit, 'plain': other}.")
    first, *_ = every = list(fits.values())
    shared = [term for term in first.terms if all(term in fit.terms for fit in every)]
    low, high = max(fit.span[0] for fit in every), min(fit.span[1] for fit in every)
    if not shared or low >= high:
        raise ModelError(
            "These fits cannot be compared, because they have no term in common or their time "
            "ranges do not overlap."
        )
    several = any(len(fit.outcomes) > 1 for fit in every)
    if several and any(fit.outcomes != first.outcomes for fit in every):
        raise ModelError("These fits have different outcomes. Take one from each with fit.select.")
    if dropped := [term for fit in every for term in fit.terms if term not in shared]:
        warn(f"Terms {listing(dropped)} are not in every fit, and are left out of the comparison.")
    grid = np.linspace(low, high, 101) if times is None else times
    curves = [fit.at(grid, **options).sel(term=shared) for fit in every]
    if any("se" not in part for part in curves):
        curves = [part[["estimate"]] for part in curves]
    starts, stops = zip(*(fit.supported_span for fit in every), strict=True)
    attrs = {"supported": [max(starts), min(stops)]} if times is None else {}
    return stack(curves, "model", list(fits)).assign_attrs(attrs)
