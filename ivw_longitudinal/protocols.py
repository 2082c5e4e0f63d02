"""The slots of a model, and what passes between them.

A component needs no base class and no registration: any object with the right method will do.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .data.visit_data import VisitData
from .errors import DataError, ModelError
from .formulas.design import Design
from .formulas.history import History
from .numerics import Array
from .numerics.splines import SplineSpace


@dataclass(frozen=True, eq=False)
class Weighting:
    """A weight per visit, and what is known about it. Only `values` is required.

    Attributes
    ----------
    values : ndarray
        One weight per visit, in the order of ``data.frame``.
    dataset : Dataset, optional
        Results to keep. Variables on ``term`` are shown in the summary.
    target : callable, optional
        ``target(subject, time)`` is the factor by which this component reweights time at risk,
        as a censoring weight or a stabilising numerator does. None means 1, as for an inverse
        intensity. `Augmented` and the balance check use it.
    covariates : tuple of str
        Columns that the outcome model must have, or these weights would bias it.
    history : History, optional
        The history on which to check balance.
    checks : callable, optional
        Gives a Dataset of model checks, when one is asked for.
    unexplained : tuple of str
        Set by `Model`: the parts that returned a bare array, so that their target is unknown.
    review : callable, optional
        ``review(weights, design)`` is called with the final weights and each outcome's `Design`,
        though not in resamples. It may warn, or refuse the pairing.
    estimation : callable, optional
        Gives the slopes of the log weights in the model's coefficients, (visit, coefficient), and
        those of the coefficients in each subject's case weight, (subject, coefficient). Errors can
        then allow for their being estimated.
    capped : ndarray, optional
        Set by a step: the visits whose weights no longer move with those coefficients.
    tilt : callable, optional
        A fast route for `sensitivity`: ``tilt(current, phi)`` gives the tilted model's weights.
    """

    values: Array
    dataset: xr.Dataset | None = None
    target: Callable[[Array, Array], Array] | None = None
    covariates: tuple[Any, ...] = ()
    history: History | None = None
    checks: Callable[[], xr.Dataset] | None = None
    unexplained: tuple[str, ...] = ()
    review: Callable[[Array, Design], None] | None = None
    estimation: Callable[[], tuple[Array, Array]] | None = None
    capped: Array | None = None
    tilt: Callable[[str, float], Weighting] | None = None


@dataclass(frozen=True, eq=False)
class Curves:
    """Curves over time as B-splines, which is how any outcome model's result is stored.

    With ``order=2`` the coefficients are simply the curves' values at `breaks`, joined by
    straight lines, so any curve can be given.

    Attributes
    ----------
    coefficients : ndarray
        (term, basis), with ``len(breaks) + order - 2`` basis functions.
    breaks : ndarray
        Increasing knots, from the start of ``data.span`` to its end.
    order : int
        The polynomial degree plus one.
    """

    coefficients: Array
    breaks: Array
    order: int = 2

    @property
    def space(self) -> SplineSpace:
        """The basis."""
        return SplineSpace(np.asarray(self.breaks, dtype=float), self.order)

    def at(self, times: ArrayLike) -> Array:
        """Evaluate the curves.

        Parameters
        ----------
        times : array
            Times within the breaks.

        Returns
        -------
        ndarray
            (term, time).
        """
        basis = self.space.sparse(np.asarray(times, dtype=float))
        return (basis @ np.asarray(self.coefficients, dtype=float).T).T

    def predict(self, x: Array, times: Array) -> Array:
        """Sum the curves at each row's time, times its covariates.

        Parameters
        ----------
        x : ndarray
            (row, term).
        times : ndarray
            One per row.

        Returns
        -------
        ndarray
        """
        coefficients = np.asarray(self.coefficients, dtype=float).T
        return self.space.combine(coefficients, np.asarray(x), np.asarray(times, dtype=float))


@dataclass(frozen=True, eq=False)
class FittedOutcome:
    """An outcome model's result. The first three fields are required.

    Attributes
    ----------
    design : Design
        The outcome and covariates that were fitted.
    curves : Curves
        One curve for each of ``design.terms``.
    refit : callable
        Takes multipliers (draw, subject) and gives the coefficients (draw, term, basis) with
        each subject's weights multiplied; NaN for a draw that cannot be solved.
    influence, leave_one_out : callable, optional
        Fast routes, each giving (subject, term, basis): the derivative in each subject's
        multiplier, and the coefficients without each subject. By default `refit` supplies them.
    bias_covariance : ndarray, optional
        An allowance for smoothing bias, added to the covariance of the flattened coefficients.
    link : str or statsmodels link
        Such as ``"Logit"``, ``"Power(0.5)"`` or ``"CDFLink('t', 3)"``.
    dataset : Dataset, optional
        Results to keep. Variables on ``term`` are shown in the summary.
    components : Curves, optional
        If the model has subject curves: functions whose independent standard normal
        combinations make them. ``fit.fpca()`` then uses these.
    noise_variance : float, optional
        The error variance that goes with `components`.
    leave_out : callable, optional
        A fast route: takes each subject's cluster number, and gives the coefficients without each
        cluster.
    freedom : callable, optional
        Takes those numbers, and whether the errors come from leaving clusters out. Gives some
        contrasts of the flattened coefficients and their degrees of freedom.
    unsmoothing : ndarray, optional
        A matrix that takes the flattened coefficients to those of a fit that is hardly smoothed.
        Tests over a window use it, so that nothing leaks in from other times.
    weight_slopes : callable, optional
        Takes relative changes of the rows' weights, (row, direction), and gives the changes of the
        coefficients, (direction, term, basis).
    own_weights, own_part : ndarray, optional
        If the model weights the rows itself: those weights, and what it took from each outcome
        before fitting the curves. The check of fit uses them.
    """

    design: Design
    curves: Curves
    refit: Callable[[Array], Array]
    influence: Callable[[], Array] | None = None
    leave_one_out: Callable[[], Array] | None = None
    bias_covariance: Array | None = None
    link: Any = "Identity"
    dataset: xr.Dataset | None = None
    components: Curves | None = None
    noise_variance: float | None = None
    leave_out: Callable[[Array], Array] | None = None
    freedom: Callable[[Array, bool], tuple[Array, Array]] | None = None
    unsmoothing: Array | None = None
    weight_slopes: Callable[[Array], Array] | None = None
    own_weights: Array | None = None
    own_part: Array | None = None

    @cached_property
    def _predicted(self) -> Array:
        """The curves at the design's rows, without the offset. Several checks need them."""
        return self.curves.predict(self.design.x, self.design.time)


