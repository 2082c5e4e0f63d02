"""Penalised quantile regression, solved exactly by a primal-dual interior-point method."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import csr_array

from ..errors import ConvergenceError
from . import Array

_MAX_STEPS, _GAP = 100, 1e-9


def _reach(*pairs: tuple[Array, Array]) -> float:
    """The longest step, up to 1, that keeps some positive values positive."""
    return 1 / max(1.0, *(float(np.max(-step / value)) / 0.9995 for value, step in pairs))


def minimise_check_loss(
    z: csr_array, y: Array, weight: Array, level: float, penalty: Array
) -> tuple[Array, Array]:
    """Minimise Σ weight × ρ(y - zθ) + θᵀ penalty θ / 2, for residuals of about unit size.

    Gives θ and the regression rank scores ψ. They are `level` above the fit, `level` - 1 below it,
    and in between on it, so that Σ weight × ψ z equals penalty × θ exactly. This is the
    Frisch-Newton method (Portnoy and Koenker 1997), with Mehrotra's predictor and corrector.
    """
    a, b = np.full(len(y), 1 - level), np.full(len(y), level)  # ψ = a - (1 - level) = level - b
    theta, transposed = np.zeros(z.shape[1]), z.T.tocsr()
    above, below = np.maximum(y, 0) + 1, np.maximum(-y, 0) + 1
    for _ in range(_MAX_STEPS):
        if (gap := float(np.average(a * below + b * above, weights=weight))) < _GAP:
            return theta, level - b
        ease = 1 / (above / b + below / a)
        gram = (transposed @ z.multiply((weight * ease)[:, None]).tocsr()).toarray() + penalty
        gram[np.diag_indices_from(gram)] *= 1 + 1e-13
        root, residual = cho_factor(gram), y - z @ theta
        for_a = for_b = np.zeros(len(y))
        for predicting in (True, False):
            target = residual + for_a / a - for_b / b
            score = transposed @ (weight * (ease * target + level - b)) - penalty @ theta
            step = cho_solve(root, score)
            move = ease * (target - z @ step)
            down, up = (for_a - below * move) / a - below, (for_b + above * move) / b - above
            length = _reach((a, move), (b, -move), (below, down), (above, up))
            if predicting:
                left = (a + length * move) * (below + length * down)
                left += (b - length * move) * (above + length * up)
                centre = gap / 2 * (np.average(left, weights=weight) / gap) ** 2
                for_a, for_b = centre - length * move * down, centre + length * move * up
        theta, a, b = theta + length * step, a + length * move, b - length * move
        above, below = above + length * up, below + length * down
    raise ConvergenceError(
        "The quantile regression did not converge. Use fewer terms or basis functions, or a "
        "quantile that is nearer the median."
    )
