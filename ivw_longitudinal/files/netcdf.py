"""Writing netCDF-4 straight to HDF5.

xarray's own writer spends some 15 ms on each variable, and a fit has over a hundred small ones.
"""

from __future__ import annotations

import io
from collections.abc import Mapping
from itertools import count
from os import PathLike
from typing import Any

import numpy as np
import xarray as xr

from .writing import write_atomically

# The marks by which netCDF knows a bare dimension, and a variable that only shares its name.
_BARE = "This is a netCDF dimension but not a netCDF variable.{:10d}"
_NAMESAKE = "_nc4_non_coord_"


def write_groups(
    path: str | PathLike[str], attrs: Mapping[str, Any], groups: Mapping[str, xr.Dataset]
) -> None:
    """Write Datasets of numbers, flags and text, whose attributes are numbers and text."""
    import h5py

    # In memory first, since HDF5 can crash the process after a write to disk has failed.
    numbers, buffer = count(), io.BytesIO()
    with h5py.File(buffer, "w", track_order=True) as file:
        _set_attrs(file, attrs)
        for name, dataset in groups.items():
            group = file.create_group(name, track_order=True)
            _fill(group, dataset, dict(zip(dataset.sizes, numbers, strict=False)))
    write_atomically(path, buffer.getvalue())


def _set_attrs(place: Any, attrs: Mapping[Any, Any]) -> None:
    for key, value in attrs.items():
        place.attrs[key] = str(value) if isinstance(value, str) else np.atleast_1d(value)


def _fill(group: Any, dataset: xr.Dataset, numbers: Mapping[Any, int]) -> None:
    stored, scales = {}, {}
    for name, variable in dataset.variables.items():
        if variable.dims == (name,):
            scales[name] = _store(group, str(name), variable)
        else:
            stored[name] = _store(group, _NAMESAKE * (name in numbers) + str(name), variable)
    for dim, size in dataset.sizes.items():
        if dim in scales:
            scales[dim].make_scale(str(dim))
        else:
            scales[dim] = group.create_dataset(dim, (size,), ">f4", track_order=True)
            scales[dim].make_scale(_BARE.format(size))
        scales[dim].attrs["_Netcdf4Dimid"] = np.int32(numbers[dim])
    for name, array in stored.items():
        for axis, dim in enumerate(dataset.variables[name].dims):
            array.dims[axis].attach_scale(scales[dim])
    _set_attrs(group, dataset.attrs)
    if labels := [str(name) for name in dataset.coords if name in stored]:
        group.attrs["coordinates"] = " ".join(labels)


def _store(group: Any, name: str, variable: xr.Variable) -> Any:
    import h5py

    values, attrs = np.asarray(variable.values), variable.attrs
    if values.dtype.kind == "b":
        values, attrs = values.view(np.int8), {**attrs, "dtype": "bool"}
    elif values.dtype.kind in "UO":
        values = values.astype(h5py.string_dtype())
    array = group.create_dataset(name, data=values, track_order=True)
    _set_attrs(array, attrs)
    return array