@dataclass(frozen=True, eq=False)
class Estimate:
    """What an uncertainty method is given: all outcomes' coefficients as one flat vector.

    If the data have a ``cluster``, each "subject" here is a whole cluster.

    Attributes
    ----------
    parameters : ndarray
        The estimate.
    ids : Index
        The subjects.
    refit : callable
        Multipliers (draw, subject) to parameters (draw, parameter), with the visit weights and
        the penalties held fixed; NaN for a draw that cannot be solved.
    influence, leave_one_out : callable
        Each gives (subject, parameter), as in `FittedOutcome`.
    resample : callable
        Subject positions, with repeats, to the parameters after refitting every stage. It
        can be sent to other processes.
    order : callable
        Gives the subjects in an order fixed by their data. Deal random numbers in this order,
        and a seed's result does not depend on the subjects' labels.
    through_weights : callable
        Gives the part of each subject's influence that comes from estimating the weights,
        (subject, parameter), or 0.
    treated : bool
        Whether there are treatment weights, for which that part matters most.
    """

    parameters: Array
    ids: pd.Index
    refit: Callable[[Array], Array]
    influence: Callable[[], Array]
    leave_one_out: Callable[[], Array]
    resample: Callable[[Array], Array]
    order: Callable[[], Array]
    through_weights: Callable[[], Array | float] = float
    treated: bool = False


@dataclass(frozen=True, eq=False)
class Spread:
    """An uncertainty method's result: draws, a covariance, or both.

    Attributes
    ----------
    draws : ndarray, optional
        (draw, parameter).
    covariance : ndarray, optional
        (parameter, parameter).
    left_out : bool
        Whether it comes from leaving subjects out. Intervals then have that method's degrees of
        freedom. Otherwise they have the sandwich's if there are clusters, and are normal if not.
    """

    draws: Array | None = None
    covariance: Array | None = None
    left_out: bool = False


@runtime_checkable
class VisitModel(Protocol):
    """The ``visits``, ``censoring``, ``measured`` and ``treatment`` slots."""

    def fit(self, data: VisitData) -> Weighting | tuple[ArrayLike, xr.Dataset] | ArrayLike:
        """Give a weight per visit, alone, with a Dataset, or as a `Weighting`."""


@runtime_checkable
class Tiltable(Protocol):
    """A visit model that `sensitivity` can use."""

    def tilted(self, current: str, phi: float) -> VisitModel:
        """Give this model with its intensity multiplied by exp(phi × current)."""


@runtime_checkable
class PerOutcome(Protocol):
    """A model for the ``measured`` slot that is fitted to each outcome in turn."""

    def for_outcome(self, expression: str) -> VisitModel:
        """Give this model for one outcome."""


class WeightStep(Protocol):
    """One entry of the ``weights`` slot. A plain function will do."""

    def __call__(self, weights: Array, data: VisitData, /) -> Weighting | ArrayLike:
        """Give new weights, in the order of ``data.frame``."""


@runtime_checkable
class OutcomeModel(Protocol):
    """The ``outcome`` slot."""

    def fit(
        self, data: VisitData, weights: Weighting | None
    ) -> FittedOutcome | Sequence[FittedOutcome]:
        """Fit one or more outcomes. `weights` is None if the model has no weighting at all."""


@runtime_checkable
class Uncertainty(Protocol):
    """The ``uncertainty`` slot."""

    def quantify(self, estimate: Estimate, rng: np.random.Generator) -> Spread:
        """Give draws or a covariance of ``estimate.parameters``."""


def as_weighting(result: Any, data: VisitData, source: str) -> Weighting:
    """Check what a visit model or weight step returned."""
    if isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], xr.Dataset):
        result = Weighting(*result)
    parts = vars(result) if isinstance(result, Weighting) else {"values": result}
    given = parts["values"]
    if isinstance(given, pd.Series) and given.index.sort_values().equals(data.frame.index):
        given = given.sort_index()
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.shape != (data.n_visits,):
        raise ModelError(
            f"{source} must return one weight for each of the {data.n_visits:,} visits, but "
            f"returned {type(given).__name__} with shape {getattr(given, 'shape', '()')}."
        )
    if not (values.min() >= 0 and np.isfinite(values.max())):
        bad = ~(np.isfinite(values) & (values >= 0))
        raise DataError(
            f"{source} gave weights that are missing, infinite or negative in "
            f"{data.name_visits(bad)}. Every weight must be finite and at least zero."
        )
    if not values.any():
        raise DataError(f"{source} gave every visit a weight of zero.")
    return Weighting(**{**parts, "values": values})
