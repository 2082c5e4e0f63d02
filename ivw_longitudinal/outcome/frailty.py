"""Curves when a latent frailty drives both the visits and the outcome."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr
from scipy.special import ndtr

from ..data.visit_data import VisitData
from ..errors import DataError, ModelError, listing, warn
from ..formulas.design import Design
from ..formulas.history import History, require_follow_up
from ..formulas.terms import check_formula
from ..numerics import Array
from ..numerics.frailty import FrailtyFit
from ..numerics.normal_equations import NormalEquations, ShiftedEquations
from ..numerics.smoothing import Penalties
from ..numerics.solves import sum_by
from ..numerics.spline_rows import SplineRows
from ..protocols import FittedOutcome, Weighting
from ..validation import check_choice, is_number
from .basis import BSplines
from .curve_fit import CurveFitter, check_curve_settings
from .frailty_stage import SharedTerms, fit_frailty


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
                "SharedFrailty has its own visit model, so visit weights would correct twice. "
                "Move the formula into SharedFrailty(..., visits=...), and leave that slot empty."
            )
        require_follow_up(data)
        history = History.from_formula(self.visits, data)
        if self.method == "liang" and (calls := history.spec.rewriter.history.values()):
            raise ModelError(
                f"Liang's estimator cannot have visits that depend on history, such as "
                f"{listing(call.text for call in calls)}. Leave method out."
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
        found, scale = fit_frailty(self, design, history, data, shared)
        own, weight = found.estimate.own, 1.0 * later
        weight_slopes = np.zeros((len(weight), len(history.terms)))
        if self.method == "joint":
            x = (history.x - history.x.mean(axis=0)) / history.x.std(axis=0)
            weight = history.inverse_weights(x @ found.estimate.coef, data)[design.rows]
            x = x[history.at_times(design.subject[later], design.time[later])]
            weight_slopes[later] = np.average(x, 0, weight[later]) - x
        elif not found.estimate.reported[0]:
            warn("Visits vary no more than chance would have them, so nothing is corrected.")
        weight *= 1 if weights is None else weights.values[design.rows]
        centring = _Centring(design, data, weights, self.method == "joint")
        own, load = centring.apply(own), shared.values @ found.estimate.loadings * scale
        fitter = CurveFitter(design, weight, self.basis, self.smoothing)
        value = fitter.weight * (design.y - design.offset - load * own[design.subject])

        def equations(rows: SplineRows) -> NormalEquations:
            """Each subject's part includes its influence by way of the first stage."""
            plain = NormalEquations(rows, fitter.x, design.varying, fitter.weight, value)
            penalties = Penalties(plain, 2)
            left = value - fitter.weight * plain.fitted(penalties.solve(penalties.unit / 100).theta)
            by_own, mass = -plain.project(fitter.weight * load), fitter.weight * own[design.subject]
            by_loading = [-plain.project_all(mass * scale * column) for column in shared.values.T]
            by_coef = [plain.project_all(left * column) for column in weight_slopes.T]
            response = centring.apply(found.slopes.own.T).T @ by_own
            response += found.slopes.loadings @ by_loading
            response += found.slopes.coef @ np.reshape(by_coef, (-1, plain.size))
            shift = found.influence @ response - centring.influence(own, by_own)
            share = np.where(design.varying, 1, 1 / rows.space.size)[:, None]
            parts = fitter.weight, value, plain.noise, shift[:, plain.parameter_of] * share
            return ShiftedEquations(rows, fitter.x, design.varying, *parts)

        with fitter.explaining_singularity():
            smoothed = fitter.best(
                equations(SplineRows(space, design.time, design.subject, design.n_subjects))
                for space in fitter.spaces(data)
            )
        result = fitter.result(smoothed, own_weights=weight, own_part=load * own[design.subject])
        assert result.dataset is not None
        table = _table(found, shared.to_terms * scale, history, data)
        return replace(result, dataset=result.dataset.merge(table, combine_attrs="no_conflicts"))


class _Centring:
    """Takes from the subjects' frailties their regression on the baseline terms.

    So the curves keep what subjects with the same covariates have in common, even if the law of
    the frailty is not quite right.
    """

    def __init__(self, design: Design, data: VisitData, weights: Weighting | None, active: bool):
        n, first = data.n_subjects, np.flatnonzero(np.diff(design.subject, prepend=-1))
        try:
            x = design.by_subject(data)
        except DataError:  # some terms change, and the rest are known only from the visits
            x = np.full((n, len(design.terms)), np.nan)
            x[design.subject[first]] = design.x[first]
            x = x[:, (x[design.subject] == design.x).all(axis=0)]
            x = np.where(np.isnan(x), np.nanmean(x, axis=0), x)
        known = np.isfinite(x).all(axis=1)
        x = np.column_stack([np.ones(n), np.nan_to_num(x)]) * known[:, None] * active
        self.x, mass = x / np.maximum(abs(x).max(axis=0), 1e-300), np.ones(n)
        if weights is not None and weights.target is not None:
            found = weights.target(np.arange(n), data.entry)
            mass = found if (found > 0).all() else mass
        weighted = self.x * mass[:, None]
        self.regression = weighted @ np.linalg.pinv(weighted.T @ self.x, 1e-12, hermitian=True)

    def apply(self, values: Array) -> Array:
        return values - self.x @ (self.regression.T @ values)

    def influence(self, own: Array, by_own: Array) -> Array:
        """Each subject's part in the sum of `by_own` × that regression."""
        return (self.regression * own[:, None]) @ (self.x.T @ by_own)


def _table(found: FrailtyFit, to_terms: Array, history: History, data: VisitData) -> xr.Dataset:
    """The frailty's variance and association, and the visit model."""
    influence, slopes = sum_by(data.cluster_index, found.influence), found.slopes.reported

    def se(slopes: Array) -> Array:
        return np.linalg.norm(influence @ slopes, axis=0)

    variance, spread = found.estimate.reported[0], history.x.std(axis=0)
    bias, by_bias = found.estimate.reported[1:] @ to_terms, slopes[:, 1:] @ to_terms
    association = bias / (variance or 1.0)
    z = np.divide(bias, se(by_bias), out=np.zeros(len(bias)), where=se(by_bias) > 0)
    return xr.Dataset(
        {
            "frailty_variance": variance,
            "frailty_variance_se": se(slopes[:, 0]),
            "association": ("term", association),
            "association_se": ("term", se(by_bias - slopes[:, :1] * association) / (variance or 1)),
            "bias_removed": ("term", bias),
            "bias_removed_se": ("term", se(by_bias)),
            "p_value": ("term", 2 * ndtr(-abs(z))),
            "visit_coef": ("visit_term", found.estimate.coef / spread),
            "visit_se": ("visit_term", se(found.slopes.coef) / spread),
        },
        {"visit_term": np.array(history.terms, dtype=str)},
    )
