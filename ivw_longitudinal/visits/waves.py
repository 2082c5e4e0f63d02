"""Visits that fall together, in scheduled waves."""

import numpy as np

from ..numerics import Array
from ..numerics.entropy_balancing import entropy_balance
from ..numerics.risk_sets import RiskSets
from .cox_tables import HistoryFit

# Past this share of those at risk, the chance of a visit is no longer close to its hazard.
WAVE_SHARE = 0.1
_WAVE_VISITS = 10  # in a wave, and for each term: the usual rule of ten events to a coefficient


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
    deviation = x[sets.events[inside]] - means[sets.event_time[inside]]
    wave, size = (np.cumsum(waves) - 1)[sets.event_time[inside]], at_risk[waves]
    attendance = (sets.counts[0][waves] / size)[wave]
    attendance -= attendance.mean()
    score = deviation[:, 0]
    deviation = np.column_stack([deviation[:, 1:], score * attendance, score * attendance**2])
    start = np.exp(log_intensity[inside].min() - log_intensity[inside])
    solved = entropy_balance(deviation, start, group=wave, share=size / size.sum())
    if solved is None or not solved.exact:
        return None
    result = log_intensity.copy()
    result[inside] -= np.log(solved.weights / start)
    return result
