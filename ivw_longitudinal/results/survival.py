"""Who is still alive: by group, and by the covariates over which means are standardised."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import xarray as xr
from scipy.special import chdtrc

from ..data.visit_data import VisitData
from ..errors import IVWError
from ..formulas.design import Design, subject_means
from ..numerics import Array
from ..numerics.columns import Columns
from ..numerics.ridge_cox import ridge_cox
from ..numerics.risk_sets import RiskSets
from .record import Record

_KNOTS = 11  # of the cumulative hazard, which is joined by lines so that means stay smooth


def _counts(record: Record, who: Array, times: Array) -> tuple[Array, Array]:
    """The deaths and the numbers at risk among some subjects, at the times of death."""
    entry, end, died = (record.subjects[name].values[who] for name in ("entry", "end", "died"))
    deaths = np.bincount(times.searchsorted(end[died > 0]), minlength=len(times))
    at_risk = np.sort(entry).searchsorted(times) - np.sort(end).searchsorted(times)
    return deaths, np.maximum(at_risk, deaths)


def by_group(record: Record, groups: Sequence[Array], times: Array) -> tuple[Array, Array, float]:
    """Each group's Kaplan-Meier curve at some times, its number of deaths, and the log-rank P.

    Both allow for delayed entry.
    """
    moments = np.unique(record.subjects["end"].values[record.subjects["died"].values > 0])
    deaths, at_risk = np.array([_counts(record, who, moments) for who in groups]).transpose(1, 0, 2)
    curves = np.cumprod(1 - deaths / np.maximum(at_risk, 1), axis=1)
    alive = np.pad(curves, ((0, 0), (1, 0)), constant_values=1)[
        :, moments.searchsorted(times, "right")
    ]
    total, size = deaths.sum(axis=0), np.maximum(at_risk.sum(axis=0), 1)
    share, spread = at_risk / size, total * (size - total) / np.maximum(size - 1, 1)
    excess, variance = (
        deaths.sum(axis=1) - share @ total,
        np.diag(share @ spread) - (share * spread) @ share.T,
    )
    statistic = excess @ np.linalg.pinv(variance, 1e-9, hermitian=True) @ excess
    freedom = np.linalg.matrix_rank(variance, 1e-9)
    return alive, deaths.sum(axis=1), float(chdtrc(freedom, statistic)) if freedom else 1.0


def survivors_table(design: Design, data: VisitData) -> xr.Dataset:
    """A Cox model of death on the formula's terms: each subject's `risk`, and the `hazard`."""
    x, seen = subject_means(design)
    x[~seen] = x[seen].mean(axis=0)
    with suppress(IVWError):
        x = np.where(np.isnan(known := design.by_subject(data)), x, known)
    x = x[:, x.std(axis=0) > 1e-9 * abs(x).max(axis=0)]
    stop = np.maximum(data.end, np.nextafter(data.entry, np.inf))
    sets, log_risk = RiskSets(data.entry, stop, data.died), np.zeros(data.n_subjects)
    if x.size:
        z = ((x - x.mean(axis=0)) / x.std(axis=0))[sets.order]
        columns = Columns.of([column.__getitem__ for column in z.T], len(z))
        kept, coef, _ = ridge_cox(sets, columns, np.full(z.shape[1], -1))
        log_risk[sets.order] = z[:, kept] @ coef
    risk = np.exp(log_risk)
    steps = sets.counts[0] / sets.sum_at_risk(risk[sets.order], False)
    times = np.linspace(*data.span, _KNOTS)
    hazard = np.append(0, np.cumsum(steps))[sets.times.searchsorted(times, "right")]
    return xr.Dataset(
        {"risk": ("subject_index", risk), "hazard": ("time", hazard)}, {"time": times}
    )


def chances_alive(table: xr.Dataset, subjects: Array, times: Array) -> Array:
    """Some subjects' chances of being alive, (time, subject)."""
    hazard = np.interp(times, table["time"].values, table["hazard"].values)
    return np.exp(-np.outer(hazard, table["risk"].values[subjects])) + 1e-300
