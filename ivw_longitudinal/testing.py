"""Checks for components of your own.

Each check raises an AssertionError that says what is wrong. Without `data` it uses a small
synthetic cohort with the columns ``id``, ``time``, ``y``, ``x1``, ``x2``, ``end``, ``dropped``
and ``true_weight``, and a baseline visit.
"""

import copy
import pickle
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ._utils.describe import component_name
from .data.visit_data import VisitData
from .errors import IVWError, collect_warnings
from .fit import Fit, load
from .model import Model
from .numerics import Array
from .numerics.regression import regress
from .pipeline.influence import roughness
from .pipeline.stages import fit_outcomes, fit_stages
from .pipeline.uncertainty import joint_estimate, quantify
from .protocols import FittedOutcome, PerOutcome, Tiltable, Weighting, as_weighting
from .simulation.cohort import simulate
from .uncertainty.sandwich import Sandwich

__all__ = ["check_outcome_model", "check_uncertainty", "check_visit_model", "check_weight_step"]


class _Examiner:
    """Runs one component on copies of a cohort."""

    def __init__(self, component: Any, data: VisitData | None):
        self.name = component_name(component)
        self.data = data or simulate(
            80, seed=0, design="smooth", association=0.5, baseline_visit=True, dropout=0.04
        )
        rng = np.random.default_rng(0)
        self.weights = rng.lognormal(0, 0.5, self.data.n_visits)
        self.shuffle = rng.permutation(self.data.n_visits)
        self.picks = rng.integers(self.data.n_subjects, size=self.data.n_subjects)

    def require(self, condition: Any, fault: str) -> None:
        if not condition:
            raise AssertionError(f"{self.name} {fault}.")

    def same(self, first: Any, second: Any, fault: str, tolerance: float = 1e-6) -> None:
        alike = np.shape(first) == np.shape(second)
        self.require(alike and abs(first - second).max() <= tolerance * abs(first).max(), fault)

    def attempt(self, work: Callable[[], Any], doing: str) -> Any:
        try:
            with collect_warnings():
                return work()
        except (IVWError, pickle.PicklingError) as error:
            raise AssertionError(f"{self.name} fails {doing}: {error}") from error

    def run(self, work: Callable[[VisitData, Array], Array], *, per_visit: bool) -> Array:
        """Check what all slots promise. `work` takes data, and their rows' original positions."""
        data, rows = copy.deepcopy(self.data), np.arange(self.data.n_visits)
        first = self.attempt(lambda: np.array(work(data, rows)), "on the data")
        arrays = ("times", "subject_index", "is_baseline", "order", "entry", "end")
        self.require(
            data.frame.equals(self.data.frame)
            and all(np.array_equal(getattr(data, a), getattr(self.data, a)) for a in arrays),
            "changes the data that it is given: work on a copy",
        )
        again = self.attempt(lambda: work(data, rows), "when run again")
        self.same(first, again, "gives another result when run again: keep no state, and seed")
        fault = "depends on the order of the rows: weights come and go in the order of data.frame"
        shuffled = self._in_order(work, self.shuffle)
        if not per_visit:
            self.same(first, shuffled, fault, 1e-5)
        elif not np.allclose(first[self.shuffle], shuffled, 1e-5, 0):
            # A random forest changes as much when only whole subjects change places, and stays like
            # itself. A model that takes the past from the order of the rows does not change then,
            # and weights on the wrong rows are uncorrelated with the right ones.
            rank = np.random.default_rng(0).permutation(data.n_subjects)[data.subject_index]
            blocks = np.argsort(rank, kind="stable")
            noise = abs(first[blocks] - self._in_order(work, blocks)).mean()
            ranks = pd.DataFrame({"a": first[self.shuffle], "b": shuffled}).corr("spearman")
            self.require(abs(first[self.shuffle] - shuffled).mean() < 3 * noise, fault)
            self.require(ranks.iloc[0, 1] > 4 / np.sqrt(len(first)), fault)
        resample = self.data.resample(self.picks)
        positions = np.searchsorted(self.data.rows, resample.rows)
        self.attempt(lambda: work(resample, positions), "on a bootstrap resample")
        return first

    def _in_order(self, work: Callable[[VisitData, Array], Array], rows: Array) -> Array:
        data = copy.deepcopy(self.data)
        data._rearrange(rows)
        return self.attempt(lambda: work(data, rows), "on shuffled rows")

    def stores(self, model: Model) -> None:
        """Check that a fit with this component can be stored and opened."""

        def round_trip() -> tuple[Fit, Fit]:
            fit = model.fit(self.data, seed=0)
            with tempfile.TemporaryDirectory() as folder:
                fit.to_netcdf(Path(folder, "fit.nc"))
                return fit, load(Path(folder, "fit.nc"))

        fit, stored = self.attempt(round_trip, "in a stored fit")
        self.require(str(fit.summary()) == str(stored.summary()), "changes when stored")

    def any_outcome(self, covariates: tuple[Any, ...]) -> str:
        """A formula that any cohort can fit."""
        terms = " + ".join(f"`{name}`" for name in covariates) or "1"
        return f"I(`{self.data.time}` * 1) ~ {terms}"


