"""The augmented inverse-intensity weighted (AIPW, doubly robust) estimator."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..data.visit_data import VisitData
from ..errors import DataError, ModelError, listing, warn
from ..formulas.design import Design
from ..formulas.history import require_follow_up
from ..formulas.syntax import right_side
from ..formulas.terms import check_formula
from ..numerics import Array
from ..numerics.spline_rows import SplineRows
from ..parts.declaration import WRONG_WEIGHTS
from ..protocols import Declaration, FittedOutcome, Weighting
from .basis import BSplines
from .curve_fit import CurveFitter
from .dropout_correction import DropoutCorrection
from .families import Observations, check_domain, family_extras, fit_curves, resolve_family
from .mixed import check_mixed_settings
from .prediction import Prediction
from .quadrature import bin_edges, quadrature_nodes
from .varying import VaryingCoefficient

_DECLARATION = Declaration(
    "the augmented inverse-intensity weighted (doubly robust) estimator",
    "Time-varying effects were modelled with penalised splines and estimated by the augmented "
    "inverse-intensity weighted (doubly robust) estimator. This adds a mixed model's prediction of "
    "the outcome to the weighted estimating equations, so that they remain valid if either the "
    "weights or the prediction model is correct (Robins, Rotnitzky and Zhao 1994).",
    quantity="mean",
    among="everyone",
    smooth=True,
    allows_for=(WRONG_WEIGHTS,),
)


@dataclass(frozen=True)
class Augmented:
    """The augmented inverse-intensity weighted (AIPW, doubly robust) estimator.

    It adds to the weighted estimating equations a prediction m(t) of the outcome from each
    subject's earlier visits, which comes from `FunctionalMixed`. With z = X ⊗ B(t), it solves

        Σ over visits of w z (Y - m) + Σ over subjects of ∫ z (m - βᵀX) dt = 0,

    where the integral is over the time at risk. The curves are unbiased if either the weights
    (for visits and for dropout) or the prediction is right, and describe the cohort had nobody
    left. If the `Model` asks for the mean among those followed or alive, nobody is carried past
    their end, and dropout is corrected by its weights alone. Covariates must be constant within
    subjects.

    Parameters
    ----------
    formula, basis, smoothing
        As in `FunctionalMixed`.
    rank, covariance_basis
        For the working model, as in `FunctionalMixed`.
    family : str or statsmodels family
        As in `VaryingCoefficient`.
    predictors : str, optional
        What else the prediction uses: history terms and baseline columns, as in `CoxIntensity`.
        By default the history of the data's events. ``"1"`` uses nothing else.

    References
    ----------
    Lin, H., Scharfstein, D. O. and Rosenheck, R. A. (2004). Analysis of longitudinal data with
    irregular, outcome-dependent follow-up. Journal of the Royal Statistical Society B 66, 791-813.

    Robins, J. M., Rotnitzky, A. and Zhao, L. P. (1994). Estimation of regression coefficients when
    some regressors are not always observed. Journal of the American Statistical Association 89,
    846-866.

    Examples
    --------
    This visit model wrongly leaves out the last outcome. The prediction makes up for that, and
    the intercept is near its true average of 0.3.

    >>> data = ivw.simulate(200, design="smooth", seed=1)
    >>> fit = ivw.Model(ivw.Augmented("y ~ x1 + x2"), visits="x1 + x2").fit(data, seed=1)
    >>> round(fit.average(0, 10)["estimate"].sel(term="Intercept").item(), 1)
    0.3
    """

    formula: str
    basis: BSplines = field(default_factory=BSplines)
    smoothing: str | float | Sequence[float] = "auto"
    rank: int | None = None
    covariance_basis: BSplines | None = None
    family: Any = "gaussian"
    predictors: str | None = None

    def __post_init__(self) -> None:
        check_mixed_settings(self)
        resolve_family(self.family)
        if self.predictors is not None:
            check_formula(self.predictors, response=False)

    def fit(self, data: VisitData, weights: Weighting | None) -> list[FittedOutcome]:
        """Fit each outcome of the formula."""
        if weights is None:
            raise ModelError(
                "Augmented adds a prediction to a weighted fit, so it needs a visit model. Give "
                "visits=..., or use FunctionalMixed, which needs none."
            )
        require_follow_up(data)
        if weights.unexplained:
            warn(
                "The augmented (doubly robust) estimator treats the weights from "
                f"{listing(weights.unexplained)} as corrections for the timing of visits. If they "
                "instead change the population that is described, as treatment weights do, make "
                "them return a Weighting(...) with its target set."
            )
        if weights.uncalibrated is not None:
            weights = replace(weights, values=weights.values + weights.uncalibrated)
        designs = Design.from_formula(self.formula, data)
        return [self._fit(design, data, weights) for design in designs]

    def _fit(self, design: Design, data: VisitData, weights: Weighting) -> FittedOutcome:
        x_subject, family = design.by_subject(data, _NEEDS_BASELINE), resolve_family(self.family)
        weight, baseline = weights.values[design.rows], data.is_baseline[design.rows]
        if not weight[~baseline].any():
            raise DataError(f"{design.name!r} is not recorded at any weighted follow-up visit.")
        check_domain(family, design, data)
        fitter = CurveFitter(design, data, weight, self.basis, self.smoothing)
        prediction, spaces = Prediction(self, design, data, family), fitter.spaces
        components, x_scaled = prediction.components, fitter.scaled(x_subject)
        edges = bin_edges(fitter, components.space)
        nodes = quadrature_nodes(design, data, weights, x_scaled, edges)
        subject, time = nodes.subject, nodes.times[nodes.step]
        offset = design.offset_by_subject(data)[subject]
        predicted, slope = prediction.at(x_subject[subject], offset, subject, time)
        at_visits = prediction.at_visits
        if family is None:
            predicted, at_visits = predicted + offset, at_visits + design.offset
        else:
            slope *= family.link.inverse_deriv(family.link(predicted)) / family.variance(predicted)
        functions, shifts = components.at(nodes.times).T, None
        if everyone := data.among in (None, "everyone"):
            scores = prediction.scores_at(subject, time)
            dropout = DropoutCorrection(nodes, data, x_scaled, scores, prediction.final_scores)
            shifts = {
                s: dropout.corrections(functions, s.dense(nodes.times), slope) for s in spaces
            }
        order = np.argsort(np.concatenate([design.subject, subject]), kind="stable")

        def merged(visits: Array, nodes: Array) -> Array:
            return np.concatenate([visits, nodes]).take(order, axis=0)

        # A baseline visit is an ordinary row. A follow-up visit adds only its prediction error.
        w, x_nodes = fitter.weight, x_scaled[subject]
        expected = fitter.expected_weights().at_nodes(x_nodes, nodes.step, nodes.visit_step)
        rows = Observations(
            x=merged(fitter.x, x_nodes),
            offset=merged(design.offset, offset),
            mass=merged(w * baseline, nodes.mass),
            total=merged(w * (design.y - at_visits * ~baseline), nodes.mass * predicted),
            noise=merged(w**2, 0 * time),
            # The smoother takes the follow-up visits' variance from the nodes. The visits keep 2%
            # of their own, a share that is chosen, not derived.
            expected_noise=merged(w**2 * np.where(baseline, 1, 0.02), nodes.mass * expected),
            shifts=shifts,
            all_visits=False,
        )
        time, subject = merged(design.time, time), merged(design.subject, subject)
        bases = [SplineRows(space, time, subject, data.n_subjects) for space in spaces]
        with fitter.explaining_singularity():
            smoothed = fit_curves(fitter, bases, family, rows)
        about = {"working_rank": functions.shape[1], "predictors": prediction.predictors.formula}
        formula = f"{design.expression} ~ {right_side(self.formula)}"
        plain = VaryingCoefficient(formula, family=self.family)
        extras = family_extras(family, **about)
        declared = _DECLARATION if everyone else replace(_DECLARATION, among="followed")
        return fitter.result(smoothed, declaration=declared, unweighted=plain, **extras)


_NEEDS_BASELINE = (
    "The augmented (doubly robust) estimator predicts the outcome between visits, so it needs "
    "covariates that do not change over time. Use their baseline values, or use VaryingCoefficient "
    "or FunctionalMixed."
)
