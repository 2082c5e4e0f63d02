"""A Cox model whose groups of coefficients are shrunk by their marginal likelihood."""

import numpy as np

from . import Array
from .columns import Columns
from .cox import CoxFit
from .risk_sets import RiskSets

# Prior precisions of a standardised coefficient: one that is all but free, and a first guess.
_VAGUE, _INITIAL = 0.05, 10.0
_LEAST_EDF = 0.5  # a group below this is shrunk nearly to zero, and is dropped


def _fellner_schall(fit: CoxFit, ridge: Array, group: Array) -> tuple[Array, Array, Array]:
    """The precisions, edf and coefficients, on the likelihood's quadratic approximation.

    A group's precision is updated to its edf over its sum of squared coefficients (Wood and Fasiolo
    2017).
    """
    penalised = np.linalg.inv(fit.covariance)
    information, score = penalised - np.diag(ridge), penalised @ (fit.coef + fit.next_step)
    for _ in range(100):
        covariance = np.linalg.inv(information + np.diag(ridge))
        coef, edf = covariance @ score, 1 - covariance.diagonal() * ridge
        group_edf, squares = (np.bincount(group + 1, v) for v in (np.maximum(edf, 0), coef**2))
        update = np.clip(group_edf / np.maximum(squares, 1e-30), 1, 1e8)
        ridge = np.where(group < 0, _VAGUE, update[group + 1])
    return ridge, edf, coef


def ridge_cox(sets: RiskSets, x: Columns, group: Array) -> tuple[Array, Array, Array]:
    """Fit standardised columns, of which those in group -1 are not shrunk.

    Gives which columns are kept, their coefficients, and their effective degrees of freedom.
    """
    ridge = np.where(group < 0, _VAGUE, _INITIAL)
    names = [f"term {k}" for k in range(len(x))]
    first = CoxFit(sets, x, names, ridge=ridge, tolerance=0.02)
    ridge, edf, coef = _fellner_schall(first, ridge, group)
    kept = (group < 0) | (np.bincount(group + 1, edf)[group + 1] >= _LEAST_EDF)
    x = x.only(np.flatnonzero(kept))
    fit = CoxFit(sets, x, names[: len(x)], ridge=ridge[kept], start=coef[kept], tolerance=1e-4)
    return kept, fit.coef, edf[kept]
