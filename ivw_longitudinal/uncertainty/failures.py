"""Draws that could not be solved."""

import numpy as np

from ..errors import ConvergenceError, warn
from ..numerics import Array


def keep_solved(draws: Array, why: str) -> Array:
    """Drop the draws that failed, saying so; if most did, there is no answer."""
    solved = np.isfinite(draws).all(axis=1)
    message = f"{(~solved).sum():,} of {len(draws):,} bootstrap draws {why}"
    if solved.sum() < max(2, len(draws) / 2):
        raise ConvergenceError(f"{message} Too few are left for a confidence interval.")
    if not solved.all():
        warn(
            f"{message} Those draws are left out, which may make the confidence intervals too "
            "narrow."
        )
    return draws[solved]
