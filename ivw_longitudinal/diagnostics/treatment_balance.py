"""Whether treatment groups overlap, and resemble the cohort once they are weighted."""

import numpy as np
import xarray as xr

from ..errors import warn
from ..numerics import Array
from ..numerics.inference import effective_size
from . import thresholds as limit

# Overlap is lacking where a weight would be 50 times its level's usual one, for 1 subject in 50.
_RARE = 0.02


def treatment_balance(
    x: Array, terms: list[str], level: Array, labels: list[str], chances: Array, weights: Array
) -> xr.Dataset:
    """Overlap, and each level's distance from the whole cohort in standard deviations."""
    z, members = (x - x.mean(axis=0)) / x.std(axis=0), level == np.arange(len(labels))[:, None]
    masses = np.array([members, members * weights])
    squares = z**2 - 1
    bends = [len(np.unique(column)) > 2 for column in x.T]
    squares *= bends / np.maximum(squares.std(axis=0), 1e-300)
    return xr.Dataset(
        {
            "propensity": (("subject_index", "level"), chances),
            "received": ("subject_index", level),
            "subjects": ("level", members.sum(axis=1)),
            "effective_size": ("level", [effective_size(mass) for mass in masses[1]]),
            "without_overlap": (
                "level",
                np.mean(chances < _RARE * members.mean(axis=1), axis=0),
            ),
            "imbalance": (
                ("weighting", "level", "term"),
                masses @ z / masses.sum(axis=2, keepdims=True),
            ),
            "imbalance_of_squares": (
                ("level", "term"),
                masses[1] @ squares / masses[1].sum(axis=1, keepdims=True),
            ),
        },
        {
            "level": labels,
            "term": np.array(terms, dtype=str),
            "weighting": ["unweighted", "weighted"],
        },
    )


def warn_of_imbalance(checks: xr.Dataset, name: str) -> None:
    """Warn of poor overlap, and of a group that clearly differs from the cohort."""
    labels, lacking = checks["level"].values, checks["without_overlap"].values
    if lacking.max() > _RARE:
        warn(
            f"The treatment groups overlap poorly: {lacking.max():.0%} of subjects had almost no "
            f"chance of receiving {name} = {labels[lacking.argmax()]}, so nobody in that group can "
            "represent them (positivity fails). Restrict the analysis to subjects who could have "
            "received any of the treatments. Select them with where=... on the data."
        )
    distance = abs(checks["imbalance"].values[1])
    clear = (
        distance > np.maximum(limit.IMBALANCE_SD, 2 / np.sqrt(checks["subjects"].values))[:, None]
    )
    if clear.any():
        k, j = np.unravel_index((distance * clear).argmax(), distance.shape)
        warn(
            f"After weighting, subjects with {name} = {labels[k]} still differ from the whole "
            f"cohort in {checks['term'].values[j]}, by {distance[k, j]:.2f} standard deviations. "
            "Add squared terms or interactions to the treatment model, or check that the groups "
            "overlap."
        )
