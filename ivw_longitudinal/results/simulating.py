"""New outcomes at the same visits, which cannot have brought those visits on."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr

from .._utils.links import Link
from .._utils.validation import resolve_seed
from ..data.visit_data import VisitData
from ..errors import ModelError
from ..formulas.inversion import with_outcome
from ..numerics import Array
from .record import Record

_BANDS, _IN_BAND = 6, 40  # of time, for the variance; and the visits that each needs


@dataclass(frozen=True)
class Simulator:
    """The fitted mean, plus a normal level for each subject and independent noise.

    Their total variance follows that of the weighted residuals over time, and the level's share is
    the correlation of successive residuals. An outcome that is binary, a proportion, a count or
    positive under a log link takes that normal score through its own distribution with the same
    mean and variance (a Gaussian copula): Bernoulli, beta, negative binomial or gamma.

    The arrays are sorted by subject and time.
    """

    subject: Array
    time: Array
    observed: Array
    fitted: Array
    weight: Array
    link: Link

    @classmethod
    def of(cls, residuals: xr.Dataset, link: Link) -> tuple[Simulator, Array]:
        """From a fit's table of residuals; and the order in which it holds those rows."""
        order = np.lexsort((residuals["time"].values, residuals["subject_index"].values))
        names = ("subject_index", "time", "observed", "fitted", "weight")
        subject, time, observed, fitted, weight = (residuals[name].values[order] for name in names)
        return cls(subject, time, observed, fitted, weight, link), order

    def _variance(self, squares: Array) -> Array:
        """Their weighted mean in bands of time. Visits at the very start have their own."""
        count = int(np.clip(len(squares) // _IN_BAND, 1, _BANDS))
        edges = np.unique(np.quantile(self.time, np.arange(count) / count, method="lower"))
        band = edges.searchsorted(self.time)
        if (band == 0).sum() < _IN_BAND / 4:
            band = np.maximum(band, 1)
        mass = np.bincount(band, self.weight)
        overall = np.full(len(mass), np.average(squares, weights=self.weight))
        return np.divide(np.bincount(band, self.weight * squares), mass, overall, where=mass > 0)[
            band
        ]

    def _scores(self, standard: Array, rng: np.random.Generator) -> Array:
        """Standard normal scores with the residuals' correlation within subjects."""
        pairs = (np.diff(self.subject) == 0) * np.minimum(self.weight[1:], self.weight[:-1])
        size = pairs @ (standard[1:] ** 2 + standard[:-1] ** 2) / 2
        share = np.clip(pairs @ (standard[1:] * standard[:-1]) / (size or 1.0), 0, 0.99)
        # Random numbers are dealt in an order that the subjects' labels do not change.
        rank = np.bincount(self.subject, standard).argsort(kind="stable").argsort()
        level, noise = rng.standard_normal(len(rank))[rank], np.empty(len(standard))
        order = rank[self.subject].argsort(kind="stable")
        noise[order] = rng.standard_normal(len(standard))
        return np.sqrt(share) * level[self.subject] + np.sqrt(1 - share) * noise

    def draw(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """New outcomes, and their expected values."""
        y, residual = self.observed, self.observed - self.fitted
        if self.link == Link() and not np.isin(y, (0, 1)).all():
            # The curves of a quantile model are not the mean.
            mean = self.fitted + np.average(residual, weights=self.weight)
            sd = np.sqrt(self._variance((y - mean) ** 2))
            return mean + sd * self._scores((y - mean) / np.maximum(sd, 1e-300), rng), mean
        from scipy import stats  # slow to import, and seldom needed

        bounded = y.min() >= 0 and y.max() <= 1 and self.link != Link("Log")
        mean = np.clip(self.fitted, 1e-9, 1 - 1e-9 if bounded else np.inf)
        unit = mean * (1 - mean) if bounded else mean**2
        counts = not bounded and not (y % 1).any() and y.min() >= 0
        excess = self.weight @ (residual**2 - counts * mean) / (self.weight @ unit)
        dispersion = np.clip(excess, 1e-6, 1 - 1e-6 if bounded else np.inf)
        standard = residual / np.sqrt(dispersion * unit + counts * mean)
        u = ndtr(self._scores(standard, rng)).clip(1e-12, 1 - 1e-12)
        if np.isin(y, (0, 1)).all():
            return 1.0 * (u > 1 - mean), mean
        if bounded:
            size = 1 / dispersion - 1
            return stats.beta.ppf(u, mean * size, (1 - mean) * size), mean
        if counts:
            return stats.nbinom.ppf(u, 1 / dispersion, 1 / (1 + dispersion * mean)), mean
        return stats.gamma.ppf(u, 1 / dispersion, scale=dispersion * mean), mean


def simulated_data(record: Record, data: VisitData | None, seed: Any) -> VisitData:
    """The data that were fitted, with a new draw of the one outcome."""
    if not (isinstance(data, VisitData) and np.array_equal(data.times, record.weights["time"])):
        raise ModelError(
            "A stored fit does not hold all of its data. Give the VisitData that it was fitted to, "
            "as in fit.simulate(seed, data=data)."
        )
    simulator, order = Simulator.of(record.residuals, record.only.link)
    rows = pd.Index(data.rows).get_indexer(record.residuals["visit"].values[order])
    rng = np.random.default_rng(resolve_seed(seed))
    if (own := record.only.components) is None:
        values = simulator.draw(rng)[0]
    else:
        scores = rng.standard_normal((record.cohort.subjects, len(own.coefficients)))
        course = own.curves.predict(scores[simulator.subject], simulator.time)
        values = rng.normal(simulator.fitted + course, np.sqrt(own.noise_variance))
    return with_outcome(data, record.only.expression, rows, values)
