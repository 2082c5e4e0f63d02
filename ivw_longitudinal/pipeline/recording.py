"""Turning fitted stages into a record."""

import platform
from collections.abc import Sequence
from contextlib import suppress
from functools import cache, partial
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import block_diag

from .._utils.describe import as_typed
from .._utils.links import as_link
from .._version import __version__
from ..data.visit_data import VisitData
from ..diagnostics.visit_balance import check_weights
from ..expressions.evaluation import as_category
from ..formulas.design import Design
from ..formulas.history import late_entries
from ..numerics import Array
from ..parts.declaration import WRONG_WEIGHTS
from ..parts.weighted import Weighted, Weights
from ..protocols import FittedOutcome, Weighting
from ..results.groups import MOST_GROUPS, plain_level
from ..results.record import Cohort, Components, Outcome, Parameters, Settings, Table, Tables
from ..results.support import seen_table
from ..results.survival import survivors_table
from .uncertainty import Errors

_LIBRARIES = ("numpy", "scipy", "pandas", "xarray", "formulaic", "statsmodels")


def cohort_of(data: VisitData) -> Cohort:
    """Describe the data."""
    return Cohort(
        id=str(data.id),
        time=str(data.time),
        time_label=data.time_label,
        span=data.span,
        subjects=data.n_subjects,
        visits=data.n_visits,
        baseline_visits=int(data.is_baseline.sum()),
        left_out=dict(data.left_out),
        notes=tuple(data.notes),
        clusters=len(data.clusters) if data.clustered else None,
        rows_read=data._rows_read,
        subjects_read=data._subjects_read,
        labels=dict(data.variable_labels),
    )


@cache
def versions() -> dict[str, str]:
    """Of the package and its libraries."""
    found = {"ivw_longitudinal": __version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):  # a bundled application may keep no record
            found[name] = metadata.version(name)
    return found


def settings_of(data: VisitData, model: dict[str, str], seed: int, ci_prob: float) -> Settings:
    """Describe the call."""
    given = {name: as_typed(value) for name, value in data.settings.items() if value is not None}
    return Settings(given, model, seed, ci_prob, dict(versions()))


def parameters_of(
    fits: Sequence[FittedOutcome], errors: Errors | None, grid: Array, data: VisitData
) -> Parameters:
    """Gather the coefficients."""
    estimate = np.concatenate([np.ravel(fit.curves.coefficients) for fit in fits]).astype(float)
    if errors is None:
        return Parameters(estimate, grid)
    parts: dict[str, Array] = {}
    if errors.left_out or data.clustered:
        references, freedom = zip(
            *(_freedom(fit, data, errors.left_out) for fit in fits), strict=True
        )
        parts |= {"references": block_diag(*references), "reference_df": np.concatenate(freedom)}
    if all(fit.unsmoothing is not None for fit in fits):
        parts["unsmoothing"] = block_diag(*(fit.unsmoothing for fit in fits))
    return Parameters(estimate, grid, errors.sampling, errors.bias, errors.draws, **parts)


def _freedom(fit: FittedOutcome, data: VisitData, left_out: bool) -> tuple[Array, Array]:
    if fit.freedom is not None:
        return fit.freedom(data.cluster_index, left_out)
    return np.ones((1, np.size(fit.curves.coefficients))), np.array([len(data.clusters) - 1.0])


def outcomes_of(results: Sequence[Weighted], data: VisitData) -> tuple[Outcome, ...]:
    """Describe each outcome's model."""
    sizes = [np.size(result.fit.curves.coefficients) for result in results]
    return tuple(_outcome(result, k, sum(sizes[:k]), data) for k, result in enumerate(results))


def _outcome(result: Weighted, key: int, start: int, data: VisitData) -> Outcome:
    fit, design, final, components = result.fit, result.fit.design, result.weights.final, None
    unused = late_entries(data) & (final is not None and final.values == 0)
    entries = int(unused[design.rows].sum())
    history_only = {"at a delayed entry (used as history only)": entries} if entries else {}
    unweighed = (result.row_weights == 0) & ~unused[design.rows]
    if final and final.uncalibrated is not None and WRONG_WEIGHTS in fit.declaration.allows_for:
        unweighed &= final.uncalibrated[design.rows] == 0
    if count := int(unweighed.sum()):
        history_only["with a weight of zero (used as history only)"] = count
    if fit.components is not None:
        components = Components(
            tuple(map(tuple, np.asarray(fit.components.coefficients).tolist())),
            tuple(fit.components.space.breaks.tolist()),
            int(fit.components.order),
            float(fit.noise_variance or 0.0),
        )
    return Outcome(
        key=key,
        start=start,
        name=design.name,
        expression=design.expression,
        terms=tuple(design.terms),
        varying=tuple((design.varying & (fit.curves.space.size > 1)).tolist()),
        breaks=tuple(fit.curves.space.breaks.tolist()),
        order=int(fit.curves.order),
        link=as_link(fit.link),
        formula=design.spec.to_dict(),
        visits=len(design.y) - entries - count,
        left_out=design.left_out | history_only,
        components=components,
        declaration=fit.declaration,
        term_columns=design.spec.term_columns,
    )


