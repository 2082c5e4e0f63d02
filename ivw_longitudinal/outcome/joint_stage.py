"""The first stage of `JointModel`: its likelihood, set up for a cohort."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..data.visit_data import VisitData
from ..errors import DataError
from ..formulas.design import Design
from ..formulas.limits import beyond_limits
from ..numerics import Array
from ..numerics.channels import Values
from ..numerics.joint_likelihood import OUTCOME, Block, Parameters, Structure
from ..numerics.normal_equations import NormalEquations
from ..numerics.solves import runs_of, subject_offsets
from ..numerics.splines import SplineSpace
from .basis import adaptive_breaks
from .curve_fit import CurveFitter
from .joint_processes import Booked, Process, cell_of, processes
from .prediction import Predictors

_BLOCK = 1500  # subjects
_LEAST_CELLS = 32
_MEAN_BASIS, _MEAN_PARAMETERS = 8, 32  # at most; the second stage restores the detail
_NEEDS_BASELINE = (
    "The joint model follows each subject between visits, so it needs covariates that do not "
    "change. Use their baseline values, or for a treatment that starts during follow-up use "
    "GEstimation."
)


@dataclass(frozen=True)
class Stage:
    """The blocks and processes. The course is measured from `centre`, in units of `scale`."""

    blocks: list[Block]
    processes: list[Process]
    edges: Array
    space: SplineSpace
    centre: float
    scale: float
    unit: float  # the time that makes one unit of the structure's line

    @property
    def times(self) -> Array:
        """The middles of the cells."""
        return (self.edges[1:] + self.edges[:-1]) / 2

    @property
    def structure(self) -> Structure:
        """What the blocks share."""
        return self.blocks[0].structure


def _terms(design: Design, data: VisitData, times: Array) -> Array:
    """Each subject's terms; or, if time is among their columns, those in each cell."""
    columns = design.spec.rewriter.columns
    if data.time not in columns.values():
        return design.by_subject(data, _NEEDS_BASELINE)
    own = {
        a: data.subject_column(n, checked=False, remedy=_NEEDS_BASELINE)
        for a, n in columns.items()
        if n != data.time
    }
    frame = pd.DataFrame(own, pd.RangeIndex(data.n_subjects))
    known, clock = frame.notna().all(axis=1).to_numpy(), next(a for a in columns if a not in own)
    rows = pd.concat([frame[known]] * len(times), ignore_index=True)
    rows[clock] = np.repeat(times, known.sum())
    x = np.full((len(times), data.n_subjects, len(design.terms)), np.nan)
    x[:, known] = design.spec.matrix(rows).reshape(len(times), known.sum(), -1)
    return x


