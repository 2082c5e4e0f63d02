"""A working covariance of the summed scores, with only a few numbers taken from the residuals.

The sandwich's own middle matrix would do for large cohorts. But it shares its noise with the
estimate, and smoothing by it gives intervals that are too narrow.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import nnls

from . import Array
from .normal_equations import NormalEquations


def precision_of(covariance: Array) -> Array:
    """The inverse, where directions without data are given a trace of variance."""
    diagonal = covariance.diagonal()
    scale = np.sqrt(diagonal + 1e-12 * diagonal.max())
    scaled = covariance / np.outer(scale, scale) + 1e-9 * np.eye(len(scale))
    return np.linalg.inv(scaled) / np.outer(scale, scale)


def score_covariance(equations: NormalEquations, theta: Array, bulk: float) -> Array:
    """The mixture of independent noise and subjects' own curves that best fits the scores."""
    scores, parts = equations.scores(theta), [equations.noise_gram()]
    observed = scores.T @ scores
    if equations.independent:
        parts.append(equations.gram)
        low = equations.rows.space.span[0]
        angle = np.pi * np.minimum((equations.rows.time - low) / (bulk - low), 1)
        for k in range(3):
            shared = equations.project(equations.weight * np.cos(k * angle))
            parts.append(shared.T @ shared)
    stack, sizes = np.array(parts), np.eye(len(parts))[0]
    floor = 0.0
    for round_ in range(3):
        inverse = precision_of(np.tensordot(sizes, stack, 1))
        ratios = inverse @ stack
        flat, turned = ratios.reshape(len(parts), -1), ratios.transpose(0, 2, 1)
        gram = flat @ turned.reshape(len(parts), -1).T
        target = flat @ (observed @ inverse).ravel()
        scale = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
        root = np.linalg.cholesky(gram / np.outer(scale, scale) + 1e-9 * np.eye(len(parts)))
        sizes = nnls(root.T, np.linalg.solve(root, target / scale))[0] / scale
        if not round_:
            floor = max(0.02 * target[0] / gram[0, 0], 1e-100)
        sizes[0] = max(sizes[0], floor)
    return np.tensordot(sizes, stack, 1)
