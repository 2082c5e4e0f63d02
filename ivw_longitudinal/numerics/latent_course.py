"""A normal posterior for each subject's latent course, in time and memory that are linear.

The course has a few standard normal effects z, and a standard AR(1) state e with a value in each
cell of time. Each channel of evidence depends on a combination aₖᵀz + g eₖ. The state is Markov, so
the precision is tridiagonal with a narrow border, and only the entries of its inverse on that
pattern are needed (Rue and Held 2005). Arrays are (cell, subject), with effects before those.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from . import Array


class Loading(NamedTuple):
    """A channel's a, (cell, effect), and g."""

    effects: Array
    state: float


class Site(NamedTuple):
    """A channel's evidence on its combination η, as exp(linear × η - precision × η² / 2)."""

    precision: Array
    linear: Array


@dataclass(frozen=True)
class Posterior:
    """The means and covariances. Given z, the state's mean falls by `response` × z."""

    effects: Array
    covariance: Array
    state: Array
    response: Array
    variance: Array  # of the state given z
    pivots: Array
    log_determinant: Array  # of the precision, less that of the prior's

    @classmethod
    def of(cls, loadings: Sequence[Loading], sites: Sequence[Site], rho: Array | None) -> Posterior:
        """Without `rho`, the correlations of successive cells, there is no state."""
        (cells, n), q = sites[0].precision.shape, loadings[0].effects.shape[1]
        block, linear = np.eye(q)[..., None] + np.zeros(n), np.zeros((q, n))
        for (a, _), site in zip(loadings, sites, strict=True):
            pairs = (a[:, :, None] * a[:, None]).reshape(cells, -1)
            block += (pairs.T @ site.precision).reshape(q, q, n)
            linear += a.T @ site.linear
        solved, log_ratio = np.zeros((q + 1, 1, 1)), 0.0
        variance, pivots = np.zeros((2, 1, 1))
        if rho is not None:
            border, diagonal = np.zeros((q + 1, cells, n)), np.zeros((cells, n))
            for (a, g), site in zip(loadings, sites, strict=True):
                if g:
                    diagonal += g * g * site.precision
                    border[q] += g * site.linear
                    for j in np.flatnonzero(a.any(axis=0)):
                        border[j] += g * a[:, j, None] * site.precision
            solved, variance, pivots = _tridiagonal(diagonal, rho, border)
            products = np.einsum("akn,bkn->abn", border[:q], solved)
            block, linear = block - products[:, :q], linear - products[:, q]
            log_ratio = np.log(pivots).sum(axis=0) + np.log1p(-(rho**2)).sum()
        covariance, log_determinant = _invert(block)
        effects = np.einsum("abn,bn->an", covariance, linear)
        state = (
            solved[q] - np.einsum("akn,an->kn", solved[:q], effects)
            if rho is not None
            else solved[q]
        )
        return cls(
            effects, covariance, state, solved[:q], variance, pivots, log_determinant + log_ratio
        )

    def moments(self, loading: Loading) -> tuple[Array, Array, Array]:
        """A combination's mean and variance, and its covariance with z."""
        a, g = loading
        mean = a @ self.effects
        if not g:
            shared = a @ self.covariance
            return mean, np.einsum("ka,akn->kn", a, shared), shared
        net = a.T[..., None] - g * self.response
        shared = np.einsum("abn,bkn->akn", self.covariance, net)
        variance = np.einsum("akn,akn->kn", net, shared) + g * g * self.variance
        return mean + g * self.state, variance, shared

    def with_state(self, loading: Loading, shared: Array) -> Array:
        """A combination's covariance with the state, given that with z."""
        return loading.state * self.variance - np.einsum("akn,akn->kn", self.response, shared)

    def persistence_scores(self, rho: Array) -> Array:
        """The derivative of the expected log prior in each correlation."""
        shared = np.einsum("abn,bkn->akn", self.covariance, self.response)
        squares = self.state**2 + self.variance + np.einsum("akn,akn->kn", self.response, shared)
        rho, rest = rho[:, None], 1 - rho[:, None] ** 2
        lagged = (
            self.state[1:] * self.state[:-1] + rho / rest / self.pivots[:-1] * self.variance[1:]
        )
        lagged += np.einsum("akn,akn->kn", self.response[:, 1:], shared[:, :-1])
        return rho / rest + ((1 + rho**2) * lagged - rho * (squares[1:] + squares[:-1])) / rest**2


def _tridiagonal(pivots: Array, rho: Array, right: Array) -> tuple[Array, Array, Array]:
    """Add the AR(1) precision to a diagonal, and solve. Also gives the variances and pivots."""
    off, extra = rho / (1 - rho**2), rho**2 / (1 - rho**2)
    pivots += (1 + np.append(extra, 0) + np.append(0, extra))[:, None]
    solved, gain = right.copy(), np.empty_like(pivots)
    for k, link in enumerate(off):
        np.divide(link, pivots[k], out=gain[k])
        pivots[k + 1] -= link * gain[k]
        solved[:, k + 1] += gain[k] * solved[:, k]
    variance = 1 / pivots
    solved *= variance
    for k in reversed(range(len(off))):
        solved[:, k] += gain[k] * solved[:, k + 1]
        variance[k] += gain[k] ** 2 * variance[k + 1]
    return solved, variance, pivots


def _invert(matrices: Array) -> tuple[Array, Array]:
    """Each subject's inverse and log determinant, by the sweep operator."""
    work, log_determinant = matrices.copy(), np.zeros(matrices.shape[2])
    for k in range(len(work)):
        pivot = np.maximum(work[k, k], 1e-12)
        row = work[k] / pivot
        work -= work[:, k, None] * row
        work[k], work[:, k], work[k, k] = row, row, -1 / pivot
        log_determinant += np.log(pivot)
    return -work, log_determinant
