"""Simulating a cohort, exactly, in continuous time."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import expit, ndtr

from .._utils.validation import resolve_seed
from ..data.visit_data import VisitData
from ..errors import ModelError
from ..formulas.history import unit_mean
from ..numerics import Array
from .features import DAYS
from .records import Clinic
from .scenario import END, NOISE_VARIANCE, Scenario

_MAX_ROUNDS = 2_000_000
_SYNTHETIC = "These data are synthetic."


class SimulatedData(VisitData):
    """A synthetic cohort, with its truth.

    Its frame has ``id``, ``time``, ``y``, ``x1``, ``x2`` and ``end``, and the true weights:
    ``true_weight``, and with dropout its factor ``true_visit_weight``. Records have ``arm`` in
    place of the covariates, and no true weights. Their features add the columns ``urgent``,
    ``drug`` and ``status``. Urgent visits are history only, and so are missing from the frame:
    `with_unplanned_visits` gives the data with them.

    Attributes
    ----------
    scenario : Scenario
        What was simulated.
    subjects : DataFrame
        One row per subject, those without visits included. With deaths, ``status`` is 0 for those
        followed to the end, 1 for dropout and 2 for death.
    stays : DataFrame or None
        The spells in hospital: ``id``, and the days ``admitted`` and ``discharged``.
    drug_changes : DataFrame or None
        ``id``, ``time`` and ``drug``, which is 1 for a start and 0 for a stop. Each applies from
        just after its time.
    """

    def __init__(
        self,
        scenario: Scenario,
        frame: pd.DataFrame,
        subjects: pd.DataFrame,
        stays: pd.DataFrame | None = None,
        drug_changes: pd.DataFrame | None = None,
        **options: Any,
    ):
        # These come first, so that the copy which keeps the urgent visits has them too.
        self.scenario, self.subjects = scenario, subjects
        self.stays, self.drug_changes = stays, drug_changes
        if stays is not None:
            options["stays"] = stays, "admitted", "discharged"
        super().__init__(
            frame, id="id", time="time", entry=0, end="end", subjects=subjects, **options
        )
        self.notes.append(_SYNTHETIC)
        if (whole := self.with_unplanned_visits()) is not self:
            whole.notes.append(_SYNTHETIC)

    def truth(self, times: ArrayLike | None = None, among: str | None = None) -> xr.Dataset:
        """Give the true curves and covariance, as `Scenario.truth` does."""
        return self.scenario.truth(times, among)


def simulate(
    n: int | Scenario = 200, *, seed: int | np.random.Generator | None = None, **options: Any
) -> SimulatedData:
    """Simulate a synthetic cohort with informative visits. By default it is the paper's design.

    Parameters
    ----------
    n : int or Scenario
        The number of subjects, or a whole scenario.
    seed : int or Generator, optional
        For the random numbers.
    **options
        Any setting of `Scenario`, such as ``design="smooth"`` or ``design="booked+deaths"``.

    Returns
    -------
    VisitData
        With ``truth(times, among)``, ``scenario`` and a ``subjects`` table. The paper's kind has a
        ``true_weight`` column. Records have the tables ``stays`` and ``drug_changes``, if their
        design does.

    References
    ----------
    Gu, Y., Xu, Y. and Sang, P. Varying coefficient model for longitudinal data with informative
    observation times.

    Lewis, P. A. W. and Shedler, G. S. (1979). Simulation of nonhomogeneous Poisson processes by
    thinning. *Naval Research Logistics Quarterly* 26, 403–413.

    Examples
    --------
    A trial in which a high value brings the next appointment forward, so that the mean at the
    visits is above the truth:

    >>> data = ivw.simulate(200, design="booked", seed=1)
    >>> data
    VisitData: 200 subjects, 3,379 visits (200 at baseline), time from 0 to 1095
    >>> round(float(data.frame["y"].mean()), 2)
    0.35
    >>> round(float(data.truth()["beta"].mean("time").values @ [1, 0.5]), 2)  # half are treated
    0.06

    Hospital stays take under 1% of the time, but supply many of the tests:

    >>> data = ivw.simulate(200, design="booked+stays", seed=1)
    >>> days = (data.stays["discharged"] - data.stays["admitted"] + 1).sum()
    >>> bool(days < 0.01 * 200 * 1095), bool(days > 0.2 * data.n_visits)
    (True, True)
    """
    scenario = replace(n, **options) if isinstance(n, Scenario) else Scenario(n, **options)
    rng = np.random.default_rng(resolve_seed(seed))
    if (design := scenario._records) is None:
        return _Cohort(scenario, rng).run()
    curves = scenario._beta(np.arange(DAYS + 1.0))
    tables = Clinic(design, scenario.n, curves, scenario.association, rng).tables()
    return SimulatedData(
        scenario,
        tables.visits,
        tables.subjects,
        tables.stays,
        tables.drug_changes,
        events=tables.flares,
        cluster="site" if design.pattern == "sites" else None,
        planned="urgent == 0" if design.urgent else None,
        death="status == 2" if design.mortal else None,
    )


class _Cohort:
    """Moves every subject still in follow-up on by one candidate visit a round.

    Between visits the intensity has a known bound, so thinning (Lewis and Shedler 1979) is exact:
    candidates come at the bound's rate, and are kept with a chance of intensity / bound.
    """

    def __init__(self, scenario: Scenario, rng: np.random.Generator):
        self.s, self.rng, n = scenario, rng, scenario.n
        first, second, self.drift = rng.standard_normal((3, n))
        self.x1, self.x2 = first, (first + second) * 0.5**0.5  # correlated as in the paper
        fine = np.linspace(0, END, 2001)
        functions = scenario._functions(fine)
        self.scores = self._standard((len(functions), n), 4.0)
        self.fixed = 0.1 * self.x2 + scenario.auxiliary * self.scores[0]
        self.fixed += 0 if scenario.time_dependent else 0.3 * self.x1
        self.swing = 0.6 if scenario.baseline == "varying" else 0.0
        self.log_bound = np.full(n, np.log(1 + self.swing))
        if scenario.phi:
            curves = scenario.phi * np.vstack([scenario._beta(fine), functions])
            loads = np.vstack([np.ones(n), self.x1, self.x2, self.scores]).T
            peaks = [(part @ curves).max(axis=1) for part in np.array_split(loads, n // 1000 + 1)]
            self.log_bound += np.concatenate(peaks) + 0.05  # for peaks between grid points

    def _standard(self, size: Any, shape: float) -> Array:
        """Draws with mean 0 and variance 1; if skewed, with skewness 2 / √shape."""
        if self.s.errors == "normal":
            return self.rng.standard_normal(size)
        return (self.rng.standard_gamma(shape, size) - shape) / shape**0.5

    def _measure(self, who: Array, t: Array, phi: float) -> tuple[Array, Array, Array]:
        """The outcome, x1, and the outcome without its noise."""
        s, x1 = self.s, self.x1[who]
        if s.time_dependent:
            x1 = x1 + 0.5 * self.drift[who] * np.sin(2 * np.pi * t / END)
        beta, functions = s._beta(t), s._functions(t)
        mean = beta[0] + beta[1] * x1 + beta[2] * self.x2[who]
        own = (functions * self.scores[:, who]).sum(axis=0)
        # A visit that depends on exp(phi × noise) sees that noise shifted.
        noise = NOISE_VARIANCE**0.5 * self._standard(len(who), 1.0) + phi * NOISE_VARIANCE
        if s.family == "gaussian":
            return mean + own + noise, x1, mean + own
        from scipy import stats

        # A Gaussian copula: the dependence stays, and the margin becomes the family's.
        rank = ndtr((own + noise) / np.sqrt((functions**2).sum(axis=0) + NOISE_VARIANCE))
        if s.family == "binomial":
            return (rank > expit(-mean)).astype(float), x1, mean
        if s.family == "poisson":
            return stats.poisson.ppf(rank, np.exp(mean)), x1, mean
        return stats.gamma.ppf(rank, 4) * np.exp(mean) / 4, x1, mean

    def run(self) -> SimulatedData:
        s, rng, n = self.s, self.rng, self.s.n
        who, t, end = np.arange(n), np.zeros(n), np.full(n, END)
        visits: list[tuple[Array, ...]] = []
        last_y, last_x1, hazard_met = np.zeros((3, n))

        def see(rows: Array, time: Array, y: Array, x1: Array, log_intensity: Array) -> None:
            visits.append((rows, time, y, x1, log_intensity, hazard_met[rows]))
            last_y[rows], last_x1[rows] = y if s.family == "gaussian" else np.log1p(y), x1

        if s.baseline_visit:
            see(who, t, *self._measure(who, t, 0)[:2], np.zeros(n))
        for _ in range(_MAX_ROUNDS):
            log_rate = s.association * last_y[who] + self.fixed[who]
            if s.time_dependent:
                log_rate += 0.3 * last_x1[who]
            if s.schedule:
                log_rate = np.minimum(np.log(0.3) + log_rate / 2, 0)
                later = (np.round(t / s.schedule) + rng.geometric(np.exp(log_rate))) * s.schedule
            else:
                bound = log_rate + self.log_bound[who] + s.phi**2 * NOISE_VARIANCE / 2
                later = t + rng.standard_exponential(len(who)) * np.exp(-bound)
                later = np.maximum(later, np.nextafter(t, np.inf))
            if s.dropout:
                hazard = s.dropout * np.exp(0.7 * last_y[who])
                leaves = t + rng.standard_exponential(len(who)) / hazard
                end[who] = np.where(leaves < later, np.minimum(leaves, END), END)
                hazard_met[who] += hazard * (later - t)
            stays = later <= end[who]
            who, t, log_rate = who[stays], later[stays], log_rate[stays]
            if not len(who):
                return self._assemble(visits, end)
            y, x1, signal = self._measure(who, t, s.phi)
            keep: Any = slice(None)
            if s.phi or self.swing:
                shape = np.log1p(self.swing * np.sin(2 * np.pi * t / END))
                keep = rng.random(len(who)) < np.exp(shape + s.phi * signal - self.log_bound[who])
                log_rate = log_rate + shape + s.phi * y
            see(who[keep], t[keep], y[keep], x1[keep], log_rate[keep])
        raise ModelError(
            "The number of visits of a simulated subject grows without limit. Lower association, "
            "or the values of the curves."
        )

    def _assemble(self, visits: list[tuple[Array, ...]], end: Array) -> SimulatedData:
        s = self.s
        if not any(len(part[0]) for part in visits):
            raise ModelError("No subject had a visit. Raise n, or lower dropout.")
        columns = [np.concatenate(parts) for parts in zip(*visits, strict=True)]
        order = np.argsort(columns[0], kind="stable")
        who, time, y, x1, log_intensity, hazard_met = (column[order] for column in columns)
        frame = pd.DataFrame({"id": who, "time": time, "y": y})
        subjects = pd.DataFrame({"id": np.arange(s.n), "x1": self.x1, "x2": self.x2, "end": end})
        if s.time_dependent:
            frame["x1"], subjects = x1, subjects.drop(columns="x1")
        if s.auxiliary:
            subjects["z"] = self.scores[0]
        if s.dropout:
            subjects["dropped"] = (end < END).astype(int)
        data = SimulatedData(s, frame, subjects)
        weight = unit_mean(np.exp(-log_intensity), data)
        data.frame["true_weight"] = weight * np.exp(hazard_met)
        if s.dropout:
            data.frame["true_visit_weight"] = weight
        return data
