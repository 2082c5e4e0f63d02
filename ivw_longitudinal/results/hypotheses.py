"""Tests that a curve is zero, or constant."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import xarray as xr
from scipy.linalg import block_diag

from ..numerics import Array
from ..numerics.inference import quadratic_test
from ..numerics.solves import square_root
from .curves import OutcomeCurves
from .labels import each_outcome, window_of
from .record import Parameters, Record

HYPOTHESES = ("zero", "constant")
_STEPS, _WAVES = (np.arange(50) + 0.5) / 50, 6


def tests(record: Record, start: float | None = None, stop: float | None = None) -> xr.Dataset:
    """Test each term of each outcome."""
    window = window_of(record, start, stop)
    return each_outcome(record, lambda outcome: _test([outcome], record.parameters, window))


def joint_test(record: Record, start: float | None = None, stop: float | None = None) -> xr.Dataset:
    """Test each term in all the outcomes at once."""
    outcomes = [OutcomeCurves(outcome, record.parameters) for outcome in record.outcomes]
    return _test(outcomes, record.parameters, window_of(record, start, stop))


def _pointwise(
    outcome: OutcomeCurves, name: str, term: int, window: tuple[float, float]
) -> tuple[Array, Array]:
    """The curve, or its departure from its level, at even steps; and each one's importance."""
    (low, high), mix = window, np.eye(len(outcome.terms))[term]
    basis = np.kron(mix, outcome.space.dense(low + _STEPS * (high - low)))
    if name == "constant":
        # The level is weighted by precision, or a thinly observed end would swamp the test.
        basis = basis - _precision(outcome, basis) @ basis
    return basis, np.ones(len(basis))


def _waves(
    outcome: OutcomeCurves, name: str, term: int, window: tuple[float, float]
) -> tuple[Array, Array]:
    """The level and first few waves of the unsmoothed curve; the slower count for more."""
    assert outcome.parameters.unsmoothing is not None
    breaks, places = outcome.space.breaks, np.arange(len(outcome.space.breaks))
    # Evenly among the knots, which follow the data.
    low, high = np.interp(window, breaks, places)
    basis = outcome.space.dense(np.interp(low + _STEPS * (high - low), places, breaks))
    basis = basis @ outcome.parameters.unsmoothing[outcome.places(term), outcome.part]
    order = np.arange(int(np.clip(np.ceil((high - low) / 2), 1, _WAVES)) + 1)
    root = np.sqrt(_precision(outcome, basis))[:, None]
    waves = np.linalg.qr(root * np.cos(np.pi * np.outer(_STEPS, order)))[0] * root
    # A curve that is tied to zero can be constant only at zero.
    first = outcome.places(term).start
    tied = low == 0 and not _sampling(outcome.parameters)[first, first]
    kept = order[int(name == "constant" and not tied) :]
    return waves.T[kept] @ basis, 1 / (2.0 + kept) + (kept == 0) / 2


def _precision(outcome: OutcomeCurves, contrasts: Array) -> Array:
    variance = np.sum(
        contrasts @ _sampling(outcome.parameters)[outcome.part, outcome.part] * contrasts, axis=1
    )
    precision = variance.min() / variance if variance.min() > 0 else np.ones(len(variance))
    return precision / precision.sum()


def _sampling(parameters: Parameters) -> Array:
    assert parameters.sampling_covariance is not None
    return parameters.sampling_covariance


def _test(
    outcomes: Sequence[OutcomeCurves], parameters: Parameters, window: tuple[float, float]
) -> xr.Dataset:
    """Test, for each term, that it is zero or constant in all of the outcomes.

    A curve that is zero or constant throughout has no smoothing bias. But smoothing that was
    chosen from the data, or that draws on times outside the window, must be undone first.
    """
    outcomes[0].require_covariance()
    terms, places = outcomes[0].terms, np.arange(len(parameters.estimate))
    index = np.concatenate([places[outcome.part] for outcome in outcomes])
    as_fitted = parameters.bias_covariance is None and window == outcomes[0].space.span
    summary = _pointwise if as_fitted or parameters.unsmoothing is None else _waves
    root = square_root(_sampling(parameters)[np.ix_(index, index)])
    results = np.empty((2, len(HYPOTHESES), len(terms)))
    for (h, name), term in product(enumerate(HYPOTHESES), range(len(terms))):
        # Where no outcome's curve varies, it has a level but no waves.
        flat = summary is _waves and not any(o.outcome.varying[term] for o in outcomes)
        parts, importance, kept = [], [], slice(1 if flat else None)
        for outcome in outcomes:
            part, weight = summary(outcome, name, term, window)
            parts.append(part[kept] * (name == "zero" or outcome.outcome.varying[term]))
            importance.append(weight[kept])
        each = [outcome.freedom(part) for outcome, part in zip(outcomes, parts, strict=True)]
        known, matrix = [freedom for freedom in each if freedom is not None], block_diag(*parts)
        results[:, h, term] = quadratic_test(
            matrix @ parameters.estimate[index],
            matrix @ root,
            np.hstack(known) if known else None,
            np.hstack(importance),
        )
    dims = ("hypothesis", "term")
    return xr.Dataset(
        {"statistic": (dims, results[0]), "p_value": (dims, results[1])},
        {"hypothesis": list(HYPOTHESES), "term": terms},
    )
