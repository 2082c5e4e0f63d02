"""A fit's curves, their draws, and combinations of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._utils.validation import MAX_CELLS, check_choice, check_limit, check_times
from .curves import OutcomeCurves
from .labels import dataset, each_outcome, grid_of, level_of, time_coords, window_of
from .record import Record
from .support import supported_span


def at(
    record: Record,
    times: ArrayLike | None = None,
    *,
    ci_prob: float | None = None,
    simultaneous: bool = False,
    scale: str = "link",
) -> xr.Dataset:
    """The curves at some times."""
    check_choice("scale", scale, ("link", "response"))
    grid, level = grid_of(record, times), level_of(record, ci_prob)
    coords = {"term": record.terms, **time_coords(record, grid)}
    kind = "simultaneous" if simultaneous else "pointwise"

    def one(outcome: OutcomeCurves) -> xr.Dataset:
        band = outcome.fine_basis(grid) if simultaneous else None
        values = outcome.linear(np.eye(len(record.terms)), outcome.space.dense(grid), level, band)
        if scale == "response":
            values = outcome.on_response_scale(values)
        attrs = {"outcome": outcome.name, "link": str(outcome.outcome.link), "scale": scale}
        return dataset(values, ("term", "time"), coords, ci_prob=level, interval=kind, **attrs)

    return each_outcome(record, one)


def contrast(
    record: Record,
    terms: Mapping[str, float] | str,
    times: ArrayLike | None = None,
    *,
    since: float | None = None,
    ci_prob: float | None = None,
    simultaneous: bool = False,
) -> xr.Dataset:
    """A combination of curves, or its change since a time."""
    grid, level = grid_of(record, times), level_of(record, ci_prob)

    def one(outcome: OutcomeCurves) -> xr.Dataset:
        start = (
            0
            if since is None
            else outcome.space.dense(check_times(float(since), record.cohort.span))
        )
        band = outcome.fine_basis(grid) - start if simultaneous else None
        values = outcome.linear(outcome.mix(terms), outcome.space.dense(grid) - start, level, band)
        first = {name: part[0] for name, part in values.items()}
        mix = zip(outcome.terms, outcome.mix(terms)[0], strict=True)
        label = " + ".join(f"{k:g} × {term}".removeprefix("1 × ") for term, k in mix if k)
        attrs = {
            "contrast": label + ("" if since is None else f", change since {since:g}"),
            "outcome": outcome.name,
            "link": str(outcome.outcome.link),
            "interval": "simultaneous" if simultaneous else "pointwise",
            **({"supported": list(supported_span(record))} if times is None else {}),
        }
        return dataset(first, ("time",), time_coords(record, grid), ci_prob=level, **attrs)

    return each_outcome(record, one)


def average(
    record: Record,
    start: float | None = None,
    stop: float | None = None,
    *,
    terms: Mapping[str, float] | str | None = None,
    ci_prob: float | None = None,
) -> xr.Dataset:
    """The curves' means over a window."""
    (low, high), level = window_of(record, start, stop), level_of(record, ci_prob)

    def one(outcome: OutcomeCurves) -> xr.Dataset:
        mixes = np.eye(len(record.terms)) if terms is None else outcome.mix(terms)
        values = outcome.linear(mixes, outcome.mean_basis(low, high), level)
        means = {name: part[:, 0] for name, part in values.items()}
        result = dataset(means, ("term",), {}, ci_prob=level, start=low, stop=high)
        return result.assign_coords(term=record.terms) if terms is None else result.isel(term=0)

    return each_outcome(record, one)


def degrees_of_freedom(record: Record, times: ArrayLike | None) -> xr.Dataset:
    """Those of each curve's interval at some times."""
    grid = grid_of(record, times)

    def one(outcome: OutcomeCurves) -> xr.Dataset:
        contrasts = np.kron(np.eye(len(record.terms)), outcome.space.dense(grid))
        variance = np.sum(contrasts @ outcome.require_covariance() * contrasts, axis=1)
        found = outcome.freedom(contrasts, variance)
        values = (np.full(len(contrasts), np.inf) if found is None else found).reshape(
            -1, len(grid)
        )
        return dataset({"df": values}, ("term", "time"), {"term": record.terms, "time": grid})

    return each_outcome(record, one)


def tidy(record: Record, times: ArrayLike | None = None, **options: Any) -> pd.DataFrame:
    """The curves as a table."""
    curves = at(record, times, **options).drop_vars(["at_risk", "contributing"])
    return curves.to_dataframe(dim_order=curves["estimate"].dims).reset_index()


def draws_at(record: Record, times: ArrayLike | None) -> xr.Dataset:
    """The draws of the curves at some times."""
    OutcomeCurves(record.outcomes[0], record.parameters).require_covariance()
    grid, draws = grid_of(record, times), np.asarray(record.parameters.draws)
    cells = len(draws) * len(record.terms) * len(record.outcomes) * len(grid)
    check_limit("Draws × terms × times", cells, MAX_CELLS, "Ask for fewer times.")
    coords = {"draw": np.arange(len(draws)), "term": record.terms, **time_coords(record, grid)}
    note = f"These are {record.draws} of the estimate, not a posterior."

    def one(outcome: OutcomeCurves) -> xr.Dataset:
        beta = draws[:, outcome.part].reshape(-1, *outcome.shape) @ outcome.space.dense(grid).T
        return dataset({"beta": beta}, ("draw", "term", "time"), coords, note=note)

    return each_outcome(record, one)
