"""One outcome's fit together with its weights, as the checks and the errors see it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..data.visit_data import VisitData
from ..numerics import Array
from .outcome import FittedOutcome
from .weighting import Weighting


@dataclass(frozen=True)
class Factor:
    """One factor of the weights, and the words in which it is shown.

    Its tables are ``<name>_model`` and ``<name>_checks``, and its weights ``<name>_weight``.
    """

    name: str
    scale: str  # of its coefficients
    meaning: str  # of a positive coefficient
    # Whether being seen at a visit implies this factor's event at all the earlier ones.
    lasting: bool = False


VISIT = Factor("visit", "log intensity ratios", "more frequent visits")
CENSORING = Factor("censoring", "log hazard ratios", "earlier dropout", lasting=True)
DEATH = Factor("death", "log hazard ratios", "earlier death", lasting=True)
MEASUREMENT = Factor("measurement", "log odds ratios", "that the outcome is more often recorded")
TREATMENT = Factor("treatment", "log odds ratios", "a greater chance of that level", lasting=True)


@dataclass(frozen=True)
class Weights:
    """The final weighting, or None without any, and each factor and step on the way."""

    final: Weighting | None
    factors: dict[Factor, Weighting]
    steps: dict[str, Weighting]

    @property
    def parts(self) -> list[Weighting]:
        """The factors, and then the steps."""
        return [*self.factors.values(), *self.steps.values()]


@dataclass(frozen=True)
class Weighted:
    """One outcome's fit, and the weights that it had. `reweigh` fits those to other data."""

    fit: FittedOutcome
    weights: Weights
    reweigh: Callable[[VisitData], Array] | None = None

    @property
    def row_weights(self) -> Array:
        """The weight with which each row of the design counted."""
        if self.fit.own_weights is not None:
            return self.fit.own_weights
        rows, final = self.fit.design.rows, self.weights.final
        return np.ones(len(rows)) if final is None else final.values[rows]
