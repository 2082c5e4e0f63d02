"""Draws in the container that the installed ArviZ expects."""

from typing import Any

import xarray as xr


def to_arviz(draws: xr.Dataset) -> Any:
    """An InferenceData for ArviZ 0.x, or a DataTree for 1.x."""
    import arviz

    posterior = (
        draws.drop_vars(["at_risk", "contributing"])
        .expand_dims(chain=[0])
        .transpose("chain", "draw", ...)
    )
    if int(arviz.__version__.split(".")[0]) < 1:
        return arviz.InferenceData(posterior=posterior, attrs=dict(draws.attrs))
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=draws.attrs), "posterior": posterior})
