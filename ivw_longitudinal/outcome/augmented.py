"""The doubly robust estimator."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..data.visit_data import VisitData
from ..errors import DataError, ModelError, listing, warn
from ..formulas.design import Design
from ..formulas.history import require_follow_up
from ..numerics import Array
from ..numerics.normal_equations import ShiftedEquations
from ..numerics.reduced_rank import running_scores
from ..numerics.solves import subject_offsets
from ..numerics.spline_rows import SplineRows
from ..protocols import FittedOutcome, Weighting
from .attrition import Attrition
from .basis import BSplines, drawn_breaks
from .curve_fit import CurveFitter
from .mixed import check_mixed_settings, fit_mixed
from .nodes import place_nodes


@dataclass(frozen=True)
class Augmented:
    """Weighting, augmented by a prediction of the outcome from each subject's earlier visits.

    The prediction m(t) comes from `FunctionalMixed`. The curves are fitted to m(t) over all
    time at risk, plus the weighted errors Y - m(t) at the visits. They are unbiased if either
    the weights (for visits and for dropout) or the prediction is right, and describe the cohort
    had nobody left. Covariates must be constant within subjects.

    Parameters
    ----------
    formula, basis, smoothing
        As in `FunctionalMixed`.
    rank, covariance_basis
        For the working model, as in `FunctionalMixed`.
    """

    formula: str
    basis: BSplines = field(default_factory=BSplines)
    smoothing: str | float | Sequence[float] = "auto"
    rank: int | None = None
    covariance_basis: BSplines | None = None

    def __post_init__(self) -> None:
        check_mixed_settings(self)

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
                f"Augmented treats {listing(weights.unexplained)} as corrections to the "
                "visit intensity. If one changes the target population, as treatment weights do, "
                "return a Weighting with its target."
            )
        return [
            self._fit(design, data, weights) for design in Design.from_formula(self.formula, data)
        ]

    def _fit(self, design: Design, data: VisitData, weights: Weighting) -> FittedOutcome:
        x_subject = design.by_subject(data, _NEEDS_BASELINE)
        weight, baseline = weights.values[design.rows], data.is_baseline[design.rows]
        if not weight[~baseline].any():
            raise DataError(f"{design.name!r} is not recorded at any weighted follow-up visit.")
        fitter = CurveFitter(design, weight, self.basis, self.smoothing)
        working = fit_mixed(self, design, data)
        predictor = _Predictor(working)

        assert working.components is not None
        x_scaled = fitter.scaled(x_subject)
        spaces, count = fitter.spaces(data), max(40, 2 * working.components.space.size)
        edges = np.linspace(*data.span, count + 1)
        if self.smoothing == "auto":
            edges = drawn_breaks(
                max(count, 2 * spaces[-1].size), data.span, fitter.times, fitter.bulk(data.span)
            )
        nodes = place_nodes(design, data, weights, x_scaled, edges)
        nodes = replace(nodes, mass=nodes.mass / weight.sum())
        subject, time, width = nodes.subject, nodes.times[nodes.step], nodes.mass
        at_nodes = predictor.at(x_subject[subject], subject, time, nodes.seen)
        attrition = Attrition(
            nodes,
            data,
            x_scaled,
            predictor.scores_after(subject, nodes.seen),
            predictor.scores_after(np.arange(data.n_subjects), np.diff(predictor.offsets)),
        )
        functions = working.components.at(nodes.times).T
        earlier = np.arange(len(weight)) - predictor.offsets[design.subject]
        at_visits = predictor.at(design.x, design.subject, design.time, earlier)

        # A baseline visit is an ordinary row. A follow-up visit adds only its prediction error.
        order = np.argsort(np.concatenate([design.subject, subject]), kind="stable")

        def merged(visits: Array, nodes: Array) -> Array:
            return np.concatenate([visits, nodes])[order]

        x = merged(fitter.x, x_scaled[subject])
        mass = merged(fitter.weight * baseline, width)
        error = design.y - design.offset - at_visits * ~baseline
        value = merged(fitter.weight * error, width * at_nodes)
        time, subject = merged(design.time, time), merged(design.subject, subject)
        with fitter.explaining_singularity():
            smoothed = fitter.best(
                ShiftedEquations(
                    SplineRows(s, time, subject, data.n_subjects),
                    x,
                    design.varying,
                    mass,
                    value,
                    merged(fitter.weight**2, 0 * width),
                    attrition.corrections(functions, s.dense(nodes.times)),
                )
                for s in spaces
            )
        return fitter.result(smoothed, attrs={"working_rank": len(working.components.coefficients)})


_NEEDS_BASELINE = (
    "Augmented needs the covariates between visits too. Use their baseline values, or use "
    "VaryingCoefficient or FunctionalMixed."
)


class _Predictor:
    """The mixed model's prediction from a subject's first few visits."""

    def __init__(self, working: FittedOutcome):
        assert working.components is not None and working.noise_variance is not None
        design, self.curves, self.components = working.design, working.curves, working.components
        self.offsets = subject_offsets(design.subject, design.n_subjects)
        residual = design.y - design.offset - self.curves.predict(design.x, design.time)
        functions = self.components.at(design.time).T
        self.scores = running_scores(functions, residual, self.offsets, working.noise_variance)

    def scores_after(self, subject: Array, seen: Array) -> Array:
        return self.scores[np.maximum(self.offsets[subject] + seen - 1, 0)] * (seen > 0)[:, None]

    def at(self, x: Array, subject: Array, time: Array, seen: Array) -> Array:
        own = self.components.predict(self.scores_after(subject, seen), time)
        return self.curves.predict(x, time) + own
