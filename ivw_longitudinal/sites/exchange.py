"""A further exchange, in which the sites start from the combined curves."""

import json
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from .._utils.links import Link
from ..diagnostics import thresholds as limit
from ..diagnostics.verdict import Verdict
from ..errors import IVWError, ModelError, collect_warnings
from ..fit import Fit
from ..formulas.design import Design
from ..numerics import Array
from ..results import standardising
from ..results.coefficients import at
from ..results.curves import OutcomeCurves
from ..results.record import Record
from ..results.support import supported_times
from .coding import columns_of, mapping
from .part import Part

_REMEDY = "Send this fit to each site for another exchange, with contribute(..., start=fit)."


def as_text(agreed: dict[str, Any]) -> str:
    """A plan in a form that can be compared."""
    return json.dumps(agreed, sort_keys=True)


def from_start(
    start: Any, agreed: dict[str, Any], design: Design, covariates: xr.Dataset
) -> tuple[Array, dict[str, Array]]:
    """The last exchange's linear predictor at this site's rows; and further sums.

    Under a link, a mean needs every subject's own prediction, which only now can be made.
    """
    table = start._record.tables.get("sites") if isinstance(start, Fit) else None
    if table is None or table.attrs["agreed"] != as_text(agreed):
        raise ModelError("start must be the fit that combine gave for this same model and span.")
    record = start._record.with_tables(covariates_0=covariates)
    record = replace(record, cohort=replace(record.cohort, clusters=None))
    curves = OutcomeCurves(record.only, record.parameters).curves
    sums, grid = {"start": curves.coefficients}, standardising.profile_grid(record)
    for by in (None, *standardising.columns_of(record)) if record.only.link != Link() else ():
        if (known := record.tables.get(name := standardising.profile_name(record, by))) is not None:
            with suppress(IVWError), collect_warnings():
                levels = known.attrs["levels"] if by else None
                values, slopes = standardising.standardised(record, by, levels, True)[2].at(grid)
                rest = values - np.sum(slopes * curves.at(grid).T, axis=2)
                sums[f"means {name}"] = np.dstack([slopes, rest])
    to_combined = mapping(columns_of(design.spec), table.attrs["columns"])
    return curves.predict(design.x @ to_combined, design.time), sums


def with_sites_means(name: str, profile: xr.Dataset, parts: list[Part]) -> xr.Dataset:
    """A profile with the means that the sites worked out, if they all did."""
    given = [part.sums.get(f"means {name}", np.zeros(0)) for part in parts]
    shape = (*profile["slopes"].shape[:2], profile.sizes["term"] + 1)
    if any(own.shape != shape for own in given):
        return profile
    sizes = [part.about["moments"][0]["subjects"] for part in parts]
    mean: Array = np.average(given, axis=0, weights=sizes)
    return profile.assign(
        slopes=profile["slopes"].copy(data=mean[..., :-1]),
        rest=profile["rest"].copy(data=mean[..., -1]),
    )


def convergence(record: Record, parts: list[Part]) -> Verdict:
    """Each exchange is one step of Fisher scoring, so the last must have been short."""
    if parts[0].about["model"]["family"] == "Gaussian" and record.only.link == Link():
        return Verdict(None, "For a Gaussian outcome, one exchange is enough.")
    shape = OutcomeCurves(record.only, record.parameters).shape
    if any(np.shape(part.sums.get("start", ())) != shape for part in parts):
        said = (
            "The outcome is not Gaussian, and some sites have not yet seen the combined curves. "
            "The curves, and above all the means, are only a first approximation."
        )
        return Verdict(False, said, remedy=_REMEDY)
    now = at(record, supported_times(record))
    basis = OutcomeCurves(record.only, record.parameters).space.dense(now["time"].values)
    moves = (abs(part.sums["start"] @ basis.T - now["estimate"].values) for part in parts)
    step = max(float(np.max(move / np.maximum(now["se"].values, 1e-9))) for move in moves)
    said = f"The last exchange moved the curves by at most {step:.2f} standard errors."
    return Verdict(step <= limit.LAST_STEP_SE, said, step, _REMEDY)
