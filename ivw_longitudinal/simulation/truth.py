"""The true means of clinic records whose features leave no closed form."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from ..numerics import Array
from .designs import Records
from .features import DAYS
from .records import TRAITS, Clinic

AMONG = ("alive", "everyone", "followed")
_PER_ARM, _SEED = 2**15, 20_260_101


def departures(design: Records, curves: Array, strength: float, among: str) -> Array:
    """The true curves less the given ones, on (term, day)."""
    if among == "everyone":
        design = replace(design, deaths=False, terminal=False)
    if design.drug == "inert_drug":
        design = replace(design, drug=None)
    if not design.moves_the_mean:
        return np.zeros((2, DAYS + 1))
    # The curves' values are the key, since the function that gave them may not be hashable.
    alive, followed = _simulated(design, curves[:2].tobytes(), strength, _SEED)
    return followed if among == "followed" else alive


@lru_cache(maxsize=64)
def _simulated(design: Records, packed_curves: bytes, strength: float, seed: int) -> Array:
    """The departures among the living and among the followed, from one large cohort.

    Two devices let a small cohort do the work of a far larger one. The subjects' traits are
    spread evenly, as Sobol points. And the cohort's own chance departure from the curves, whose
    expectation is zero, is subtracted.
    """
    from scipy.stats import qmc

    curves, rng = np.frombuffer(packed_curves).reshape(2, -1), np.random.default_rng(seed)
    per_arm = _PER_ARM * (2 if design.terminal else 1)  # a decline adds to the variance
    arms = [qmc.Sobol(TRAITS, seed=rng).random(per_arm).T for _ in range(2)]
    traits = np.stack(arms, axis=-1).reshape(TRAITS, -1).clip(1e-9)  # the arms alternate
    clinic = Clinic(design, 2 * per_arm, curves, strength, rng, traits)
    exits, means = clinic.exits, np.zeros((2, 2, DAYS + 1))
    for day in clinic.days():
        clinic.visits.clear()  # only the latent values are needed
        ends = [np.full(clinic.n, DAYS)] if exits is None else [exits.death, exits.end]
        for arm in (0, 1):
            latent, chance = clinic.latent[arm::2], clinic.own[arm::2].mean()
            present = [end[arm::2] >= day for end in ends]
            means[:, arm, day] = [
                latent @ p / max(int(np.count_nonzero(p)), 1) - chance for p in present
            ]
    means[:, 1] -= means[:, 0]
    means -= curves
    means.flags.writeable = False
    return means
