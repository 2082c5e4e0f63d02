"""Weighted logistic regression."""

from __future__ import annotations

import numpy as np
from scipy.special import expit

from . import Array
from .solves import weighted_gram


def fit_logistic(x: Array, y: Array, weight: Array, penalty: Array) -> tuple[Array, Array] | None:
    """The coefficients and penalised information; None if Newton's method does not settle."""
    columns, coef = np.ascontiguousarray(x.T), np.zeros(x.shape[1])

    def loss(trial: Array) -> float:
        eta = trial @ columns
        return float(weight @ (np.logaddexp(0, eta) - y * eta) + trial @ penalty @ trial / 2)

    current = loss(coef)
    for _ in range(60):
        chance = expit(coef @ columns)
        information = weighted_gram(columns, weight * chance * (1 - chance)) + penalty
        try:
            step = np.linalg.solve(information, columns @ (weight * (y - chance)) - penalty @ coef)
        except np.linalg.LinAlgError:
            return None
        if abs(step @ columns).max() < 1e-8:
            return coef + step, information
        while (trial := loss(coef + step)) > current + 1e-12 * abs(current):
            step /= 2
        coef, current = coef + step, trial
    return None
