"""The quadrature by which `Augmented` integrates its prediction over the time at risk."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import expit

from ..data.visit_data import VisitData
from ..errors import ConvergenceError
from ..formulas.design import Design
from ..numerics import Array
from ..numerics.logistic import fit_mean
from ..numerics.splines import SplineSpace
from ..protocols import Weighting
from .basis import adaptive_breaks
from .curve_fit import CurveFitter


@dataclass(frozen=True)
class QuadratureNodes:
    """Common `times`, and a node for each subject at risk at each, sorted by subject and time.

    Subject i has those from `first[i]` up to `last[i]`. A node's `step` is its place in `times`,
    `mass` its quadrature weight,
    and `target` the factor by which the weights change the target population there. `at_entry` is
    that factor at each subject's entry, and `visit_step` the bin of each weighted follow-up visit.
    """

    times: Array
    first: Array
    last: Array
    subject: Array
    step: Array
    target: Array
    mass: Array
    at_entry: Array
    visit_step: Array


def bin_edges(fitter: CurveFitter, covariance_space: SplineSpace) -> Array:
    """The edges of the bins of time: at least 40, and two for each spline that is integrated."""
    design, span, count = fitter.design, fitter.data.span, max(40, 2 * covariance_space.size)
    if fitter.smoothing != "auto":
        return np.linspace(*span, count + 1)
    finest, later = fitter.spaces[-1], design.time[~fitter.data.is_baseline[design.rows]]
    edges = adaptive_breaks(max(count, 2 * finest.size), span, fitter.times, fitter.bulk)
    # Splines at the ends may hold few visits, which one node could not stand for.
    for low, high in (*pairwise(finest.breaks[:3]), *pairwise(finest.breaks[-2:])):
        if len(inside := later[(later > low) & (later <= high)]):
            edges = np.union1d(edges, np.quantile(inside, [0, 0.2, 0.6], method="lower"))
    return edges


def quadrature_nodes(
    design: Design, data: VisitData, weights: Weighting, x: Array, edges: Array
) -> QuadratureNodes:
    """Nodes that weigh what the recorded follow-up visits weigh, were the visit model right.

    Each bin between `edges` gets one node at its visits' mean time, with their total weight. So
    they follow waves, and any factor of time in the weights. `x` has subjects' covariates.
    """
    weight = weights.values[design.rows] * ~data.is_baseline[design.rows]
    used, visit_step = weight > 0, np.zeros(len(weight), dtype=int)
    time, weight = design.time[used], weight[used]
    slack = 1e-11 * (edges[-1] - edges[0])  # so that rounding does not decide a tie
    cell = edges.searchsorted(time - slack)
    filled = np.bincount(cell) > 0
    cell = visit_step[used] = (np.cumsum(filled) - 1)[cell]
    totals, anchor = np.bincount(cell, weight), np.empty(filled.sum())
    anchor[cell] = time  # so that the mean of a wave is its time exactly
    times = anchor + np.bincount(cell, weight * (time - anchor[cell])) / totals

    first, last = (times.searchsorted(bound + slack, "right") for bound in (data.entry, data.end))
    last = np.where(np.isfinite(x).all(axis=1), last, first)
    sizes = last - first
    subject, start = np.repeat(np.arange(data.n_subjects), sizes), np.cumsum(sizes) - sizes
    step = np.arange(len(subject)) - (start - first)[subject]
    target = np.ones(len(step)) if weights.target is None else weights.target(subject, times[step])
    target = np.where(np.bincount(step, target)[step] > 0, target, 1)
    mass = target * _recording_probability(design, data, weights.values, x, subject, times[step])
    mass *= data._at_risk(subject, times[step]) + 1e-12
    mass *= totals[step] / weights.values[design.rows].sum() / np.bincount(step, mass)[step]
    at_entry = np.ones(data.n_subjects)
    if weights.target is not None:
        found = weights.target(np.arange(data.n_subjects), data.entry)
        at_entry = found if (found > 0).all() else at_entry
    at_nodes = subject, step, target, mass
    return QuadratureNodes(times, first, last, *at_nodes, at_entry, visit_step)


def _recording_probability(
    design: Design, data: VisitData, weight: Array, x: Array, subject: Array, time: Array
) -> Array | float:
    """The probability that a visit records the outcome, given time and the covariates."""
    recorded = np.zeros(data.n_visits)
    recorded[design.rows] = 1
    known = np.isfinite(x.sum(axis=1))[data.subject_index]
    rows = np.flatnonzero(~data.is_baseline & known & (weight > 0))
    if recorded[rows].all():
        return 1.0
    size = int(np.clip(np.sqrt(len(rows) / x.shape[1]) / 4, 4, 10))
    space = SplineSpace(np.linspace(*data.span, size - 2), 4)

    def columns(who: Array, when: Array) -> Array:
        crossed = x[who, :, None] * space.dense(when)[:, None]
        return np.column_stack([np.ones(len(who)), crossed.reshape(len(who), -1)])

    z = columns(data.subject_index[rows], data.times[rows])
    # A light ridge keeps the fit finite where a group is always or never recorded.
    ridge = 0.01 * np.eye(z.shape[1])
    fit = fit_mean(z, recorded[rows], weight[rows] / weight[rows].mean(), ridge)
    if fit is None:
        raise ConvergenceError(
            f"The chance that {design.name!r} is recorded cannot be modelled. Drop rare terms, "
            "or use VaryingCoefficient."
        )
    pieces = (slice(k, k + 50_000) for k in range(0, len(subject), 50_000))
    return np.concatenate([expit(columns(subject[p], time[p]) @ fit) for p in pieces]) + 1e-12
