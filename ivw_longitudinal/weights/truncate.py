"""Capping large weights."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..data.visit_data import VisitData
from ..formulas.history import require_follow_up
from ..numerics import Array
from ..protocols import Weighting
from ..validation import check_fraction


@dataclass(frozen=True)
class Truncate:
    """Cap the follow-up weights at one of their quantiles.

    This trades bias for variance, and the intervals do not allow for that bias.

    Parameters
    ----------
    quantile : float
        Such as 0.99. Baseline visits keep their weight, and nothing is rescaled.
    """

    quantile: float

    def __post_init__(self) -> None:
        check_fraction("quantile", self.quantile, allow_one=True)

    def __call__(self, weights: Array, data: VisitData) -> Weighting:
        """Give the capped weights."""
        require_follow_up(data)
        cap = np.quantile(weights[~data.is_baseline], self.quantile)
        return Weighting(np.where(data.is_baseline, weights, np.minimum(weights, cap)))
