"""Fitting the functional mixed model, and choosing its rank and covariance smoothness."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..errors import ConvergenceError
from ..parallel import with_progress
from . import Array
from .normal_equations import CorrelatedEquations, NormalEquations
from .reduced_rank import Loadings, ReducedRank, conditional_scores, subject_moments, unshrink
from .smoothing import Penalties
from .spline_rows import SplineRows
from .splines import SplineSpace

_FIRST_RANK, _MAX_RANK = 5, 10
# Rank and smoothness are chosen on at most this many subjects; the fit then uses all.
_SEARCH_SUBJECTS = 2000
# With fewer visits for each loading, the components fit the noise and its variance collapses.
_VISITS_EACH = 4
_ROUNDS = 200
# Log likelihood per subject below which a round has changed nothing.
_LOOSE, _TIGHT = 3e-4, 1e-5


@dataclass(frozen=True)
class MixedFit:
    """The covariance model at one basis and rank."""

    space: SplineSpace
    loadings: Loadings
    residual: Array
    degrees_of_freedom: float
    bic: float


class MixedProblem:
    """Rows sorted by subject, with an outcome scaled to a variance of about 1."""

    def __init__(
        self,
        space: SplineSpace,
        time: Array,
        subject: Array,
        n: int,
        x: Array,
        varying: Array,
        y: Array,
    ):
        self.rows = SplineRows(space, time, subject, n)
        self.time, self.x, self.varying, self.y = time, x, varying, y

    def equations(self, space: SplineSpace, loadings: Loadings) -> NormalEquations:
        """Generalised least squares under a covariance model."""
        rows = self.rows
        functions = space.sparse(self.time) @ loadings.gamma
        gram, cross = subject_moments(functions, self.y, rows.subject, rows.n_subjects)
        roots = np.linalg.cholesky(
            conditional_scores(gram, cross, loadings.noise)[1] / loadings.noise
        )
        factor = np.zeros_like(functions)
        for k, column in enumerate(functions.T):
            factor += roots[:, k].take(rows.subject, axis=0) * column[:, None]
        return CorrelatedEquations(rows, self.x, self.varying, 1 / loadings.noise, self.y, factor)

    def residual(self, equations: NormalEquations) -> Array:
        """Residuals under a light penalty: bias in the mean would leak into the covariance."""
        penalties = Penalties(equations, 2)
        return self.y - equations.fitted(penalties.solve(penalties.unit * 1e-4).theta)

    def first_residual(self) -> Array:
        """Residuals of a fit that gives each subject about the same say."""
        weight = 1 / np.sqrt(np.diff(self.rows.offsets)[self.rows.subject])
        return self.residual(
            NormalEquations(self.rows, self.x, self.varying, weight, weight * self.y)
        )

    def likelihood(self, space: SplineSpace, residual: Array) -> ReducedRank:
        """The covariance's likelihood on a basis."""
        model = ReducedRank(SplineRows(space, self.time, self.rows.subject, self.rows.n_subjects))
        model.observe(residual)
        return model

    def alternate(
        self, model: ReducedRank, state: Loadings, tolerance: float, *, tune: bool, final: bool
    ) -> MixedFit:
        """Update the covariance, its penalty and the mean in turn, until none moves."""
        n, size = self.rows.n_subjects, 0.0
        for round_ in range(_ROUNDS):
            state, gain = model.improve(state, tolerance * n / 3, cycles=4)
            residual = self.residual(self.equations(model.rows.space, state))
            model.observe(residual)
            settled = gain < tolerance * n
            if tune and round_ < _ROUNDS // 8:
                previous, (size, penalty) = size, model.complexity(state)
                settled &= abs(size - previous) < 0.03 * size
                state = state if settled else replace(state, penalty=penalty)
            if settled and round_:
                break
        else:
            if final:
                raise ConvergenceError(
                    "The functional mixed model did not converge. Give it a lower rank or a "
                    "smaller covariance_basis."
                )
        bic = np.log(n) * size - 2 * model.posterior(state)[2]
        return MixedFit(model.rows.space, state.principal(), residual, size, float(bic))

    def _best_rank(
        self, space: SplineSpace, residual: Array, rank: int | None, guess: int
    ) -> MixedFit:
        model = self.likelihood(space, residual)
        room = min(self.rows.n_subjects // 5, len(self.y) // (_VISITS_EACH * space.size))
        most = min(_MAX_RANK, space.size, max(1, room))

        def fit(state: Loadings) -> MixedFit:
            return self.alternate(model, state, _LOOSE, tune=True, final=False)

        best = fit(model.start(rank or min(guess, most)))
        if rank is not None:
            return best
        first = best.loadings.gamma.shape[1]
        while (kept := best.loadings.gamma.shape[1] - 1) >= 1:
            model.observe(best.residual)
            smaller = fit(replace(best.loadings, gamma=best.loadings.gamma[:, :kept]))
            if smaller.bic > best.bic + 1:
                break
            best = smaller
        while first <= (size := best.loadings.gamma.shape[1]) < most:
            model.observe(best.residual)
            extra = model.start(size + 1).gamma[:, -1:] / 3
            larger = fit(replace(best.loadings, gamma=np.hstack([best.loadings.gamma, extra])))
            if larger.bic > best.bic - 1:
                break
            best = larger
        return best

    def search(self, spaces: Sequence[SplineSpace], rank: int | None, ladder: bool) -> MixedFit:
        """The best basis and rank by BIC.

        On a `ladder`, bases past the second are tried only while the one before is nearly full.
        """
        best: MixedFit | None = None
        guess = _FIRST_RANK
        for k, space in enumerate(with_progress(spaces, len(spaces), "Covariance")):
            if ladder and k and len(self.y) < _VISITS_EACH * space.size:
                break
            if ladder and k >= 2 and best is not None:
                guess = best.loadings.gamma.shape[1]
                room = guess * best.space.size
                if best.space is not spaces[k - 1] or best.degrees_of_freedom < 0.6 * room:
                    break
            residual = best.residual if best else self.first_residual()
            fit = self._best_rank(space, residual, rank, guess)
            best = fit if best is None or fit.bic < best.bic else best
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
        keep = np.isin(rows.subject, present)
        subject = np.searchsorted(present, rows.subject[keep])
        return MixedProblem(
            rows.space,
            self.time[keep],
            subject,
            len(present),
            self.x[keep],
            self.varying,
            self.y[keep],
        )


def fit_covariance(
    problem: MixedProblem, spaces: Sequence[SplineSpace], rank: int | None, ladder: bool
) -> MixedFit:
    """Choose a covariance model, then fit it to all subjects."""
    chosen = problem.subset(_SEARCH_SUBJECTS).search(spaces, rank, ladder)
    residual = problem.residual(problem.equations(chosen.space, chosen.loadings))
    model = problem.likelihood(chosen.space, residual)
    fit = problem.alternate(model, chosen.loadings, _TIGHT, tune=False, final=True)
    rows, gamma = problem.rows, fit.loadings.gamma
    functions = fit.space.sparse(problem.time) @ gamma
    mixing = unshrink(functions, fit.residual, rows.subject, rows.n_subjects, fit.loadings.noise)
    return replace(
        fit,
        loadings=replace(fit.loadings, gamma=gamma @ mixing),
        degrees_of_freedom=chosen.degrees_of_freedom,
    )
