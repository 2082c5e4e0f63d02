"""The working model of `Augmented`: the outcome, predicted from a subject's past."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from ..data.visit_data import VisitData
from ..errors import ConvergenceError, DataError
from ..formulas.design import Design
from ..formulas.event_columns import event_columns
from ..formulas.features import candidates, formula_of, nearness_of_death
from ..formulas.history import History
from ..formulas.intervals import moments
from ..numerics import Array
from ..numerics.logistic import fit_mean
from ..numerics.reduced_rank import running_blup
from ..numerics.regression import residualise
from ..numerics.solves import subject_offsets, sum_by
from ..protocols import FittedOutcome
from .families import is_family
from .mixed import fit_mixed
from .pre_entry import UNPLANNED_ROW, pre_entry_terms, warn_no_pre_entry, with_pre_entry

_MAX_SEPARATE = 3  # more time-varying predictors are joined in one index; chosen, not derived

_WORKING_SUBJECTS = 5000


class Predictors:
    """The history terms that the prediction uses besides the outcome's own past."""

    def __init__(self, formula: str | None, design: Design, data: VisitData, ahead: bool = True):
        if formula is None:
            # Had nobody died, nobody would be near death.
            unfit = nearness_of_death(data) if data.among in (None, "everyone") or not ahead else []
            offered = candidates(event_columns(data), data)
            formula = formula_of([c for c in offered if c.role != "timing" and c not in unfit])
        self.formula = formula or "1"
        if self.formula == "1":
            self._reduce, self.at_visits = np.zeros((0, 0)), np.zeros((len(design.y), 0))
            return
        self.history = history = History.from_formula(self.formula, data)
        later = ~data.is_baseline[design.rows]
        x = history.x[history.at_times(design.subject[later], design.time[later])]
        self._centre, spread = x.mean(axis=0), x.std(axis=0)
        spread[spread <= 1e-12 * abs(self._centre)] = np.inf
        self._reduce = _reduction((x - self._centre) / spread, design, later) / spread[:, None]
        # Nothing comes before a baseline visit, so it takes the mean values.
        self.at_visits = np.zeros((len(later), self._reduce.shape[1]))
        self.at_visits[later] = (x - self._centre) @ self._reduce

    def at(self, subject: Array, time: Array) -> Array:
        """Their values at some times at risk."""
        if not self._reduce.size:
            return np.zeros((len(time), 0))
        values = self.history.x @ self._reduce - self._centre @ self._reduce
        return values[self.history.at_times(subject, time)]


def _reduction(x: Array, design: Design, later: Array) -> Array:
    """The matrix that takes standardised predictors to a few that add to the design's terms.

    Those terms, and their products with time, are partialled out. Many time-varying predictors are
    joined by a ridge regression of the outcome within subjects. Collinear ones are dropped.
    """
    if not x.size:
        return np.zeros((x.shape[1], 0))
    subject, time, y = design.subject[later], design.time[later], (design.y - design.offset)[later]
    u, terms = time - time.mean(), design.x[later].T
    residuals = residualise([*x.T, y], [u, *terms, *(terms * u)]).T
    means = sum_by(subject, residuals) / np.maximum(np.bincount(subject), 1)[:, None]
    within = residuals - means[subject]
    changing = np.flatnonzero((np.diff(x, axis=0)[np.diff(subject) == 0] != 0).any(axis=0))
    reduction = np.eye(x.shape[1])
    if len(changing) > _MAX_SEPARATE:
        part, score = within[:, changing], np.zeros(len(reduction))
        ridge = 1e-3 * len(x) * np.eye(len(changing))
        score[changing] = np.linalg.solve(part.T @ part + ridge, part.T @ within[:, -1])
        score /= np.linalg.norm(score) or 1.0
        reduction = np.column_stack([score, np.delete(reduction, changing, axis=1)])
    if reduction.shape[1] >= len(x):
        return reduction[:, :0]
    pivots = abs(np.linalg.qr(residuals[:, :-1] @ reduction).R.diagonal())
    return reduction[:, pivots > 1e-3 * np.sqrt(len(x))]


class _Points(NamedTuple):
    """Where to predict. `n_seen` counts the subject's earlier visits, also history ones."""

    x: Array
    offset: Array
    subject: Array
    time: Array
    n_seen: Array


