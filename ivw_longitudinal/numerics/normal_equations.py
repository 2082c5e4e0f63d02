"""The normal equations of a varying-coefficient model, subject by subject.

A visit's design row is z = x ⊗ B(t). It is never formed: only `order` B-splines are non-zero at a
time, so each subject's Σ w z zᵀ is banded, and sparse products build it directly.
"""

import copy
from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np

from .._utils.parallel import with_progress
from . import Array
from .reduced_rank import blup, subject_cross_products
from .solves import SingularError, dependent_columns, invert, subject_blocks
from .spline_rows import BLOCK_CELLS, SplineRows, outer_rows, pair_products


class NormalEquations:
    """Σᵢ Gᵢ θ = Σᵢ bᵢ, with Gᵢ = Σ weight z zᵀ and bᵢ = Σ value z over subject i's rows.

    θ holds a term's spline coefficients in turn, or one number for a term that does not vary.
    Each row's value has a variance in proportion to `noise`, by default its squared weight. The
    smoother is chosen by `expected_noise`, which may be set to the expectation of `noise`.

    These are the estimating equations of Liang and Zeger (1986) with working independence.
    """

    independent = True
    # Whether `noise` follows the variance through time already, as a family's does.
    known_variance = False
    shift: Array | None = None

    def __init__(
        self,
        rows: SplineRows,
        x: Array,
        varying: Array,
        weight: Array,
        value: Array,
        noise: Array | None = None,
    ):
        self.noise = self.expected_noise = weight**2 if noise is None else noise
        self.rows, self.x, self.varying = rows, x, varying
        self.weight, self.value = weight, value
        terms, size = x.shape[1], rows.space.size
        widths = np.where(varying, size, 1)
        self.starts = np.concatenate([[0], np.cumsum(widths)])
        self.size = int(self.starts[-1])
        # The entry of θ behind each (term, basis) coefficient; B-splines sum to one.
        self.parameter_of = self.starts[:-1, None] + np.arange(size) * varying[:, None]
        self._merge = np.flatnonzero(np.diff(self.parameter_of.ravel(), prepend=-1))
        upper, self._n_pairs = np.triu_indices(terms), terms * (terms + 1) // 2
        pair_of = np.zeros((terms, terms), dtype=np.intp)
        pair_of[upper] = pair_of[upper[::-1]] = np.arange(self._n_pairs)
        index = rows.slot_of[None, :, None, :] * self._n_pairs + pair_of[:, None, :, None]
        self._entry_of = index.reshape(terms * size, terms * size)
        # The arguments of `blocks` are rough counts of the working values per row and subject.
        self._light_blocks = rows.blocks(4 * terms + 8, terms * size)
        self.gram, self.rhs = self._total_gram(weight), self.project_all(value)

    def add_shift(self, shift: Array) -> None:
        """Add a term, (subject, θ), that comes from no row to each subject's bᵢ."""
        self.shift, self.rhs = shift, self.rhs + shift.sum(axis=0)

    def _total_gram(self, weight: Array) -> Array:
        blocks = self.rows.blocks(self._n_pairs + 30, 1)
        packed = sum(self._packed(weight, block, pooled=True) for block in blocks)
        return NormalEquations.unpack(self, np.asarray(packed))[0]

    def _packed(self, weight: Array, subjects: slice, pooled: bool = False) -> Array:
        rows = self.rows.rows(subjects)
        products = pair_products(outer_rows([weight[rows]], self.x[rows]), self.x[rows])
        bands = self.rows.bands(products, subjects, pooled)
        return bands.reshape(len(bands), -1)

    def _project(self, kinds: Sequence[Array], subjects: slice, pooled: bool = False) -> Array:
        """Σ value × z for several kinds of values at a run's rows, (subject, kind, θ)."""
        columns = outer_rows(kinds, self.x[self.rows.rows(subjects)])
        summed = self.rows.project(columns, subjects, pooled).transpose(0, 2, 1)
        return self.merged(summed.reshape(len(summed), len(kinds), -1), axis=2)

    def merged(self, values: Array, axis: int) -> Array:
        """Take an axis from (term, basis) to θ, by adding up the entries of each constant term."""
        return values if self.varying.all() else np.add.reduceat(values, self._merge, axis=axis)

    def for_noise(self) -> NormalEquations:
        """Equations whose Gᵢ are in proportion to the covariances of bᵢ, for independent errors."""
        other = copy.copy(self)
        other.weight = self.noise
        return other

    def noise_gram(self, variance: Array | None = None) -> Array:
        """The covariance of Σ bᵢ for independent errors, with some relative `variance` if given."""
        return self._total_gram(self.noise if variance is None else variance * self.expected_noise)

    def take(self, subjects: Array) -> Self:
        """A view of some subjects, for their Gᵢ."""
        other = copy.copy(self)
        other.rows, rows = self.rows.take(subjects)
        other.x, other.weight, other.noise = self.x[rows], self.weight[rows], self.noise[rows]
        return other

    def cluster_grams(self, cluster: Array, chosen: Array) -> Iterator[tuple[slice, Array]]:
        """The sums of Gᵢ over the subjects of some clusters, a few clusters at a time."""
        position = np.full(cluster.max() + 1, -1)
        position[chosen] = np.arange(len(chosen))
        members = np.flatnonzero(position[cluster] >= 0)
        view, member_of = self.take(members), position[cluster[members]]
        packed = np.zeros((len(chosen), view.subject_grams(slice(0, 1)).shape[1]))
        for block in view.gram_blocks():
            np.add.at(packed, member_of[block], view.subject_grams(block))
        return self.unpacked(packed)

    def invert(self, penalty: Array) -> Array:
        """The inverse of Σ Gᵢ + penalty. If it is singular, the error says for which terms."""
        matrix = self.gram + penalty
        try:
            return invert(matrix)[0]
        except SingularError:
            scale = np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
            involved = dependent_columns(matrix / np.outer(scale, scale))
            terms = np.unique(np.searchsorted(self.starts, involved, "right") - 1)
            raise SingularError(terms.tolist()) from None

    def constant_fit(self, value: Array | None = None, terms: Array | slice = slice(None)) -> Array:
        """The least-squares θ with some terms constant in time and the rest zero.

        A `value` takes the place of the rows' own.
        """
        levels = np.zeros((self.size, len(self.varying)))
        levels[self.parameter_of, np.arange(len(self.varying))[:, None]] = 1
        invert(levels.T @ self.gram @ levels)  # raises if they are collinear
        rhs = self.rhs @ levels if value is None else value @ self.x
        levels = levels[:, terms]
        return levels @ np.linalg.solve(levels.T @ self.gram @ levels, rhs[terms])

    def fitted(self, theta: Array) -> Array:
        """Each row's zᵀθ."""
        fitted, splines = np.empty(len(self.x)), np.ascontiguousarray(theta[self.parameter_of].T)
        for block in self._light_blocks:
            rows = self.rows.rows(block)
            fitted[rows] = np.einsum("nd,nd->n", self.rows.curves(splines, block), self.x[rows])
        return fitted

    def project(self, values: Array) -> Array:
        """Σ value × z for each subject, (subject, θ)."""
        sums = np.empty((self.rows.n_subjects, self.size))
        for block in self._light_blocks:
            sums[block] = self._project([values[self.rows.rows(block)]], block)[:, 0]
        return sums

    def projected_squares(self, kinds: Sequence[Array]) -> Array:
        """Pᵀ P for each kind of values, with P what `project` gives. One pass serves them all."""
        squares, terms = np.zeros((len(kinds), self.size, self.size)), self.x.shape[1]
        width = len(kinds) * terms
        for block in self.rows.blocks(2 * width + 8, width * self.rows.space.size):
            summed = self._project([kind[self.rows.rows(block)] for kind in kinds], block)
            for square, sums in zip(squares, summed.transpose(1, 0, 2), strict=True):
                square += sums.T @ sums
        return squares

    def project_all(self, values: Array) -> Array:
        """Σ value × z over all rows."""
        parts = [self._project([values[self.rows.rows(b)]], b, True) for b in self._light_blocks]
        return np.sum(parts, axis=(0, 1, 2))

    def residuals(self, theta: Array) -> Array:
        """The weighted residuals, value - weight × zᵀθ."""
        residuals = self.fitted(theta)
        residuals *= self.weight
        return np.subtract(self.value, residuals, out=residuals)

    def scores(self, theta: Array, residuals: Array | None = None) -> Array:
        """Each subject's score contribution, bᵢ - Gᵢ θ. Known `residuals` save work."""
        scores = self.project(self.residuals(theta) if residuals is None else residuals)
        return scores if self.shift is None else scores + self.shift

    def gram_blocks(self) -> list[slice]:
        """Runs of subjects that are small enough to give to `subject_grams`."""
        most_rows = 4 * BLOCK_CELLS // (self._n_pairs + 30)
        most_subjects = 4 * BLOCK_CELLS // (self._n_pairs * self.rows.slots)
        return subject_blocks(self.rows.offsets, most_rows, min(1000, max(64, most_subjects)))

    def subject_grams(self, subjects: slice) -> Array:
        """The Gᵢ, each packed into a row. Rows may be added up before they are unpacked."""
        return self._packed(self.weight, subjects)

    def unpack(self, packed: Array) -> Array:
        """Turn packed rows into matrices."""
        return self.merged(self.merged(packed.take(self._entry_of, axis=1), axis=1), axis=2)

    def traces(self, matrix: Array) -> Array:
        """Each subject's trace of matrix × Gᵢ."""
        index, length = self.parameter_of.ravel(), self.rows.slots * self._n_pairs
        form = np.bincount(self._entry_of.ravel(), matrix[np.ix_(index, index)].ravel(), length)
        blocks = NormalEquations.gram_blocks(self)
        shown = with_progress(blocks, len(blocks), "Jackknife")
        return np.concatenate([self._packed(self.weight, block) @ form for block in shown])

    def times(self, vectors: Array, subjects: slice) -> Array:
        """Gᵢ × a vector of its own, for each of a run of subjects."""
        rows = self.rows.rows(subjects)
        curves = self.rows.subject_curves(vectors[:, self.parameter_of.T], subjects)
        fitted = np.einsum("nd,nd->n", curves, self.x[rows])
        return self._project([self.weight[rows] * fitted], subjects)[:, 0]

    def unpacked(self, packed: Array) -> Iterator[tuple[slice, Array]]:
        """Unpack a few rows at a time."""
        step = max(1, BLOCK_CELLS // 8 // self._entry_of.size)
        for start in range(0, len(packed), step):
            part = slice(start, min(start + step, len(packed)))
            yield part, self.unpack(packed[part])


class CorrelatedEquations(NormalEquations):
    """Generalised least squares when a subject's rows share a few random effects.

    Subject i's rows have the covariance Fᵢ Fᵢᵀ + σ² I, with Fᵢ its rows of `functions` and σ² the
    `noise`. By Woodbury's identity their precision is I / σ² - Fᵢ Cᵢ Fᵢᵀ / σ⁴, with Cᵢ the
    conditional covariance of the effects.
    """

    independent = False

    def __init__(
        self, rows: SplineRows, x: Array, varying: Array, y: Array, functions: Array, noise: float
    ):
        super().__init__(rows, x, varying, np.full(len(y), 1 / noise), y / noise)
        gram, sums = subject_cross_products(functions, y, rows.subject, rows.n_subjects)
        roots = np.linalg.cholesky(blup(gram, sums, noise)[1])
        rank, scaled = functions.shape[1], roots.transpose(0, 2, 1) / noise
        self._cross = np.empty((rows.n_subjects, rank, self.size))
        for block in rows.blocks(rank * x.shape[1] + 8, rank * self.parameter_of.size):
            summed = self._project(list(functions[rows.rows(block)].T), block)
            self._cross[block] = scaled[block] @ summed
        self._response = np.einsum("nab,nb->na", scaled, sums)
        flat = self._cross.reshape(-1, self.size)
        self.gram = self.gram - flat.T @ flat
        self.rhs = self.rhs - self._response.ravel() @ flat

    def scores(self, theta: Array, residuals: Array | None = None) -> Array:
        """Each subject's score contribution, bᵢ - Gᵢ θ."""
        effects = self._response - self._cross @ theta
        return super().scores(theta, residuals) - np.einsum("nr,nrk->nk", effects, self._cross)

    def for_noise(self) -> NormalEquations:
        """Under the model, each Gᵢ is the covariance of bᵢ."""
        return self

    def noise_gram(self, variance: Array | None = None) -> Array:
        """The covariance of Σ bᵢ under the model."""
        return self.gram

    def take(self, subjects: Array) -> Self:
        """A view of some subjects, for their Gᵢ."""
        other = super().take(subjects)
        other._cross = self._cross[subjects]
        return other

    def gram_blocks(self) -> list[slice]:
        """Runs of subjects that are small enough to give to `subject_grams`."""
        return self.rows.blocks(self._n_pairs + 30, self._entry_of.size)

    def subject_grams(self, subjects: slice) -> Array:
        """The Gᵢ, each flattened into a row."""
        cross = self._cross[subjects]
        grams = super().unpack(super().subject_grams(subjects)) - cross.transpose(0, 2, 1) @ cross
        return grams.reshape(len(grams), -1)

    def unpack(self, packed: Array) -> Array:
        """Turn flattened rows into matrices."""
        return packed.reshape(-1, self.size, self.size).copy()

    def traces(self, matrix: Array) -> Array:
        """Each subject's trace of matrix × Gᵢ."""
        traces = super().traces(matrix)
        for block in self._light_blocks:
            cross = self._cross[block]
            scaled = (cross.reshape(-1, self.size) @ matrix).reshape(cross.shape)
            traces[block] -= np.einsum("nrk,nrk->n", scaled, cross)
        return traces

    def times(self, vectors: Array, subjects: slice) -> Array:
        """Gᵢ × a vector of its own, for each of a run of subjects."""
        cross = self._cross[subjects]
        effects = np.einsum("nrk,nk->nr", cross, vectors)
        return super().times(vectors, subjects) - np.einsum("nr,nrk->nk", effects, cross)
