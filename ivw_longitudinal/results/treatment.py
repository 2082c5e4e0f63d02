"""What g-estimation gives besides its curves."""

import numpy as np
import xarray as xr

from ..errors import ModelError
from ..numerics.inference import normal_quantile
from .groups import changing_treatment
from .labels import level_of
from .record import Record
from .support import supported_span


def _table(record: Record) -> xr.Dataset:
    if not changing_treatment(record):
        raise ModelError("This needs a fit of GEstimation, for a treatment that starts or stops.")
    return record.tables.need(f"outcome_model_{record.only.key}", "outcome model")


def courses(record: Record, ci_prob: float | None) -> xr.Dataset:
    """The cohort's mean as it was, and had nobody been treated."""
    table, level = (
        _table(record).sel(time=slice(*supported_span(record))),
        level_of(record, ci_prob),
    )
    estimate, se, z = table["course_estimate"], table["course_se"], normal_quantile(level)
    return xr.Dataset(
        {"estimate": estimate, "se": se, "lower": estimate - z * se, "upper": estimate + z * se},
        attrs={"outcome": record.only.name, "ci_prob": level, "time_label": record.time_label},
    )


def decisions(record: Record, ci_prob: float | None) -> xr.Dataset:
    """Who starts and who stops."""
    table, z = _table(record), normal_quantile(level_of(record, ci_prob))
    coef, se = table["decision_coef"], table["decision_se"]
    ratios = {
        name: np.exp(np.minimum(coef + k * z * se, 700))
        for name, k in (("odds_ratio", 0), ("lower", -1), ("upper", 1))
    }
    found = ratios | {"visits": table["decision_counts"], "last_value": table["last_value"]}
    return xr.Dataset(found, attrs={"treatment": changing_treatment(record)})
