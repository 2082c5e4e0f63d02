"""Small regressions with a canonical link: weighted and penalised, or of several levels."""

import numpy as np
from scipy.special import expit, log_softmax

from . import Array
from .solves import invert, weighted_gram


def fit_mean(
    x: Array, y: Array, weight: Array, penalty: Array, log_link: bool = False
) -> Array | None:
    """Fit a penalised logistic or log-linear model by Fisher scoring; None if that fails."""
    columns, coef = np.ascontiguousarray(x.T), np.zeros(x.shape[1])

    def loss(trial: Array) -> float:
        eta = trial @ columns
        cumulant = np.exp(np.minimum(eta, 300)) if log_link else np.logaddexp(0, eta)
        return float(weight @ (cumulant - y * eta) + trial @ penalty @ trial / 2)

    current = loss(coef)
    for _ in range(60):
        mean = (np.exp if log_link else expit)(coef @ columns)
        variance = mean if log_link else mean * (1 - mean)
        information = weighted_gram(columns, weight * variance) + penalty
        try:
            step = np.linalg.solve(information, columns @ (weight * (y - mean)) - penalty @ coef)
        except np.linalg.LinAlgError:
            return None
        if abs(step @ columns).max() < 1e-8:
            return coef + step
        while (trial := loss(coef + step)) > current + 1e-12 * abs(current):
            step /= 2
        coef, current = coef + step, trial
    return None


def fit_multinomial(x: Array, level: Array) -> tuple[Array, Array, Array] | None:
    """The coefficients of each level against level 0, the probabilities and the information.

    None if there is no finite maximum.
    """
    count, columns = level.max(), np.ascontiguousarray(x.T)
    outcome, coef = level[:, None] == np.arange(1, count + 1), np.zeros((count, x.shape[1]))

    def log_probabilities(trial: Array) -> Array:
        return log_softmax(np.column_stack([np.zeros(len(x)), x @ trial.T]), axis=1)

    rows, current = np.arange(len(x)), log_probabilities(coef)
    for _ in range(40):
        p = np.exp(current[:, 1:])
        blocks = [
            [weighted_gram(columns, p[:, a] * ((a == b) - p[:, b])) for b in range(count)]
            for a in range(count)
        ]
        information: Array = np.block(blocks)
        try:
            step = (invert(information)[0] @ ((outcome - p).T @ x).ravel()).reshape(coef.shape)
        except np.linalg.LinAlgError:
            return None
        if abs(x @ step.T).max() < 1e-9:
            return coef, np.exp(current), information
        floor = current[rows, level].sum() * (1 + 1e-12)
        while (current := log_probabilities(coef + step))[rows, level].sum() < floor:
            step /= 2
        coef = coef + step
    return None
