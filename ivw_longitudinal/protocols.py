"""The slots of a model, and what passes between them.

A component needs no base class and no registration: any object with the right method will do.
"""

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .data.visit_data import VisitData
from .numerics import Array
from .parts.declaration import Declaration as Declaration
from .parts.outcome import Curves as Curves
from .parts.outcome import FittedOutcome as FittedOutcome
from .parts.uncertainty import Estimate as Estimate
from .parts.uncertainty import Spread as Spread
from .parts.weighting import Weighting as Weighting
from .parts.weighting import as_weighting as as_weighting


@runtime_checkable
class VisitModel(Protocol):
    """The ``visits``, ``censoring``, ``death``, ``measured`` and ``treatment`` slots."""

    def fit(self, data: VisitData) -> Weighting | tuple[ArrayLike, xr.Dataset] | ArrayLike:
        """Give a weight per visit, alone, with a Dataset, or as a `Weighting`."""


@runtime_checkable
class Tiltable(Protocol):
    """A visit model that `sensitivity` can use.

    The tilted model must estimate its intensity afresh with each visit counted exp(-tilt) times,
    and then divide its weights by exp(tilt). `History.tilt` gives that tilt from `current` and
    `phi`. At a `phi` of 0 it must give the weights of the model itself. A model of dropout, which
    declares ``leaving``, multiplies the odds of leaving instead.
    """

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
class HasFormula(Protocol):
    """An outcome model that names its outcomes before it is fitted, as `PerOutcome` needs.

    If the text in `formula` has several outcomes, a shallow copy of the model is fitted to each,
    with `formula` set to that outcome's own.
    """

    formula: str


@runtime_checkable
class Uncertainty(Protocol):
    """The ``uncertainty`` slot."""

    def quantify(self, estimate: Estimate, rng: np.random.Generator) -> Spread:
        """Give draws or a covariance of ``estimate.parameters``."""
