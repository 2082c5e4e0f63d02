"""The weighted varying-coefficient model."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..data.visit_data import VisitData
from ..formulas.design import Design
from ..numerics import Array
from ..protocols import Declaration, FittedOutcome, Weighting
from .basis import BSplines
from .curve_fit import CurveFitter, check_curve_settings
from .families import Observations, check_domain, family_extras, fit_curves, resolve_family

DECLARATION = Declaration(
    "a varying-coefficient model",
    "Time-varying effects were modelled with penalised splines and estimated by generalised "
    "estimating equations with an independence working correlation.",
    quantity="mean",
    among="followed",
    smooth=True,
)


@dataclass(frozen=True)
class VaryingCoefficient:
    """A penalised spline for each term's effect over time, fitted with the visits' weights.

    The model is g(E Y(t)) = β(t)ᵀX(t), for a link g. It is fitted by generalised estimating
    equations with working independence; with inverse-intensity weights this is IIW-GEE.

    Parameters
    ----------
    formula : str
        Such as ``"log(bili) ~ age + constant(sex)"``. Every term gets a curve unless it is
        wrapped in ``constant(...)``. ``from_zero(...)`` starts a curve at zero, as a randomised
        treatment's does. ``offset(...)`` adds a known term, and ``"a + b ~ x"``
        fits several outcomes.
    basis : BSplines
        The splines.
    smoothing : {"auto", "cv", "gcv"}, float or list of float
        How much to smooth: by averaging over priors that let smoothness vary along
        time, by cross-validation over subjects, or by GCV as published. A number, or one
        per term, fixes them; it has no units, and 0 is no penalty. With ``"auto"`` and
        ``"cv"`` the intervals allow for smoothing bias.
    family : str or statsmodels family
        ``"gaussian"``, ``"binomial"`` (logit link), ``"poisson"`` or ``"gamma"`` (log link).

    References
    ----------
    Gu, Y., Xu, Y. and Sang, P. Varying coefficient model for longitudinal data with informative
    observation times. Manuscript.

    Hastie, T. and Tibshirani, R. (1993). Varying-coefficient models. Journal of the Royal
    Statistical Society B 55, 757-796.

    Liang, K.-Y. and Zeger, S. L. (1986). Longitudinal data analysis using generalized linear
    models. Biometrika 73, 13-22.

    Lin, H., Scharfstein, D. O. and Rosenheck, R. A. (2004). Analysis of longitudinal data with
    irregular, outcome-dependent follow-up. Journal of the Royal Statistical Society B 66, 791-813.

    Examples
    --------
    The true average of the intercept is 0.3. Those with high outcomes come more often, so an
    unweighted fit is too high.

    >>> data = ivw.simulate(200, design="smooth", seed=1)
    >>> outcome = ivw.VaryingCoefficient("y ~ x1 + x2")
    >>> fit = ivw.Model(outcome, visits="last(y, initial=0) + x1 + x2").fit(data, seed=1)
    >>> round(fit.average(0, 10)["estimate"].sel(term="Intercept").item(), 1)
    0.3
    """

    formula: str
    basis: BSplines = field(default_factory=BSplines)
    smoothing: str | float | Sequence[float] = "auto"
    family: Any = "gaussian"

    def __post_init__(self) -> None:
        check_curve_settings(self, ("auto", "cv", "gcv"))
        resolve_family(self.family)

    def fit(self, data: VisitData, weights: Weighting | None) -> list[FittedOutcome]:
        """Fit each outcome of the formula."""
        designs = Design.from_formula(self.formula, data)
        values = np.ones(data.n_visits) if weights is None else weights.values
        return [self.fit_design(design, data, values[design.rows]) for design in designs]

    def fit_design(self, design: Design, data: VisitData, weight: Array) -> FittedOutcome:
        """Fit a design, so that another outcome model can smooth a working response of its own.

        Parameters
        ----------
        design : Design
            It takes the place of the formula. Change its outcome with `dataclasses.replace`.
        data : VisitData
            The data that it came from.
        weight : ndarray
            One for each of its rows.

        Returns
        -------
        FittedOutcome
        """
        fitter = CurveFitter(design, data, weight, self.basis, self.smoothing)
        bases, family = [fitter.rows_on(s) for s in fitter.spaces], resolve_family(self.family)
        check_domain(family, design, data)
        w = fitter.weight
        rows = Observations(fitter.x, design.offset, w, w * design.y, w**2, fitter.expected_noise())
        with fitter.explaining_singularity():
            smoothed = fit_curves(fitter, bases, family, rows)
        extras = family_extras(family)
        return fitter.result(smoothed, weighted_visits=True, declaration=DECLARATION, **extras)
