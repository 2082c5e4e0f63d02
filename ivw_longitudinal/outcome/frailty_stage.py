"""The first stage of `SharedFrailty`: each subject's frailty, and what it does to the outcome."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..data.visit_data import VisitData
from ..errors import DataError, ModelError, listing
from ..formulas.design import Design
from ..formulas.history import History
from ..numerics.cox import CoxFit
from ..numerics.frailty import FrailtyFit, VisitCounts, fit_liang
from ..numerics.joint_frailty import JointLikelihood, fit_joint
from ..numerics.risk_sets import RiskSets
from ..numerics.spline_rows import SplineRows
from ..numerics.splines import SplineSpace
from ..numerics.subject_terms import SubjectTerms
from .basis import BSplines, adaptive_breaks, distinct_times
from .curve_fit import CurveFitter

# These keep the joint likelihood small. They are chosen, not derived.
_MAX_SHARED = 8  # terms that the frailty shifts by default
_MEAN_BASIS, _COSINES = 8, 5  # the functions in this stage's mean, and in subjects' curves


class SharedTerms:
    """The standardised `values` of what the frailty shifts; `to_terms` takes its loadings back.

    With a `trend`, a frailty that shifts the level also tilts it.
    """

    def __init__(self, design: Design, names: Sequence[str] | None, trend: bool):
        level = next((k for k, x in enumerate(design.x.T) if x[0] and not np.ptp(x)), None)
        chosen = list(range(len(design.terms)))
        if names is not None:
            chosen = sorted({k for name in names for k in _columns(name, design, level)})
        elif len(chosen) > _MAX_SHARED and level is not None:
            chosen = [level]
        self.has_level = level in chosen
        others = [k for k in chosen if k != level]
        centre = design.x[:, others].mean(axis=0) if self.has_level else 0.0
        spread = np.sqrt(np.mean((design.x[:, others] - centre) ** 2, axis=0))
        self.terms = (design.x[:, others] - centre) / spread
        self.line = (design.time - design.time.mean()) / (design.time.std() or 1.0)
        self.to_terms = np.eye(len(design.terms))[others] / spread[:, None]
        self.values = self.terms
        if level is not None and self.has_level:
            trends = [np.ones(len(self.line)), self.line] if trend else [np.ones(len(self.line))]
            first = np.zeros((len(trends), len(design.terms)))
            first[0, level] = 1 / design.x[0, level]
            self.to_terms = np.vstack([first, self.to_terms - np.outer(centre / spread, first[0])])
            self.values = np.column_stack([*trends, self.terms])


def _columns(name: str, design: Design, level: int | None) -> list[int]:
    if name in ("1", "Intercept") and level is not None:
        return [level]
    for label in (name, f"constant({name})", f"from_zero({name})"):
        if label in design.spec.groups or label in design.terms:
            return design.spec.groups.get(label) or [design.terms.index(label)]
    raise ModelError(f"terms has {name!r}, which is not among {listing(design.terms, 30)}.")


def _visit_counts(model: Any, history: History, n: int) -> VisitCounts:
    sets = RiskSets(history.start, history.stop, history.visit >= 0)
    coef = CoxFit(sets, history.x, history.terms).coef
    if model.coefficients is not None:
        if set(model.coefficients) != set(history.terms):
            raise ModelError(
                f"coefficients must have exactly the terms {listing(history.terms, 30)}."
            )
        coef = np.array([model.coefficients[term] for term in history.terms], dtype=float)
    spread = history.x.std(axis=0)
    x = (history.x - history.x.mean(axis=0)) / spread
    return VisitCounts(sets, x, history.subject, n, coef * spread)


def fit_frailty(
    model: Any, design: Design, history: History, data: VisitData, shared: SharedTerms
) -> tuple[FrailtyFit, float]:
    """Fit under the settings of `model`. The outcome is divided by the scale that is returned."""
    visits, n = _visit_counts(model, history, data.n_subjects), data.n_subjects
    rows = np.flatnonzero(~data.is_baseline[design.rows] | (model.method == "joint"))
    fitter = CurveFitter(design, data, np.ones(len(design.y)), BSplines(), "auto")
    subject, time, y = design.subject[rows], design.time[rows], (design.y - design.offset)[rows]
    size = min(_MEAN_BASIS, distinct_times(time, _MEAN_BASIS))
    bulk, order = fitter.bulk, min(4, size)
    space = SplineSpace(adaptive_breaks(size - order, data.span, time, bulk), order)
    splines = SplineRows(space, time, subject, n)
    mean = SubjectTerms.of_curves(splines, fitter.x[rows], design.varying)
    fitted = mean.matrix @ np.linalg.lstsq(mean.gram(), mean.matrix.T @ y, rcond=1e-12)[0]
    if not (scale := float(np.std(y - fitted))) > 1e-9 * abs(y).max():
        raise DataError(
            f"The terms fit {design.name!r} exactly, so no variation is left for a frailty to "
            "explain."
        )
    y = (y - fitted) / scale
    if model.method == "liang":
        given = model.coefficients is not None, model.variance
        return fit_liang(visits, mean, shared.values[rows], y, given), scale
    angle = np.pi * np.minimum((time - data.span[0]) / (bulk - data.span[0]), 1)
    cosines = np.cos(np.outer(angle, 2 + np.arange(min(_COSINES, size - 3))))
    z = np.column_stack([np.ones(len(y)), shared.line, shared.terms, cosines])
    shifted = np.arange(0 if shared.has_level else 2, 2 + shared.terms.shape[1])
    return fit_joint(JointLikelihood(visits, mean, z, shifted, y)), scale
