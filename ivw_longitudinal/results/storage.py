"""The stored format: a netCDF-4 file with one group per Dataset, and no pickle."""

from __future__ import annotations

import hashlib
import io
import json
import os
import secrets
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import StorageError

FORMAT, FORMAT_VERSION = "ivw_longitudinal fit", 1
_JSON_ATTRS = "ivw_json_attrs"


def write_atomically(path: str | PathLike[str], content: bytes) -> None:
    """Replace a file whole, or leave it as it was."""
    path = Path(path).expanduser()
    temporary = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        with temporary.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except OSError as error:
        raise StorageError(f"Cannot write {str(path)!r}: {error.strerror or error}.") from error
    finally:
        if temporary.exists():
            temporary.unlink()


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def _pack_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Move into one JSON text whatever netCDF would refuse or alter."""
    simple = {
        key: value
        for key, value in attrs.items()
        if str(key).isidentifier() and isinstance(value, str | float) and value != ""
    }
    rest = {str(key): value for key, value in attrs.items() if key not in simple}
    return {**simple, _JSON_ATTRS: json.dumps(rest, default=_plain)} if rest else simple


def _unpack_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    simple = {key: value for key, value in attrs.items() if key != _JSON_ATTRS}
    return {**simple, **json.loads(attrs.get(_JSON_ATTRS, "{}"))}


def _convert(dataset: xr.Dataset, packing: bool) -> xr.Dataset:
    def name_of(name: Any) -> str:
        return quote(str(name), safe=" ()[]") if packing else unquote(name)

    def convert(variable: xr.Variable) -> xr.Variable:
        values = np.asarray(variable.values)
        if packing and values.dtype == object:
            values = np.asarray(pd.Series(values.ravel()).infer_objects()).reshape(values.shape)
            values = values.astype(str) if values.dtype == object else values
        attrs = (_pack_attrs if packing else _unpack_attrs)(variable.attrs)
        return xr.Variable([name_of(dim) for dim in variable.dims], values, attrs)

    stacked = [dim for dim in dataset.dims if isinstance(dataset.indexes.get(dim), pd.MultiIndex)]
    dataset = dataset.reset_index(stacked) if stacked else dataset
    return xr.Dataset(
        {name_of(name): convert(array.variable) for name, array in dataset.data_vars.items()},
        {name_of(name): convert(array.variable) for name, array in dataset.coords.items()},
        (_pack_attrs if packing else _unpack_attrs)(dataset.attrs),
    )


def to_tree(about: Mapping[str, Any], groups: Mapping[str, xr.Dataset]) -> xr.DataTree:
    """A tree that netCDF can hold."""
    attrs = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "about": json.dumps(about, default=_plain),
    }
    packed = {name: _convert(group, packing=True) for name, group in groups.items()}
    attrs["contents"] = json.dumps({name: _checksum(group) for name, group in packed.items()})
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **packed})


def _checksum(group: xr.Dataset) -> str:
    """A digest of a group's floating-point values, which HDF5 does not guard."""
    digest = hashlib.sha256()
    for name in sorted(map(str, group.variables)):
        if group[name].dtype == np.float64:
            digest.update(np.ascontiguousarray(group[name].values, dtype="<f8").data)
    return digest.hexdigest()[:16]


def write(tree: xr.DataTree, path: str | PathLike[str]) -> None:
    """Write a tree."""
    buffer = io.BytesIO()
    tree.to_netcdf(buffer, engine="h5netcdf")
    write_atomically(path, buffer.getvalue())


def read(path: str | PathLike[str]) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    """A stored fit's values and groups."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise StorageError(f"There is no file {str(path)!r}.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", decode_timedelta=False) as tree:
            if tree.attrs.get("format") != FORMAT:
                raise StorageError(f"{str(path)!r} is not a fit stored by ivw_longitudinal.")
            if (version := int(tree.attrs["format_version"])) > FORMAT_VERSION:
                raise StorageError(
                    f"{str(path)!r} has format version {version}, from a newer release. This one "
                    f"reads up to version {FORMAT_VERSION}: upgrade ivw_longitudinal."
                )
            groups = {}
            for name, checksum in json.loads(tree.attrs["contents"]).items():
                group = tree.children[name].to_dataset().load()
                if _checksum(group) != checksum:
                    raise ValueError(f"the values in {name!r} have changed")
                groups[name] = _convert(group, packing=False)
            return json.loads(tree.attrs["about"]), groups
    except (StorageError, MemoryError):
        raise
    except Exception as error:  # HDF5 reports damage in many ways
        raise damaged(path, error) from error


def damaged(path: Any, error: Exception) -> StorageError:
    """The error for a file that cannot be read whole."""
    return StorageError(
        f"{str(path)!r} is damaged, or is not a stored fit ({type(error).__name__}: {error}). "
        "Restore it from a copy, or fit again."
    )


def spreadsheet_safe(table: pd.DataFrame) -> pd.DataFrame:
    """Put a quote before any text that a spreadsheet would run as a formula."""
    return table.map(
        lambda cell: (
            f"'{cell}"
            if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
            else cell
        )
    )
