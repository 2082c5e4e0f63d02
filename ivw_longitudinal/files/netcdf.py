"""Writing netCDF-4 straight to HDF5.

xarray's own writer spends some 15 ms on each variable, and a fit has over a hundred small ones.
"""

import io
import zlib
from collections.abc import Iterator, Mapping
from itertools import count
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from .writing import write_atomically

# The marks by which netCDF knows a bare dimension, and a variable that only shares its name.
_BARE = "This is a netCDF dimension but not a netCDF variable.{:10d}"
_NAMESAKE = "_nc4_non_coord_"
_LONG = 4096  # so many doubles fill deflate's window, and so make a fair sample
_CHUNK = 65_536  # so many doubles fit in HDF5's default cache of 1 MiB
_LEVEL = 1  # the fastest
# Computed doubles, such as weights, keep about 80% of their size or more, and are the slowest.
_MOST_LEFT = 0.7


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
            _fill(file.create_group(name, track_order=True), dataset, numbers)
    write_atomically(path, buffer.getvalue())


def _set_attrs(place: Any, attrs: Mapping[Any, Any]) -> None:
    for key, value in attrs.items():
        place.attrs[key] = str(value) if isinstance(value, str) else np.atleast_1d(value)


def _fill(group: Any, dataset: xr.Dataset, numbers: Iterator[int]) -> None:
    variables = {name: _as_characters(variable) for name, variable in dataset.variables.items()}
    sizes = {dim: size for variable in variables.values() for dim, size in variable.sizes.items()}
    stored, scales = {}, {}
    for name, variable in variables.items():
        if variable.dims == (name,):
            scales[name] = _store(group, str(name), variable)
        else:
            label = f"{_NAMESAKE}{name}" if name in sizes else str(name)
            stored[name] = _store(group, label, variable)
    for dim, size in sizes.items():
        if dim in scales:
            scales[dim].make_scale(str(dim))
        else:
            scales[dim] = group.create_dataset(dim, (size,), ">f4", track_order=True)
            scales[dim].make_scale(_BARE.format(size))
        scales[dim].attrs["_Netcdf4Dimid"] = np.int32(next(numbers))
    for name, array in stored.items():
        for axis, dim in enumerate(variables[name].dims):
            array.dims[axis].attach_scale(scales[dim])
    _set_attrs(group, dataset.attrs)
    if labels := [str(name) for name in dataset.coords if name in stored]:
        group.attrs["coordinates"] = " ".join(labels)


def _as_characters(variable: xr.Variable) -> xr.Variable:
    """Long text as rows of characters, since HDF5 cannot compress strings of varying length."""
    if variable.dtype.kind not in "UO" or max(variable.shape, default=0) < _LONG:
        return variable
    texts = variable.values.ravel()
    if "\0" in "".join(texts.tolist()):  # h5py refuses it in short text
        raise ValueError("text cannot hold a null character")
    codes, distinct = pd.factorize(texts)
    encoded = np.array([text.encode() for text in distinct], dtype=bytes)
    characters = encoded[codes].view("S1").reshape(*variable.shape, encoded.itemsize)
    dims = (*variable.dims, f"ivw_string{encoded.itemsize}")
    return xr.Variable(dims, characters, {**variable.attrs, "_Encoding": "utf-8"})


def _compression(values: NDArray[Any]) -> dict[str, Any]:
    """Chunks and filters for a long array, or none if a sample of it barely shrinks."""
    if not values.size or max(values.shape, default=0) < _LONG:
        return {}
    axis = int(np.argmax(values.shape))
    length = values.shape[axis]
    # A chunk holds whole strings, or numbers of one covariate and not a mixture.
    chunks = list(values.shape) if values.dtype.kind == "S" else [1] * values.ndim
    chunks[axis] = min(length, _CHUNK)
    start = (length - _LONG) // 2
    sample = np.moveaxis(values, axis, -1)[..., start : start + _LONG]
    octets = sample.flatten()[:, None].view(np.uint8)
    # Shuffling bytes helps values that are close, but hides those that repeat.
    plain, shuffled = (len(zlib.compress(part.tobytes(), _LEVEL)) for part in (octets, octets.T))
    if min(plain, shuffled) > _MOST_LEFT * octets.size:
        return {}
    filters = {"compression": "gzip", "compression_opts": _LEVEL, "shuffle": shuffled < plain}
    return {"chunks": tuple(chunks), **filters}


def _store(group: Any, name: str, variable: xr.Variable) -> Any:
    import h5py

    values, attrs = np.asarray(variable.values), variable.attrs
    if values.dtype.kind == "b":
        values, attrs = values.view(np.int8), {**attrs, "dtype": "bool"}
    elif values.dtype.kind in "UO":
        values = values.astype(h5py.string_dtype())
    array = group.create_dataset(name, data=values, track_order=True, **_compression(values))
    _set_attrs(array, attrs)
    return array
