"""The few numbers that a summary takes from subject-level data."""

import numpy as np
import xarray as xr

from ..numerics.inference import effective_size
from .record import Record


def overview(record: Record) -> xr.Dataset:
    """Those numbers, as attributes."""
    if (stored := record.tables.get("overview")) is not None:
        return stored
    return record.tables.memo("overview", lambda: _overview(record))


def _overview(record: Record) -> xr.Dataset:
    weights, subjects = record.weights["weight"].values, record.subjects
    died = (
        subjects["died"].values > 0
        if "died" in subjects
        else np.zeros(record.cohort.subjects, bool)
    )
    attrs = {
        "weights": np.quantile(weights, [0, 1, 0.5]).tolist(),
        "effective_size": effective_size(weights),
        "left_early": float(np.mean(subjects["end"].values < record.cohort.span[1])),
        "died": int(died.sum()),
        "left_alive": float(np.mean((subjects["end"].values < record.cohort.span[1]) & ~died)),
        "entered_late": float(np.mean(subjects["entry"].values > record.cohort.span[0])),
        "contributing": {
            o.name: int(np.isfinite(record.tables.need(f"seen_{o.key}", "subjects")["first"]).sum())
            for o in record.outcomes
        },
    }
    return xr.Dataset(attrs=attrs)
