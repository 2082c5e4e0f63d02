"""Centring each subject's frailty on the mean of those like them who are still at risk."""

import numpy as np
from scipy.sparse import csr_array

from ..data.visit_data import VisitData
from ..errors import DataError
from ..formulas.design import Design
from ..numerics import Array
from ..protocols import Weighting

_PERIODS = 10  # deciles; chosen, not derived


def _baseline_terms(design: Design, data: VisitData) -> Array:
    """A constant and the terms that subjects keep; zero for a subject whose terms are unknown."""
    n, first = data.n_subjects, np.flatnonzero(np.diff(design.subject, prepend=-1))
    try:
        x = design.by_subject(data)
    except DataError:  # some terms change, and the rest are known only from the visits
        x = np.full((n, len(design.terms)), np.nan)
        x[design.subject[first]] = design.x[first]
        x = x[:, (x[design.subject] == design.x).all(axis=0)]
        x = np.where(np.isnan(x), np.nanmean(x, axis=0), x)
    x = np.column_stack([np.ones(n), np.nan_to_num(x)]) * np.isfinite(x).all(axis=1)[:, None]
    return x / np.maximum(abs(x).max(axis=0), 1e-300)


class RiskSetCentring:
    """In each period, the regression on the baseline terms among the subjects at risk.

    Taking it from the frailties leaves in the curves what those subjects have in common. So the
    curves are their mean, even if the frailty's law is not quite right or leavers differ in it.
    """

    def __init__(self, design: Design, data: VisitData, weights: Weighting | None):
        self.x, self.subject = _baseline_terms(design, data), design.subject
        n, later = data.n_subjects, design.time[design.time > data.span[0]]
        # Periods are cut at equal numbers of visits, and at equal numbers of ends and entries.
        levels, changes = np.arange(1, _PERIODS) / _PERIODS, np.append(data.entry, data.end)
        changes = changes[(changes > data.span[0]) & (changes < data.span[1])]
        cuts = [np.quantile(t, levels, method="lower") for t in (later, changes) if len(t)]
        edges = np.unique(np.concatenate([data.span[:1], *cuts]))
        self.period = np.unique(edges.searchsorted(design.time), return_inverse=True)[1]
        self.masses = np.zeros((self.period.max() + 1, n))
        for k, mass in enumerate(self.masses):
            times = np.sort(design.time[self.period == k])
            mass[:] = times.searchsorted(data.end, "right") - times.searchsorted(data.entry)
            if weights is not None and weights.target is not None:
                who = np.flatnonzero(mass)
                when = np.clip(np.median(times), data.entry[who], data.end[who])
                mass[who] *= found if (found := weights.target(who, when)).any() else 1
        grams = np.array([(self.x.T * mass) @ self.x for mass in self.masses])
        self.inverses = np.linalg.pinv(grams, 1e-10, hermitian=True)

    def _coefficients(self, values: Array) -> Array:
        """The regressions of some values per subject, (period, term, ...)."""
        pairs = zip(self.masses, self.inverses, strict=True)
        return np.array([inverse @ ((self.x.T * mass) @ values) for mass, inverse in pairs])

    def at_visits(self, frailty: Array) -> Array:
        """Each visit's subject's value, less its regression then."""
        fitted = self.x[self.subject] * self._coefficients(frailty)[self.period]
        return frailty[self.subject] - fitted.sum(axis=1)

    def effects(
        self, frailty: Array, slopes: Array, contributions: csr_array
    ) -> tuple[Array, Array]:
        """What the regressions take from the sum over visits of `contributions` × value.

        Gives its slopes, for `frailty` with some `slopes`; and each subject's influence on it.
        """
        x, derivative, influence = self.x[self.subject], 0.0, 0.0
        parts = zip(self._coefficients(frailty), self._coefficients(slopes.T), strict=True)
        for k, (coef, coef_slopes) in enumerate(parts):
            rows = np.flatnonzero(self.period == k)
            total = (contributions[rows].T @ x[rows]).T
            residuals = self.masses[k] * (frailty - self.x @ coef)
            derivative = derivative + coef_slopes.T @ total
            influence = influence + (self.x * residuals[:, None]) @ (self.inverses[k] @ total)
        return np.asarray(derivative), np.asarray(influence)