def check_visit_model(model: Any, data: VisitData | None = None, outcome: str = "y") -> None:
    """Check a model of visits, dropout, missing outcomes or treatment.

    It must give a finite weight of at least zero for each visit, leave the data alone, repeat
    its result, follow the order of the rows, fit a resample, and survive storage. If it has
    ``tilted``, it must follow `protocols.Tiltable`, which is tested in full if it has a history.

    Parameters
    ----------
    model : visit model
        With a ``fit(data)`` method.
    data : VisitData, optional
        A cohort with the columns that it needs.
    outcome : str
        The outcome, for a model that has ``for_outcome``.

    Examples
    --------
    >>> ivw.testing.check_visit_model(ivw.CoxIntensity("last(y) + x1"))
    """
    exam = _Examiner(model, data)
    exam.require(callable(getattr(model, "fit", None)), "has no fit(data) method")
    model = model.for_outcome(outcome) if isinstance(model, PerOutcome) else model

    def weigh(data: VisitData) -> Weighting:
        return as_weighting(model.fit(data), data, exam.name)

    exam.run(lambda data, _: weigh(data).values, per_visit=True)
    if isinstance(model, Tiltable):
        exam.attempt(lambda: _check_tilted(exam, model), "when it is tilted")
    exam.stores(Model(exam.any_outcome(weigh(exam.data).covariates), visits=model))


def _check_tilted(exam: _Examiner, model: Any) -> None:
    data, phi = copy.deepcopy(exam.data), 0.3
    plain = as_weighting(model.fit(data), data, exam.name)

    def response(values: Array, phi: float) -> float:
        """The slope of the change of the log weights in some standardised values."""
        data.frame["tilted_by"] = values
        found = as_weighting(model.tilted("tilted_by", phi).fit(data), data, exam.name).values
        if not phi:
            exam.same(plain.values, found, "has other weights when it is tilted by 0")
        rows = ~data.is_baseline & (found > 0) & (plain.values > 0)
        return float(regress([np.log(found[rows] / plain.values[rows])], [values[rows]])[0, 0])

    if plain.phi:  # it is tilted already, so there is nothing to compare with
        return
    noise = np.random.default_rng(0).standard_normal(data.n_visits)
    response(noise, 0.0)
    if plain.declaration.leaving:
        exam.require(response(noise, phi) > 0, "must give more weight to those like the leavers")
        return
    exam.require(response(noise, phi) < -phi / 2, "must divide its weights by exp(tilt)")
    # A tilt by one of the model's own terms is taken up by the new estimate, and changes little.
    if (history := plain.history) is not None and (terms := [x for x in history.x.T if x.std()]):
        slopes = (
            response(history.at_visits((x - x.mean()) / x.std(), data, 0), phi) for x in terms
        )
        fault = "must count each visit exp(-tilt) times when it estimates the tilted intensity"
        exam.require(any(abs(slope) < phi / 2 for slope in slopes), fault)


def check_weight_step(step: Any, data: VisitData | None = None) -> None:
    """Check a weight step, as `check_visit_model` does a visit model.

    Parameters
    ----------
    step : callable
        ``step(weights, data)``.
    data : VisitData, optional
        A cohort with the columns that it needs.

    Examples
    --------
    >>> ivw.testing.check_weight_step(lambda weights, data: np.minimum(weights, 2))
    """
    exam = _Examiner(step, data)
    exam.require(callable(step), "cannot be called as step(weights, data)")

    def weigh(data: VisitData, rows: Array) -> Weighting:
        return as_weighting(step(exam.weights[rows], data), data, exam.name)

    exam.run(lambda data, rows: weigh(data, rows).values, per_visit=True)
    covariates = weigh(exam.data, np.arange(exam.data.n_visits)).covariates
    exam.stores(Model(exam.any_outcome(covariates), weights=[lambda w, _: exam.weights, step]))


