"""Individual subjects: FPCA and trajectories."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._utils.links import Link
from .._utils.parallel import single_threaded
from .._utils.validation import (
    MAX_CELLS,
    MAX_SURFACE_GRID,
    check_choice,
    check_fraction,
    check_integer,
    check_limit,
    check_positive,
    check_times,
)
from .._utils.wording import time_range
from ..errors import DataError, ModelError, listing, warn
from ..files.names import find_column
from ..formulas.design import new_covariates, new_outcomes
from ..fpca.components import decompose, noise_variance, scaled_functions, standard_scores
from ..fpca.surface import Residuals, choose_bandwidth, covariance_surface, longest_lag
from ..numerics import Array
from ..numerics.inference import normal_quantile
from ..numerics.kernels import KERNELS
from ..parts.weighted import CENSORING
from .curves import OutcomeCurves, intervals, transformed
from .labels import level_of, time_coords
from .prediction import new_table
from .record import Record


def principal_components(
    record: Record,
    *,
    bandwidth: float | None = None,
    kernel: str | None = None,
    times: ArrayLike | None = None,
    weighted: bool = True,
    variance_explained: float | None = None,
    n_components: int | None = None,
) -> xr.Dataset:
    """The principal components of the subjects' curves."""
    own = record.only.components
    check_positive("bandwidth", bandwidth)
    check_choice("kernel", kernel, (None, *KERNELS))
    share = (1.0 if own else 0.9) if variance_explained is None else variance_explained
    check_fraction("variance_explained", share, allow_one=True)
    if n_components is not None:
        check_integer("n_components", n_components, 1)
    grid = (
        np.linspace(*record.cohort.span, 101)
        if times is None
        else check_times(times, record.cohort.span, MAX_SURFACE_GRID)
    )
    if len(grid) < 2 or (np.diff(grid) <= 0).any():
        raise ModelError("times must be at least two increasing numbers.")
    if own and (bandwidth or kernel or not weighted):
        raise ModelError(
            "This fit estimated its own covariance, so bandwidth, kernel and weighted do not "
            "apply. Set rank or covariance_basis on FunctionalMixed instead."
        )
    data = _residuals(record, weighted)
    reach = _reach(record, data, grid, continued=not (own or bandwidth))
    with single_threaded():
        if own:
            functions = own.curves.at(grid)
            result = decompose(functions.T @ functions, grid, share, n_components)
            result["noise_variance"] = own.noise_variance
        else:
            kernel = kernel or "gaussian"
            bandwidth = bandwidth or choose_bandwidth(data, (grid[0], grid[-1]), kernel, reach)
            surface = covariance_surface(data, grid, bandwidth, kernel, reach)
            result = decompose(surface, grid, share, n_components)
            result["noise_variance"] = noise_variance(result, data)
            result.attrs = {"bandwidth": bandwidth, "kernel": kernel, "weighted": int(weighted)}
        mean, covariance = standard_scores(result, data)
    values, dims = result["eigenvalue"].values, ("subject", "component")
    result["score"] = dims, mean * np.sqrt(values)
    result["score_variance"] = dims, np.einsum("nkk->nk", covariance) * values
    return result.assign_coords(subject=record.subjects["subject"], **time_coords(record, grid))


def _reach(record: Record, data: Residuals, grid: Array, continued: bool) -> float:
    """The lag past which the covariance is continued. Warns if much of it rests on no pairs."""
    lag = longest_lag(data)
    if not 0 < lag < 0.7 * (grid[-1] - grid[0]):
        return np.inf
    how = (
        "At longer lags it is assumed to go on decaying as it does at shorter ones"
        if continued
        else "At longer lags it is extrapolated, which can inflate every component and variance"
    )
    warn(
        f"Hardly any subject has two visits more than {lag:.3g} apart in {record.cohort.time}, but "
        f"the covariance is estimated {time_range(record.cohort.time, grid[0], grid[-1])}. {how}. "
        f"Give times over a range of at most {lag:.3g}, or measure time from entry with "
        "origin='entry'."
    )
    return lag if continued else np.inf


def _residuals(record: Record, weighted: bool) -> Residuals:
    """The residuals by subject and time."""
    table = record.residuals
    order = np.lexsort((table["time"].values, table["subject_index"].values))
    subject, time, value, weight = (
        table[name].values[order] for name in ("subject_index", "time", "residual", "weight")
    )
    weight = weight / weight.mean() if weighted else np.ones(len(order))
    lasting = [f"{factor.name}_weight" for factor in record.factors if factor.lasting]
    if weighted and replace(CENSORING, lasting=False) in record.factors:
        warn(
            "This fit was stored by a release that counted censoring weights twice in a pair of "
            "visits, which overstates the covariance. Fit it again."
        )
    if not (weighted and lasting):
        return Residuals(subject, time, value, weight, record.cohort.subjects)
    rows = record.weights["visit"].values.searchsorted(table["visit"].values[order])
    shared = np.prod([record.weights[name].values[rows] for name in lasting], axis=0)
    early = np.divide(weight, shared, out=np.zeros(len(rows)), where=shared > 0)
    return Residuals(subject, time, value, weight, record.cohort.subjects, early / early.mean())


