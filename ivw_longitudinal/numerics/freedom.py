"""Satterthwaite's degrees of freedom for a clustered variance, after Bell and McCaffrey (2002).

As in R's clubSandwich, the working model is independent errors of equal variance.
"""

import numpy as np

from . import Array
from .inference import effective_size
from .penalised import Solution

MAX_DF = 1e6  # degrees of freedom that stand for infinitely many


def satterthwaite(solution: Solution, cluster: Array, contrasts: Array, left_out: bool) -> Array:
    """The degrees of freedom of each contrast of θ, for the jackknife or the plain sandwich.

    The estimated variance is Σ uᵢ², with uᵢ a cluster's influence on the contrast. If C is the
    covariance of the uᵢ, its degrees of freedom are tr(C)² / tr(C²). The clusters of most leverage
    are treated exactly, and the rest as independent and alike.
    """
    equations, gain = solution.equations, solution.gain
    chosen, leverage = solution.high_leverage(cluster)
    noise, directions = equations.noise_gram(), gain.T @ contrasts.T
    covariances, hat_rows = np.empty((2, len(contrasts), len(chosen), equations.size))
    variances = np.empty((len(contrasts), len(chosen)))
    remainder = np.sum(directions * (noise @ directions), axis=0)
    sums = [each.cluster_grams(cluster, chosen) for each in (equations, equations.for_noise())]
    for (part, grams), (_, noises) in zip(*sums, strict=True):
        adjusted = np.broadcast_to(directions, (len(grams), *directions.shape))
        remainder -= np.einsum("pc,pc->c", directions, noises.sum(axis=0) @ directions)
        if left_out:
            identity = np.eye(equations.size)
            inverses = np.linalg.inv((1 + 1e-9) * identity - gain.T @ grams)
            # A cluster that alone fixes a direction cannot be left out; the jackknife takes its
            # influence.
            inverses[abs(np.einsum("upp->u", inverses)) > 1e7] = identity
            adjusted = inverses @ directions
        products = noises @ adjusted
        variances[:, part] = np.einsum("upc,upc->cu", adjusted, products)
        covariances[:, part] = products.transpose(2, 0, 1)
        hat_rows[:, part] = (gain.T @ grams @ adjusted).transpose(2, 0, 1)
    cross = (hat_rows @ noise / 2 - covariances) @ hat_rows.transpose(0, 2, 1)
    covariance = cross + cross.transpose(0, 2, 1) + variances[:, :, None] * np.eye(len(chosen))
    low_leverage = np.delete(leverage, chosen)
    remainder = np.maximum(remainder, 0) if low_leverage.any() else np.zeros(len(remainder))
    # At any one time about half of them take part.
    count = (effective_size(np.append(low_leverage, 0)) or 1) / 2
    variance = np.square(covariance).sum(axis=(1, 2)) + remainder**2 / count
    mean = np.einsum("cuu->c", covariance) + remainder
    freedom = np.divide(mean**2, variance, out=np.full(len(mean), MAX_DF), where=variance > 0)
    return np.clip(freedom, 1, MAX_DF)


def interpolate_df(contrasts: Array, references: Array, freedom: Array, covariance: Array) -> Array:
    """The degrees of freedom of any contrasts, from the reference contrasts that they resemble.

    They are a harmonic mean with weights (ρ² / (1 - ρ²))², where ρ is the correlation with a
    reference contrast. So a reference contrast gets its own.
    """
    covariance = covariance / (covariance.max() or 1.0)
    cross = covariance @ references.T
    variances = np.sum(contrasts @ covariance * contrasts, axis=1)
    variance = np.outer(variances, np.sum(references * cross.T, axis=1))
    unexplained = 1 - (contrasts @ cross) ** 2 / np.maximum(variance, 1e-300)
    weight = ((1 + 1e-9 - unexplained) / np.maximum(unexplained, 1e-12)) ** 2
    return weight.sum(axis=1) / (weight @ (1 / freedom))
