"""Groups' mean outcomes and their contrasts, on the scale of the outcome."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.linalg import block_diag
from scipy.special import expit, logit

from .._utils.validation import check_choice, check_flag, check_times
from .._utils.wording import time_range
from ..errors import ModelError, collect_warnings, warn
from ..numerics import Array
from ..numerics.solves import square_root
from .curves import OutcomeCurves, intervals, transformed
from .geometric import Logged, logged
from .labels import dataset, level_of, stack, time_coords, window_of
from .record import Record
from .standardising import Means, standardised, subgroups
from .support import holes, in_words, supported_span, supported_times

SCALES = ("difference", "ratio", "odds_ratio", "geometric")
_LINKS: dict[str, tuple[str, Any]] = {"Logit": ("odds_ratio", expit), "Log": ("ratio", np.exp)}
_TAKEN = ("time", "estimate", "se", "lower", "upper", "at_risk", "contributing", "outcome")


@dataclass(frozen=True)
class Request:
    """How some means are to be given. Unless `evaluate`, the fit's formula is not run."""

    times: ArrayLike | None = None
    levels: Sequence[Any] | None = None
    window: Any = None
    slope: bool = False
    ci_prob: float | None = None
    simultaneous: bool = False
    evaluate: bool = True
    change: bool = False
    within: Any = None  # a second column, in each of whose levels the result is given

    def __post_init__(self) -> None:
        check_flag("slope", self.slope)
        check_flag("change", self.change)
        if self.slope and self.change:
            raise ModelError("A change from baseline has the same slope. Give slope or change.")
        if self.window is None:
            return
        if not (self.window is True or np.shape(self.window) == (2,)):
            raise ModelError(f"window must be (start, stop) or True, not {self.window!r}.")
        if self.times is not None or self.simultaneous:
            raise ModelError("A window gives one average. Leave out times and simultaneous.")


@dataclass(frozen=True)
class _Values:
    """Some quantities, (row, time), with their gradients.

    Those are in the spline coefficients, and then in the independent standard normal axes of the
    error that is due to the cohort's covariates.
    """

    value: Array
    gradient: Array

    def mapped(self, scale: str) -> _Values:
        """On the scale on which their errors are taken to be normal."""
        if scale == "difference":
            return self
        value, odds = self.value, scale == "odds_ratio"
        if value.min() <= 0 or (odds and value.max() >= 1):
            raise ModelError(
                f"scale={scale!r} needs means {'between 0 and 1' if odds else 'above 0'}, but they "
                f"run from {value.min():.3g} to {value.max():.3g}. Use scale='difference'."
            )
        slope = 1 / (value * (1 - value) if odds else value)
        return _Values(logit(value) if odds else np.log(value), self.gradient * slope[..., None])

    def combined(self, matrix: Array) -> _Values:
        """Combinations over time."""
        return _Values(self.value @ matrix.T, matrix @ self.gradient)


def _of_means(outcome: OutcomeCurves, means: Means, times: Array) -> _Values:
    value, slopes = means.at(times)
    gradient = (slopes[..., None] * outcome.space.dense(times)[:, None]).reshape(*value.shape, -1)
    if outcome.covariance is None:
        return _Values(value, gradient)
    return _Values(value, np.concatenate([gradient, means.spread(times)], axis=2))


def _limits(
    outcome: OutcomeCurves, found: _Values, level: float, band: _Values | None, units: int
) -> dict[str, Array]:
    if outcome.covariance is None:
        return {"estimate": found.value}
    size, multipliers = len(outcome.covariance), []
    root = block_diag(square_root(outcome.covariance), np.eye(found.gradient.shape[2] - size))
    se = np.linalg.norm(found.gradient @ root, axis=2)
    for k, gradient in enumerate(found.gradient):
        along = None if band is None else band.gradient[k] @ root
        spread = np.sum(gradient[:, size:] ** 2, axis=1), max(units - 1, 1)
        multipliers.append(outcome.multiplier(gradient[:, :size], se[k] ** 2, level, along, spread))
    return intervals(found.value, se, np.array(multipliers))


