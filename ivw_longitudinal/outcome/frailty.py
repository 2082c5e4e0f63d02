"""Curves when a latent frailty drives both the visits and the outcome."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr
from scipy.sparse import csr_array
from scipy.special import ndtr

from .._utils.validation import check_choice, is_number
from ..data.visit_data import VisitData
from ..diagnostics.frailty_doubts import warn_of_doubts
from ..errors import DataError, ModelError, listing, warn
from ..formulas.design import Design
from ..formulas.history import History, require_follow_up
from ..formulas.terms import check_formula
from ..numerics import Array
from ..numerics.frailty import FrailtyFit
from ..numerics.normal_equations import NormalEquations
from ..numerics.smoothing import Penalties
from ..numerics.solves import sum_by
from ..numerics.spline_rows import SplineRows
from ..numerics.subject_terms import SubjectTerms
from ..parts.declaration import FRAILTY
from ..protocols import Declaration, FittedOutcome, Weighting
from .basis import BSplines
from .curve_fit import CurveFitter, check_curve_settings
from .frailty_centring import RiskSetCentring
from .frailty_stage import SharedTerms, fit_frailty

_DECLARATION = Declaration(
    "a shared frailty model",
    "Time-varying effects were modelled with penalised splines. The models of the visit rate and "
    "of the outcome were linked by a shared frailty, that is, a lasting unrecorded trait that "
    "affects both visits and the outcome (after Liang, Lu and Ying 2009).",
    quantity="mean",
    among="followed",
    smooth=True,
    allows_for=(FRAILTY,),
)


@dataclass(frozen=True)
class SharedFrailty:
    """Varying coefficients, when some people come more often for reasons tied to their health.

    Each subject has a latent frailty that multiplies their visit intensity and shifts their
    outcome. The model has its own visit model, so leave the ``visits`` slot empty; censoring,
    measurement and treatment weights may be used. Errors allow for every stage. The outcome is
    Gaussian. ``fit.outcome_model`` has the frailty's variance and its association with each term.

    Parameters
    ----------
    formula : str
        As in `VaryingCoefficient`.
    visits : str
        What else the intensity depends on, as in `CoxIntensity`.
    terms : str or list of str, optional
        The terms whose effects the frailty shifts, such as ``"Intercept"``. By default all of
        them; or, if there are more than eight, the intercept.
    method : {"joint", "liang"}
        A joint likelihood, in which the outcome may be linear in the frailty, in its log or in
        between, and visits may depend on earlier outcomes. Or the regression of Liang, Lu and
        Ying (2009), which needs it linear, takes no history terms, and uses no baseline visits.
    basis, smoothing
        As in `VaryingCoefficient`.
    coefficients : dict, optional
        For ``"liang"``: the visit model's coefficients by term, if they are to be taken as known.
    variance : float, optional
        For ``"liang"``: the frailty's variance, if it is to be taken as known.

    References
    ----------
    Liang, Y., Lu, W. and Ying, Z. (2009). Joint modeling and analysis of longitudinal data with
    informative observation times. Biometrics 65, 377-384.

    Prentice, R. L. (1974). A log gamma model and its maximum likelihood estimation. Biometrika 61,
    539-544.

    Examples
    --------
    In this cohort, those who come more often have higher outcomes.

    >>> data = ivw.simulate(200, design="frailty", seed=1)
    >>> fit = ivw.Model(ivw.SharedFrailty("y ~ arm", terms="Intercept")).fit(data, seed=1)
    >>> fit.outcome_model["association"].sel(term="Intercept").item() > 0
    True
    """

    formula: str
    visits: str = "1"
    terms: str | Sequence[str] | None = None
    method: str = "joint"
    basis: BSplines = field(default_factory=BSplines)
    smoothing: str | float | Sequence[float] = "auto"
    coefficients: Mapping[str, float] | None = None
    variance: float | None = None

    def __post_init__(self) -> None:
        check_curve_settings(self, ("auto", "cv"))
        check_formula(self.visits, response=False)
        check_choice("method", self.method, ("joint", "liang"))
        if self.terms is not None:
            names = (self.terms,) if isinstance(self.terms, str) else self.terms
            if not (np.iterable(names) and len(names) and all(isinstance(n, str) for n in names)):
                raise ModelError(f"terms must name some terms, such as 'Intercept', not {names!r}.")
            object.__setattr__(self, "terms", tuple(names))
        given = {} if self.coefficients is None else self.coefficients
        if not (isinstance(given, Mapping) and all(map(is_number, given.values()))):
            raise ModelError("coefficients must give a number for each term, as in {'age': 0.1}.")
        if self.variance is not None and not (is_number(self.variance) and self.variance >= 0):
            raise ModelError(f"variance must be a number of at least 0, not {self.variance!r}.")
        if self.method != "liang" and (given or self.variance is not None):
            raise ModelError("coefficients and variance can be given only with method='liang'.")

    def fit(self, data: VisitData, weights: Weighting | None) -> list[FittedOutcome]:
        """Fit each outcome of the formula."""
        if weights is not None and weights.history is not None:
            raise ModelError(
                "SharedFrailty has its own visit model, so visit weights would correct twice. Move "
                "the formula into SharedFrailty(..., visits=...), and leave visits out of the "
                "Model."
            )
        require_follow_up(data)
        history = History.from_formula(self.visits, data)
        if self.method == "liang" and (calls := history.spec.rewriter.history.values()):
            raise ModelError(
                "With method='liang' the visit model cannot have history terms, such as "
                f"{listing(call.text for call in calls)}. Leave method out, so that the default "
                "is used."
            )
        designs = Design.from_formula(self.formula, data)
        return [self._fit(design, history, data, weights) for design in designs]

    def _fit(
        self, design: Design, history: History, data: VisitData, weights: Weighting | None
    ) -> FittedOutcome:
        later = ~data.is_baseline[design.rows]
        if (np.bincount(design.subject[later], minlength=1) > 1).sum() < 10:
            raise DataError(
                f"Fewer than 10 subjects have {design.name!r} recorded at two follow-up visits, so "
                "a frailty cannot be estimated. Use VaryingCoefficient."
            )
        shared = SharedTerms(design, self.terms, trend=self.method == "joint")
        stage, scale = fit_frailty(self, design, history, data, shared)
        frailty, weight = stage.estimate.posterior_mean, 1.0 * later
        weight_slopes = np.zeros((len(weight), len(history.terms)))
        if self.method == "joint":
            x = (history.x - history.x.mean(axis=0)) / history.x.std(axis=0)
            weight = history.inverse_weights(x @ stage.estimate.coef, data)[design.rows]
            x = x[history.at_times(design.subject[later], design.time[later])]
            weight_slopes[later] = np.average(x, 0, weight[later]) - x
        elif not stage.estimate.moments[0]:
            warn(
                "The number of visits varies between subjects no more than chance would explain. "
                "The shared frailty model therefore finds no frailty, and makes no correction for "
                "one."
            )
        weight *= 1 if weights is None else weights.values[design.rows]
        centring = RiskSetCentring(design, data, weights) if self.method == "joint" else None
        centred = frailty[design.subject] if centring is None else centring.at_visits(frailty)
        effect = shared.values @ stage.estimate.loadings * scale
        fitter = CurveFitter(design, data, weight, self.basis, self.smoothing)
        value = fitter.weight * (design.y - design.offset - effect * centred)
        expected_noise, frailty_slopes = fitter.expected_noise(), stage.slopes.posterior_mean

        def equations(rows: SplineRows) -> NormalEquations:
            """Each subject's score includes its influence by way of the first stage.

            That is its influence function there, times the derivative of the summed score in the
            first stage's parameters, as for any two-step estimator.
            """
            system = NormalEquations(rows, fitter.x, design.varying, fitter.weight, value)
            penalties = Penalties(system, 2)
            terms = SubjectTerms.of_curves(rows, fitter.x, design.varying)
            residuals = system.residuals(penalties.solve(penalties.unit / 100).theta)
            multiplier = fitter.weight * centred * scale
            by_loading = terms.matrix.T @ (shared.values * multiplier[:, None])
            by_coef = terms.matrix.T @ (weight_slopes * residuals[:, None])
            derivative = stage.slopes.coef @ by_coef.T
            derivative -= stage.slopes.loadings @ by_loading.T
            derivative -= frailty_slopes @ terms.sums(fitter.weight * effect)
            shift = stage.influence @ derivative
            if centring is not None:
                contributions = csr_array(terms.matrix * (fitter.weight * effect)[:, None])
                derivative, direct = centring.effects(frailty, frailty_slopes, contributions)
                shift += stage.influence @ derivative + direct
            system.add_shift(shift)
            system.expected_noise = expected_noise
            return system

        with fitter.explaining_singularity():
            smoothed = fitter.best(equations(fitter.rows_on(space)) for space in fitter.spaces)
        part, root = effect * centred, np.sqrt(weight * later)
        fit = fitter.result(smoothed, declaration=_DECLARATION, own_weights=weight, own_part=part)
        assert fit.dataset is not None
        removed = np.linalg.lstsq(fitter.x * root[:, None], part * root)[0]
        table = _table(stage, shared.to_terms * scale, history, data)
        table["bias_removed"] = "term", fitter.scaled(np.eye(len(removed))) @ removed
        warn_of_doubts(design, data, np.average(part, weights=root**2), scale)
        return replace(fit, dataset=fit.dataset.merge(table, combine_attrs="no_conflicts"))


def _table(stage: FrailtyFit, to_terms: Array, history: History, data: VisitData) -> xr.Dataset:
    """The frailty's variance and association, and the visit model."""
    influence, slopes = sum_by(data.cluster_index, stage.influence), stage.slopes.moments

    def se(slopes: Array) -> Array:
        return np.linalg.norm(influence @ slopes, axis=0)

    variance, spread = stage.estimate.moments[0], history.x.std(axis=0)
    bias, by_bias = stage.estimate.moments[1:] @ to_terms, slopes[:, 1:] @ to_terms
    association = bias / (variance or 1.0)
    z = np.divide(bias, se(by_bias), out=np.zeros(len(bias)), where=se(by_bias) > 0)
    return xr.Dataset(
        {
            "frailty_variance": variance,
            "frailty_variance_se": se(slopes[:, 0]),
            "association": ("term", association),
            "association_se": ("term", se(by_bias - slopes[:, :1] * association) / (variance or 1)),
            "p_value": ("term", 2 * ndtr(-abs(z))),
            "visit_coef": ("visit_term", stage.estimate.coef / spread),
            "visit_se": ("visit_term", se(stage.slopes.coef) / spread),
        },
        {"visit_term": np.array(history.terms, dtype=str)},
    )
