"""The mean outcome for new rows."""

from typing import Any

import numpy as np
import xarray as xr

from .._utils.links import Link
from .._utils.validation import check_choice, check_times
from ..errors import DataError
from ..files.names import find_column
from ..files.table import Table
from ..files.values import clean_table
from ..formulas.design import new_covariates
from ..numerics import Array
from .curves import OutcomeCurves, transformed
from .labels import dataset, each_outcome, level_of
from .record import Record


def new_table(record: Record, frame: Any, **options: Any) -> tuple[Table, Array]:
    """New rows, cleaned, and their times."""
    table = clean_table(frame, **options)
    time = table.column(find_column(record.cohort.time, table.frame.columns, "the time"))
    if time.dtype.kind not in "iuf" or time.isna().any():
        raise DataError(
            f"Column {time.name!r} must hold a number in every row, on the fit's scale: "
            f"{record.time_label}."
        )
    return table, check_times(time.to_numpy(), record.cohort.span, limit=None)


def predict(
    record: Record, frame: Any, *, ci_prob: float | None = None, scale: str = "response"
) -> xr.Dataset:
    """The mean outcome in each row."""
    check_choice("scale", scale, ("link", "response"))
    (table, time), level = new_table(record, frame), level_of(record, ci_prob)
    coords = {"row": np.arange(len(time)), "time": ("row", time)}

    def one(outcome: OutcomeCurves) -> xr.Dataset:
        x, offset = new_covariates(outcome.outcome.formula, table)
        values = outcome.predict(x, time, offset, level)
        if scale == "response" and outcome.outcome.link != Link():
            values = transformed(values, outcome.outcome.link.inverse)
        return dataset(values, ("row",), coords, ci_prob=level)

    return each_outcome(record, one)
