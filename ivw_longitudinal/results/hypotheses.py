"""Tests that a curve is zero, or constant."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ..numerics import Array
from ..numerics.inference import quadratic_test
from ..numerics.solves import square_root
from .curves import OutcomeCurves
from .labels import each_outcome
from .record import Parameters, Record

HYPOTHESES = ("zero", "constant")
_POINTS = 50


def tests(record: Record) -> xr.Dataset:
    """Test each term of each outcome."""
    return each_outcome(record, lambda outcome: _test([outcome], record.parameters))


def joint_test(record: Record) -> xr.Dataset:
    """Test each term in all the outcomes at once."""
    return _test([OutcomeCurves(o, record.parameters) for o in record.outcomes], record.parameters)


def _hypothesis(outcome: OutcomeCurves, name: str, term: int) -> tuple[Array, Array]:
    """A matrix that is zero on the term's coefficients under a hypothesis, and their places."""
    (low, high), size = outcome.space.span, outcome.shape[1]
    basis = outcome.space.dense(low + (np.arange(_POINTS) + 0.5) / _POINTS * (high - low))
    if name == "constant":
        # The level is weighted by precision, or a thinly observed end would swamp the test.
        se = outcome.linear(np.eye(len(outcome.terms))[[term]], basis, 0.5)["se"][0]
        precision = (se.min() / se) ** 2 if se.min() > 0 else None
        basis = (basis - np.average(basis, 0, precision)) * outcome.outcome.varying[term]
    return basis, outcome.part.start + term * size + np.arange(size)


def _test(outcomes: Sequence[OutcomeCurves], parameters: Parameters) -> xr.Dataset:
    """Test, for each term, that it is zero or constant in all of the outcomes."""
    outcomes[0].require_covariance()
    estimate, covariance = parameters.estimate, parameters.covariance
    assert covariance is not None
    results = np.empty((2, len(HYPOTHESES), len(outcomes[0].terms)))
    for h, name in enumerate(HYPOTHESES):
        for term in range(len(outcomes[0].terms)):
            matrices, places = zip(*(_hypothesis(o, name, term) for o in outcomes), strict=True)
            index = np.concatenate(places)
            roots = np.split(
                square_root(covariance[np.ix_(index, index)]),
                np.cumsum([len(p) for p in places])[:-1],
            )
            values = np.concatenate(
                [m @ estimate[p] for m, p in zip(matrices, places, strict=True)]
            )
            factor = np.vstack([m @ root for m, root in zip(matrices, roots, strict=True)])
            results[:, h, term] = quadratic_test(values, factor)
    dims = ("hypothesis", "term")
    return xr.Dataset(
        {"statistic": (dims, results[0]), "p_value": (dims, results[1])},
        {"hypothesis": list(HYPOTHESES), "term": outcomes[0].terms},
    )
