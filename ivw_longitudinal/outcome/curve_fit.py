"""What the built-in outcome models share: scaling, choosing penalties, and labelling a fit."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..data.visit_data import VisitData
from ..errors import DataError, ModelError, listing
from ..formulas.design import Design
from ..formulas.terms import check_formula
from ..numerics import Array
from ..numerics.normal_equations import NormalEquations
from ..numerics.penalised import PenalisedSolution
from ..numerics.smoothing import STEADY_BEND, Penalties
from ..numerics.solves import SingularError, dependent_columns, weighted_gram
from ..numerics.splines import SplineSpace
from ..protocols import Curves, FittedOutcome
from ..validation import check_choice, is_number
from .basis import BSplines, candidate_spaces, default_size


def check_curve_settings(model: Any, methods: tuple[str, ...]) -> None:
    """Check the formula, basis and smoothing of an outcome model."""
    check_formula(model.formula, response=True)
    if not isinstance(model.basis, BSplines):
        raise ModelError(f"basis must be ivw.BSplines(...), not {model.basis!r}.")
    if isinstance(model.smoothing, str):
        check_choice("smoothing", model.smoothing, methods)
        return
    values = np.atleast_1d(np.asarray(model.smoothing, dtype=object)).tolist()
    if not all(is_number(value) and value >= 0 for value in values):
        raise ModelError(
            f"smoothing must be {listing(methods)}, a number of at least 0, or one such number "
            f"per term, not {model.smoothing!r}."
        )
    if np.ndim(model.smoothing):
        object.__setattr__(model, "smoothing", tuple(map(float, values)))


@dataclass(frozen=True)
class Smoothed:
    """A solution, with the penalties that gave it."""

    penalties: Penalties
    strength: Array
    solution: PenalisedSolution


class CurveFitter:
    """Fits the curves of one design, on covariates scaled so that their units do not matter.

    With "auto" and "cv" the covariates are also centred, so that the curve smoothed as the
    intercept is the one at their mean, and their origin does not matter either.
    """

    def __init__(self, design: Design, weight: Array, basis: BSplines, smoothing: Any):
        self.design, self.basis, self.smoothing = design, basis, smoothing
        if len(np.unique(design.subject[[0, -1]])) < 2:
            raise DataError(f"Only one subject has {design.name!r} recorded. More are needed.")
        if not weight.any():
            raise DataError(f"Every visit with {design.name!r} recorded has a weight of zero.")
        self.weight = weight / weight.sum()
        x, terms = design.x, design.x.shape[1]
        mean = self.weight @ x
        intercept = design.terms.index("Intercept") if "Intercept" in design.terms else None
        centre = mean * (np.arange(terms) != intercept) * (intercept is not None)
        self.x = np.subtract(x, centre, order="C")
        gram = weighted_gram(self.x.T, self.weight)
        spread = np.sqrt(gram.diagonal())
        spread = np.where(spread > 1e-12 * abs(mean), spread, np.inf)
        if dependent := dependent_columns(gram / np.outer(spread, spread)):
            raise DataError(
                f"Terms {listing(design.terms[j] for j in dependent)} are constant or collinear in "
                f"the visits used for {design.name}. Drop one of them."
            )
        if intercept is not None and not (
            smoothing in ("auto", "cv") and design.varying[intercept]
        ):
            self.x += centre
            spread, centre = np.hypot(spread, centre), np.zeros(terms)
        self.x /= spread
        self._to_terms = np.diag(1 / spread)
        if intercept is not None:
            self._to_terms[intercept] -= centre / spread

    def scaled(self, x: Array) -> Array:
        """Other rows of covariates, on the scale of `x`."""
        return x @ self._to_terms

    def spaces(self, data: VisitData) -> list[SplineSpace]:
        """The bases to choose among."""
        design = self.design
        times = design.time if self.weight.all() else design.time[self.weight > 0]
        size, terms = default_size(design.n_subjects), max(1, int(design.varying.sum()))
        return candidate_spaces(self.basis, data.span, times, size, terms)

    def _strength(self, penalties: Penalties) -> Array:
        if self.smoothing == "auto":
            return penalties.by_marginal_likelihood()
        if self.smoothing == "gcv":
            return penalties.by_gcv()
        if self.smoothing == "cv":
            return penalties.by_cross_validation()
        given, varying = np.atleast_1d(np.asarray(self.smoothing, dtype=float)), self.design.varying
        if np.ndim(self.smoothing) and len(given) not in (len(varying), varying.sum()):
            raise ModelError(
                f"smoothing has {len(given)} values, but the terms are "
                f"{listing(self.design.terms, 20)}. Give one number for each, or one for all."
            )
        given = given[varying] if len(given) == len(varying) else given
        return np.broadcast_to(given, penalties.count) * penalties.total_weight

    def penalties(self, equations: NormalEquations) -> Penalties:
        """The form of the penalty."""
        steady_bend = STEADY_BEND if self.smoothing == "auto" else 1.0
        return Penalties(equations, self.basis.derivative, steady_bend)

    def smooth(self, equations: NormalEquations) -> Smoothed:
        """Choose the penalties and solve."""
        penalties = self.penalties(equations)
        strength = self._strength(penalties)
        return Smoothed(penalties, strength, penalties.solve(strength))

    def best(self, candidates: Iterable[NormalEquations], by_gcv: bool = False) -> Smoothed:
        """Smooth on each basis, and keep the best by GCV or else by cross-validation."""
        fits, failure = [], None
        for equations in candidates:
            try:
                fits.append(self.smooth(equations))
            except SingularError as error:
                failure = error
        if failure is not None and not fits:
            raise failure
        if len(fits) == 1:
            return fits[0]
        return min(fits, key=lambda fit: fit.penalties.score(fit.strength, by_gcv))

    @contextmanager
    def explaining_singularity(self) -> Iterator[None]:
        """Turn a singular system into an error that names its terms."""
        try:
            yield
        except SingularError as error:
            terms = listing(self.design.terms[j] for j in error.terms) or "some terms"
            raise DataError(
                f"The curves of {terms} cannot be estimated: over some stretch of time they have "
                "too few distinct visit times or are collinear. Look for a rare or misspelt "
                "category, or a term that is itself a function of time. Or use fewer basis "
                "functions, knots='quantile', a penalty, or constant(...)."
            ) from None

    def result(self, smoothed: Smoothed, scale: float = 1.0, **extras: Any) -> FittedOutcome:
        """Label a solution, on the scale of the user's covariates and of `scale` × the outcome."""
        solution, varying = smoothed.solution, self.design.varying
        equations, space = solution.equations, solution.equations.rows.space

        def expand(theta: Array) -> Array:
            return scale * self._to_terms @ theta[..., equations.parameter_of]

        bias = None
        if self.smoothing in ("auto", "cv"):
            mapping = expand(np.eye(equations.size)).reshape(equations.size, -1)
            base = smoothed.strength
            if self.smoothing == "cv":  # it can flatten a curve so far that a pilot stays flat
                base = np.minimum(base, smoothed.penalties.by_marginal_likelihood())
            bias = mapping.T @ smoothed.penalties.bias_covariance(smoothed.strength, base) @ mapping
        penalty = np.zeros(len(varying))
        penalty[varying] = smoothed.strength / smoothed.penalties.total_weight
        table = xr.Dataset(
            {"edf": ("term", solution.degrees_of_freedom()), "penalty": ("term", penalty)},
            {"term": self.design.terms},
            {"n_basis": space.size, "order": space.order, **extras.pop("attrs", {})},
        )
        return FittedOutcome(
            self.design,
            Curves(expand(solution.theta), space.breaks, space.order),
            refit=lambda multipliers: expand(solution.theta + solution.reweighted(multipliers)),
            influence=lambda: expand(solution.influence()),
            leave_one_out=lambda: expand(solution.theta + solution.leave_one_out()),
            bias_covariance=bias,
            dataset=table,
            **extras,
        )
