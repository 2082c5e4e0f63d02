"""Penalised likelihood for residuals r = Φ(t) Γ u + ε, with u standard normal for each subject.

This is the reduced-rank model of James, Hastie and Sugar (2000). Each subject enters through its
banded ΦᵀΦ and its Φᵀr, so an iteration's cost does not depend on how many visits it has.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from . import Array
from .solves import subject_blocks, subject_offsets
from .spline_rows import SplineRows

_NOISE_FLOOR = 1e-8  # residuals are scaled to a variance of about 1
_CACHED = 25_000  # numbers that the processor's cache holds, with room to work


@dataclass(frozen=True)
class Loadings:
    """Γ, the variance of ε, and the penalty on the roughness of Φ Γ."""

    gamma: Array
    noise: float
    penalty: float

    def principal(self) -> Loadings:
        """The same covariance, with the largest component first."""
        axes, singular, _ = np.linalg.svd(self.gamma, full_matrices=False)
        return replace(self, gamma=axes * singular)


class ReducedRank:
    """The likelihood of one set of subjects on one basis."""

    def __init__(self, rows: SplineRows):
        self.rows, space = rows, rows.space
        self.bands = self._by_subject(rows.bands, np.ones(len(rows.subject)))
        derivative = min(2, space.order - 1)
        self.roughness = space.roughness(derivative)
        self._penalised = space.size - derivative if derivative else 0
        self._i, self._j = np.nonzero(np.triu(rows.slot_of < rows.slots - 1))
        self._slot = rows.slot_of[self._i, self._j]

    def _by_subject(self, total: Callable[[Array, slice], Array], values: Array) -> Array:
        rows, blocks = self.rows, self.rows.blocks(30, self.rows.slots)
        return np.concatenate([total(values[rows.rows(b), None], b)[..., 0] for b in blocks])

    def observe(self, residual: Array) -> None:
        """Take new residuals."""
        self.residual, self.total = residual, float(residual @ residual)
        self.cross = self._by_subject(self.rows.project, residual)

    def start(self, rank: int) -> Loadings:
        """Starting values: the principal components of crude per-subject curves.

        The noise starts at half the residuals' variance, and the penalty is light.
        """
        size = self.rows.space.size
        sums = np.zeros((self.rows.slots, size))
        sums[self.rows.slot_of, np.arange(size)] = 1
        curves = self.cross / (self.bands @ sums + 0.5)
        values, vectors = np.linalg.eigh(curves.T @ curves / len(curves))
        gamma = (vectors * np.sqrt(np.maximum(values, 1e-6)))[:, ::-1][:, :rank]
        noise = max(self.total / len(self.rows.subject) / 2, _NOISE_FLOOR)
        return Loadings(gamma, noise, size / max(float(np.trace(self.roughness)), 1e-300) / 10)

    def with_extra_component(self, state: Loadings) -> Loadings:
        """The loadings with a start for one more component."""
        extra = self.start(state.gamma.shape[1] + 1).gamma[:, -1:] / 3
        return replace(state, gamma=np.hstack([state.gamma, extra]))

    def posterior(self, state: Loadings) -> tuple[Array, Array, float]:
        """The E-step: each subject's mean and covariance of u. Also gives the log likelihood."""
        gamma, rank = state.gamma, state.gamma.shape[1]
        outer = gamma[self._i, :, None] * gamma[self._j, None, :]
        outer += outer.transpose(0, 2, 1) * (self._i != self._j)[:, None, None]
        table = np.zeros((self.rows.slots, rank * rank))
        table[self._slot] = outer.reshape(len(outer), -1) / state.noise
        precision = (self.bands @ table).reshape(-1, rank, rank) + np.eye(rank)
        covariance, log_determinant = invert_stack(precision)
        score = self.cross @ gamma / state.noise
        mean = np.einsum("nab,nb->na", covariance, score)
        deviance = len(self.rows.subject) * np.log(state.noise) + log_determinant
        return mean, covariance, -0.5 * (deviance + self.total / state.noise - np.sum(mean * score))

    def _information(self, bands: Array, moments: Array) -> Array:
        """Σ ΦᵀΦ ⊗ moments."""
        rank, size = moments.shape[1], self.rows.space.size
        summed = (bands.T @ moments.reshape(len(moments), -1)).reshape(-1, rank, rank)
        return summed[self.rows.slot_of].transpose(0, 2, 1, 3).reshape(size * rank, size * rank)

    def _em(self, state: Loadings) -> tuple[Loadings, float]:
        """One step of PX-EM (Liu, Rubin and Wu 1998), and the objective before it."""
        mean, covariance, loglik = self.posterior(state)
        rank, n = mean.shape[1], len(mean)
        roughness = np.sum(state.gamma * (self.roughness @ state.gamma))
        objective = loglik - state.penalty * roughness / 2
        moments = covariance + mean[:, :, None] * mean[:, None, :]
        gram, rhs = self._information(self.bands, moments), (self.cross.T @ mean).ravel()
        matrix = gram + np.kron(self.roughness * (state.penalty * state.noise), np.eye(rank))
        matrix[np.diag_indices_from(matrix)] += 1e-11 * gram.trace() / len(gram)
        flat = cho_solve(cho_factor(matrix, check_finite=False), rhs, check_finite=False)
        noise = (self.total - 2 * flat @ rhs + flat @ gram @ flat) / len(self.rows.subject)
        # Fold the best covariance of u into Γ. Plain EM crawls along that direction.
        gamma = flat.reshape(-1, rank)
        root = np.linalg.cholesky(moments.mean(axis=0))
        scaled = gamma @ root
        values, vectors = np.linalg.eigh(scaled.T @ self.roughness @ scaled * (state.penalty / n))
        half = root @ vectors * np.sqrt(2 / (1 + np.sqrt(1 + 4 * np.maximum(values, 0))))
        axes, singular, _ = np.linalg.svd(half)
        gamma = gamma @ (axes * singular) @ axes.T
        return Loadings(gamma, max(noise, _NOISE_FLOOR), state.penalty), float(objective)

    def squarem(self, state: Loadings, tolerance: float, cycles: int) -> tuple[Loadings, float]:
        """Run EM, accelerated by SQUAREM (Varadhan and Roland 2008). Also gives the gain."""
        once, first = self._em(state)
        previous = first
        for _ in range(cycles):
            twice, middle = self._em(once)
            step, curvature = once.gamma - state.gamma, twice.gamma - 2 * once.gamma + state.gamma
            length = np.clip(np.linalg.norm(step) / (np.linalg.norm(curvature) + 1e-300), 1, 30)
            gamma = state.gamma + 2 * length * step + length**2 * curvature
            stabilised, reached = self._em(replace(twice, gamma=gamma))
            state = stabilised if reached >= middle else twice
            once, objective = self._em(state)
            gain, previous = objective - previous, objective
            if gain < tolerance:
                break
        return once, previous - first

    def complexity(self, state: Loadings) -> tuple[float, float]:
        """The effective degrees of freedom, and the next penalty.

        That is the Fellner-Schall update (Wood and Fasiolo 2017): the penalised degrees of freedom
        over the roughness. Each step is bounded, so that the iteration does not overshoot.
        """
        mean, covariance, _ = self.posterior(state)
        gamma, rank = state.gamma, mean.shape[1]
        outer = mean[:, :, None] * mean[:, None, :]
        information = self._information(self.bands, outer) / state.noise
        to_products = np.zeros((self.rows.slots, *gamma.shape))  # takes bands to ΦᵀΦ Γ
        np.add.at(
            to_products, (self.rows.slot_of, np.arange(len(gamma))), gamma[:, None] / state.noise
        )
        to_products = to_products.reshape(len(to_products), -1)
        for subjects in subject_blocks(self.rows.offsets, len(self.rows.subject), 200):
            cross = (self.bands[subjects] @ to_products).reshape(-1, *gamma.shape)
            cross = (cross @ np.linalg.cholesky(covariance[subjects])).transpose(0, 2, 1)
            lost = (cross[..., None] * mean[subjects, None, None, :]).reshape(-1, gamma.size)
            information -= lost.T @ lost
        penalty = np.kron(self.roughness * state.penalty, np.eye(rank))
        ridge = 1e-9 * max((information + penalty).diagonal().max(), 1.0) * np.eye(gamma.size)
        inverse = np.linalg.inv(information + penalty + ridge)
        roughness = np.sum(gamma * (self.roughness @ gamma))
        edf = float(np.sum(inverse * information))
        if not self._penalised:
            return edf, state.penalty
        penalised_edf = max(rank * self._penalised - np.sum(inverse * penalty), 1e-6)
        # At this penalty the components are straight lines already.
        largest = 1e7 * max(information.trace(), 1.0) / np.trace(self.roughness)
        update = penalised_edf / max(roughness, 1e-300)
        return edf, float(min(np.clip(update, state.penalty / 30, state.penalty * 300), largest))


