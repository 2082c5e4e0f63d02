"""One type for each kind of value, so that no result depends on how a column was stored."""

from typing import Any

import numpy as np
import pandas as pd


def is_text(column: pd.Series) -> bool:
    """Whether the column holds strings or other objects."""
    return column.dtype == object or pd.api.types.is_string_dtype(column.dtype)


def _widened(values: Any) -> Any:
    """Short floats as the decimals that they stand for: 0.1, not 0.10000000149."""
    distinct, position = np.unique(values, return_inverse=True)
    exact, decimal = distinct.astype(float), distinct.astype(str).astype(float)
    return np.where(distinct == np.round(distinct), exact, decimal)[position]


def is_single(values: Any) -> bool:
    """Whether single precision holds all the values."""
    values = values[np.isfinite(values)]
    short = values.astype(np.float32)
    return bool(((short == values) | (_widened(short) == values)).all())


def _as_dates(column: pd.Series) -> pd.Series:
    """Dates in microseconds, which reach the year 9999."""
    position, distinct = pd.factorize(column)
    stamps = (pd.Timestamp(value) for value in distinct)
    naive = [(t.tz_convert(None) if t.tz else t).as_unit("us").asm8 for t in stamps]
    return pd.Series(np.array([*naive, "NaT"], dtype="datetime64[us]")[position], column.index)


def native(column: pd.Series) -> pd.Series:
    """Replace narrow, nullable, Arrow and object dtypes by NumPy's widest, but for text."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "Mmb"
    if column.dtype == object:
        kind = pd.api.types.infer_dtype(column, skipna=True)
        if kind in ("datetime", "date", "timedelta"):
            return (pd.to_timedelta if kind == "timedelta" else _as_dates)(column)
        if kind not in ("integer", "floating", "mixed-integer-float", "boolean", "decimal"):
            return column
        if kind == "integer" and not column.isna().any():
            return pd.to_numeric(column)
    elif is_text(column) or isinstance(column.dtype, pd.DatetimeTZDtype) or plain:
        return column
    elif column.dtype.kind not in "iufb":
        return native(column.astype(object))
    elif column.dtype.kind in "iu" and not column.isna().any():
        return column.astype(np.uint64 if len(column) and column.max() >= 2**63 else np.int64)
    elif column.dtype.kind == "f" and (size := getattr(column.dtype, "itemsize", 8)) < 8:
        return pd.Series(_widened(column.to_numpy(f"f{size}", na_value=np.nan)), column.index)
    return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), index=column.index)
