"""Outcomes with a link function, through statsmodels' families."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._utils.links import as_link
from .._utils.validation import check_choice
from ..data.visit_data import VisitData
from ..errors import ConvergenceError, DataError, ModelError, warn
from ..formulas.design import Design
from ..numerics import Array
from ..numerics.adaptive import AdaptiveSolution
from ..numerics.normal_equations import NormalEquations
from ..numerics.solves import SingularError
from ..numerics.spline_rows import SplineRows
from ..numerics.splines import SplineSpace
from .curve_fit import CurveFitter, Smoothed

# The penalties are chosen afresh only a few times: such an alternation need not converge.
_PENALTY_ROUNDS, _ITERATIONS = 3, 100


def resolve_family(family: Any) -> Any:
    """The statsmodels family, or None for least squares."""
    if isinstance(family, str) or family is None:
        name = "gaussian" if family is None else family.lower()
        check_choice("family", name, ("gaussian", "binomial", "poisson", "gamma"))
        if name == "gaussian":
            return None
    from statsmodels.genmod import families

    if isinstance(family, str):
        # statsmodels' own default for Gamma, the inverse, does not keep the mean positive.
        link = families.links.Logit() if name == "binomial" else families.links.Log()
        return getattr(families, name.capitalize())(link)
    if not isinstance(family, families.Family):
        raise ModelError(
            f"family must be a name or a statsmodels family, such as sm.families.Poisson(), not "
            f"{family!r}."
        )
    plain = isinstance(family, families.Gaussian) and link_name(family) == "Identity"
    return None if plain else family


def link_name(family: Any) -> Any:
    """A family's link by name and parameters, or the link itself if those cannot describe it."""
    link = as_link(family.link)
    return str(link) if link.known else family.link


def is_family(family: Any, *names: str) -> bool:
    """Whether a resolved family is one of statsmodels' named classes, or derives from one."""
    if family is None:
        return "Gaussian" in names
    from statsmodels.genmod import families

    return isinstance(family, tuple(getattr(families, name) for name in names))


def _support(family: Any) -> tuple[Callable[[Array], Array], str]:
    """A test for the values that the family can have, and the same in words."""
    if is_family(family, "Binomial"):
        return lambda y: (y >= 0) & (y <= 1), "lie between 0 and 1"
    if is_family(family, "Poisson", "NegativeBinomial"):
        return lambda y: y >= 0, "be at least 0"
    if is_family(family, "Gamma", "InverseGaussian"):
        return lambda y: y > 0, "be positive"
    return np.isfinite, "be finite"


def in_domain(family: Any, y: Array) -> Array:
    """Which outcomes the family can have."""
    return np.isfinite(y) & _support(family)[0](y)


def check_domain(family: Any, design: Design, data: VisitData) -> None:
    """Refuse outcomes that the family cannot have."""
    if family is not None and (bad := ~in_domain(family, design.y)).any():
        raise DataError(
            f"For the {type(family).__name__} family, {design.name!r} must {_support(family)[1]}, "
            f"but does not in {data.name_visits(design.rows[bad])}. Recode it or choose another "
            "family."
        )


@dataclass(frozen=True)
class Observations:
    """Rows that each add `total` - `mass` × mean to the score, with a variance of `noise`.

    A weighted visit has mass w and total w y. `shifts` has, for each basis, a further term of each
    subject's score, (subject, term × basis).
    """

    x: Array
    offset: Array
    mass: Array
    total: Array
    noise: Array
    expected_noise: Array
    shifts: Mapping[SplineSpace, Array] | None = None
    all_visits: bool = True  # whether the rows are those of the design

    def equations(
        self, rows: SplineRows, varying: Array, precision: Array | float, value: Array
    ) -> NormalEquations:
        """Least squares, given each row's working precision and value."""
        weight, noise = precision * self.mass, precision * self.noise
        equations = NormalEquations(rows, self.x, varying, weight, value, noise)
        equations.expected_noise = precision * self.expected_noise
        if self.shifts is not None:
            equations.add_shift(equations.merged(self.shifts[rows.space], axis=1))
        return equations