def check_outcome_model(model: Any, data: VisitData | None = None) -> None:
    """Check an outcome model.

    Beyond the checks of `check_visit_model`, it must use the weights or refuse them with a
    `ModelError`, ignore their scale, and have a ``refit`` that agrees with its curves. The
    refit need not be smooth, unless the model declares that it is.

    Parameters
    ----------
    model : outcome model
        With a ``fit(data, weights)`` method.
    data : VisitData, optional
        A cohort with the columns that it needs.

    Examples
    --------
    >>> ivw.testing.check_outcome_model(ivw.VaryingCoefficient("y ~ x1"))
    """
    exam = _Examiner(model, data)
    whole = exam.attempt(lambda: Model(model), "as an outcome model")

    def fit(data: VisitData, weights: Array | None) -> list[FittedOutcome]:
        return fit_outcomes(whole._stages(), data, None if weights is None else Weighting(weights))

    def curves(data: VisitData, weights: Array | None) -> Array:
        return np.array([f.curves.at(np.linspace(*data.span, 21)) for f in fit(data, weights)])

    try:
        with collect_warnings():
            fits, weighted = fit(copy.deepcopy(exam.data), exam.weights), True
    except IVWError:
        fits, weighted = (
            exam.attempt(lambda: fit(exam.data, None), "with or without weights"),
            False,
        )
    first = exam.run(
        lambda d, rows: curves(d, exam.weights[rows] if weighted else None), per_visit=False
    )
    if weighted:
        scaled = exam.attempt(lambda: curves(exam.data, 7 * exam.weights), "on larger weights")
        uneven = exam.weights.copy()  # so uneven that even the median of a score must move
        uneven[fits[0].design.rows] *= _favouring_high(fits[0].design.y)
        other = exam.attempt(lambda: curves(exam.data, uneven), "on other weights")
        exam.require(not np.array_equal(first, other), "ignores the weights: use or refuse them")
        # A solver that stops early may differ a little, but far less than other weights make it.
        change = abs(scaled - first).max() / abs(other - first).max()
        exam.require(change < 0.01, "depends on the scale of the weights")
    for one in fits:
        _check_refit(exam, one)
    exam.stores(whole.replace(weights=[lambda w, _: exam.weights] if weighted else []))


def _favouring_high(values: Array) -> Array:
    return np.exp(8 * pd.Series(values).rank(pct=True).to_numpy())


def _check_refit(exam: _Examiner, fit: FittedOutcome) -> None:
    n, subject = exam.data.n_subjects, fit.design.subject[0]
    multipliers = np.ones((5, n))
    multipliers[1:4, subject] = 1.001, 0.999, 0
    multipliers[4] = _favouring_high(
        np.bincount(fit.design.subject, fit.design.y - fit.design.y.mean(), n)
    )
    refits, own = np.asarray(fit.refit(multipliers)), np.asarray(fit.curves.coefficients)
    fault = "must refit to its own coefficients, as (draw, term, basis), when all multipliers are 1"
    exam.require(refits.shape == (5, *own.shape), fault)
    change = np.nanmax(abs(refits[1:] - refits[0]))
    exam.require(change > 0, "ignores the multipliers")
    exam.require(abs(refits[0] - own).max() < 0.001 * change, fault)
    if roughness(fit) > 0.5:  # any influence is then that of a smooth approximation
        exam.require(not fit.declaration.smooth, "declares smooth=True, but its refit is not")
        return
    if fit.influence is not None:
        slope = (refits[1] - refits[2]) / 0.002
        exam.same(slope, fit.influence()[subject], "has an influence unlike its refit", 1e-3)
    if fit.leave_one_out is not None and np.isfinite(refits[3]).all():
        change = fit.leave_one_out()[subject] - refits[0]
        exam.same(refits[3] - refits[0], change, "has a leave_one_out unlike its refit", 1e-3)


def check_uncertainty(method: Any, data: VisitData | None = None, formula: str = "y ~ x1") -> None:
    """Check an uncertainty method.

    It must give finite draws or a symmetric covariance of the right shape, take its randomness
    from the generator that it is given, and have errors within a factor of two of `Sandwich`.

    Parameters
    ----------
    method : uncertainty method
        With a ``quantify(estimate, rng)`` method.
    data : VisitData, optional
        A cohort.
    formula : str
        An outcome formula for that cohort.

    Examples
    --------
    >>> ivw.testing.check_uncertainty(ivw.MultiplierBootstrap(200))
    """
    exam = _Examiner(method, data)
    model = exam.attempt(lambda: Model(formula, uncertainty=method), "as an uncertainty method")
    results = fit_stages(model._stages(), exam.data)
    fits = [result.fit for result in results]

    def covariance(how: Any) -> Array:
        estimate = joint_estimate(model._stages(), exam.data, results)
        return exam.attempt(lambda: quantify(how, estimate, fits, 0), "on the data").sampling

    first = covariance(method)
    exam.same(first, covariance(method), "gives another result for the same seed: use rng")
    exam.same(first, first.T, "gives a covariance that is not symmetric")
    exam.require(
        np.linalg.eigvalsh(first)[0] >= -1e-8 * abs(first).max(), "gives a negative variance"
    )
    ratio = np.sqrt(np.median(first.diagonal() / covariance(Sandwich()).diagonal()))
    exam.require(0.5 < ratio < 2, f"gives errors {ratio:.2g} times those of the sandwich")
    exam.stores(model)