def tables_of(data: VisitData, results: Sequence[Weighted]) -> Tables:
    """Each stage's Datasets. The large ones are made when they are first needed."""
    first = results[0].weights
    tables: dict[str, Table] = {"subjects": partial(_subjects, data), **_weight_tables(data, first)}
    for key, result in enumerate(results):
        fit, weights = result.fit, result.weights
        if weights is not first:
            own = _weight_tables(data, weights, first)
            tables |= {f"{name}_of_{key}": table for name, table in own.items()}
        tables[f"outcome_model_{key}"] = xr.Dataset() if fit.dataset is None else fit.dataset
        tables[f"covariates_{key}"] = partial(covariates_table, data, fit.design)
        if data.among == "alive" and data.died.any():
            tables[f"survivors_{key}"] = partial(survivors_table, fit.design, data)
        tables[f"seen_{key}"] = partial(_seen, result)
        tables[f"residuals_{key}"] = partial(_residuals, data, result)
    return Tables(tables)


def _weight_tables(
    data: VisitData, weights: Weights, known: Weights | None = None
) -> dict[str, Table]:
    final = weights.final or Weighting(np.ones(data.n_visits))
    tables: dict[str, Table] = {
        "weights": partial(_weights, data, final, weights),
        "weight_checks": partial(check_weights, final, data),
    }
    for factor, part in weights.factors.items():
        if known is None or known.factors[factor] is not part:
            tables[f"{factor.name}_model"] = xr.Dataset() if part.dataset is None else part.dataset
            tables[f"{factor.name}_checks"] = part.checks
    for position, step in enumerate(weights.steps.values(), 1):
        tables[f"step_{position}"] = step.dataset
    return tables


def _subjects(data: VisitData) -> xr.Dataset:
    cluster = {"cluster_index": ("subject", data.cluster_index)} if data.clustered else {}
    died = {"died": ("subject", data.died)} if data.settings["death"] is not None else {}
    return xr.Dataset(
        {"entry": ("subject", data.entry), "end": ("subject", data.end), **cluster, **died},
        {"subject": data.ids.to_numpy()},
    )


def _seen(result: Weighted) -> xr.Dataset:
    design, used = result.fit.design, result.row_weights > 0
    return seen_table(design.subject[used], design.time[used], design.n_subjects)


def _offset_columns(data: VisitData, design: Design) -> set[Any]:
    """The columns of the offsets, but for those that use time: log(t - start) has no one value."""
    columns = design.spec.rewriter.columns.items()
    uses = [{n for alias, n in columns if alias in code} for code in design.spec.offsets.values()]
    return {name for names in uses if data.time not in names for name in names}


def covariates_table(data: VisitData, design: Design) -> xr.Dataset:
    """Each subject's columns of the formula; of one that changes, its first value that was used.

    A changing column of an offset, such as the days since the last visit, also gets the value that
    means are `held` at. Its first value would not do, since a baseline often covers another period.
    """
    first = np.flatnonzero(np.diff(design.subject, prepend=-1))
    columns, exposures = {}, _offset_columns(data, design)
    for name in design.covariates:
        if fixed := data._rows.is_constant(name):
            values = data.subject_column(name, checked=False)
        else:
            values = data.frame[name].iloc[design.rows[first]].set_axis(design.subject[first])
            values = values.reindex(range(data.n_subjects))
        attrs: dict[str, Any] = {"changes": not fixed}
        if values.dtype.kind not in "iufb":
            kinds = None if fixed else as_category(data.frame[name]).cat.categories
            values = as_category(values) if fixed else pd.Series(pd.Categorical(values, kinds))
            attrs["levels"] = values.cat.categories.tolist()
            values = values.cat.codes.where(values.notna())
            if not fixed:
                seen = set(data.frame[name].iloc[design.rows].unique())
                attrs["takes"] = [level for level in attrs["levels"] if level in seen]
        elif not fixed and name != data.time:
            used = data.frame[name].to_numpy(dtype=float, na_value=np.nan)[design.rows]
            if len(taken := pd.unique(used)) <= MOST_GROUPS:
                attrs["takes"] = [*map(plain_level, np.sort(taken))]
            if name in exposures and values.dtype.kind != "b":
                later = ~data.is_baseline[design.rows]
                attrs["held"] = float(np.mean(used[later] if later.any() else used))
        columns[str(name)] = ("subject_index", values.to_numpy(dtype=float), attrs)
    return xr.Dataset(columns)


def _visit_coords(data: VisitData, rows: Any) -> dict[str, Any]:
    return {
        "visit": data.rows[rows],
        "subject": ("visit", data.ids.to_numpy()[data.subject_index[rows]]),
        "time": ("visit", data.times[rows]),
    }


def _weights(data: VisitData, final: Weighting, weights: Weights) -> xr.Dataset:
    factors = {f"{factor.name}_weight": part for factor, part in weights.factors.items()}
    parts = {"weight": final, **factors, **weights.steps}
    columns = {name: ("visit", part.values.copy()) for name, part in parts.items()}
    rows = np.arange(data.n_visits)  # indexing copies, and far faster than xarray does for text
    coords = {**_visit_coords(data, rows), "is_baseline": ("visit", data.is_baseline[rows])}
    return xr.Dataset(columns, coords)


def _residuals(data: VisitData, result: Weighted) -> xr.Dataset:
    fit, design, fitted = result.fit, result.fit.design, result.fit._fitted
    order = np.argsort(design.rows, kind="stable")
    columns = {
        "observed": design.y,
        "fitted": fitted,
        "residual": design.y - fitted,
        "weight": result.row_weights,
        "offset": design.offset,
        "subject_index": design.subject,
        **({} if fit.own_part is None else {"own_part": fit.own_part}),
    }
    return xr.Dataset(
        {
            **{name: ("visit", values[order]) for name, values in columns.items()},
            "covariate": (("visit", "term"), design.x[order]),
        },
        {**_visit_coords(data, design.rows[order]), "term": design.terms},
    )