def invert_stack(matrices: Array) -> tuple[Array, float]:
    """Invert many small matrices I + A, A ⪰ 0, by the sweep operator; and sum their log dets."""
    if matrices.size > 2 * _CACHED and len(matrices) > 1:
        parts = map(invert_stack, np.array_split(matrices, matrices.size // _CACHED))
        inverses, logs = zip(*parts, strict=True)
        return np.concatenate(inverses), sum(logs)
    work, log_determinant = np.ascontiguousarray(matrices.transpose(1, 2, 0)), 0.0
    for k in range(len(work)):
        pivot = work[k, k].copy()
        row = work[k] / pivot
        work -= work[:, k, None] * row
        work[k], work[:, k], work[k, k] = row, row, -1 / pivot
        log_determinant += float(np.log(np.maximum(pivot, 1)).sum())
    return np.ascontiguousarray(-work.transpose(2, 0, 1)), log_determinant


def subject_cross_products(
    functions: Array, residual: Array, subject: Array, n: int
) -> tuple[Array, Array]:
    """Each subject's Σ ψψᵀ and Σ ψ r, from rows that are sorted by subject."""
    rank, first = functions.shape[1], np.flatnonzero(np.diff(subject, prepend=-1))
    gram, cross, owner = np.zeros((n, rank, rank)), np.zeros((n, rank)), subject[first]
    columns = np.ascontiguousarray(functions.T)
    for a in range(rank):
        cross[owner, a] = np.add.reduceat(columns[a] * residual, first)
        for b in range(a + 1):
            gram[owner, a, b] = gram[owner, b, a] = np.add.reduceat(columns[a] * columns[b], first)
    return gram, cross


def blup(gram: Array, cross: Array, noise: float) -> tuple[Array, Array]:
    """The best linear unbiased predictor (BLUP) of u, and its conditional covariance.

    They are C Σ ψ r / σ² and C = (I + Σ ψψᵀ / σ²)⁻¹, from `subject_cross_products`.
    """
    covariance, _ = invert_stack(gram / noise + np.eye(gram.shape[1]))
    return np.einsum("nab,nb->na", covariance, cross / noise), covariance


def running_blup(functions: Array, residual: Array, offsets: Array, noise: float) -> Array:
    """The BLUP of u after each visit, from that visit and the earlier ones, by Kalman's filter."""
    scores, rank = np.empty_like(functions), functions.shape[1]
    for subjects in subject_blocks(offsets, len(functions), _CACHED // rank):
        counts = np.diff(offsets[subjects.start : subjects.stop + 1])
        order = np.argsort(-counts)
        first, counts = offsets[subjects][order], counts[order]
        mean, covariance = np.zeros((rank, len(first))), np.eye(rank)[..., None] + 0 * first
        for visit, left in enumerate(np.searchsorted(-counts, -np.arange(counts.max(initial=0)))):
            rows, mean, covariance = first[:left] + visit, mean[:, :left], covariance[..., :left]
            psi = functions.take(rows, axis=0).T
            shared = np.einsum("abn,bn->an", covariance, psi)
            gain = shared / (noise + np.einsum("an,an->n", psi, shared))
            mean += gain * (residual[rows] - np.einsum("an,an->n", psi, mean))
            covariance -= gain[:, None] * shared
            scores[rows] = mean.T
    return scores


def unshrink(
    functions: Array, residual: Array, subject: Array, n: int, noise: float, tolerance: float = 0.0
) -> Array:
    """The matrix that mixes fitted components, (visit, component), to their most likely size.

    The penalty that smooths a mixed model's components also shrinks them. This undoes that by
    EM steps on the covariance of the scores alone.
    """
    gram, cross = subject_cross_products(functions, residual, subject, n)
    mixing = np.eye(functions.shape[1])
    for _ in range(30):
        mean, covariance = blup(mixing.T @ gram @ mixing, cross @ mixing, noise)
        step = np.linalg.cholesky(covariance.mean(axis=0) + mean.T @ mean / len(mean))
        mixing = mixing @ step
        if abs(step - np.eye(len(step))).max() < tolerance:
            break
    return mixing


def one_step_ahead(
    functions: Array, residual: Array, subject: Array, n_subjects: int, noise: float
) -> Array:
    """The BLUP of each residual, from its subject's earlier ones."""
    scores = running_blup(functions, residual, subject_offsets(subject, n_subjects), noise)
    return np.append(0, np.sum(functions[1:] * scores[:-1], axis=1) * (np.diff(subject) == 0))
