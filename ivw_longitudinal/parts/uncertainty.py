"""What an uncertainty method is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field

import pandas as pd

from ..errors import ModelError, listing, warn
from ..numerics import Array
from .declaration import Declaration


class NotSmoothError(ModelError):
    """The curves are not differentiable in the subjects' weights, so they have no influence."""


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
        Each gives (subject, parameter), as in `FittedOutcome`. If they would have to come from a
        refit that is not smooth, they raise a `ModelError` in place of a wrong result.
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
    held_fixed : tuple of str
        The labels of the weight models for which that part is not known.

    Examples
    --------
    >>> class WildBootstrap:
    ...     def quantify(self, estimate, rng):
    ...         signs = rng.choice([-1, 1], size=(500, len(estimate.ids)))
    ...         return ivw.Spread(draws=estimate.parameters + signs @ estimate.influence())
    >>> ivw.testing.check_uncertainty(WildBootstrap())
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
    held_fixed: tuple[str, ...] = ()

    def _warn_if_held_fixed(self) -> None:
        if self.held_fixed:
            warn(
                "Although estimated_weights=True, the standard errors treat the weights from "
                f"{listing(self.held_fixed)} as known, because that model or the outcome model "
                "does not supply the derivatives that are needed. To allow for their estimation, "
                "use SubjectBootstrap, which refits every model."
            )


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
    declaration : Declaration, optional
        What the method is called.

    Examples
    --------
    >>> class PlainSandwich:
    ...     def quantify(self, estimate, rng):
    ...         influence = estimate.influence()
    ...         declaration = ivw.Declaration("the sandwich estimator")
    ...         return ivw.Spread(covariance=influence.T @ influence, declaration=declaration)
    >>> ivw.testing.check_uncertainty(PlainSandwich())
    """

    draws: Array | None = None
    covariance: Array | None = None
    left_out: bool = False
    declaration: Declaration = field(default_factory=Declaration)