def trajectories(
    record: Record,
    subjects: Any = None,
    times: ArrayLike | None = None,
    *,
    frame: Any = None,
    fpca: xr.Dataset | None = None,
    ci_prob: float | None = None,
) -> xr.Dataset:
    """Subjects' own curves."""
    outcome, level = OutcomeCurves(record.only, record.parameters), level_of(record, ci_prob)
    table = record.tables.get(f"outcome_model_{record.only.key}")
    joint = table if frame is None and fpca is None and table and "own_course" in table else None
    fpca = principal_components(record) if fpca is None else fpca
    known = fpca["time"].values
    grid = known if times is None else check_times(times, (known[0], known[-1]))
    ids, time, x, offset, y = _visits(record, frame)
    present = pd.Index(pd.unique(ids))
    labels = present if subjects is None else pd.Index(np.atleast_1d(subjects)).unique()
    if len(absent := labels.difference(present)):
        raise DataError(f"Subjects {listing(absent)} have no visit in the model of {outcome.name}.")
    cells = len(labels) * len(grid) * x.shape[1]
    check_limit("Subjects × times × terms", cells, MAX_CELLS, "Ask for fewer subjects or times.")
    code = labels.get_indexer(ids)
    rows = np.flatnonzero(code >= 0)[np.lexsort((time[code >= 0], code[code >= 0]))]
    code, time, x, offset, y = code[rows], time[rows], x[rows], offset[rows], y[rows]

    inverse, seen = outcome.outcome.link.inverse, np.isfinite(y)
    residual = y - inverse(outcome.curves.predict(x, time) + offset)
    data = Residuals(code[seen], time[seen], residual[seen], np.ones(seen.sum()), len(labels))
    mean, covariance = standard_scores(fpca, data)
    functions = scaled_functions(fpca, grid)
    latest = _latest_visit(code, time, grid, len(labels))
    population = inverse(
        np.einsum("ntd,dt->nt", x[latest], outcome.curves.at(grid)) + offset[latest]
    )
    se = np.sqrt(
        np.maximum(np.einsum("ta,nab,tb->nt", functions, covariance, functions, optimize=True), 0)
    )
    values = intervals(population + mean @ functions.T, se, normal_quantile(level))
    if joint is not None:  # its courses have learned from the visits and deaths too
        own = joint[["own_course", "own_course_se"]].isel(
            subject_index=record.subjects.indexes["subject"].get_indexer(labels)
        )
        own = own.interp(cell=grid.clip(*own["cell"].values[[0, -1]])).astype(float)
        values = intervals(
            own["own_course"].values, own["own_course_se"].values, normal_quantile(level)
        )
        values = values if outcome.outcome.link == Link() else transformed(values, inverse)
    return xr.Dataset(
        {
            **{name: (("subject", "time"), part) for name, part in values.items()},
            "population": (("subject", "time"), population),
            "observed": ("visit", y[seen]),
        },
        {
            "subject": labels.to_numpy(),
            "visit_subject": ("visit", labels.to_numpy()[code[seen]]),
            "visit_time": ("visit", time[seen]),
            **time_coords(record, grid),
        },
        {"outcome": outcome.name, "ci_prob": level},
    )


def _visits(record: Record, frame: Any) -> tuple[Array, ...]:
    """Ids, times, covariates, offsets and outcomes, of new rows or else of the fit's own."""
    if frame is None:
        names = ("subject", "time", "covariate", "offset", "observed")
        return tuple(record.residuals[name].values for name in names)
    table, time = new_table(record, frame, id=record.cohort.id)
    ids = table.frame[find_column(record.cohort.id, table.frame.columns, "the id")]
    if ids.isna().any():
        raise DataError(f"The id is missing in {table.name_rows(ids.isna().to_numpy())}.")
    x, offset = new_covariates(record.only.formula, table)
    y = new_outcomes(record.only.formula, record.only.expression, table)
    return ids.to_numpy(), time, x, offset, y


def _latest_visit(code: Array, time: Array, grid: Array, n: int) -> Array:
    """For each subject and time, the row of its latest visit so far, or else of its first."""
    order = np.argsort(grid)
    counts = np.zeros((n, len(grid) + 1), dtype=int)
    np.add.at(counts, (code, np.searchsorted(grid[order], time)), 1)
    so_far = np.cumsum(counts, axis=1)[:, np.argsort(order)]
    return np.searchsorted(code, np.arange(n))[:, None] + np.maximum(so_far - 1, 0)
