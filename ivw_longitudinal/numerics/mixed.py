"""Fitting the functional mixed model, and choosing its rank and covariance smoothness."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._utils.parallel import with_progress
from ..errors import ConvergenceError
from . import Array
from .normal_equations import CorrelatedEquations, NormalEquations
from .reduced_rank import Loadings, ReducedRank, unshrink
from .smoothing import Penalties
from .spline_rows import SplineRows
from .splines import SplineSpace

_FIRST_RANK, _MAX_RANK = 5, 10  # where the search starts, and how far it may go
# Rank and smoothness are chosen on at most this many subjects.
_SEARCH_SUBJECTS = 2000
# This many, or a fifth of a larger cohort, give a variance to 1.4%. The curves then use everyone.
_FIT_SUBJECTS = 10_000
# With fewer visits for each loading, the components fit the noise and its variance collapses.
_VISITS_PER_LOADING = 4
_MAX_ROUNDS = 200
# Rises in log likelihood that count as none: in all while searching, and per subject at the end.
_LOOSE, _TIGHT = 1.0, 5e-5


@dataclass(frozen=True)
class MixedFit:
    """The covariance model at one basis and rank."""

    space: SplineSpace
    loadings: Loadings
    residual: Array
    degrees_of_freedom: float
    bic: float


@dataclass(frozen=True)
class MixedProblem:
    """Rows sorted by subject, with an outcome scaled to a variance of about 1."""

    rows: SplineRows
    x: Array
    varying: Array
    y: Array

    def equations(self, space: SplineSpace, loadings: Loadings) -> NormalEquations:
        """Generalised least squares under a covariance model."""
        functions, noise = space.sparse(self.rows.time) @ loadings.gamma, loadings.noise
        return CorrelatedEquations(self.rows, self.x, self.varying, self.y, functions, noise)

    def residual(self, equations: NormalEquations) -> Array:
        """Residuals under a light penalty: bias in the mean would leak into the covariance."""
        penalties = Penalties(equations, 2)
        return self.y - equations.fitted(penalties.solve(penalties.unit * 1e-4).theta)

    def initial_residual(self) -> Array:
        """Residuals of a fit weighted by 1 / √visits, so that frequent visitors weigh less."""
        weight = 1 / np.sqrt(np.diff(self.rows.offsets)[self.rows.subject])
        equations = NormalEquations(self.rows, self.x, self.varying, weight, weight * self.y)
        return self.residual(equations)

    def likelihood(self, space: SplineSpace, residual: Array) -> ReducedRank:
        """The covariance's likelihood on a basis."""
        model = ReducedRank(self.rows.on(space))
        model.observe(residual)
        return model

    def converge(self, model: ReducedRank, state: Loadings, tolerance: float) -> Loadings:
        """Update the covariance and the mean in turn, until neither moves."""
        for round_ in range(_MAX_ROUNDS):
            state, gain = model.squarem(state, tolerance / 3, cycles=4)
            model.observe(self.residual(self.equations(model.rows.space, state)))
            if gain < tolerance and round_:
                return state.principal()
        raise ConvergenceError(
            "The functional mixed model did not converge. Give it a lower rank or a smaller "
            "covariance_basis."
        )

    def _evaluate(self, model: ReducedRank, state: Loadings, edf: float) -> MixedFit:
        """Record a fit with its BIC, which is edf × log(subjects) - 2 × log likelihood."""
        loglik = model.posterior(state)[2]
        bic = float(np.log(self.rows.n_subjects) * edf - 2 * loglik)
        return MixedFit(model.rows.space, state.principal(), model.residual, edf, bic)

    def _tune_penalty(self, model: ReducedRank, state: Loadings) -> MixedFit:
        """Update the covariance, its penalty and the mean in turn, until BIC hardly moves."""
        edf = 0.0
        for round_ in range(_MAX_ROUNDS // 8):
            state, gain = model.squarem(state, _LOOSE / 2, cycles=3)
            if gain > _LOOSE:
                model.observe(self.residual(self.equations(model.rows.space, state)))
            previous, (edf, penalty) = edf, model.complexity(state)
            if round_ and gain < 3 * _LOOSE and abs(edf - previous) < 0.05 * edf:
                break
            state = replace(state, penalty=penalty)
        return self._evaluate(model, state, edf)

    def _best_rank(self, model: ReducedRank, state: Loadings) -> MixedFit:
        """Search by BIC, downward and then upward, on the mean and penalty of the first rank."""

        def trial(state: Loadings) -> MixedFit:
            state = model.squarem(state, _LOOSE, cycles=6)[0]
            return self._evaluate(model, state, model.complexity(state)[0])

        best = first = self._tune_penalty(model, state)
        while (kept := best.loadings.gamma.shape[1] - 1) >= 1:
            smaller = trial(replace(best.loadings, gamma=best.loadings.gamma[:, :kept]))
            if smaller.bic > best.bic + 1:
                break
            best = smaller
        while state.gamma.shape[1] <= best.loadings.gamma.shape[1] < self._max_rank(model):
            larger = trial(model.with_extra_component(best.loadings))
            if larger.bic > best.bic - 1:
                break
            best = larger
        return best if best is first else self._tune_penalty(model, best.loadings)

    def _max_rank(self, model: ReducedRank) -> int:
        size = model.rows.space.size
        room = min(self.rows.n_subjects // 5, len(self.y) // (_VISITS_PER_LOADING * size))
        return min(_MAX_RANK, size, max(1, room))

    def _start_on_finer_basis(
        self, model: ReducedRank, coarse: MixedFit, rank: int
    ) -> Loadings | None:
        """A start on a finer basis, if a few steps there show that it may pay."""
        space, gamma = model.rows.space, coarse.loadings.gamma[:, :rank]
        projected = space.projection(lambda t: coarse.space.dense(t) @ gamma)
        start = Loadings(projected, coarse.loadings.noise, model.start(1).penalty)
        start = model.with_extra_component(start) if gamma.shape[1] < rank else start
        bic_penalty = np.log(self.rows.n_subjects)
        # The components may be of a kind that the coarse basis cannot see at all,
        state = model.squarem(start, _LOOSE, cycles=1)[0]
        rough = self._evaluate(model, state, state.gamma.size / 2)
        # or like those that it has, with finer detail.
        state = model.squarem(replace(state, penalty=coarse.loadings.penalty / 4), _LOOSE, 2)[0]
        smooth = self._evaluate(model, state, model.complexity(state)[0])
        best = min(rough, smooth, key=lambda fit: fit.bic)
        one_component = bic_penalty * smooth.degrees_of_freedom / state.gamma.shape[1]
        return best.loadings if best.bic < coarse.bic + one_component else None

    def search(self, spaces: Sequence[SplineSpace], rank: int | None, ladder: bool) -> MixedFit:
        """The best basis and rank by BIC.

        On a `ladder`, a finer basis is searched only if it promises to pay; and past the second,
        only while the one before is nearly full.
        """
        best: MixedFit | None = None
        for k, space in enumerate(with_progress(spaces, len(spaces), "Covariance")):
            model = self.likelihood(space, best.residual if best else self.initial_residual())
            state: Loadings | None = model.start(rank or min(_FIRST_RANK, self._max_rank(model)))
            if ladder and best is not None:
                # The coarser basis counts as full if it uses 60% of its parameters; chosen, not
                # derived.
                full = best.degrees_of_freedom >= 0.6 * best.loadings.gamma.size
                if len(self.y) < _VISITS_PER_LOADING * space.size or (k >= 2 and not full):
                    break
                state = self._start_on_finer_basis(model, best, rank or self._max_rank(model))
            if state is None:
                break
            fit = self._tune_penalty(model, state) if rank else self._best_rank(model, state)
            if best is None or fit.bic < best.bic:
                best = fit
            elif ladder:
                break
        assert best is not None
        return best

    def subset(self, most: int) -> MixedProblem:
        """The subjects with visits, thinned evenly in an order that their data fix."""
        rows, counts = self.rows, np.diff(self.rows.offsets)
        present = np.flatnonzero(counts)
        if len(present) > most:
            size = np.bincount(rows.subject, self.y**2, rows.n_subjects)[present] / counts[present]
            picks = (np.arange(most) + 0.5) * len(present) / most
            present = np.sort(present[np.argsort(size)[picks.astype(int)]])
        rows, kept = rows.take(present)
        return MixedProblem(rows, self.x[kept], self.varying, self.y[kept])


def fit_covariance(
    problem: MixedProblem, spaces: Sequence[SplineSpace], rank: int | None, ladder: bool
) -> tuple[SplineSpace, Loadings]:
    """Choose a covariance model, and then fit it."""
    chosen = problem.subset(_SEARCH_SUBJECTS).search(spaces, rank, ladder)
    present = problem.subset(max(_FIT_SUBJECTS, problem.rows.n_subjects // 5))
    space, rows = chosen.space, present.rows
    model = present.likelihood(space, present.residual(present.equations(space, chosen.loadings)))
    state = present.converge(model, chosen.loadings, _TIGHT * rows.n_subjects)
    functions = space.sparse(rows.time) @ state.gamma
    mixing = unshrink(functions, model.residual, rows.subject, rows.n_subjects, state.noise, 2e-4)
    return space, replace(state, gamma=state.gamma @ mixing)