def _working_model(model: Any, design: Design, data: VisitData) -> FittedOutcome:
    """It need not be exact, so a large cohort is thinned evenly, in an order that its data fix."""
    if (step := design.n_subjects // _WORKING_SUBJECTS) > 1:
        totals = np.bincount(design.subject, design.y - design.y.mean(), design.n_subjects)
        chosen = np.argsort(totals, kind="stable")[step // 2 :: step]
        rows = np.isin(design.subject, chosen)
        some = {
            n: getattr(design, n)[rows] for n in ("rows", "subject", "time", "x", "y", "offset")
        }
        with suppress(DataError):  # a rare term needs everyone
            return fit_mixed(model, replace(design, **some), data)
    return fit_mixed(model, design, data)


class Prediction:
    """The BLUP of the outcome under a mixed model, from a subject's past and the predictors.

    With a `family` that model is fitted on a linear scale, and a small logistic or log-linear
    regression calibrates its prediction to the mean.
    """

    def __init__(self, model: Any, design: Design, data: VisitData, family: Any):
        self.predictors = Predictors(model.predictors, design, data)
        link = "logit" if is_family(family, "Binomial") else "log"
        self._link = None if is_family(family, "Gaussian") else link
        wider = with_pre_entry(design, data, family)
        try:
            self._fit(model, *wider, family)
        except DataError:
            if wider[0] is design:
                raise
            self._fit(model, design, data, family)
            warn_no_pre_entry(
                "There are too few of them for the chosen basis and smoothing. Use the default "
                "settings."
            )

    def _fit(self, model: Any, design: Design, data: VisitData, family: Any) -> None:
        at_risk = design.rows >= 0
        self._visits = moments(design.subject, design.time)
        self._mean_outcome = float(design.y.mean())
        extra = np.zeros((len(at_risk), self.predictors.at_visits.shape[1]))
        extra[at_risk] = self.predictors.at_visits
        unplanned = design.rows == UNPLANNED_ROW
        extra[unplanned] = self.predictors.at(design.subject[unplanned], design.time[unplanned])
        shifts = pre_entry_terms(design)
        extra, self._n_entry_terms = np.column_stack([extra, shifts]), shifts.shape[1]
        y = design.y - design.offset if family is None else design.y
        if self._link == "log":
            # A quarter of the mean keeps the log of a zero finite, whatever the outcome's units.
            y = np.log(y + (self._mean_outcome / 4 if y.min() <= 0 else 0)) - design.offset
        names = [f"predictor {k + 1}" for k in range(extra.shape[1])]
        working = replace(design, y=y, offset=0 * y).with_constants(extra, names)
        if np.shape(model.smoothing) == (len(design.terms),):
            model = replace(model, smoothing=(*model.smoothing, *[0.0] * extra.shape[1]))
        fit = _working_model(model, working, data)
        assert fit.components is not None and fit.noise_variance is not None
        self.curves, self.components = fit.curves, fit.components
        self._offsets = subject_offsets(design.subject, design.n_subjects)
        self._residual = y - self.curves.predict(working.x, design.time)
        functions = self.components.at(design.time).T
        self._scores = running_blup(functions, self._residual, self._offsets, fit.noise_variance)
        everyone = np.arange(design.n_subjects)
        self.final_scores = self._latest(self._scores, everyone, np.diff(self._offsets))
        n_seen = np.arange(len(y)) - self._offsets[design.subject]
        at = _Points(working.x, design.offset, design.subject, design.time, n_seen)
        if self._link is not None:
            self._calibrate(self._features(at), design, at_risk & ~data.is_baseline[design.rows])
        self.at_visits = self._mean(at)[at_risk]

    def _n_seen(self, subject: Array, time: Array) -> Array:
        return self._visits.searchsorted(moments(subject, time)) - self._offsets[subject]

    def scores_at(self, subject: Array, time: Array) -> Array:
        """The BLUP of the subjects' scores, given their visits before some times."""
        return self._latest(self._scores, subject, self._n_seen(subject, time))

    def _latest(self, values: Array, subject: Array, n_seen: Array) -> Array:
        """The values at the last of each subject's first `n_seen` visits; zero before any."""
        latest = values.take(np.maximum(self._offsets[subject] + n_seen - 1, 0), axis=0)
        latest[n_seen == 0] = 0
        return latest

    def _fixed_and_random(self, at: _Points) -> tuple[Array, Array]:
        scores = self._latest(self._scores, at.subject, at.n_seen)
        return self.curves.predict(at.x, at.time), self.components.predict(scores, at.time)

    def _features(self, at: _Points, delta: float = 0.0) -> Array:
        """The calibration's terms. `delta` is added to the subject's curve, for a derivative."""
        mean, random = self._fixed_and_random(at)
        random = (random + delta) / self._residual.std()
        bounded, low = np.tanh(random), min(self._mean_outcome, 1 - self._mean_outcome) / 10
        fixed = logit(np.clip(mean, low, 1 - low)) if self._link == "logit" else mean
        last, first = self._latest(self._residual, at.subject, at.n_seen), at.n_seen == 0
        nonlinear = [bounded, bounded**2, bounded * fixed]
        return np.column_stack([random, *nonlinear, fixed, last, first, at.time, at.x, at.offset])

    def _calibrate(self, features: Array, design: Design, later: Array) -> None:
        features, y = features[later], design.y[later]
        self._range = features.min(axis=0), features.max(axis=0)
        self._centre, self._spread = features.mean(axis=0), features.std(axis=0)
        self._spread[self._spread <= 1e-12 * abs(self._centre)] = np.inf
        self._unit = self._mean_outcome if self._link == "log" else 1.0
        z = self._standardise(features)
        # A light ridge keeps the fit finite under separation. The last column is the intercept.
        ridge = np.diag([*[0.3] * features.shape[1], 1e-6])
        coef = fit_mean(z, y / self._unit, np.ones(len(y)), ridge, self._link == "log")
        if coef is None:
            raise ConvergenceError(
                f"The model that predicts {design.name!r} for the augmented (doubly robust) "
                "estimator did not converge. Use VaryingCoefficient."
            )
        self._coef = coef

    def _standardise(self, features: Array) -> Array:
        z = (np.clip(features, *self._range) - self._centre) / self._spread
        return np.column_stack([z, np.ones(len(z))])

    def _mean(self, at: _Points, delta: float = 0.0) -> Array:
        if self._link is None:
            return np.add(*self._fixed_and_random(at)) + delta
        eta = self._standardise(self._features(at, delta)) @ self._coef
        return expit(eta) if self._link == "logit" else self._unit * np.exp(eta)

    def at(self, x: Array, offset: Array, subject: Array, time: Array) -> tuple[Array, Array]:
        """The prediction at some times at risk, and its slope in the subject's own curve."""
        n_seen = self._n_seen(subject, time)
        extra = self.predictors.at(subject, time), np.zeros((len(x), self._n_entry_terms))
        at = _Points(np.column_stack([x, *extra]), offset, subject, time, n_seen)
        mean, step = self._mean(at), 1e-4 * self._residual.std()
        if self._link is None:
            return mean, np.ones(len(mean))
        return mean, (self._mean(at, step) - mean) / step
