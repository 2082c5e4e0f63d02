"""The subject-clustered sandwich."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..protocols import Estimate, Spread


@dataclass(frozen=True)
class Sandwich:
    """The plain subject-clustered sandwich, with the weights and penalties held fixed.

    It has no small-sample factor, and runs low when a few subjects carry much of the weight.
    """

    def quantify(self, estimate: Estimate, rng: np.random.Generator) -> Spread:
        """Give the covariance."""
        influence = estimate.influence()
        return Spread(covariance=influence.T @ influence)
