"""Entropy balancing (Hainmueller 2012), also known as raking or exponential tilting."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse

from . import Array

_ITERATIONS = 60
_LONGEST_STEP = 4.0  # in the range of the log weights; further, Newton's quadratic is a poor guide


@dataclass(frozen=True)
class Balanced:
    """The new weights, the θ that gives them, and whether they meet every target."""

    weights: Array
    coefficients: Array
    exact: bool


def entropy_balance(
    x: Any,
    weight: Array,
    target: Array | float = 0.0,
    group: Array | None = None,
    share: Array | None = None,
) -> Balanced | None:
    """The weights nearest to these, in Kullback-Leibler divergence, that give x a target mean.

    They are proportional to weight × exp(xθ), where θ minimises the convex dual
    Σ_g share_g log Σ_{i in g} weight_i exp(x_i θ) - θᵀ target, whose gradient is the imbalance.
    Each `group` keeps its total weight, and counts in the mean by its `share`. `x` is (row,
    moment), dense or sparse, on a scale of about 1. A moment that does not vary, such as a rare
    flag, is left as it is. The result is None if the dual has no minimum within reach.
    """
    group = np.zeros(len(weight), dtype=int) if group is None else group
    share = np.ones(1) if share is None else share
    totals, theta, rows = (
        np.bincount(group, weight),
        np.zeros(x.shape[1]),
        np.arange(len(group) + 1),
    )
    within = weight / totals[group]
    for _ in range(_ITERATIONS):
        means = _dense(csr_array((within, group, rows)).T @ x)
        imbalance = share @ means - target
        hessian = _dense(x.T @ (x * (within * share[group])[:, None])) - (means.T * share) @ means
        varies = hessian.diagonal() > 1e-12
        step = np.linalg.lstsq(hessian * np.outer(varies, varies), -imbalance, 1e-10)[0]
        change = x @ step
        if np.ptp(change) < 1e-9:
            return Balanced(within * totals[group], theta, bool(abs(imbalance).max() < 1e-6))
        length = min(1.0, _LONGEST_STEP / np.ptp(change))
        while True:  # halve the step until the dual falls, or is flat to rounding
            moved = within * np.exp(length * (change - change.max()))
            sums = np.bincount(group, moved)
            if share @ np.log(sums) + length * (change.max() - np.sum(step * target)) < 1e-12:
                break
            if (length := length / 2) < 1e-12:
                return None
        within, theta = moved / sums[group], theta + length * step
    return None


def _dense(matrix: Any) -> Array:
    return matrix.toarray() if issparse(matrix) else matrix