class FisherScoring:
    """Penalised Fisher scoring (iteratively reweighted least squares) for one family and basis.

    It solves Σ z μ′ / V(μ) × (total - mass × μ) = S θ, with μ′ the slope of the inverse link.
    """

    def __init__(self, fitter: CurveFitter, rows: SplineRows, family: Any, data: Observations):
        self.fitter, self.rows, self.family, self.data = fitter, rows, family, data
        self.design = fitter.design

    def working(self, eta: Array) -> tuple[Array, Array]:
        """Each row's precision and value in the working response; `eta` excludes the offset."""
        data, link = self.data, self.family.link
        mean, slope = link.inverse(eta + data.offset), link.inverse_deriv(eta + data.offset)
        factor = slope / self.family.variance(mean)
        value = factor * (data.mass * (slope * eta - mean) + data.total)
        if not np.isfinite(value).all():
            raise self._diverged()
        return factor * slope, value

    def _equations(self, eta: Array) -> NormalEquations:
        equations = self.data.equations(self.rows, self.design.varying, *self.working(eta))
        equations.known_variance = True
        return equations

    def _deviance(self, eta: Array) -> float:
        data, mean = self.data, self.family.link.inverse(eta + self.data.offset)
        if not in_domain(self.family, mean).all():
            return np.inf
        if data.all_visits:
            return float(self.family.deviance(self.design.y, mean, var_weights=data.mass))
        # A deviance is linear in the outcome, but for a constant: so two values stand for any.
        level = np.full(len(mean), data.total.sum() / data.mass.sum())
        share = 2 * data.total / level - data.mass
        parts = (level, share), (level / 2, data.mass - share)
        return float(sum(self.family.deviance(y, mean, var_weights=w) for y, w in parts))

    def _converge(
        self, equations: NormalEquations, theta: Array, penalty: Array, tolerance: float
    ) -> tuple[NormalEquations, Array]:
        eta = equations.fitted(theta)
        shift = 0 if equations.shift is None else equations.shift.sum(axis=0)

        def loss(eta: Array, theta: Array) -> float:
            return float(self._deviance(eta) + theta @ (penalty @ theta - 2 * shift))

        objective = loss(eta, theta)
        for _ in range(_ITERATIONS):
            equations = self._equations(eta)
            step = equations.invert(penalty) @ (equations.rhs - (equations.gram + penalty) @ theta)
            change = equations.fitted(step)
            if abs(change).max() < tolerance * (1 + abs(eta).max()):
                return equations, theta
            for _ in range(30):
                trial = loss(eta + change, theta + step)
                if trial <= objective + 1e-7 * abs(objective):
                    break
                step, change = step / 2, change / 2
            theta, eta, objective = theta + step, eta + change, trial
        raise self._diverged()

    def fit(self) -> Smoothed:
        """Alternate between choosing penalties on the working model and converging under them."""
        data, fitter = self.data, self.fitter
        with np.errstate(all="ignore"):
            level = self.family.link(np.array([data.total.sum() / data.mass.sum()]))[0]
            level -= np.average(data.offset, weights=data.mass)
            equations = self._equations(np.full(len(data.mass), level))
            penalties = fitter.penalties(equations)
            chosen = isinstance(fitter.smoothing, str)
            strength = penalties.unit if chosen else fitter.smooth(equations).strength
            penalties.solve(strength)  # singular from the start is not divergence
            theta = equations.constant_fit(equations.weight * level)
            try:
                smoothed = self._choose_penalties(equations, theta, strength)
            except SingularError:
                raise self._diverged() from None
            used = data.mass > 0
            information = smoothed.solution.equations.weight[used] / data.mass[used]
        if information.min() < 1e-15 * np.median(information) or not information.max() > 1e-300:
            raise self._diverged()
        return smoothed

    def _choose_penalties(
        self, equations: NormalEquations, theta: Array, strength: Array
    ) -> Smoothed:
        fitter, penalties = self.fitter, self.fitter.penalties(equations)
        auto = fitter.smoothing == "auto"
        for round_ in range(_PENALTY_ROUNDS if isinstance(fitter.smoothing, str) else 0):
            equations, theta = self._converge(equations, theta, penalties.matrix(strength), 1e-2)
            if not auto:
                strength = fitter.smooth(equations).strength
            elif round_ < _PENALTY_ROUNDS - 1:  # the last choice is the adaptive smoother's
                strength = fitter.penalties(equations).by_reml()
        if auto:
            with suppress(np.linalg.LinAlgError, ConvergenceError):
                return self._fit_adaptive(equations, theta)
            warn(
                f"In parts of follow-up there is too little information on {self.design.name} to "
                "let the amount of smoothing vary over time, so each curve is smoothed equally "
                "throughout."
            )
        equations, theta = self._converge(equations, theta, penalties.matrix(strength), 1e-9)
        penalties = fitter.penalties(equations)
        return Smoothed(penalties, strength, penalties.solve(strength))

    def _fit_adaptive(self, equations: NormalEquations, theta: Array) -> Smoothed:
        """Choose the smoother on a plain fit's working response, and solve its equation."""
        solution, eta = self.fitter.smooth(equations).solution, equations.fitted(theta)
        if not isinstance(solution, AdaptiveSolution):
            equations, _ = self._converge(equations, theta, 0 * equations.gram, 1e-9)
            return self.fitter.smooth(equations)
        max_step, length, previous = 2 * (1 + eta.std()), 1.0, np.inf
        for _ in range(_ITERATIONS // 2):
            change = solution.equations.fitted(solution.theta) - eta
            if (size := float(abs(change).max())) < 1e-7 * (1 + abs(eta).max()):
                return self.fitter.solve_with(solution.smoother, solution.equations)
            # There is no objective to descend, so steps are capped, and shortened if they grow.
            length = length / 2 if size > previous else length
            eta, previous = eta + change * min(length, max_step / size), size
            if length < 0.1 or not np.isfinite(self._deviance(eta)):
                break
            solution = AdaptiveSolution(self._equations(eta), solution.smoother)
        raise self._diverged()

    def _diverged(self) -> ConvergenceError:
        return ConvergenceError(
            f"The {type(self.family).__name__} model of {self.design.name!r} did not converge. "
            "Most likely a term predicts it perfectly over some period (separation). Use a "
            "penalty, fewer basis functions or constant(...), or drop the term; if few subjects "
            "remain late, analyse a shorter follow-up period with window=(start, stop) on the "
            "data."
        )


def fit_curves(
    fitter: CurveFitter, bases: list[SplineRows], family: Any, data: Observations
) -> Smoothed:
    """Fit on the best of some bases, which are compared on one working response."""

    def best(precision: Array | float, value: Array) -> Smoothed:
        systems = (data.equations(rows, fitter.design.varying, precision, value) for rows in bases)
        return fitter.best(systems, fitter.smoothing not in ("auto", "cv") and data.all_visits)

    if family is None:
        return best(1.0, data.total - data.mass * data.offset)
    scoring = FisherScoring(fitter, bases[-1], family, data)
    smoothed = scoring.fit()
    if len(bases) == 1:
        return smoothed
    eta = smoothed.solution.equations.fitted(smoothed.solution.theta)
    chosen = best(*scoring.working(eta)).solution.equations.rows
    return FisherScoring(fitter, chosen, family, data).fit()


def family_extras(family: Any, **attrs: Any) -> dict[str, Any]:
    """What a result says of its family."""
    if family is None:
        return {"attrs": attrs}
    return {"link": link_name(family), "attrs": {"family": type(family).__name__, **attrs}}
