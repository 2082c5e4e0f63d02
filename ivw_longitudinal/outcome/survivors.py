"""The mean among those followed or alive, from a model of subjects' own curves."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..data.visit_data import VisitData
from ..errors import DataError
from ..formulas.design import Design
from ..numerics import Array
from ..numerics.reduced_rank import blup, one_step_ahead, subject_cross_products
from ..numerics.spline_rows import SplineRows
from ..numerics.splines import SplineSpace
from ..protocols import FittedOutcome, Weighting
from .projection import Projection

_METHODS = (
    " The mean among those who remained was obtained by averaging their predicted curves (Kurland "
    "and Heagerty 2005)."
)


def _baseline_terms(design: Design, data: VisitData) -> Array:
    """Each subject's terms, or NaN. Those that change are given as zero.

    A regression on those would bring back the confounding that the model has removed.
    """
    with suppress(DataError):
        return design.by_subject(data)
    present, first, member = np.unique(design.subject, return_index=True, return_inverse=True)
    x = np.full((design.n_subjects, len(design.terms)), np.nan)
    x[present] = design.x[first] * (design.x == design.x[first][member]).all(axis=0)
    return x


def while_followed(
    design: Design, space: SplineSpace, data: VisitData, weights: Weighting | None
) -> Projection:
    """The regression over each subject's time at risk, with any weights for dropout."""
    breaks = space.breaks
    edges = np.interp(
        np.linspace(0, len(breaks) - 1, max(len(breaks), 25)), range(len(breaks)), breaks
    )
    times = (edges[1:] + edges[:-1]) / 2
    subject, step = np.nonzero((data.entry[:, None] <= times) & (times <= data.end[:, None]))
    x = _baseline_terms(design, data)[subject]
    kept = np.isfinite(x).all(axis=1) & data._at_risk(subject, times[step])
    subject, time, mass = subject[kept], times[step[kept]], np.diff(edges)[step[kept]]
    if weights is not None and weights.target is not None:
        mass = mass * weights.target(subject, time)
    return Projection(design, SplineRows(space, time, subject, data.n_subjects), x[kept], mass)


def among_survivors(
    fit: FittedOutcome, data: VisitData, weights: Weighting | None
) -> FittedOutcome:
    """Add to the curves the regression of the BLUPs on the terms, among those who remain.

    The BLUPs move with the curves, by -C Fᵀ Z / σ², which the errors allow for.
    """
    design, space, components, noise = (
        fit.design,
        fit.curves.space,
        fit.components,
        fit.noise_variance,
    )
    assert components is not None and noise is not None
    nodes, functions = while_followed(design, space, data, weights), components.at(design.time).T
    residual = design.y - design.offset - fit._predicted
    sums = subject_cross_products(functions, residual, design.subject, design.n_subjects)
    scores, covariance = blup(*sums, noise)
    at_nodes, equations = components.at(nodes.rows.time), nodes.equations
    own = nodes.solution(np.einsum("kn,nk->n", at_nodes, scores[nodes.rows.subject]))
    rows = SplineRows(space, design.time, design.subject, design.n_subjects)
    visits, slopes = nodes.on(rows, design.x, np.ones(len(residual))), np.zeros_like(nodes.gain)
    for k, function in enumerate(at_nodes):
        gain = np.einsum("nl,nl->n", functions, covariance[design.subject, k]) / noise
        slopes += equations.project(equations.weight * function).T @ visits.project(gain)
    response, before = (nodes.gain @ slopes).T, fit.curves.coefficients
    after = before + nodes.expand(own.theta)

    def moved(first: Array, second: Array) -> Array:
        return first + nodes.expand(second - nodes.reduce(first) @ response)

    def refitted(
        first: Callable[[Array], Array] | None, second: Callable[[Array], Array]
    ) -> Callable[[Array], Array]:
        assert first is not None
        return lambda given: after + moved(first(given) - before, second(given))

    influence, leave_out = fit.influence, refitted(fit.leave_out, own.leave_out)
    assert influence is not None
    said = fit.declaration
    expected = one_step_ahead(functions, residual, design.subject, design.n_subjects, noise)
    return replace(
        fit,
        curves=replace(fit.curves, coefficients=after),
        refit=refitted(fit.refit, own.reweighted),
        influence=lambda: moved(influence(), own.influence()),
        leave_one_out=lambda: leave_out(np.arange(design.n_subjects)),
        leave_out=leave_out,
        own_part=expected
        - replace(fit.curves, coefficients=after - before).predict(design.x, design.time),
        declaration=replace(said, among="followed", methods=said.methods + _METHODS),
    )
