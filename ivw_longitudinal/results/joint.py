"""The associations of a joint model."""

import numpy as np
import pandas as pd

from ..errors import ModelError
from ..numerics.inference import normal_quantile, t_quantile
from .labels import level_of
from .record import Record


def has_associations(record: Record) -> bool:
    """Whether the one outcome's model is a joint model of some process."""
    table = record.tables.get(f"outcome_model_{record.only.key}")
    return table is not None and "association_p" in table and bool(table.sizes["row"])


def associations(record: Record, ci_prob: float | None = None) -> pd.DataFrame:
    """By process, and by what it depends on."""
    if not has_associations(record):
        raise ModelError("This needs a fit of JointModel, with visits, death or dropout.")
    table = record.tables.need(f"outcome_model_{record.only.key}", "outcome model")
    estimate, se = table["association"].values, table["association_se"].values
    units = record.cohort.clusters or record.cohort.subjects
    half = se * t_quantile(normal_quantile(level_of(record, ci_prob)), np.array(units - 1.0))
    found = {"estimate": estimate, "se": se, "lower": estimate - half, "upper": estimate + half}
    found |= {"ratio": np.exp(np.minimum(estimate, 700)), "p_value": table["association_p"].values}
    index = pd.MultiIndex.from_arrays(
        [table["process"].values, table["on"].values], names=["process", "on"]
    )
    return pd.DataFrame(found, index)
