"""G-estimation of the effect of a treatment that starts and stops during follow-up."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import block_diag

from ..data.visit_data import VisitData
from ..errors import DataError, ModelError, listing, warn
from ..files.names import find_column, quoted
from ..formulas.design import Design, subject_means
from ..formulas.rewriter import SINCE
from ..formulas.terms import check_formula
from ..formulas.treatments import Course, with_treatments
from ..numerics import Array
from ..numerics.gmm import LinearGMM
from ..numerics.normal_equations import NormalEquations
from ..numerics.spline_rows import SplineRows
from ..parts.declaration import FEEDBACK
from ..protocols import Declaration, FittedOutcome, Weighting
from . import blips
from .basis import BSplines
from .courses import courses
from .curve_fit import CurveFitter, check_curve_settings
from .decisions import find_decisions

_DECLARATION = Declaration(
    "g-estimation",
    "The effect of treatment was estimated by g-estimation of a structural nested mean model "
    "(Robins 1994). At each visit, subjects who started or stopped treatment were compared with "
    "those who did not, given a logistic model of that decision on the recorded history. A change "
    "of treatment was attributed to the last visit before it. The course without treatment was "
    "then modelled with penalised splines, after the estimated effect had been removed from each "
    "value.",
    quantity="mean",
    among="followed",
    smooth=True,
    allows_for=(FEEDBACK,),
)


@dataclass(frozen=True)
class GEstimation:
    """The effect of a treatment that is started, or stopped, because of earlier results.

    The structural nested mean model is Y(t) = Y⁰(t) + ψᵀD(t), where Y⁰ is the outcome had the
    subject never been treated, and D holds the formula's terms that use the treatment. If the
    decision A at a visit is unrelated to later values of Y⁰, given the history H, then

        Σ over decisions and later visits of w (A - P(A | H)) (Y - ψᵀD - m(H)) = 0,

    where w is the later visit's weight and m a regression on the history. There is one such
    equation for each band of the time after the decision, and they are combined by the generalised
    method of moments. Either P or m must be right, and no covariance is assumed. The other terms'
    curves then describe Y⁰. The effect is additive, so for a binary outcome it is a risk
    difference.

    In a column of the visits, the treatment is what the subject was on when measured, so a change
    is attributed to the visit before. In a table of events, 1 marks a start and 0 a stop, and a
    change is attributed to the last visit at or before its time.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ drug + age"``. With ``since_start(drug, breaks=[90, 180])`` the effect builds
        with time, and with ``drug * sex`` it differs by a baseline covariate.
    confounders : str, optional
        What else the decisions depend on, as in `CoxIntensity`, such as ``"last(sbp)"``. Here
        ``last`` includes the visit of the decision. The outcome's earlier values and the formula's
        baseline terms are always used.
    treatment : str, optional
        The treatment's column. By default the formula's only two-valued column that changes.
    basis, smoothing
        As in `VaryingCoefficient`, for the course without treatment.

    References
    ----------
    Robins, J. M. (1994). Correcting for non-compliance in randomized trials using structural nested
    mean models. Communications in Statistics: Theory and Methods 23, 2379-2412.

    Vansteelandt, S. and Joffe, M. (2014). Structural nested models and g-estimation: the partially
    realized promise. Statistical Science 29, 707-731.

    Hansen, L. P. (1982). Large sample properties of generalized method of moments estimators.
    Econometrica 50, 1029-1054.

    Examples
    --------
    This drug is started after high values, and lowers them by 0.5.

    >>> data = ivw.simulate(1000, design="memoryless+drug", seed=1)
    >>> fit = ivw.Model(ivw.GEstimation("y ~ drug"), visits="last(y)").fit(data, seed=1)
    >>> round(fit.effect("drug", window=True)["estimate"].item(), 1)
    -0.5
    """

    formula: str
    confounders: str | None = None
    treatment: str | None = None
    basis: BSplines = field(default_factory=BSplines)
    smoothing: str | float | Sequence[float] = "auto"

    def __post_init__(self) -> None:
        check_curve_settings(self, ("auto", "cv"))
        if self.confounders is not None:
            check_formula(self.confounders, response=False)

    def fit(self, data: VisitData, weights: Weighting | None) -> list[FittedOutcome]:
        """Fit each outcome of the formula."""
        data = with_treatments([self.formula], data)
        return [self._fit(d, data, weights) for d in Design.from_formula(self.formula, data)]

    def _fit(self, design: Design, data: VisitData, weights: Weighting | None) -> FittedOutcome:
        name, treated, course = _treatment(self.treatment, design, data)
        weight = np.ones(len(design.y)) if weights is None else weights.values[design.rows]
        if weights is not None and weights.uncalibrated is not None:
            weight = weight + weights.uncalibrated[design.rows]
        fixed, modifiers = _baseline_terms(design, treated, data)
        decisions = find_decisions(design, fixed, course, self.confounders, data)
        edges = blips.lag_edges(design, design.spec.rewriter.since_breaks)
        found = [
            b
            for one in decisions
            for b in blips.bands(design, weight, treated, modifiers, one, edges)
        ]
        changers = len(np.unique(np.concatenate([one.subject[one.changed] for one in decisions])))
        try:
            equations = blips.solve(found, design.n_subjects, changers)
            psi = equations.estimate
        except np.linalg.LinAlgError:
            raise DataError(
                f"The effects of {listing(np.array(design.terms)[treated])} cannot all be "
                f"estimated, because too few starts of {name!r} are followed by the visits that "
                "they need. Use fewer breaks or interactions."
            ) from None
        untreated = self._untreated(design, treated, equations, data, weights)
        fit = _joined(untreated, design, treated, equations)
        statistic, freedom = equations.overidentification(data.cluster_index)
        about: dict[str, Any] = {
            "changing_treatment": str(name),
            "dated": int(course.dated),
            "untreated": str(course.untreated),
        }
        about |= {
            "overidentification": statistic,
            "freedom": freedom,
            "misfit": blips.misfit(found, psi),
            "residual_sd": float(np.std(design.y - fit._fitted)),
        }
        assert fit.dataset is not None
        tables = [fit.dataset, xr.concat([one.table() for one in decisions], "decision")]
        tables.append(courses(untreated, design.x[:, treated], equations, data, weights))
        return replace(fit, dataset=xr.merge(tables, compat="no_conflicts").assign_attrs(about))

    def _untreated(
        self,
        design: Design,
        treated: Array,
        effect: LinearGMM,
        data: VisitData,
        weights: Weighting | None,
    ) -> FittedOutcome:
        """The curves of the outcome less the effect. Their errors include those of the effect."""
        dose, weight = (
            design.x[:, treated],
            None if weights is None else weights.values[design.rows],
        )
        rest = replace(design._only(~treated), y=design.y - dose @ effect.estimate)
        fitter = CurveFitter(
            rest, data, np.ones(len(dose)) if weight is None else weight, self.basis, self.smoothing
        )

        def equations(rows: SplineRows) -> NormalEquations:
            w = fitter.weight
            system = NormalEquations(rows, fitter.x, rest.varying, w, w * (rest.y - rest.offset))
            system.add_shift(-effect.influence() @ [system.project_all(w * d) for d in dose.T])
            system.expected_noise = fitter.expected_noise()
            return system

        with fitter.explaining_singularity():
            return fitter.result(fitter.best(equations(fitter.rows_on(s)) for s in fitter.spaces))


def changing_treatments(design: Design, data: VisitData) -> list[Any]:
    """The formula's two-valued columns that change within subjects."""
    used = {name for names in design.spec.term_columns for name in names}
    changing = (c for c in design.covariates if str(c) in used and not data._rows.is_constant(c))
    return [c for c in changing if data.frame[c].nunique() == 2 and not str(c).endswith(SINCE)]


