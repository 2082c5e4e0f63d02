"""What an outcome model returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._utils.links import inverse_of
from ..formulas.design import Design
from ..numerics import Array
from ..numerics.splines import SplineSpace
from .declaration import FEEDBACK, Declaration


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

    Examples
    --------
    >>> line = ivw.Curves(np.array([[1.0, 3.0]]), np.array([0.0, 10.0]))
    >>> line.at([0, 5, 10])
    array([[1., 2., 3.]])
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
    """An outcome model's result. The first three fields are required, and suffice.

    Parameters
    ----------
    design : Design
        The outcome and covariates that were fitted.
    curves : Curves
        One curve for each of ``design.terms``.
    refit : callable
        Takes multipliers (draw, subject) and gives the coefficients (draw, term, basis) with
        each subject's weights multiplied; NaN for a draw that cannot be solved.
    declaration : Declaration, optional
        What the method is called, what the curves estimate, and for whom.

    Other Parameters
    ----------------
    link : str or statsmodels link
        *To describe the model.* Such as ``"Logit"``, ``"Power(0.5)"`` or ``"CDFLink('t', 3)"``.
    dataset : Dataset, optional
        *To describe the model.* Results to keep. The summary shows ``edf``, the effective degrees
        of freedom on ``term``.
    unweighted : outcome model, optional
        *To describe the model.* If this model needs weights, one of the same quantity that does
        not. The report draws its curves beside these.
    components, noise_variance : Curves and float, optional
        *To describe the model.* If subjects have curves of their own: the functions whose
        independent standard normal combinations make them, and the error variance about them.
        ``fit.fpca()`` then uses these.
    own_weights, own_part : ndarray, optional
        *To describe the model.* If it weights the rows itself: those weights, and what it took
        from each outcome before fitting the curves. The checks use them.
    influence, leave_one_out : callable, optional
        *For faster errors.* Each gives (subject, term, basis): the derivative in each subject's
        multiplier, and the coefficients without each subject. By default `refit` supplies them.
    leave_out : callable, optional
        *For faster errors.* Takes each subject's cluster number, and gives the coefficients
        without each cluster.
    bias_covariance : ndarray, optional
        *For finer errors.* An allowance for smoothing bias, added to the covariance of the
        flattened coefficients.
    freedom : callable, optional
        *For finer errors.* Takes the cluster numbers, and whether the errors come from leaving
        clusters out. Gives some contrasts of the flattened coefficients and their degrees of
        freedom.
    unsmoothing : ndarray, optional
        *For finer errors.* A matrix that takes the flattened coefficients to those of a fit that
        is hardly smoothed. Tests over a window use it, so that nothing leaks in from other times.
    weight_slopes : callable, optional
        *For finer errors.* Takes relative changes of the rows' weights, (row, direction), and
        gives the changes of the coefficients, (direction, term, basis). With it, errors can allow
        for the estimation of the visit weights.

    Examples
    --------
    >>> class OverallMean:
    ...     def fit(self, data, weights):
    ...         (design,) = ivw.Design.from_formula("y ~ 1", data)
    ...         w = np.ones(len(design.y)) if weights is None else weights.values[design.rows]
    ...
    ...         def refit(multipliers):
    ...             drawn = w * multipliers[:, design.subject]
    ...             return (drawn @ design.y / drawn.sum(axis=1)).reshape(-1, 1, 1)
    ...
    ...         mean = refit(np.ones((1, data.n_subjects)))[0]
    ...         curves = ivw.Curves(mean, np.array(data.span), order=1)
    ...         declaration = ivw.Declaration("a weighted mean", quantity="mean", among="followed")
    ...         return ivw.FittedOutcome(design, curves, refit, declaration=declaration)
    >>> ivw.testing.check_outcome_model(OverallMean())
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
    declaration: Declaration = field(default_factory=Declaration)
    unweighted: Any = None

    @cached_property
    def _predicted(self) -> Array:
        """The curves at the design's rows, without the offset. Several checks need them."""
        return self.curves.predict(self.design.x, self.design.time)

    @property
    def _adjusting(self) -> Design:
        """The design with the terms that a check of the residuals may adjust for.

        Under feedback the residuals are related to the treatment, and rightly so.
        """
        design = self.design
        if FEEDBACK not in self.declaration.allows_for:
            return design
        return design._only(~np.diff(design.x, axis=0)[np.diff(design.subject) == 0].any(axis=0))

    @property
    def _fitted(self) -> Array:
        """The fitted values at the design's rows, on the scale of the outcome."""
        return inverse_of(self.link)(self._predicted + self.design.offset)