def _warn_if_unsupported(record: Record, starts: Any, stops: Any) -> None:
    (start, stop), low, high = supported_span(record), np.min(starts), np.max(stops)
    if met := [hole for hole in holes(record) if np.any((starts < hole[1]) & (stops > hole[0]))]:
        warn(f"There are hardly any visits {in_words(met)}, so the means there are interpolated.")
    if max(start - low, high - stop) > (stop - start) / 20:
        warn(
            f"There are enough data only {time_range(record.cohort.time, start, stop)}. At other "
            "times few subjects are measured, so these means are mostly extrapolation."
        )


def baseline_time(record: Record) -> float:
    """The time from which a change is taken: 0, if the data reach it, or else their start."""
    start, stop = supported_span(record)
    return 0.0 if start <= 0 < stop else start


def _summarise(
    record: Record,
    request: Request,
    means: Means,
    quantity: Callable[[_Values], _Values],
    back: Callable[[Array], Array] | None,
    rows: tuple[str, list[Any]],
) -> xr.Dataset:
    """A `quantity` of the means at some times or over a window, which `back` takes to its scale."""
    outcome, span = OutcomeCurves(record.only, record.parameters), record.cohort.span
    level, coords = level_of(record, request.ci_prob), {rows[0]: rows[1]}
    attrs: dict[str, Any] = {"outcome": outcome.name, "ci_prob": level, "slope": int(request.slope)}
    attrs["estimates"] = record.only.declaration.estimates
    attrs["interval"] = "simultaneous" if request.simultaneous else "pointwise"

    if request.change:
        attrs["baseline"] = start = baseline_time(record)
        plain, first = quantity, quantity(_of_means(outcome, means, np.array([start])))

        def quantity(values: _Values) -> _Values:
            found = plain(values)
            return _Values(found.value - first.value, found.gradient - first.gradient)

    def shown(times: Array) -> _Values:
        found = quantity(_of_means(outcome, means, times))
        if back is None:
            return found
        slope = (back(found.value + 1e-6) - back(found.value - 1e-6)) / 2e-6
        return _Values(back(found.value), found.gradient * slope[..., None])

    def rise(start: Array, stop: Array) -> _Values:
        early, late, length = shown(start), shown(stop), stop - start
        return _Values(
            (late.value - early.value) / length, (late.gradient - early.gradient) / length[:, None]
        )

    def at(times: Array) -> _Values:
        if not request.slope:
            return quantity(_of_means(outcome, means, times))
        step = 1e-5 * (span[1] - span[0])
        return rise(np.maximum(times - step, span[0]), np.minimum(times + step, span[1]))

    band = None
    if request.window is not None:
        ends = supported_span(record) if request.window is True else request.window
        low, high = attrs["start"], attrs["stop"] = window_of(record, *ends)
        _warn_if_unsupported(record, low, high)
        nodes, widths = outcome.space.quadrature(low, high)
        if request.slope:
            found = rise(np.array([low]), np.array([high]))
        else:
            found = quantity(_of_means(outcome, means, nodes).combined(widths[None] / (high - low)))
    else:
        if request.times is None:
            times = supported_times(record)
        else:
            times = check_times(request.times, span)
            _warn_if_unsupported(record, times, times)
        found, coords = at(times), coords | time_coords(record, times)
        attrs["cut"] = int(request.times is None and times is not record.parameters.grid)
        if request.simultaneous:
            outcome.require_covariance()
            band = at(np.linspace(times.min(), times.max(), 300))
    values = _limits(outcome, found, level, band, record.cohort.clusters or record.cohort.subjects)
    if back is not None and not request.slope:
        values, attrs["scale"] = transformed(values, back), "response"
    result = dataset(values, (rows[0], "time"), coords, **attrs)
    return result if request.window is None else result.isel(time=0)


