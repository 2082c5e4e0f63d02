"""Turning arrays into labelled results, for one outcome or several."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import xarray as xr

from .._utils.validation import check_fraction, check_times
from ..errors import ModelError
from ..numerics import Array
from .curves import OutcomeCurves
from .record import Record
from .support import counts_at


def stack(parts: Sequence[xr.Dataset], dim: str, labels: Sequence[Any]) -> xr.Dataset:
    """Join Datasets of one shape along a new dimension."""
    joined = xr.concat(
        parts,
        dim,
        data_vars="all",
        coords="minimal",
        compat="override",
        join="exact",
        combine_attrs="drop_conflicts",
    )
    return joined.assign_coords({dim: list(labels)})


def in_common(parts: Sequence[xr.Dataset]) -> list[xr.Dataset]:
    """Each Dataset, with only the variables that all of them have with the same labels."""

    def alike(name: Any, part: xr.Dataset) -> bool:
        return name in part and all(
            dim in part[name].dims and part[dim].variable.equals(parts[0][dim].variable)
            for dim in parts[0][name].dims
        )

    names = [name for name in parts[0] if all(alike(name, part) for part in parts)]
    return [part[names] for part in parts]


def dataset(
    values: Mapping[str, Array], dims: tuple[str, ...], coords: Any, **attrs: Any
) -> xr.Dataset:
    """Arrays that share their dimensions."""
    return xr.Dataset({name: (dims, part) for name, part in values.items()}, coords, attrs)


def each_outcome(record: Record, work: Callable[[OutcomeCurves], xr.Dataset]) -> xr.Dataset:
    """A result for each outcome; with several, along an ``outcome`` dimension."""
    parts = [work(OutcomeCurves(outcome, record.parameters)) for outcome in record.outcomes]
    return parts[0] if len(parts) == 1 else stack(parts, "outcome", record.names)


def level_of(record: Record, ci_prob: float | None) -> float:
    """The level asked for, or the fit's."""
    level = record.settings.ci_prob if ci_prob is None else ci_prob
    check_fraction("ci_prob", level)
    return float(level)


def grid_of(record: Record, times: Any) -> Array:
    """The times asked for, or the fit's."""
    return record.parameters.grid if times is None else check_times(times, record.cohort.span)


def window_of(record: Record, start: float | None, stop: float | None) -> tuple[float, float]:
    """The window asked for, which by default is the span."""
    span = record.cohort.span
    ends = [span[0] if start is None else start, span[1] if stop is None else stop]
    low, high = check_times(ends, span).tolist()
    if low >= high:
        raise ModelError(f"The window's start, {low:g}, must come before its stop, {high:g}.")
    return low, high


def time_coords(record: Record, times: Array) -> dict[str, Any]:
    """The times with their label, and the numbers at risk and contributing at each."""
    counts = {name: ("time", values) for name, values in counts_at(record, times).items()}
    return {"time": ("time", times, {"long_name": record.time_label}), **counts}
