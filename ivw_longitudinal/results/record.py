"""Turning fitted stages into the plain values and Datasets that a Fit holds."""

from __future__ import annotations

import platform
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .._version import __version__
from ..data.visit_data import VisitData
from ..numerics import Array
from ..protocols import FittedOutcome, Spread, Weighting
from ..weights.checks import check_weights
from .describe import describe
from .links import inverse_link

# A group is a Dataset, or a function that makes it when it is first needed.
Groups = dict[str, xr.Dataset | Callable[[], xr.Dataset | None] | None]


def record(
    data: VisitData,
    final: Weighting | None,
    factors: Mapping[str, Weighting],
    steps: Mapping[str, Weighting],
    fits: Sequence[FittedOutcome],
    spread: Spread | None,
    grid: Array,
) -> tuple[dict[str, Any], Groups]:
    """The JSON values and the groups of a fit."""
    weighting = final or Weighting(np.ones(data.n_visits))
    estimate = np.concatenate([np.ravel(fit.curves.coefficients) for fit in fits]).astype(float)
    parameters = {"estimate": ("parameter", estimate), "grid": ("grid_point", grid)}
    if spread is not None:
        parameters["covariance"] = (("parameter", "parameter2"), spread.covariance)  # type: ignore[assignment]
        parameters["draws"] = (("draw", "parameter"), spread.draws)  # type: ignore[assignment]
    groups: Groups = {
        "parameters": xr.Dataset(parameters),
        "subjects": partial(subject_table, data),
        "weights": partial(_weights, data, weighting, factors, steps),
        "weight_checks": partial(check_weights, weighting, data),
    }
    for slot, factor in factors.items():
        groups[f"{slot}_model"] = xr.Dataset() if factor.dataset is None else factor.dataset
        groups[f"{slot}_checks"] = factor.checks
    for position, step in enumerate(steps.values(), 1):
        groups[f"step_{position}"] = step.dataset
    outcomes, start = [], 0
    for key, fit in enumerate(fits):
        groups[f"outcome_model_{key}"] = xr.Dataset() if fit.dataset is None else fit.dataset
        groups[f"residuals_{key}"] = partial(_residuals, data, fit, weighting.values)
        outcomes.append({"key": key, "start": start, **_outcome(fit)})
        start += np.size(fit.curves.coefficients)
    modules = ("numpy", "scipy", "pandas", "xarray", "formulaic", "statsmodels")
    return {
        "id": str(data.id),
        "time": str(data.time),
        "time_label": data.time_label,
        "span": list(data.span),
        "subjects": data.n_subjects,
        "visits": data.n_visits,
        "baseline_visits": int(data.is_baseline.sum()),
        "left_out": dict(data.left_out),
        "notes": list(data.notes),
        "data": {
            name: describe(value) for name, value in data.settings.items() if value is not None
        },
        "weighted": final is not None,
        "outcomes": outcomes,
        "versions": {
            "ivw_longitudinal": __version__,
            "python": platform.python_version(),
            **{name: sys.modules[name].__version__ for name in modules if name in sys.modules},
        },
    }, groups


def _outcome(fit: FittedOutcome) -> dict[str, Any]:
    design, components = fit.design, fit.components
    return {
        "name": design.name,
        "expression": design.expression,
        "terms": design.terms,
        "varying": design.varying.tolist(),
        "breaks": fit.curves.space.breaks.tolist(),
        "order": int(fit.curves.order),
        "link": fit.link,
        "formula": design.spec.to_dict(),
        "visits": len(design.y),
        "left_out": design.left_out,
        "components": components
        and {
            "coefficients": np.asarray(components.coefficients).tolist(),
            "breaks": components.space.breaks.tolist(),
            "order": int(components.order),
            "noise_variance": fit.noise_variance,
        },
    }


def subject_table(data: VisitData) -> xr.Dataset:
    """Each subject's entry and end."""
    return xr.Dataset(
        {"entry": ("subject", data.entry), "end": ("subject", data.end)},
        {"subject": data.ids.to_numpy()},
    )


def _visit_coords(data: VisitData, rows: Any) -> dict[str, Any]:
    return {
        "visit": data.rows[rows],
        "subject": ("visit", data.ids.to_numpy()[data.subject_index[rows]]),
        "time": ("visit", data.times[rows]),
    }


def _weights(
    data: VisitData,
    final: Weighting,
    factors: Mapping[str, Weighting],
    steps: Mapping[str, Weighting],
) -> xr.Dataset:
    parts = {"weight": final, **{f"{slot}_weight": part for slot, part in factors.items()}, **steps}
    columns = {name: ("visit", part.values) for name, part in parts.items()}
    coords = {**_visit_coords(data, slice(None)), "is_baseline": ("visit", data.is_baseline)}
    return xr.Dataset(columns, coords).copy(deep=True)


def _residuals(data: VisitData, fit: FittedOutcome, weights: Array) -> xr.Dataset:
    design = fit.design
    fitted = inverse_link(fit.link)(fit.curves.predict(design.x, design.time) + design.offset)
    order = np.argsort(design.rows, kind="stable")
    columns = {
        "observed": design.y,
        "fitted": fitted,
        "residual": design.y - fitted,
        "weight": weights[design.rows],
        "offset": design.offset,
        "subject_index": design.subject,
    }
    return xr.Dataset(
        {
            **{name: ("visit", values[order]) for name, values in columns.items()},
            "covariate": (("visit", "term"), design.x[order]),
        },
        {**_visit_coords(data, design.rows[order]), "term": design.terms},
    )
