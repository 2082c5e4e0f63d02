"""The stored format: a netCDF-4 file with one group per table, and no pickle."""

import hashlib
import json
from dataclasses import asdict, fields, is_dataclass, replace
from os import PathLike
from pathlib import Path
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import xarray as xr

from ..errors import StorageError
from ..files.netcdf import write_groups
from ..files.writing import writing
from .coefficients import at, draws_at
from .curves import OutcomeCurves
from .older_formats import checksum_1, migrate
from .packing import checksum, pack, to_json, unpack
from .record import Parameters, Record, Tables

FORMAT, FORMAT_VERSION = "ivw_longitudinal fit", 3
_SQUARE = ("parameter", "parameter2")
_DIMS = {
    "estimate": ("parameter",),
    "grid": ("grid_point",),
    "sampling_covariance": _SQUARE,
    "bias_covariance": _SQUARE,
    "covariance": _SQUARE,
    "draws": ("draw", "parameter"),
    "references": ("probe", "parameter"),
    "reference_df": ("probe",),
    "unsmoothing": _SQUARE,
}
_STORED_AS = {"references": "probes", "reference_df": "probe_freedom"}
# Written for other programs; a loaded fit computes its own.
_DERIVED = ("coefficients", "draws")
_MOST_DRAWN_VALUES = 2e6  # 16 MB


def seal(about: str, contents: str) -> str:
    """The digest of a file's settings, and of its groups' own digests."""
    return hashlib.sha256(f"{about}\0{contents}".encode()).hexdigest()[:16]


def _contents(record: Record) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    """The root's attributes, and the groups."""
    parameters, curves = record.parameters, at(record)
    arrays = {_STORED_AS.get(k, k): (dims, getattr(parameters, k)) for k, dims in _DIMS.items()}
    groups = {
        "parameters": xr.Dataset({k: v for k, v in arrays.items() if v[1] is not None}),
        **record.tables.every(),
        "coefficients": curves,
    }
    draws = parameters.draws
    if draws is not None and len(draws) * curves["estimate"].size <= _MOST_DRAWN_VALUES:
        groups["draws"] = draws_at(record, None)
    packed = {name: pack(group) for name, group in groups.items()}
    values = asdict(replace(record, parameters=None, tables=None))  # type: ignore[arg-type]
    about = to_json({k: v for k, v in values.items() if k not in ("parameters", "tables")})
    contents = json.dumps({name: checksum(group) for name, group in packed.items()})
    attrs = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "about": about,
        "contents": contents,
        "checksum": seal(about, contents),
    }
    return attrs, packed


def to_tree(record: Record) -> xr.DataTree:
    """The record as a tree that netCDF can hold."""
    attrs, groups = _contents(record)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})


def write(record: Record, path: str | PathLike[str]) -> None:
    """Store a record."""
    record.tables.every()  # an error in working one out is no failure to write
    with writing(path):
        write_groups(path, *_contents(record))


def read(path: str | PathLike[str]) -> Record:
    """Open a stored record, of any version so far."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise StorageError(f"There is no file {str(path)!r}.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", decode_timedelta=False) as tree:
            return _from_tree(tree, str(path))
    except StorageError, MemoryError, Warning:
        raise
    except Exception as error:  # HDF5 reports damage in many ways
        raise StorageError(
            f"{str(path)!r} is damaged, or is not a stored fit ({type(error).__name__}: {error}). "
            "Restore it from a copy, or fit again."
        ) from error


def _from_tree(tree: xr.DataTree, path: str) -> Record:
    attrs = tree.attrs
    if attrs.get("format") != FORMAT:
        raise StorageError(f"{path!r} is not a fit stored by ivw_longitudinal.")
    if (version := int(attrs["format_version"])) > FORMAT_VERSION:
        raise StorageError(
            f"{path!r} has format version {version}, from a newer release. This one reads up to "
            f"version {FORMAT_VERSION}: upgrade ivw_longitudinal."
        )
    if version < 1 or (
        version > 1 and seal(attrs["about"], attrs["contents"]) != attrs["checksum"]
    ):
        raise ValueError("its settings have changed")
    groups = {}
    for name, expected in json.loads(attrs["contents"]).items():
        group = tree.children[name].to_dataset().load()
        if (checksum_1 if version == 1 else checksum)(group) != expected:
            raise ValueError(f"the values in {name!r} have changed")
        groups[name] = unpack(group)
    about, groups = migrate(version, json.loads(attrs["about"]), groups)
    arrays = groups.pop("parameters")
    names = {field.name: _STORED_AS.get(field.name, field.name) for field in fields(Parameters)}
    parameters = Parameters(
        **{k: arrays[name].values for k, name in names.items() if name in arrays}
    )
    tables = Tables({name: group for name, group in groups.items() if name not in _DERIVED})
    record = _typed(Record, {**about, "parameters": parameters, "tables": tables})
    for outcome in record.outcomes:  # the parts must fit together
        OutcomeCurves(outcome, parameters)
    return record


def _typed(kind: Any, value: Any) -> Any:
    """JSON values as the dataclasses and tuples that a field's type names."""
    if isinstance(kind, UnionType):
        kind = get_args(kind)[0]
    if is_dataclass(kind) and isinstance(value, dict):
        hints = get_type_hints(kind)
        return kind(**{name: _typed(hints[name], item) for name, item in value.items()})  # type: ignore[operator]
    if get_origin(kind) is tuple and value is not None:
        return tuple(_typed(get_args(kind)[0], item) for item in value)
    return value