def _each_outcome(record: Record, work: Callable[[Record], xr.Dataset]) -> xr.Dataset:
    if len(record.names) == 1:
        return work(record)
    support = xr.Dataset(dict(zip(("start", "stop"), supported_span(record), strict=True)))
    shared = record.with_tables(support=support)
    return stack([work(shared.select(name)) for name in record.names], "outcome", record.names)


def split_columns(by: Any, within: Any) -> tuple[Any, Any]:
    """The main column and any second one, from ``by=[a, b]`` or ``by=a, within=b``."""
    given = [*by] if isinstance(by, list | tuple) else [by]
    given += [] if within is None else [within]
    if not 1 <= len(given) <= 2 or (len(given) == 2 and None in given):
        raise ModelError("Name one column, or two, as in ['arm', 'sex'] or 'arm', within='sex'.")
    return given[0], given[1] if len(given) == 2 else None


def _each_subgroup(
    record: Record, by: Any, request: Request, work: Callable[[Record, dict[str, Any]], xr.Dataset]
) -> xr.Dataset:
    def one(record: Record) -> xr.Dataset:
        if request.within is None:
            return work(record, {})
        name, levels = subgroups(record, by, request.within)
        dim = "subgroup" if name in (*_TAKEN, "level", "contrast") else name
        found = stack([work(record, {name: level}) for level in levels], dim, levels)
        order = found["estimate"].dims
        return found.transpose(order[1], dim, ...).assign_attrs(within=name, within_dim=dim)

    return _each_outcome(record, one)


def _log_of(record: Record) -> Logged:
    if (found := logged(record.only)) is None:
        raise ModelError(
            f"scale='geometric' undoes a logarithm, but the outcome is {record.only.name}. Fit "
            "log(...) of a column, or leave scale out."
        )
    return found


def _as_geometric(result: xr.Dataset, log: Logged) -> xr.Dataset:
    what = result.attrs["estimates"]  # a quantile is the same on either scale
    return result.assign_attrs(
        outcome=log.inner.strip("`"), estimates="geometric mean" if what == "mean" else what
    )


def means(record: Record, by: Any, request: Request, scale: str | None = None) -> xr.Dataset:
    """The mean at each level."""
    check_choice("scale", scale, (None, "geometric"))

    def one(record: Record, also: dict[str, Any]) -> xr.Dataset:
        column, levels, found = standardised(record, by, request.levels, request.evaluate, also)
        dim = "level" if column in (None, *_TAKEN) else str(column)
        link = "" if request.change else str(record.only.link)
        normal, back = _LINKS.get(link, ("difference", None))
        back = _log_of(record).undo if scale else back
        result = _summarise(record, request, found, lambda v: v.mapped(normal), back, (dim, levels))
        result = result.assign_attrs(quantity="mean", by=column or "", levels=[*map(str, levels)])
        result = _as_geometric(result, _log_of(record)) if scale else result
        if scale and request.change:
            result.attrs["ratio_to_baseline"] = 1
        return result.isel({dim: 0}, drop=True) if column is None else result

    return _each_subgroup(record, by, request, one)


def _warn_if_alike(record: Record, column: str, within: str) -> None:
    if not any({column, within} <= {*used} for used in record.only.term_columns):
        warn(
            f"The formula has no interaction of {column} with {within}, so the model assumes that "
            f"the effect is the same in every subgroup. To let it differ, write {column} * "
            f"{within}."
        )


