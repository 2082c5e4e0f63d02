"""Any Dataset in a form that netCDF gives back unchanged, and its checksum."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
import pandas as pd
import xarray as xr

_JSON_ATTRS, _DTYPE = "ivw_json_attrs", "ivw_dtype"
# xarray would act on these when it reads them.
_RESERVED = {"units", "calendar", "scale_factor", "add_offset", "missing_value", "coordinates"}
_RESERVED |= {"dtype", "bounds", "grid_mapping"}


def to_json(value: Any, **options: Any) -> str:
    """JSON, with NumPy's values as Python's and anything else as text."""

    def plain(item: Any) -> Any:
        return item.tolist() if isinstance(item, np.ndarray | np.generic) else str(item)

    return json.dumps(value, default=plain, **options)


def _pack_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Move into one JSON text whatever netCDF would refuse or alter."""
    simple = {
        key: value
        for key, value in attrs.items()
        if str(key).isidentifier() and not str(key).startswith("_") and key not in _RESERVED
        if isinstance(value, str | float) and value != ""
    }
    rest = {str(key): value for key, value in attrs.items() if key not in simple}
    return {**simple, _JSON_ATTRS: to_json(rest)} if rest else simple


def _unpack_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    simple = {key: value for key, value in attrs.items() if key not in (_JSON_ATTRS, _DTYPE)}
    return {**simple, **json.loads(attrs.get(_JSON_ATTRS, "{}"))}


def _safe(name: Any, spaces: bool = True) -> str:
    return quote(str(name), safe="()[] " if spaces else "()[]")


def _pack(variable: xr.Variable) -> xr.Variable:
    values, attrs = np.asarray(variable.values), _pack_attrs(variable.attrs)
    # Text stays as it is: copying the id of every visit is slow.
    if values.dtype.kind in "OS" and pd.api.types.infer_dtype(values, skipna=False) != "string":
        values = np.asarray(pd.Series(values.ravel()).infer_objects()).reshape(values.shape)
        if values.dtype.kind in "OS":
            values = values.astype(str)
    if values.dtype.kind in "Mm":
        values, attrs[_DTYPE] = values.view(np.int64), values.dtype.name
    return xr.Variable([_safe(dim) for dim in variable.dims], values, attrs)


def _unpack(variable: xr.Variable) -> xr.Variable:
    values = np.asarray(variable.values)
    if _DTYPE in variable.attrs:
        values = values.astype(variable.attrs[_DTYPE])
    dims = [unquote(str(dim)) for dim in variable.dims]
    return xr.Variable(dims, values, _unpack_attrs(variable.attrs))


def pack(dataset: xr.Dataset) -> xr.Dataset:
    """A Dataset that netCDF can hold."""
    stacked = [dim for dim in dataset.dims if isinstance(dataset.indexes.get(dim), pd.MultiIndex)]
    dataset = dataset.reset_index(stacked) if stacked else dataset
    return xr.Dataset(
        {_safe(name): _pack(array.variable) for name, array in dataset.data_vars.items()},
        # netCDF lists the other coordinates with spaces between them.
        {_safe(k, k in dataset.dims): _pack(array.variable) for k, array in dataset.coords.items()},
        _pack_attrs(dataset.attrs),
    )


def unpack(dataset: xr.Dataset) -> xr.Dataset:
    """The inverse of `pack`."""
    return xr.Dataset(
        {unquote(str(name)): _unpack(array.variable) for name, array in dataset.data_vars.items()},
        {unquote(str(name)): _unpack(array.variable) for name, array in dataset.coords.items()},
        _unpack_attrs(dataset.attrs),
    )


def checksum(packed: xr.Dataset) -> str:
    """A digest of every name, attribute and value, which no choice of storage type changes."""
    digest = hashlib.sha256(to_json(packed.attrs, sort_keys=True).encode())
    for name in sorted(map(str, packed.variables)):
        variable = packed.variables[name]
        layout = [name, name in packed.coords, variable.dims, variable.shape, variable.attrs]
        digest.update(to_json(layout, sort_keys=True).encode())
        values = np.ravel(variable.values)
        if values.dtype.kind == "f":
            lost = np.isnan(values)  # NaN has many bit patterns
            values = np.where(lost, np.nan, values) if lost.any() else values
            digest.update(values.astype("<f8", copy=False).data)
        elif values.dtype.kind in "iub":
            digest.update(values.astype("<i8", copy=False).data)
        else:
            texts = values.tolist() if values.dtype.kind in "UO" else map(str, values.tolist())
            digest.update("\0".join(texts).encode())
    return digest.hexdigest()[:16]