def _treatment(given: str | None, design: Design, data: VisitData) -> tuple[Any, Array, Course]:
    """Its column, its columns of the design, and its course."""
    names = changing_treatments(design, data)
    if given is not None:
        names = [
            c for c in names if c == find_column(given, data.frame.columns, "given as treatment")
        ]
    if len(names) != 1:
        raise ModelError(
            "G-estimation needs one treatment in the formula: a column with two values that "
            "changes within subjects. "
            + (
                f"Choose among {listing(names)}, as in treatment={names[0]!r}."
                if names
                else "For a dose, make a column that says whether it is above some level."
            )
        )
    treated = np.array([str(names[0]) in used for used in design.spec.term_columns])
    values = data.frame[names[0]].iloc[design.rows].to_numpy()
    idle = [v for v in pd.unique(values) if not design.x[values == v][:, treated].any()]
    first = pd.Series(values[np.diff(design.subject, prepend=-1) > 0]).mode()[0]
    if treated.all() or len(idle) != 1 or (isinstance(first, str) and first != idle[0]):
        raise ModelError(
            f"The terms of {names[0]!r} must be zero without treatment, and the formula needs an "
            "intercept. Code the treatment as 1 when on it and 0 when off it, or make no treatment "
            f"the reference, as in relevel({quoted(names[0])}, {np.array(first).item()!r})."
        )
    course = Course(names[0], data, idle[0])
    if len(course.unknown_start) and f"{names[0]}{SINCE}" in design.covariates:
        warn(
            f"Subjects {listing(data.ids[course.unknown_start])} are on {names[0]!r} at their "
            "first visit, so their time since the start is counted from entry. If they started "
            "earlier, give the dates in a table of events, or leave those subjects out."
        )
    return names[0], treated, course


