"""Visits that fall in windows around a schedule, each subject coming once."""

import numpy as np

from ..data.visit_data import VisitData
from ..errors import warn
from ..formulas.history import History
from ..numerics import Array


def find_windows(data: VisitData) -> list[tuple[float, float]]:
    """The busy periods in which many come, and far fewer come twice than chance would have."""
    rows = data.order[~data.is_baseline[data.order]]
    time, subject = data.times[rows], data.subject_index[rows]
    if time.min() == time.max():
        return []
    edges = np.linspace(data.span[0], time.max(), int(np.clip(len(time) / 10, 20, 400)) + 1)
    cell = np.clip(edges.searchsorted(time) - 1, 0, len(edges) - 2)
    at_risk = np.sort(data.entry).searchsorted(edges[1:]) - np.sort(data.end).searchsorted(
        edges[:-1]
    )
    busy = np.bincount(cell, None, len(at_risk)) > at_risk * len(time) / at_risk.sum()
    opens = np.diff(busy * 1, prepend=0) > 0
    run = (np.cumsum(opens) * busy)[cell]
    again = (np.diff(subject, prepend=-1) == 0) & (np.diff(run, prepend=0) == 0)
    visits, repeats = (np.bincount(run, w, opens.sum() + 1)[1:] for w in (None, again))
    followed = np.maximum(at_risk[opens], 1)
    by_chance = visits + followed * np.expm1(-visits / followed)
    # A window: over a quarter of those followed come, with under a third of the expected repeats.
    found = np.flatnonzero((visits > followed / 4) & (by_chance > 10) & (repeats < by_chance / 3))
    return [(float(time[run == k + 1].min()), float(time[run == k + 1].max())) for k in found]


def warn_if_unbalanced_in_windows(
    history: History, score: Array, weights: Array, data: VisitData
) -> None:
    """Warn when weighted visits in such windows are unlike everyone who was due."""
    shift = variance = total = 0.0
    for start, stop in find_windows(data):
        due = (history.start < start) & (history.stop >= start)
        own = np.full(data.n_subjects, np.nan)
        own[history.subject[due]] = score[due] - score[due].mean() if due.any() else 0
        came = (data.times >= start) & (data.times <= stop) & ~np.isnan(own[data.subject_index])
        weight = weights[came]
        if start < stop and weight.any():
            scores = own[data.subject_index[came]] * weight * (due.sum() / weight.sum())
            shift, variance, total = (
                shift + scores.sum(),
                variance + scores @ scores,
                total + due.sum(),
            )
    # Three standard errors, and about the limit on bias in the scale of the risk score.
    if abs(shift) > max(3 * np.sqrt(variance), 0.04 * score.std() * total):
        warn(
            "Visits fall in windows around scheduled times, with one visit for each subject in "
            "each window. The visit model then corrects too little or too much: after weighting, "
            "the subjects who were seen still differ from all who were due by "
            f"{shift / total / score.std():+.2f} standard deviations of the model's linear "
            f"predictor. Round each visit's {data.time} to its scheduled time, extend any end of "
            "follow-up that then comes before a visit, and set duplicates='mean'."
        )
