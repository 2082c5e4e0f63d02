"""What the built-in outcome models share: scaling, choosing penalties, and labelling a fit."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from .._utils.validation import check_choice, is_number
from ..data.visit_data import VisitData
from ..errors import DataError, ModelError, listing
from ..formulas.design import Design, time_as_term
from ..formulas.terms import check_formula
from ..numerics import Array
from ..numerics.adaptive import AdaptiveSolution, Smoother, choose_smoother
from ..numerics.freedom import satterthwaite
from ..numerics.normal_equations import NormalEquations
from ..numerics.penalised import Solution
from ..numerics.smoothing import Penalties
from ..numerics.solves import SingularError, dependent_columns, weighted_gram
from ..numerics.spline_rows import SplineRows
from ..numerics.splines import SplineSpace
from ..protocols import Curves, FittedOutcome
from .basis import BSplines, bulk_end, candidate_spaces, default_size
from .expected_weights import ExpectedWeights

_MAX_COEFFICIENTS = 200  # beyond this, the default basis is not enlarged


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


def reference_contrasts(design: Design, weight: Array, space: SplineSpace) -> Array:
    """The contrasts whose Satterthwaite degrees of freedom are worked out; others borrow theirs.

    They are each term, the mean, and the mean of each group, at a few times and averaged over time.
    The limits on their number only bound the cost.
    """
    mean, rows = weight @ design.x, [*np.eye(len(design.terms))]
    rows.append(mean)
    for columns in design.spec.groups.values():
        block = design.x[:, columns]
        if len(design.terms) <= 20 and 0 < mean[columns].sum() < 1 and (block == block**2).all():
            for level in np.eye(len(columns) + 1)[:, 1:]:
                rows.append(mean.copy())
                rows[-1][columns] = level
    count = int(np.clip(100 / len(rows), 3, 7)) if design.varying.any() else 1
    times = np.interp(np.linspace(0, 1, count), np.linspace(0, 1, len(space.breaks)), space.breaks)
    nodes, widths = space.quadrature(*space.span)
    basis = np.vstack([space.dense(times), widths @ space.dense(nodes) / widths.sum()])
    return np.kron(rows, basis)


@dataclass(frozen=True)
class Smoothed:
    """A solution, with the penalties that gave it or that would smooth about as much."""

    penalties: Penalties
    strength: Array
    solution: Solution


class CurveFitter:
    """Fits the curves of one design, on covariates scaled so that their units do not matter.

    With "auto" and "cv" the covariates are also centred, so that the curve smoothed as the
    intercept is the one at their mean, and their origin does not matter either.
    """

    def __init__(
        self, design: Design, data: VisitData, weight: Array, basis: BSplines, smoothing: Any
    ):
        self.design, self.data, self.basis, self.smoothing = design, data, basis, smoothing
        if len(np.unique(design.subject[[0, -1]])) < 2:
            raise DataError(f"Only one subject has {design.name!r} recorded. More are needed.")
        if not weight.any():
            raise DataError(f"Every visit with {design.name!r} recorded has a weight of zero.")
        self.weight = weight / weight.sum()
        x, terms = design.x, design.x.shape[1]
        mean = self.weight @ x
        intercept = np.array(design.terms) == "Intercept"
        centre = np.where(intercept, 0, mean) if intercept.any() else np.zeros(terms)
        self.x = np.subtract(x, centre, order="C")
        gram = weighted_gram(self.x.T, self.weight)
        spread = np.sqrt(gram.diagonal())
        spread = np.where(spread > 1e-12 * abs(mean), spread, np.inf)
        if dependent := dependent_columns(gram / np.outer(spread, spread)):
            raise DataError(
                f"Terms {listing(design.terms[j] for j in dependent)} are constant or collinear in "
                f"the visits used for {design.name}. Drop one of them."
            )
        if centre.any() and not (smoothing in ("auto", "cv") and design.varying[intercept].all()):
            self.x += centre
            spread, centre = np.hypot(spread, centre), np.zeros(terms)
        self.x /= spread
        self._to_terms = np.diag(1 / spread) - np.outer(intercept, centre / spread)

    def scaled(self, x: Array) -> Array:
        """Other rows of covariates, on the scale of `x`."""
        return x @ self._to_terms

    @cached_property
    def times(self) -> Array:
        """The times of the visits that have weight."""
        return self.design.time if self.weight.all() else self.design.time[self.weight > 0]

    @cached_property
    def bulk(self) -> float:
        """The time before which the data mostly lie."""
        return bulk_end(self.times, self.design.subject[self.weight > 0], self.data.span)

    def expected_noise(self) -> Array:
        """The squared weights, with their expected size if the smoothing is "auto"."""
        if self.smoothing != "auto":
            return self.weight**2
        return self.weight * self.expected_weights().at_visits()

    def expected_weights(self) -> ExpectedWeights:
        """The model of the weights' size."""
        follow_up = ~self.data.is_baseline[self.design.rows]
        return ExpectedWeights(self.x, self.design.time, self.weight, follow_up)

    @cached_property
    def spaces(self) -> list[SplineSpace]:
        """The bases to choose among."""
        auto, terms = self.smoothing == "auto", max(1, int(self.design.varying.sum()))
        n, bulk = self.design.n_subjects, self.bulk if auto else None
        # A wide model keeps the smaller basis, which costs far less.
        size = int(np.clip(_MAX_COEFFICIENTS // terms, default_size(n), default_size(n, auto)))
        return candidate_spaces(self.basis, self.data.span, self.times, size, terms, bulk)

    def rows_on(self, space: SplineSpace) -> SplineRows:
        """The visits, on a basis."""
        return SplineRows(space, self.design.time, self.design.subject, self.design.n_subjects)

    def _strength(self, penalties: Penalties) -> Array:
        if isinstance(self.smoothing, str):
            return penalties.choose(by_gcv=self.smoothing == "gcv")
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
        return Penalties(equations, self.basis.derivative, self.design.spec.tied)

    def smooth(self, equations: NormalEquations) -> Smoothed:
        """Choose how much to smooth, and solve."""
        space = equations.rows.space
        if self.smoothing != "auto" or space.order == 1 or not self.design.varying.any():
            return self._penalise(equations)
        derivative = min(self.basis.derivative, space.order - 1)
        smoother = choose_smoother(equations, derivative, self.design.spec.tied, self.bulk)
        return self.solve_with(smoother, equations)

    def solve_with(self, smoother: Smoother, equations: NormalEquations) -> Smoothed:
        """Solve with a smoother that is chosen already."""
        solution, penalties = AdaptiveSolution(equations, smoother), self.penalties(equations)
        edf = solution.degrees_of_freedom()[self.design.varying]
        return Smoothed(penalties, penalties.equivalent(edf), solution)

    def _penalise(self, equations: NormalEquations) -> Smoothed:
        penalties = self.penalties(equations)
        strength = self._strength(penalties)
        return Smoothed(penalties, strength, penalties.solve(strength))

    def best(self, candidates: Iterable[NormalEquations], by_gcv: bool = False) -> Smoothed:
        """Smooth on the basis that is best by GCV or else by cross-validation."""
        systems, fits, failure = list(candidates), [], SingularError()
        if len(systems) == 1:
            return self.smooth(systems[0])
        for equations in systems:
            try:
                fits.append(self._penalise(equations))
            except SingularError as error:
                failure = error
        if not fits:
            raise failure
        best = min(fits, key=lambda fit: fit.penalties.score(fit.strength, by_gcv))
        return self.smooth(best.solution.equations) if self.smoothing == "auto" else best

    @contextmanager
    def explaining_singularity(self) -> Iterator[None]:
        """Turn a singular system into an error that names its terms."""
        try:
            yield
        except SingularError as error:
            if cause := time_as_term(self.design, self.data):
                raise DataError(cause) from None
            terms = listing(self.design.terms[j] for j in error.terms) or "some terms"
            raise DataError(
                f"The curves of {terms} cannot be estimated: over some period they have "
                "too few distinct visit times or are collinear. Look for a rare or misspelt "
                "category, or a term that is itself a function of time. Or use fewer basis "
                "functions, knots='quantile', a penalty, or constant(...)."
            ) from None

    def result(
        self,
        smoothed: Smoothed,
        scale: float = 1.0,
        level: Array | float = 0.0,
        weighted_visits: bool = False,
        **extras: Any,
    ) -> FittedOutcome:
        """Label a solution, on the scale of the user's covariates and of `scale` × the outcome.

        A `level`, (term, basis), is added to the curves and to every refit of them. Only if the
        equations are a plain sum over the `weighted_visits` of the design does a visit's residual
        say how the curves respond to its weight.
        """
        solution, varying, n = smoothed.solution, self.design.varying, self.design.n_subjects
        equations, space = solution.equations, solution.equations.rows.space
        untied = np.ones(equations.parameter_of.shape)
        untied[self.design.spec.tied, 0] = 0

        def expand(theta: Array) -> Array:
            return scale * self._to_terms @ (theta[..., equations.parameter_of] * untied)

        def coefficients(change: Array | float) -> Array:
            return expand(solution.theta + change) + level

        def weight_slopes(changes: Array) -> Array:
            residuals = equations.residuals(solution.theta)
            scores = [equations.project_all(residuals * column) for column in changes.T]
            return expand(np.reshape(scores, (-1, equations.size)) @ solution.gain.T)

        def freedom(cluster: Array, left_out: bool) -> tuple[Array, Array]:
            references = reference_contrasts(self.design, self.weight, space)
            return references, satterthwaite(solution, cluster, references @ mapping, left_out)

        mapping = expand(np.eye(equations.size)).reshape(equations.size, -1).T
        rows = abs(mapping).max(axis=1, keepdims=True)
        rows[rows == 0] = 1  # a coefficient that from_zero fixes
        bias, inverse = None, np.linalg.pinv(mapping / rows) / rows.T
        if isinstance(solution, AdaptiveSolution):
            bias = mapping @ solution.bias_covariance() @ mapping.T
        elif self.smoothing in ("auto", "cv") and smoothed.penalties.roughness.any():
            bias = mapping @ smoothed.penalties.bias_covariance(smoothed.strength) @ mapping.T
        penalty = np.zeros(len(varying))
        penalty[varying] = smoothed.strength / smoothed.penalties.total_weight
        table = xr.Dataset(
            {"edf": ("term", solution.degrees_of_freedom()), "penalty": ("term", penalty)},
            {"term": self.design.terms},
            {"n_basis": space.size, "order": space.order, **extras.pop("attrs", {})},
        )
        return FittedOutcome(
            self.design,
            Curves(coefficients(0), space.breaks, space.order),
            refit=lambda multipliers: coefficients(solution.reweighted(multipliers)),
            influence=lambda: expand(solution.influence()),
            leave_one_out=lambda: coefficients(solution.leave_out(np.arange(n))),
            bias_covariance=bias,
            dataset=table,
            leave_out=lambda cluster: coefficients(solution.leave_out(cluster)),
            freedom=freedom,
            unsmoothing=mapping @ solution.unsmoothing() @ inverse,
            weight_slopes=weight_slopes if weighted_visits else None,
            **extras,
        )