def effect(record: Record, column: Any, scale: str, reference: Any, request: Request) -> xr.Dataset:
    """Each level against the reference."""
    check_choice("scale", scale, SCALES)
    if column is None:
        raise ModelError("Name the column whose effect you want, as in fit.effect('arm').")
    geometric = scale == "geometric"

    def one(record: Record, also: dict[str, Any]) -> xr.Dataset:
        if scale in ("ratio", "odds_ratio") and logged(record.only):
            warn(
                f"This is a ratio of the means of {record.only.name}, which are logarithms. For "
                "the ratio of geometric means, write scale='geometric'."
            )
        name, levels, found = standardised(record, column, request.levels, request.evaluate, also)
        order = [*map(str, levels)]
        if reference is not None:
            levels = [reference, *(level for level in levels if level != reference)]
            name, levels, found = standardised(record, column, levels, request.evaluate, also)
        if len(levels) < 2:
            raise ModelError(f"An effect needs two levels of {name!r}, as in levels=[0, 1].")

        def against(values: _Values) -> _Values:
            values = values.mapped("difference" if geometric else scale)
            return _Values(
                values.value[1:] - values.value[0], values.gradient[1:] - values.gradient[0]
            )

        rows = "contrast", [f"{level} vs {levels[0]}" for level in levels[1:]]
        back = _log_of(record).undo if geometric else None if scale == "difference" else np.exp
        result = _summarise(record, request, found, against, back, rows).assign_attrs(
            quantity="ratio" if geometric else scale, by=name, levels=order
        )
        return _as_geometric(result, _log_of(record)) if geometric else result

    result = _each_subgroup(record, column, request, one)
    if request.within is not None:
        _warn_if_alike(record.select(record.names[0]), result.attrs["by"], result.attrs["within"])
    return result


def round_times(record: Record) -> Array:
    """About five round times across the supported period."""
    low, high = supported_span(record)
    rough = (high - low) / 5
    steps = 10 ** np.floor(np.log10(rough)) * np.array([1, 2, 2.5, 5, 10])
    if "day" in record.time_label.lower() and rough > 120:
        steps = 365 * np.array([0.5, 1, 2, 3, 5, 10, 20])
    step = steps[min(int(steps.searchsorted(rough * 0.85)), len(steps) - 1)]
    return (
        np.clip(step * np.arange(np.ceil(low / step - 1e-9), high / step + 1e-9), low, high) + 0.0
    )


def table(record: Record, by: Any, scale: str, request: Request) -> pd.DataFrame:
    """The means and effects at some times, and their averages over those, as one long table."""
    asked = request.times
    times = round_times(record) if asked is None else check_times(asked, record.cohort.span)
    requests = [replace(request, times=times)]
    if np.ptp(times):
        window = True if asked is None else (times.min(), times.max())
        requests.append(replace(request, times=None, window=window))
    with collect_warnings() as messages:  # which the several requests would repeat
        found = [means(record, by, r, scale if scale == "geometric" else None) for r in requests]
        found += [effect(record, by, scale, None, r) for r in requests if by is not None]
    for message in dict.fromkeys(messages):
        warn(message)
    parts = []
    for result in found:
        if second := result.attrs.get("within_dim"):
            result = result.rename({second: "_within"})
        dims = [d for d in result["estimate"].dims if d not in ("time", "outcome", "_within")]
        result = result.rename({dims[0]: "_level"}) if dims else result.expand_dims(_level=["all"])
        frame = result.to_dataframe(result["estimate"].dims).reset_index()
        frame = frame.rename(columns={"_level": "level", "_within": "within"})
        start, stop = (frame.get("time", result.attrs.get(end)) for end in ("start", "stop"))
        quantity = result.attrs["quantity"]
        if quantity == "mean" and scale == "geometric":
            quantity = result.attrs.get("estimates", quantity)
        if request.change and result.attrs["quantity"] == "mean":
            quantity = "ratio to baseline" if scale == "geometric" else "change"
        parts.append(frame.astype({"level": str}).assign(quantity=quantity, start=start, stop=stop))
    names = [
        "outcome",
        "within",
        "quantity",
        "level",
        "start",
        "stop",
        "estimate",
        "se",
        "lower",
        "upper",
    ]
    return pd.concat(parts, ignore_index=True)[[name for name in names if name in parts[0]]]
