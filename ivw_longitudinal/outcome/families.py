"""Outcomes with a link function, through statsmodels' families."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from ..data.visit_data import VisitData
from ..errors import ConvergenceError, DataError, ModelError, warn
from ..formulas.design import Design
from ..links import as_link
from ..numerics import Array
from ..numerics.adaptive import AdaptiveSolution
from ..numerics.normal_equations import NormalEquations
from ..numerics.solves import SingularError
from ..numerics.spline_rows import SplineRows
from ..validation import check_choice
from .curve_fit import CurveFitter, Smoothed

_DOMAINS = {
    "Binomial": (lambda y: (y >= 0) & (y <= 1), "lie between 0 and 1"),
    "Poisson": (lambda y: y >= 0, "be at least 0"),
    "NegativeBinomial": (lambda y: y >= 0, "be at least 0"),
    "Gamma": (lambda y: y > 0, "be positive"),
    "InverseGaussian": (lambda y: y > 0, "be positive"),
}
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


def check_domain(family: Any, design: Design, data: VisitData) -> None:
    """Refuse outcomes that the family cannot have."""
    name = type(family).__name__
    if name in _DOMAINS and (bad := ~_DOMAINS[name][0](design.y)).any():
        raise DataError(
            f"For the {name} family, {design.name!r} must {_DOMAINS[name][1]}, but does not in "
            f"{data.name_visits(design.rows[bad])}. Recode it or choose another family."
        )


class Scoring:
    """Penalised Fisher scoring for one family on one basis."""

    def __init__(self, fitter: CurveFitter, rows: SplineRows, family: Any):
        self.fitter, self.rows, self.family, self.design = fitter, rows, family, fitter.design

    def _equations(self, eta: Array) -> NormalEquations:
        """Least squares on the working response; `eta` excludes the offset."""
        design, link = self.design, self.family.link
        mean = link.inverse(eta + design.offset)
        slope = link.inverse_deriv(eta + design.offset)
        gain = self.fitter.weight * slope / self.family.variance(mean)
        value = gain * (slope * eta + design.y - mean)
        if not np.isfinite(value).all():
            raise self._diverged()
        weight, x = gain * slope, self.fitter.x
        equations = NormalEquations(
            self.rows, x, design.varying, weight, value, weight * self.fitter.weight
        )
        equations.known_variance = True
        return equations

    def _deviance(self, eta: Array) -> float:
        mean = self.family.link.inverse(eta + self.design.offset)
        domain = _DOMAINS.get(type(self.family).__name__)
        if domain is not None and not domain[0](mean).all():
            return np.inf
        return float(self.family.deviance(self.design.y, mean, var_weights=self.fitter.weight))

    def _converge(
        self, equations: NormalEquations, theta: Array, penalty: Array, tolerance: float
    ) -> tuple[NormalEquations, Array]:
        eta = equations.fitted(theta)
        objective = self._deviance(eta) + theta @ penalty @ theta
        for _ in range(_ITERATIONS):
            equations = self._equations(eta)
            step = equations.invert(penalty) @ (equations.rhs - (equations.gram + penalty) @ theta)
            change = equations.fitted(step)
            if abs(change).max() < tolerance * (1 + abs(eta).max()):
                return equations, theta
            for _ in range(30):
                trial = self._deviance(eta + change) + (theta + step) @ penalty @ (theta + step)
                if trial <= objective + 1e-7 * abs(objective):
                    break
                step, change = step / 2, change / 2
            theta, eta, objective = theta + step, eta + change, trial
        raise self._diverged()

    def fit(self) -> Smoothed:
        """Alternate between choosing penalties on the working model and converging under them."""
        design, fitter = self.design, self.fitter
        with np.errstate(all="ignore"):
            level = self.family.link(np.array([fitter.weight @ design.y]))[0]
            equations = self._equations(
                np.full(len(design.y), level - fitter.weight @ design.offset)
            )
            penalties = fitter.penalties(equations)
            chosen = isinstance(fitter.smoothing, str)
            strength = penalties.unit if chosen else fitter.smooth(equations).strength
            penalties.solve(strength)  # singular from the start is not divergence
            theta = equations.flat(equations.weight * (level - fitter.weight @ design.offset))
            try:
                smoothed = self._settle(equations, theta, strength)
            except SingularError:
                raise self._diverged() from None
            information = (
                smoothed.solution.equations.weight[fitter.weight > 0]
                / fitter.weight[fitter.weight > 0]
            )
        if information.min() < 1e-15 * np.median(information) or not information.max() > 1e-300:
            raise self._diverged()
        return smoothed

    def _settle(self, equations: NormalEquations, theta: Array, strength: Array) -> Smoothed:
        fitter, penalties = self.fitter, self.fitter.penalties(equations)
        auto = fitter.smoothing == "auto"
        for _ in range((_PENALTY_ROUNDS - auto) * isinstance(fitter.smoothing, str)):
            equations, theta = self._converge(equations, theta, penalties.matrix(strength), 1e-2)
            strength = (
                fitter.penalties(equations).by_marginal_likelihood()
                if auto
                else fitter.smooth(equations).strength
            )
        if auto:
            equations, theta = self._converge(equations, theta, penalties.matrix(strength), 1e-2)
            with suppress(np.linalg.LinAlgError, ConvergenceError):
                return self._adapt(equations, theta)
            warn(
                f"{self.design.name} has too little information in places for smoothness to vary "
                "along time, so each curve has one penalty."
            )
        equations, theta = self._converge(equations, theta, penalties.matrix(strength), 1e-9)
        penalties = fitter.penalties(equations)
        return Smoothed(penalties, strength, penalties.solve(strength))

    def _adapt(self, equations: NormalEquations, theta: Array) -> Smoothed:
        """Choose the smoother on a plain fit's working response, and solve its equation."""
        solution, eta = self.fitter.smooth(equations).solution, equations.fitted(theta)
        if not isinstance(solution, AdaptiveSolution):
            equations, _ = self._converge(equations, theta, 0 * equations.gram, 1e-9)
            return self.fitter.smooth(equations)
        reach, length, previous = 2 * (1 + eta.std()), 1.0, np.inf
        for _ in range(_ITERATIONS // 2):
            change = solution.equations.fitted(solution.theta) - eta
            if (size := abs(change).max()) < 1e-7 * (1 + abs(eta).max()):
                return self.fitter.under(solution.smoother, solution.equations)
            # There is no objective to descend, so steps are capped, and shortened if they grow.
            length /= 1 + (size > previous)
            eta, previous = eta + change * min(length, reach / size), size
            if length < 0.1 or not np.isfinite(self._deviance(eta)):
                break
            solution = AdaptiveSolution(self._equations(eta), solution.smoother)
        raise self._diverged()

    def _diverged(self) -> ConvergenceError:
        return ConvergenceError(
            f"The {type(self.family).__name__} model of {self.design.name!r} did not converge. "
            "Most likely a term predicts it perfectly over some stretch of time (separation). "
            "Use a penalty, fewer basis functions or constant(...), or drop the term."
        )
