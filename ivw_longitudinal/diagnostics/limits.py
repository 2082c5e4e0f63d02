"""Whether values that are known only to be beyond a limit are allowed for."""

import numpy as np
import xarray as xr

from ..data.visit_data import VisitData
from ..formulas.limits import beyond_limits
from ..parts.declaration import LIMITS
from ..parts.weighted import Weighted
from ..results.record import Record
from . import thresholds as limit
from .verdict import Verdict

_NEAR = 0.1  # of a typical residual


def measure(result: Weighted, data: VisitData) -> xr.Dataset | str:
    """The weighted share of such values; and of those, the share that a quantile does not clear."""
    fit, weight = result.fit, result.row_weights
    if not (side := beyond_limits(fit.design, data)).any():
        return "No value is recorded as being beyond a limit."
    # A quantile that is truly beyond the limit is fitted at it, give or take the smoothing.
    residual = fit._fitted - fit.design.y
    crossed = (side * residual >= -_NEAR * np.median(abs(residual))) & (side != 0)
    shares = (np.average(marked, weights=weight) for marked in (side != 0, crossed))
    return xr.Dataset(
        dict(zip(("share", "crossed"), shares, strict=True)) | {"side": float(side.mean())}
    )


def judge(record: Record, table: xr.Dataset) -> Verdict:
    """A quantile needs no such values while it is within the limits. A mean needs a model."""
    share, declared = float(table["share"]), record.only.declaration
    found = (
        f"After any weighting, {share:.0%} of the values of {record.only.name} are known only to "
        "be beyond a limit."
    )
    if declared.quantile is not None:
        if table["crossed"] <= limit.QUANTILE_AT_LIMIT_SHARE * share:
            return Verdict(
                True,
                f"{found} They do not affect the {declared.estimates}, which lies within the "
                "limits.",
                share,
            )
        remedy = (
            "That can bias the curves elsewhere too. Choose a centile that is further from the "
            "limit, or leave those groups or times out of the data."
        )
        return Verdict(
            False,
            f"{found} At some times or in some groups, so is the {declared.estimates}.",
            share,
            remedy,
        )
    if LIMITS in declared.allows_for:
        return Verdict(
            True,
            f"{found} The model allows for that, by assuming that the values are normal.",
            share,
        )
    if share <= limit.BEYOND_LIMITS_SHARE:
        return Verdict(
            True, f"{found} They are counted at the limit, and are too few to matter much.", share
        )
    remedy = (
        "Give the median with QuantileCurves, or use JointModel on a scale on which the values are "
        "about normal, such as their logarithm."
    )
    return Verdict(
        False, f"{found} They are counted at the limit, which biases the means.", share, remedy
    )
