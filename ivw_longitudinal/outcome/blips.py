"""The estimating equations of a structural nested mean model."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..formulas.design import Design
from ..formulas.intervals import moments
from ..numerics import Array
from ..numerics.gmm import LinearGMM
from ..numerics.regression import residualise
from .decisions import LEAST_CHANGES, Decisions


def lag_edges(design: Design, breaks: list[float]) -> Array:
    """Bands of the time after a decision: at any `breaks`, and past those ever wider."""
    usual = float(np.median(np.diff(design.time)[np.diff(design.subject) == 0]))
    edges = usual * 2.0 ** np.arange(-1, 7) * 1.1  # clear of a schedule's own times
    return np.unique([0, *edges[edges > 1.5 * max(breaks, default=0)], *breaks, np.inf])


@dataclass(frozen=True)
class Band:
    """The later visits of some decisions, in one band of lags, with the history partialled out.

    Each row has the sum of those visits' weights, and their weighted means of the outcome and of
    the treatment's terms.
    """

    subject: Array
    weight: Array
    instruments: Array
    y: Array
    treatment: Array


def bands(
    design: Design,
    weight: Array,
    treated: Array,
    modifiers: Array,
    decisions: Decisions,
    edges: Array,
) -> Iterator[Band]:
    """For the design's `treated` columns. `modifiers` is (subject, column), with ones first."""
    keys, count = moments(design.subject, design.time), int(treated.sum())
    values = np.column_stack(
        [
            np.ones(len(weight)),
            design.time,
            design.y - design.offset,
            design.x[:, treated],
            design.x[:, ~treated],
        ]
    )
    totals = np.vstack([np.zeros(values.shape[1]), np.cumsum(values * weight[:, None], axis=0)])
    latest, first = (
        design.time.max(),
        keys.searchsorted(moments(decisions.subject, decisions.time), "right"),
    )
    for edge in edges[1:]:
        last = keys.searchsorted(
            moments(decisions.subject, np.minimum(decisions.time + edge, latest)), "right"
        )
        rows = np.flatnonzero(totals[last, 0] - totals[first, 0] > 1e-4 * weight.mean())
        changed, chance = 1.0 * decisions.changed[rows], decisions.chance[rows]
        if min(changed.sum(), (1 - changed).sum()) < LEAST_CHANGES * modifiers.shape[1]:
            continue  # its visits join the next band
        sums, first = totals[last[rows]] - totals[first[rows]], last
        mass, means = sums[:, 0], (sums[:, 1:] / sums[:, :1]).T
        lag, own, history = (
            means[0] - decisions.time[rows],
            modifiers[decisions.subject[rows]].T,
            decisions.history[rows].T,
        )
        given = [
            *(chance * own),
            *own,
            lag,
            lag * chance,
            lag * history[0],
            *means[2 + count :],
            *history,
        ]
        left = residualise(
            [*((changed - chance) * own), *means[1 : 2 + count]],
            given[: max(len(rows) // 5, 2 * len(own))],
            mass,
        ).T
        instruments, rest = left[:, : len(own)], left[:, len(own) :]
        yield Band(decisions.subject[rows], mass, instruments, rest[:, 0], rest[:, 1:])


def solve(found: list[Band], n_subjects: int, changers: int) -> LinearGMM:
    """Each band and instrument gives the equation Σ weight × instrument × (y - treatment ψ) = 0."""
    a, b, scale = [], [], []
    for band in found:
        for instrument in band.instruments.T * band.weight:
            if (size := np.linalg.norm(instrument)) > 1e-6 * np.linalg.norm(band.weight):
                parts = (band.y, *band.treatment.T)
                sums = [np.bincount(band.subject, instrument * v, n_subjects) for v in parts]
                a.append(sums[0])
                b.append(sums[1:])
                scale.append(size)
    if not a:
        raise np.linalg.LinAlgError
    return LinearGMM.two_step(
        np.transpose(a), np.transpose(b, (2, 0, 1)), np.array(scale), changers
    )


def misfit(found: list[Band], psi: Array) -> float:
    """The root mean square, over the bands, of the effect that ψ leaves unexplained."""
    sizes = np.array([band.weight @ band.instruments[:, 0] ** 2 for band in found])
    left = [
        band.weight * band.instruments[:, 0] @ (band.y - band.treatment @ psi) for band in found
    ]
    counts = [len(band.y) for band in found]
    return float(np.sqrt(np.average((left / (sizes + 1e-300)) ** 2, weights=counts)))
