"""How uneven the weights are, and whether they make the visits look like everyone at risk."""

import numpy as np
import xarray as xr

from ..data.visit_data import VisitData
from ..formulas.history import History
from ..numerics import Array
from ..numerics.inference import effective_size
from ..protocols import Weighting
from .at_risk import AtRisk

_WINDOWS = 8
_QUANTILES = np.arange(201) / 200


def check_weights(weighting: Weighting, data: VisitData) -> xr.Dataset:
    """Spread, effective size and balance of the follow-up visits, in windows of time."""
    follow_up = ~data.is_baseline if not data.is_baseline.all() else data.is_baseline
    times, weights = data.times[follow_up], weighting.values[follow_up]
    edges = np.linspace(*data.span, _WINDOWS + 1)
    window = np.clip(np.searchsorted(edges, times) - 1, 0, _WINDOWS - 1)
    # A window with no weight joins its neighbour, so that no summary is undefined.
    filled = np.flatnonzero(np.bincount(window, weights, _WINDOWS))
    edges = np.concatenate([edges[:1], edges[filled[1:]], edges[-1:]])
    window = np.clip(np.searchsorted(edges, times) - 1, 0, len(filled) - 1)
    groups = [weights[window == k] for k in range(len(filled))]
    checks = xr.Dataset(
        {
            "visits": ("time", [len(group) for group in groups]),
            "effective_size": ("time", [effective_size(group) for group in groups]),
            "weight": (("time", "probability"), [np.quantile(g, _QUANTILES) for g in groups]),
        },
        {
            "time": (edges[:-1] + edges[1:]) / 2,
            "start": ("time", edges[:-1]),
            "stop": ("time", edges[1:]),
            "probability": _QUANTILES,
        },
        {"effective_size": effective_size(weighting.values), "time_label": data.time_label},
    )
    if weighting.history is not None and weighting.history.terms:
        checks.update(_balance(weighting, weighting.history, edges, data))
    return checks


def _balance(weighting: Weighting, history: History, edges: Array, data: VisitData) -> xr.Dataset:
    """Mean history at visits and among those at risk at the same moments, and their difference.

    The difference is in standard deviations among those at risk together, so a trend plays no part.
    """
    event, weight = history.visit >= 0, weighting.values[history.visit]
    risk = AtRisk(history, event, weight, weighting, data)
    sets, count = risk.sets, len(edges) - 1
    window = np.clip(edges.searchsorted(sets.times) - 1, 0, count - 1)[sets.event_time]
    masses = [np.ones(len(window)), risk.mass]
    masses = [mass / np.maximum(np.bincount(window, mass), 1e-300)[window] for mass in masses]
    means, difference = (np.empty((rows, count, len(history.terms))) for rows in (3, 2))
    for k, column in enumerate(history.x.T):
        x = column[sets.order] - (centre := column.mean())
        seen, at_risk = x[sets.events], risk.means(x)[sets.event_time]
        variance = (risk.exposure @ x**2 - risk.mass @ at_risk**2) / risk.mass.sum()
        spread = np.sqrt(max(variance, 1e-9 * x.var(), 1e-300))
        pairs = zip((masses[1], *masses), (at_risk, seen, seen), strict=True)
        means[..., k] = [centre + np.bincount(window, m * v, count) for m, v in pairs]
        difference[..., k] = [
            np.bincount(window, m * (seen - at_risk), count) / spread for m in masses
        ]
    share = np.bincount(window, risk.mass, count) / risk.mass.sum()
    return xr.Dataset(
        {
            "at_risk_mean": (("time", "term"), means[0]),
            "visit_mean": (("weighting", "time", "term"), means[1:]),
            "imbalance": (("weighting", "time", "term"), difference),
            "overall_imbalance": (("weighting", "term"), share @ difference),
        },
        {"weighting": ["unweighted", "weighted"], "term": history.terms},
    )
