"""Visits that fall together, in scheduled waves."""

from __future__ import annotations

import numpy as np

from ..numerics import Array
from ..numerics.risk_sets import RiskSets
from .cox_tables import HistoryFit

# Past this share of those at risk, the chance of a visit is no longer close to its hazard.
WAVE_SHARE = 0.1
_WAVE_VISITS = 10


def wave_share(fit: HistoryFit) -> float:
    """A typical visit's own chance, so far as it falls together with others."""
    cox, sets = fit.cox, fit.cox.sets
    if len(sets.times) == len(sets.events):
        return 0.0
    when = sets.event_time
    chance = cox.increments[when] * np.exp(cox.log_risk[sets.order[sets.events]])
    return float(np.mean(np.minimum(chance, 1) * (1 - 1 / sets.counts[0][when])))


def rake(sets: RiskSets, x: Array, log_risk: Array, log_intensity: Array) -> Array:
    """Adjust the events' log intensities, so that at the waves they balance the history.

    No link is right for every way of attending a wave. Balancing each term removes the first-order
    error of any link, and balancing its product with the risk score removes the second. That
    error depends on how many attend, so the score is also balanced along the waves' attendance.
    """
    events, at_risk = sets.counts
    waves = (events >= _WAVE_VISITS) & (events > WAVE_SHARE / 5 * at_risk)
    x, score = x - x.mean(axis=0), (log_risk - log_risk.mean())[:, None]
    for terms in (np.hstack([x, x * score]), x):
        terms = terms[:, terms.std(axis=0) > 0]
        if events[waves].sum() >= _WAVE_VISITS * (terms.shape[1] + 2) > 2 * _WAVE_VISITS:
            raked = _balanced(sets, waves, np.hstack([score, terms]), log_intensity)
            if raked is not None:
                return raked
    return log_intensity


def _balanced(sets: RiskSets, waves: Array, x: Array, log_intensity: Array) -> Array | None:
    """Each wave keeps its total weight. None if those who came do not span the histories."""
    at_risk, inside = sets.counts[1], waves[sets.event_time]
    x = (x[sets.order] - x.mean(axis=0)) / np.maximum(x.std(axis=0), 1e-300)
    x[sets.idle] = 0
    means = np.column_stack([sets.sum_at_risk(column, False) / at_risk for column in x.T])
    gap = x[sets.events[inside]] - means[sets.event_time[inside]]
    wave, size = (np.cumsum(waves) - 1)[sets.event_time[inside]], at_risk[waves]
    attendance = (sets.counts[0][waves] / size)[wave]
    attendance -= attendance.mean()
    gap = np.column_stack([gap[:, 1:], gap[:, 0] * attendance, gap[:, 0] * attendance**2])
    start = np.exp(log_intensity[inside].min() - log_intensity[inside])
    totals, change = np.bincount(wave, start), np.zeros(len(start))
    for _ in range(50):
        share = start * np.exp(change)
        share /= np.bincount(wave, share)[wave]
        centre = np.column_stack([np.bincount(wave, share * column) for column in gap.T])
        imbalance = size @ centre / size.sum()
        if abs(imbalance).max() < 1e-10:
            result = log_intensity.copy()
            result[inside] -= np.log(share * totals[wave] / start)
            return result
        spread = gap - centre[wave]
        curvature = (spread.T * (share * size[wave])) @ spread / size.sum()
        step = gap @ np.linalg.lstsq(curvature, -imbalance, rcond=1e-10)[0]
        change += step / max(1.0, abs(step).max() / 2)
    return None
