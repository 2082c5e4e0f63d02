"""The multiplier bootstrap."""

from dataclasses import dataclass

import numpy as np

from .._utils.validation import MAX_CELLS, check_choice, check_draws, check_limit
from ..numerics import Array
from ..protocols import Declaration, Estimate, Spread
from .failures import keep_solved

_MULTIPLIER_BYTES = 400_000_000  # held at once


@dataclass(frozen=True)
class MultiplierBootstrap:
    """Refit the curves with each subject's weights multiplied by a random number.

    The visit weights and the penalties are held fixed. For a family other than the Gaussian,
    each draw is one Newton step from the estimate. Under ``smoothing="auto"``, a draw that strays
    far from its first-order step, as when it loses a thin tail, is smoothed for its own visits.

    Parameters
    ----------
    draws : int
        The paper uses 100.
    multipliers : {"bernoulli", "exponential"}
        0 or 2 with equal chance, as published, or standard exponential. The first drops half
        the subjects, so a draw can be singular; such draws are left out with a warning.

    References
    ----------
    Jin, Ying and Wei (2001). A simple resampling method by perturbing the minimand. Biometrika 88,
    381-390.

    Gu, Xu and Sang. Varying coefficient model for longitudinal data with informative observation
    times.

    Examples
    --------
    >>> data = ivw.VisitData(ivw.load_dataset("pbcseq"), id="id", time="day", end="futime")
    >>> bootstrap = ivw.MultiplierBootstrap(draws=500)
    >>> model = ivw.Model("log(bili) ~ sex", "last(log(bili))", uncertainty=bootstrap)
    >>> round(float(model.fit(data, seed=1).average(0, 3650)["se"].sel(term="Intercept")), 1)
    0.1
    """

    draws: int = 1000
    multipliers: str = "bernoulli"

    def __post_init__(self) -> None:
        check_draws(self.draws)
        check_choice("multipliers", self.multipliers, ("bernoulli", "exponential"))

    def quantify(self, estimate: Estimate, rng: np.random.Generator) -> Spread:
        """Give the draws."""
        size = self.draws * len(estimate.parameters)
        check_limit("Draws × coefficients", size, MAX_CELLS, "Ask for fewer draws.")
        order = estimate.order()
        step = max(
            1, _MULTIPLIER_BYTES // len(order) // (1 if self.multipliers == "bernoulli" else 4)
        )
        draws = [
            estimate.refit(self._multipliers(rng, order, min(step, self.draws - start)))
            for start in range(0, self.draws, step)
        ]
        why = (
            "could not be fitted, because they lost every subject in a rare category or in some "
            "period. Use multipliers='exponential', merge rare categories or use fewer basis "
            "functions."
        )
        declaration = Declaration(f"a multiplier bootstrap with {self.draws:,} draws")
        return Spread(draws=keep_solved(np.concatenate(draws), why), declaration=declaration)

    def _multipliers(self, rng: np.random.Generator, order: Array, count: int) -> Array:
        bernoulli = self.multipliers == "bernoulli"
        values = np.empty((len(order), count), dtype=np.uint8 if bernoulli else np.float32)
        for start in range(0, len(order), 4096):
            subjects = order[start : start + 4096]
            if bernoulli:
                octets = rng.integers(256, size=(len(subjects), -(-count // 8)), dtype=np.uint8)
                values[subjects] = 2 * np.unpackbits(octets, axis=1, count=count)
            else:
                values[subjects] = rng.standard_exponential((len(subjects), count), np.float32)
        return values.T
