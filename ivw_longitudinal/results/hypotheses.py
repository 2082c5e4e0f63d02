"""Tests that a curve is zero, or constant."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy.linalg import block_diag, orth

from ..numerics import Array
from ..numerics.inference import quadratic_test
from ..numerics.solves import square_root
from .curves import OutcomeCurves
from .labels import each_outcome, window_of
from .record import Parameters, Record

HYPOTHESES = ("zero", "constant")
_POINTS = 50


def tests(record: Record, start: float | None = None, stop: float | None = None) -> xr.Dataset:
    """Test each term of each outcome."""
    window = window_of(record, start, stop)
    return each_outcome(record, lambda outcome: _test([outcome], record.parameters, window))


def joint_test(record: Record, start: float | None = None, stop: float | None = None) -> xr.Dataset:
    """Test each term in all the outcomes at once."""
    outcomes = [OutcomeCurves(outcome, record.parameters) for outcome in record.outcomes]
    return _test(outcomes, record.parameters, window_of(record, start, stop))


def _hypothesis(outcome: OutcomeCurves, name: str, term: int, window: tuple[float, float]) -> Array:
    """A matrix that is zero on the term's coefficients under a hypothesis."""
    steps, breaks = (np.arange(_POINTS) + 0.5) / _POINTS, outcome.space.breaks
    if outcome.parameters.prior_curves is None:
        breaks = breaks[[0, -1]]
    # Evenly among the knots, which follow the data.
    low, high = np.interp(window, breaks, np.arange(len(breaks)))
    basis = outcome.space.dense(
        np.interp(low + steps * (high - low), np.arange(len(breaks)), breaks)
    )
    if name == "zero":
        return basis
    # The level is weighted by precision, or a thinly observed end would swamp the test.
    own = outcome.places(term)
    variance = np.sum(basis @ _sampling(outcome.parameters)[own, own] * basis, axis=1)
    precision = variance.min() / variance if variance.min() > 0 else None
    return (basis - np.average(basis, 0, precision)) * outcome.outcome.varying[term]


def _sampling(parameters: Parameters) -> Array:
    assert parameters.sampling_covariance is not None
    return parameters.sampling_covariance


def _bias_left(parameters: Parameters, matrix: Array, index: Array, whole: bool) -> Array:
    """A root of the covariance of the smoothing bias that a true hypothesis still allows.

    That is what leaks in from other terms, and from outside the window.
    """
    curves, bias = parameters.prior_curves, parameters.prior_bias
    if curves is None or bias is None:
        if whole or parameters.bias_covariance is None:
            return np.zeros((len(matrix), 0))
        return matrix @ square_root(parameters.bias_covariance[np.ix_(index, index)])
    ruled_out, free = matrix @ curves[index], ~bias.any(axis=0)
    absorbed = orth(ruled_out[:, free] / np.maximum(abs(curves[:, free]).max(axis=0), 1e-300))
    ruled_out = (ruled_out - absorbed @ (absorbed.T @ ruled_out)) * ~free
    fixed, leak = orth(ruled_out.T, 1e-7), matrix @ bias[index]
    return leak - leak @ fixed @ fixed.T


def _test(
    outcomes: Sequence[OutcomeCurves], parameters: Parameters, window: tuple[float, float]
) -> xr.Dataset:
    """Test, for each term, that it is zero or constant in all of the outcomes."""
    outcomes[0].require_covariance()
    terms, whole = outcomes[0].terms, window == outcomes[0].space.span
    results = np.empty((2, len(HYPOTHESES), len(terms)))
    for term, mix in enumerate(np.eye(len(terms))):
        index = np.r_[tuple(outcome.places(term) for outcome in outcomes)]
        root = square_root(_sampling(parameters)[np.ix_(index, index)])
        for h, name in enumerate(HYPOTHESES):
            parts = [_hypothesis(outcome, name, term, window) for outcome in outcomes]
            matrix = block_diag(*parts)
            factor = np.hstack([matrix @ root, _bias_left(parameters, matrix, index, whole)])
            each = [o.freedom(np.kron(mix, part)) for o, part in zip(outcomes, parts, strict=True)]
            known = [freedom for freedom in each if freedom is not None]
            values = matrix @ parameters.estimate[index]
            results[:, h, term] = quadratic_test(
                values, factor, np.hstack(known) if known else None
            )
    dims = ("hypothesis", "term")
    return xr.Dataset(
        {"statistic": (dims, results[0]), "p_value": (dims, results[1])},
        {"hypothesis": list(HYPOTHESES), "term": terms},
    )