def _baseline_terms(
    design: Design, treated: Array, data: VisitData
) -> tuple[dict[str, Array], Array]:
    """The subjects' baseline terms; and ones, with the columns by which the effect may differ."""
    means, seen = subject_means(design)
    constant = np.isclose(design.x, means[design.subject]).all(axis=0) & ~treated
    own = constant & (np.ptp(design.x, axis=0) > 0)
    fixed = {design.terms[k]: np.where(seen, means[:, k], np.nan) for k in np.flatnonzero(own)}
    uses = design.spec.term_columns
    partners = {name for k in np.flatnonzero(treated) for name in uses[k]}
    parts = [np.ones(design.n_subjects)]
    for name in (c for c in design.covariates if str(c) in partners and data._rows.is_constant(c)):
        columns = [means[:, k] for k in np.flatnonzero(own) if uses[k] == (str(name),)]
        raw = pd.get_dummies(data.subject_column(name, checked=False).to_frame(), drop_first=True)
        parts += columns or [*raw.to_numpy(dtype=float, na_value=0).T]
    x = np.column_stack(parts)
    x[:, 1:] = (x[:, 1:] - x[seen, 1:].mean(axis=0)) / x[seen, 1:].std(axis=0)
    return fixed, x


def _joined(fit: FittedOutcome, design: Design, treated: Array, effect: LinearGMM) -> FittedOutcome:
    """The untreated curves, with the effects as constant curves among them."""
    size, n = fit.curves.space.size, design.n_subjects
    place = np.argsort(np.argsort(treated, kind="stable"))
    flat = (place[:, None] * size + np.arange(size)).ravel()

    def both(curves: Array, psi: Array) -> Array:
        return np.concatenate([curves, np.repeat(psi[..., None], size, -1)], axis=-2)[..., place, :]

    def widened(matrix: Array | None, corner: float) -> Array | None:
        extra = corner * np.eye(treated.sum() * size)
        return None if matrix is None else block_diag(matrix, extra)[np.ix_(flat, flat)]

    influence, leave_out, freedom = fit.influence, fit.leave_out, fit.freedom
    assert influence is not None and leave_out is not None and freedom is not None

    def degrees(cluster: Array, left_out: bool) -> tuple[Array, Array]:
        """An effect's are those of the clusters that carry its variance (Satterthwaite 1946)."""
        references, own = freedom(cluster, left_out)
        shares = np.array([np.bincount(cluster, part) ** 2 for part in effect.influence().T])
        effects = np.kron(np.eye(len(shares)), np.full(size, 1 / size))
        found = np.minimum(3 * shares.sum(axis=1) ** 2 / np.sum(shares**2, axis=1), cluster.max())
        return block_diag(references, effects)[:, flat], np.append(own, found)

    without: Callable[[Array], Array] = lambda c: both(leave_out(c), effect.leave_out(c))  # noqa: E731
    spec = copy.copy(design.spec)
    spec.varying = spec.varying & ~treated
    assert fit.dataset is not None
    return FittedOutcome(
        replace(design, spec=spec),
        replace(fit.curves, coefficients=both(fit.curves.coefficients, effect.estimate)),
        refit=lambda multipliers: both(fit.refit(multipliers), effect.reweighted(multipliers)),
        influence=lambda: both(influence(), effect.influence()),
        leave_one_out=lambda: without(np.arange(n)),
        leave_out=without,
        bias_covariance=widened(fit.bias_covariance, 0),
        unsmoothing=widened(fit.unsmoothing, 1),
        freedom=degrees,
        dataset=fit.dataset.reindex(term=design.terms, fill_value={"edf": 1.0, "penalty": 0.0}),
        declaration=_DECLARATION,
    )
