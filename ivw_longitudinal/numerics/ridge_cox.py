"""A Cox model whose groups of coefficients are shrunk by their marginal likelihood."""

from __future__ import annotations

import numpy as np

from . import Array
from .columns import Columns
from .cox import CoxFit
from .risk_sets import RiskSets

# Prior precisions of a standardised coefficient: one that is all but free, and a first guess.
_FREE, _FIRST = 0.05, 10.0
_LEAST_EDF = 0.5


def _ridge_fit(
    sets: RiskSets, x: Columns, ridge: Array, tolerance: float, start: Array | None = None
) -> CoxFit:
    names = [f"term {k}" for k in range(len(x))]
    return CoxFit(sets, x, names, ridge=ridge, start=start, tolerance=tolerance)


def _choose(fit: CoxFit, ridge: Array, group: Array) -> tuple[Array, Array, Array]:
    """Precisions, edf and coefficients, by Fellner and Schall's updates on the quadratic form."""
    penalised = np.linalg.inv(fit.covariance)
    information, pull = penalised - np.diag(ridge), penalised @ (fit.coef + fit.next_step)
    for _ in range(100):
        covariance = np.linalg.inv(information + np.diag(ridge))
        coef, edf = covariance @ pull, 1 - covariance.diagonal() * ridge
        used, size = (np.bincount(group + 1, v)[group + 1] for v in (np.maximum(edf, 0), coef**2))
        ridge = np.where(group < 0, _FREE, np.clip(used / np.maximum(size, 1e-30), 1, 1e8))
    return ridge, edf, coef


def shrunken_cox(sets: RiskSets, x: Columns, group: Array) -> tuple[Array, Array, Array]:
    """Fit standardised columns; those of group -1 are free. Groups of under half an edf are left.

    Gives which columns are kept, their coefficients, and their effective degrees of freedom.
    """
    ridge = np.where(group < 0, _FREE, _FIRST)
    ridge, edf, coef = _choose(_ridge_fit(sets, x, ridge, 0.02), ridge, group)
    kept = (group < 0) | (np.bincount(group + 1, edf)[group + 1] >= _LEAST_EDF)
    fit = _ridge_fit(sets, x.only(np.flatnonzero(kept)), ridge[kept], 1e-4, coef[kept])
    return kept, fit.coef, edf[kept]