def _mean_space(fitter: CurveFitter) -> SplineSpace:
    finest, terms = fitter.spaces[-1], max(int(fitter.design.varying.sum()), 1)
    size = int(np.clip(_MEAN_PARAMETERS // terms, 4, _MEAN_BASIS))
    if (finest.size <= size and len(fitter.spaces) == 1) or not fitter.design.varying.any():
        return finest
    return SplineSpace(
        adaptive_breaks(
            max(min(size, finest.size) - 4, 0), fitter.data.span, fitter.times, fitter.bulk
        ),
        min(finest.size, 4),
    )


def _starts(
    family: str, fitter: CurveFitter, space: SplineSpace
) -> tuple[NormalEquations, Array, float, float]:
    """The mean's equations and its start, with the outcome's centre and scale."""
    design, y = fitter.design, fitter.design.y
    if family == "binomial":
        centre = float(np.log(y.mean() / (1 - y.mean())))
        working = (y - y.mean()) / y.var()
    else:
        y = (np.log(y + y.mean() / 4) if family == "poisson" else y) - design.offset
        centre, working = float(y.mean()), y - y.mean()
    if "Intercept" not in design.terms:
        centre, working = 0.0, working + centre
    equations = NormalEquations(
        fitter.rows_on(space), fitter.x, design.varying, fitter.weight, fitter.weight * working
    )
    start = equations.invert(1e-4 * np.diag(equations.gram.diagonal() + 1e-6)) @ equations.rhs
    if not (spread := float(np.std(working - equations.fitted(start)))) > 1e-9 * abs(y).max():
        raise DataError(f"The terms fit {design.name!r} exactly, so no variation is left to model.")
    scale = spread if family == "gaussian" else 1.0
    return equations, start / scale, centre, scale


def _parameters(
    model: Any, family: str, start: Array, found: list[Process], data: VisitData
) -> Parameters:
    """The priors matter only where the data say nothing, as of an absent state's memory."""
    parameters, latent = Parameters(), model.latent
    parameters.add("mean", start, 10)
    for name, usual in (("level", 0.6), ("slope", 0.2), ("state", 0.4)):
        if name in latent:
            parameters.add(name, np.log(usual), 1.5)
    if {"level", "slope"} <= {*latent}:
        parameters.add("tilt", 0.0, 2)
    if "state" in latent:
        parameters.add("memory", np.log(0.5), 1)
    if family == "gaussian":
        parameters.add(f"{OUTCOME} noise", np.log(0.5), 1.5)
    if family == "poisson":  # or else overdispersion would pass for a state that visits follow
        parameters.add(f"{OUTCOME} noise", np.log(0.3), 1)
    for process in found:
        process.declare(parameters)
        visits = process.name == "visits"
        if "level" in latent and "level" in model.loadings:
            parameters.add(f"{process.name} level", 0.0, 3)
        # By their nature, neither a booked nor a planned visit follows the value of its day.
        planned = isinstance(process, Booked) or (
            visits and data._own("unplanned_visit") is not None
        )
        if "current" in model.loadings and not planned:
            parameters.add(f"{process.name} current", 0.0, 3)
        if visits:
            parameters.add("visits own", np.log(0.15), 1)
    return parameters


def _shifts(
    predictors: Predictors, rows: Array, chosen: Array, times: Array, data: VisitData
) -> tuple[Array, Array]:
    """Some subjects' predictors at their values and in each cell; beyond follow-up, the mean."""
    at_visits = predictors.at_visits[rows]
    in_cells = np.zeros((len(times), len(chosen), at_visits.shape[1]))
    if at_visits.size:
        subject, cell = np.nonzero(
            (data.entry[chosen, None] < times) & (times <= data.end[chosen, None])
        )
        found = predictors.at(chosen[subject], times[cell])
        in_cells += found.mean(axis=0)
        in_cells[cell, subject] = found
        at_visits[~at_visits.any(axis=1)] = found.mean(axis=0)  # at a baseline visit
    return at_visits, in_cells


def set_up(model: Any, family: str, fitter: CurveFitter) -> Stage:
    """Cut time into cells, two to each interval of the finest basis, and the cohort into blocks."""
    design, data, breaks = fitter.design, fitter.data, fitter.spaces[-1].breaks
    if len(breaks) < _LEAST_CELLS // 4:
        breaks = adaptive_breaks(_LEAST_CELLS // 2, data.span, fitter.times, fitter.bulk)
    parts = max(2, -(-_LEAST_CELLS // (len(breaks) - 1)))
    edges = np.interp(
        np.arange(parts * (len(breaks) - 1) + 1) / parts, np.arange(len(breaks)), breaks
    )
    times, space, found = (
        (edges[1:] + edges[:-1]) / 2,
        _mean_space(fitter),
        processes(model, edges, data),
    )
    equations, start, centre, scale = _starts(family, fitter, space)
    middle, unit = np.mean(data.entry + data.end) / 2, np.mean(data.end - data.entry) / 12**0.5
    predictors, parameters = (
        Predictors(model.predictors, design, data, ahead=model.death is None),
        _parameters(model, family, start, found, data),
    )
    parameters.add("predictors", np.zeros(predictors.at_visits.shape[1]), 5)
    structure = Structure(
        parameters,
        (times - middle) / unit,
        space.dense(times),
        np.eye(equations.size)[equations.parameter_of.ravel()],
        {p.name: p.baseline() for p in found if not isinstance(p, Booked)},
    )
    x, beyond = fitter.scaled(_terms(design, data, times)), beyond_limits(design, data)
    known = np.flatnonzero(np.isfinite(x.sum(axis=-1)).reshape(-1, data.n_subjects).all(axis=0))
    offsets = subject_offsets(design.subject, data.n_subjects)
    # Subjects are dealt in an order that their data fix, so that each block is like the whole.
    key = np.bincount(design.subject, design.y - design.y.mean(), data.n_subjects) / np.maximum(
        np.diff(offsets), 1
    )
    order, count = (
        known[np.lexsort((data.end[known], key[known], np.diff(offsets)[known]))],
        -(-len(known) // _BLOCK),
    )
    gaussian, blocks = family == "gaussian", []
    for first in np.roll(np.arange(count), -(count // 2)):
        chosen = np.sort(order[first::count])
        rows, subject = runs_of(offsets, chosen)
        y, offset = design.y[rows], design.offset[rows] + centre
        y, offset = ((y - offset) / scale, 0 * offset) if gaussian else (y, offset)
        at = subject, cell_of(edges, design.time[rows])
        values = Values(
            family,
            *at,
            y,
            beyond[rows],
            fitter.x[rows],
            space.dense(design.time[rows]),
            offset,
            (len(times), len(chosen)),
        )
        channels = {OUTCOME: values} | {p.name: p.channel(chosen) for p in found}
        blocks.append(
            Block(
                structure,
                chosen,
                x[..., chosen, :],
                channels,
                _shifts(predictors, rows, chosen, times, data),
            )
        )
    return Stage(blocks, found, edges, space, centre, scale, unit)
