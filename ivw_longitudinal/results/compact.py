"""Long arrays in fewer bytes, without loss: by runs, by codes, and by storing repeats once."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..numerics import Array
from ..numerics.solves import mix_rows

PIECES, _LISTED = "pieces", "ivw_compact"
_LONG, _SAMPLE = 20_000, 20_000
# Variables that others of their table give exactly.
_RECIPES: dict[str, Callable[[xr.Dataset], Array]] = {
    "residual": lambda t: t["observed"].values - t["fitted"].values,
    "linear_predictor": lambda t: mix_rows(t["coef"].values[None], t["covariate"].values)[0],
    "scaled_schoenfeld": lambda t: (
        t["coef"].values[:, None] + mix_rows(t["schoenfeld_scale"].values, t["schoenfeld"].values)
    ),
}


def _bits(values: Array) -> Array:
    return values.view(np.int64) if values.dtype == np.float64 else values


class _Pieces:
    """The stored vectors. A form is a list: how to rebuild a vector, and from which other forms."""

    def __init__(self) -> None:
        self.stored: list[Array] = []
        self._seen: list[tuple[Array, list[Any]]] = []

    def form(self, values: Array) -> list[Any]:
        values = np.ascontiguousarray(values)
        for other, form in self._seen:
            alike = other.dtype == values.dtype and len(other) == len(values)
            parts = (slice(None, None, 997), slice(None))
            if alike and all(np.array_equal(_bits(other)[p], _bits(values)[p]) for p in parts):
                return form
        self._seen.append((values, form := self._shortest(values)))
        return form

    def _plain(self, values: Array) -> list[Any]:
        self.stored.append(values)
        return ["plain", len(self.stored) - 1]

    def _shortest(self, values: Array) -> list[Any]:
        bits = _bits(values)
        starts = np.flatnonzero(np.append(True, bits[1:] != bits[:-1]))
        if len(starts) < len(values) / 4:
            return [
                "runs",
                self.form(values[starts]),
                self.form(np.diff(starts, append=len(values))),
            ]
        if values.dtype == np.int64:
            steps = np.diff(values, prepend=0)
            if len(values) > 100 and np.mean(steps[1:] == steps[:-1]) > 0.8:
                return ["steps", self.form(steps)]
            narrow = np.min_scalar_type(values.max()) if values.min() >= 0 else values.dtype
            return ["whole", self._plain(values.astype(narrow))]
        sample = bits[:: max(1, len(values) // _SAMPLE)]
        if values.dtype.kind in "fO" and len(pd.unique(sample)) < 0.9 * len(sample):
            codes, distinct = pd.factorize(bits, use_na_sentinel=False)
            if len(distinct) < len(values) / 3:
                return ["codes", self._plain(distinct.view(values.dtype)), self.form(codes)]
        return self._plain(values)


def _rebuilt(form: list[Any], pieces: xr.Dataset) -> Array:
    if form[0] == "plain":
        return pieces[f"piece_{form[1]}"].values.copy()
    parts = [_rebuilt(part, pieces) for part in form[1:]]
    ways: dict[str, Callable[..., Array]] = {
        "runs": np.repeat,
        "steps": np.cumsum,
        "whole": lambda values: values.astype(np.int64),
        "codes": np.take,
    }
    return ways[form[0]](*parts)


def _follows(name: str, table: xr.Dataset) -> bool:
    try:
        return name in _RECIPES and np.array_equal(_RECIPES[name](table), table[name].values)
    except (KeyError, ValueError, IndexError):  # a table of the user's own, with a like name
        return False


def compact(groups: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """The groups, with their long variables moved into one further group."""
    pieces, result = _Pieces(), {}
    for key, table in groups.items():
        listed = {}
        for name, variable in table.variables.items():
            long = isinstance(name, str) and max(variable.shape, default=0) >= _LONG
            if not (
                long and variable.size and variable.ndim <= 2 and variable.dtype.kind in "fiubO"
            ):
                continue
            if isinstance(table.indexes.get(variable.dims[0]), pd.MultiIndex):
                continue
            turned = variable.shape[0] > variable.shape[-1]
            rows = np.atleast_2d(variable.values.T if turned else variable.values)
            listed[name] = {
                "dims": variable.dims,
                "attrs": variable.attrs,
                "coordinate": name in table.coords,
                "turned": turned,
                "rows": None if _follows(str(name), table) else [pieces.form(row) for row in rows],
            }
        result[key] = table.drop_vars(listed).assign_attrs({_LISTED: listed}) if listed else table
    if pieces.stored:
        stored = {f"piece_{k}": (f"length_{len(v)}", v) for k, v in enumerate(pieces.stored)}
        result[PIECES] = xr.Dataset(stored)
    return result


def expand(groups: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """The inverse of `compact`."""
    result = {key: table.copy() for key, table in groups.items() if key != PIECES}
    for table in result.values():
        listed = table.attrs.pop(_LISTED, {})
        for name, about in sorted(listed.items(), key=lambda item: item[1]["rows"] is None):
            if about["rows"] is None:
                values = _RECIPES[name](table)
            else:
                values = np.array([_rebuilt(form, groups[PIECES]) for form in about["rows"]])
                values = (
                    values[0]
                    if len(about["dims"]) == 1
                    else values.T
                    if about["turned"]
                    else values
                )
            place = table.coords if about["coordinate"] else table
            place[name] = xr.Variable(about["dims"], values, about["attrs"])
    return result
