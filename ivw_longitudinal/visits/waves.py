"""Visits that fall together, in scheduled waves."""

from __future__ import annotations

import numpy as np

from ..numerics import Array
from ..numerics.risk_sets import RiskSets

# Past this share of those at risk, the chance of a visit is no longer close to its hazard.
WAVE_SHARE = 0.1
_WAVE_VISITS = 10


def rake(sets: RiskSets, x: Array, log_risk: Array, log_intensity: Array) -> Array:
    """Adjust the events' log intensities, so that at the waves they balance the history.

    No link is right for every way of attending a wave. Balancing each term removes the first-order
    error of any link, and balancing its product with the risk score removes the second.
    """
    events, at_risk = sets.counts
    waves = (events >= _WAVE_VISITS) & (events > WAVE_SHARE * at_risk)
    x = x - x.mean(axis=0)
    for terms in (np.hstack([x, x * (log_risk - log_risk.mean())[:, None]]), x):
        terms = terms[:, terms.std(axis=0) > 0]
        if events[waves].sum() >= _WAVE_VISITS * terms.shape[1] > 0:
            raked = _balanced(sets, waves, terms, log_intensity)
            if raked is not None:
                return raked
    return log_intensity


def _balanced(sets: RiskSets, waves: Array, x: Array, log_intensity: Array) -> Array | None:
    """Each wave keeps its total weight. None if those who came do not span the histories."""
    at_risk, inside = sets.counts[1], waves[sets.event_time]
    x = (x[sets.order] - x.mean(axis=0)) / x.std(axis=0)
    x[sets.idle] = 0
    means = np.column_stack([sets.sum_at_risk(column, False) / at_risk for column in x.T])
    gap = x[sets.events[inside]] - means[sets.event_time[inside]]
    wave, size = (np.cumsum(waves) - 1)[sets.event_time[inside]], at_risk[waves]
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
