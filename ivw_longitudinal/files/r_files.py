"""The data frames in R's .rds and .RData files."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, listing
from .names import match_column
from .r_stream import NA_INTEGER, RValue, parse
from .source import Cells, Source

_UNITS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}


def _plain(vector: RValue) -> Any:
    """Whole numbers and logicals become floats if some are missing."""
    values = vector.value
    if "integer64" in vector.get("class"):  # bit64 keeps them in the bits of doubles
        values = values.view(np.int64)
        return pd.arrays.IntegerArray(values, values == np.iinfo(np.int64).min)
    if values.dtype.kind == "f":
        return np.where(np.isnan(values), np.nan, values)  # R's NA is a signalling NaN
    if values.dtype.kind == "i" and (lost := values == NA_INTEGER).any():
        return np.where(lost, np.nan, values)
    return values.astype(bool) if vector.logical else values


def _instants(vector: RValue, seconds: float, kind: str) -> Any:
    return np.round(_plain(vector).astype(float) * seconds * 1e6).astype(f"{kind}64[us]")


def _from_parts(vector: RValue) -> Any:
    """R counts years from 1900, and months from 0."""
    parts = dict(zip(vector.get("names"), vector.value, strict=True))
    keys = ("year", "mon", "mday", "hour", "min", "sec")
    year, month, day, hour, minute, second = (_plain(parts[key]).astype(float) for key in keys)
    date = {"year": year + 1900, "month": month + 1, "day": day}
    clock = {"hour": hour, "minute": minute, "second": second}
    return pd.to_datetime(date | clock, errors="coerce").array


def _column(vector: RValue) -> Any:
    """One value per row, or None."""
    classes = vector.get("class")
    if "POSIXlt" in classes:
        return _from_parts(vector)
    if not isinstance(vector.value, np.ndarray) or np.prod(vector.get("dim")[1:]) > 1:
        return None
    if "factor" in classes:
        levels = pd.Series(vector.get("levels"), dtype=object)
        codes, names = pd.factorize(levels)  # a level may itself be NA
        position = np.where(vector.value == NA_INTEGER, 0, vector.value)
        return pd.Categorical.from_codes(
            np.append(-1, codes)[position], names, "ordered" in classes
        )
    if "Date" in classes:
        return _instants(vector, 86_400, "datetime")
    if "difftime" in classes:
        return _instants(vector, _UNITS[vector.get("units")[0]], "timedelta")
    if "POSIXct" in classes:
        times = pd.DatetimeIndex(_instants(vector, 1, "datetime"))
        with suppress(LookupError, ValueError):  # without a zone that is known, they stay in UTC
            return times.tz_localize("UTC").tz_convert(vector.get("tzone")[0] or "UTC").array
        return times.array
    values = pd.Series(plain := _plain(vector), dtype=plain.dtype)
    if "haven_labelled" in classes:  # with missing values as SPSS declares them
        lost = values.isin(vector.get("na_values"))
        if vector.get("na_range"):
            lost |= values.between(*vector.get("na_range"))
        values = values.mask(lost)
    return values


def _table(frame: RValue) -> Cells:
    vectors = list(zip(map(str, frame.get("names")), frame.value, strict=True))
    columns = [(name, _column(vector)) for name, vector in vectors]
    lost = [name for name, values in columns if values is None]
    kept = [(name, values) for name, values in columns if values is not None]
    cells = Cells(
        pd.DataFrame(dict(enumerate(v for _, v in kept))).set_axis([n for n, _ in kept], axis=1),
        notes=[f"Columns {listing(lost)} are matrices or lists, and are not read."] if lost else [],
    )
    for name, vector in vectors:
        if len(label := vector.get("label")) == 1:
            cells.variable_labels[name] = str(label[0] or "")
        labelled = "haven_labelled" in vector.get("class") and vector.get("labels")
        if labelled and vector.value.dtype != object:  # codes that are text stay as they are
            codes = vector.attributes["labels"]
            pairs = zip(_plain(codes).tolist(), codes.get("names"), strict=False)
            cells.labels[name] = {code: text for code, text in pairs if not pd.isna(code)}
    return cells


def read_r(source: Source) -> Cells:
    """The data frame that was asked for, or the only one with the wanted columns."""
    found = parse(source.content, source.encoding)
    objects = {"": found}
    if isinstance(found.value, list) and "data.frame" not in found.get("class"):
        objects = dict(zip(found.get("names"), found.value, strict=False))
    tables = {str(name): x for name, x in objects.items() if "data.frame" in x.get("class")}
    if not tables:
        raise DataError("The R file holds no data frame. Save one, as with saveRDS(visits, path).")
    fitting = [
        name
        for name, frame in tables.items()
        if all(match_column(column, frame.get("names")) for column in source.wanted)
    ]
    if source.sheet in tables or len(tables) == 1:
        return _table(tables.get(str(source.sheet), next(iter(tables.values()))))
    if source.sheet is None and len(fitting) == 1:
        return _table(tables[fitting[0]])
    raise DataError(f"The R file holds the tables {listing(tables)}. Set sheet to one of them.")
