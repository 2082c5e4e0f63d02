"""Taking a value's trend in time out of its history."""

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, hstack

from ..numerics import Array

# Enough knots to follow growth, or a dozen waves exactly, and enough records for each to be firm.
_MOST_KNOTS, _RECORDS_EACH = 24, 15
# A covariate's own trend is coarser: it is a smaller part of the whole, and there may be many.
_MOST_OWN_KNOTS, _MOST_COVARIATES = 6, 12
_MOST_RECORDS = 100_000  # more would only cost time


def _covariates(subjects: pd.DataFrame) -> Array:
    """Standardised baseline columns, (subject, column). A number with few values is a category."""
    columns = [
        pd.get_dummies(column, drop_first=True)
        if column.dtype.kind not in "iuf" or column.nunique() <= _MOST_OWN_KNOTS
        else column.to_frame()
        for _, column in subjects.items()
    ]
    x = np.hstack([np.zeros((len(subjects), 0)), *columns]).astype(float)[:, :_MOST_COVARIATES]
    return (x - x.mean(axis=0)) / np.maximum(x.std(axis=0), 1e-300)


def _knots(time: Array, most: int, each: int) -> Array:
    count, distinct = int(np.clip(len(time) // each, 2, most)), np.unique(time)
    if len(distinct) <= count:
        return distinct
    return np.unique(np.quantile(time, np.linspace(0, 1, count), method="lower"))


def _hats(time: Array, knots: Array, scale: Array) -> csr_array:
    """The linear B-splines at some times, each row multiplied by a `scale`."""
    place = np.interp(time, knots, np.arange(len(knots)))
    left = np.minimum(place.astype(int), len(knots) - 2)
    values = np.column_stack([left + 1 - place, place - left]) * scale[:, None]
    columns, starts = np.column_stack([left, left + 1]), np.arange(0, values.size + 1, 2)
    return csr_array((values.ravel(), columns.ravel(), starts), (len(time), len(knots)))


def within_subject_trend(
    subject: Array, time: Array, values: Array, subjects: pd.DataFrame
) -> Array:
    """The trend δ(t, x) at each record, from the fixed-effects model value = aᵢ + δ(t, x) + error.

    δ(t, x) = δ₀(t) + Σⱼ xⱼ δⱼ(t) for the baseline columns in `subjects`. Each curve is piecewise
    linear, and averages zero. Only changes within subjects inform it, so it is not distorted by
    which subjects come often, enter late or leave.
    """
    rows = np.flatnonzero(subject % (1 + len(time) // _MOST_RECORDS) == 0)
    if not len(rows) or not np.ptp(time[rows]):
        return np.zeros(len(time))
    x = np.column_stack([np.ones(len(subjects)), _covariates(subjects)])
    own = _knots(time[rows], _MOST_OWN_KNOTS, _RECORDS_EACH * x.shape[1])
    knots = [_knots(time[rows], _MOST_KNOTS, _RECORDS_EACH), *[own] * (x.shape[1] - 1)]
    who, y = subject[rows], values[rows] - values.mean()
    z = hstack([_hats(time[rows], k, x[who, j]) for j, k in enumerate(knots)], format="csr")
    root = csr_array((np.bincount(who)[who] ** -0.5, (who, np.arange(len(who)))))
    sums = root @ z
    # The trace of ridge settles the curves' levels, and any part that no subject's visits span.
    gram = (z.T @ z - sums.T @ sums).toarray() + 1e-3 * np.eye(z.shape[1])
    coef = np.linalg.solve(gram, z.T @ y - sums.T @ (root @ y))
    trend = np.zeros(len(time))
    for j, part in enumerate(np.split(coef, np.cumsum([*map(len, knots)])[:-1])):
        curve = np.interp(time, knots[j], part)
        trend += x[subject, j] * (curve - curve.mean())
    return trend
