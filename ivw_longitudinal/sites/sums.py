"""A site's estimating equations, and what the errors and the smoother need."""

import re
from typing import Any

import numpy as np

from ..data.visit_data import VisitData
from ..fit import Fit
from ..formulas.design import Design
from ..numerics import Array
from ..numerics.normal_equations import NormalEquations
from ..numerics.spline_rows import SplineRows
from ..numerics.splines import SplineSpace
from ..numerics.working_covariance import covariance_parts
from ..outcome.expected_weights import ExpectedWeights
from .coding import columns_of

ONE = "1"  # the term of a column of ones that varies over time, which every part has
_PERIOD = 0.08  # the SD of the broad periods in which weights are totalled, as a share of the span


def site_sums(
    design: Design,
    weight: Array,
    baseline: Array,
    eta: Array,
    family: Any,
    space: SplineSpace,
    data: VisitData,
) -> dict[str, Array]:
    """Those of least squares; for another family, on the working response at `eta`."""
    y, prior = design.y - design.offset, weight
    if family is not None:
        mean, slope = (
            family.link.inverse(eta + design.offset),
            family.link.inverse_deriv(eta + design.offset),
        )
        y, weight = eta + (design.y - mean) / slope, weight * slope**2 / family.variance(mean)
    own = [column[0] != ONE for column in columns_of(design.spec)]
    x, varying = (
        np.column_stack([np.ones(len(y)), design.x[:, own]]),
        np.append(True, design.varying[own]),
    )
    unit = data.cluster_index[design.subject]
    order = np.argsort(unit, kind="stable") if data.clustered else slice(None)
    expected = weight * ExpectedWeights(_standard(x), design.time, prior, ~baseline).at_visits()
    x, y, weight, residual, baseline = (v[order] for v in (x, y, weight, (y - eta), baseline))
    rows = SplineRows(space, design.time[order], unit[order], len(data.clusters))
    whole = NormalEquations(rows, x, varying, weight, weight * y, weight * prior[order])
    whole.expected_noise, whole.known_variance = expected[order], family is not None
    first = np.flatnonzero(baseline)
    at_entry = SplineRows(space, rows.time[first], rows.subject[first], rows.n_subjects)
    entry = NormalEquations(at_entry, x[first], varying, weight[first], (weight * y)[first])
    scores, noise = (
        whole.project(weight * residual),
        covariance_parts(whole, weight * residual, space.span[1]),
    )
    sets = (baseline, ~baseline)
    return {
        "gram": np.array([entry.gram, whole.gram - entry.gram]),
        "rhs": np.array([entry.rhs, whole.rhs - entry.rhs]),
        "squares": np.array([[(weight * own) @ v**2 for v in (y, residual)] for own in sets]),
        "scores": scores.T @ scores,
        "noise": np.array([noise[0], *noise[2:]]),
    }


def _standard(x: Array) -> Array:
    spread = x.std(axis=0)
    return np.where(
        spread > 0, (x - x.mean(axis=0)) / np.where(spread > 0, spread, 1), 1.0 * x.any(axis=0)
    )


def exposure(fit: Fit, space: SplineSpace, data: VisitData) -> Array:
    """The time at risk, and the visits' own weight, near the centre of each spline."""
    table, edges = fit.weights, np.linspace(*space.span, 201)
    others = [
        v.values for name, v in table.items() if re.fullmatch(r"(?!visit|step).*_weight", str(name))
    ]
    own = table["weight"].values / np.maximum(np.prod(others, axis=0), 1e-300)
    mass = np.histogram(data.times, edges, weights=own * ~data.is_baseline)[0]
    entered, left = (np.sort(times) for times in (data.entry, data.end))
    passed = [
        edges * (k := t.searchsorted(edges)) - np.append(0, np.cumsum(t))[k]
        for t in (entered, left)
    ]
    lag = (space.centres[:, None] - (edges[1:] + edges[:-1]) / 2) / np.ptp(edges) / _PERIOD
    return np.array([np.diff(passed[0] - passed[1]), mass]) @ np.exp(-(lag**2) / 2).T
