"""What a subject's earlier values predict of the next, and tilts of what they do not."""

import numpy as np
import pandas as pd

from ..numerics import Array
from ..numerics.regression import residualise

_IN_CELL = 50  # visits; enough for a tilted mean to be nearly unbiased
_MOST_BANDS, _MOST_LEVELS = 8, 4  # of time, and of the predicted value
_FARTHEST = 3  # standard deviations, past which a value is tilted no further


def past_summaries(subject: Array, time: Array, value: Array) -> list[Array]:
    """Regressors from the rows before each row: the last value, its fading, and the running mean.

    Rows are sorted by subject and time, and values have a mean near zero.
    """
    seen = pd.Series(subject).groupby(subject).cumcount().to_numpy()
    known, gap = seen > 0, np.diff(time, prepend=time[0]) * (seen > 0)
    last, usual = np.roll(value, 1) * known, gap.sum() / max(known.sum(), 1) or 1.0
    total = pd.Series(value).groupby(subject).cumsum().to_numpy() - value
    mean, fading = total / (seen + 1), [np.exp(-gap / (k * usual)) for k in (0.25, 1, 4)]
    return [1.0 * known, last, abs(last), mean, *(f * v for f in fading for v in (last, mean))]


def time_trends(time: Array, x: Array) -> list[Array]:
    """Regressors for a cubic in time, and a line for each of some covariates."""
    u = time.argsort(kind="stable").argsort() / len(time) - 0.5
    u = pd.Series(u).groupby(time).transform("mean").to_numpy()  # so that ties stay tied
    return [u, u**2, u**3, *x.T, *(x.T * u)]


def bands(values: Array, within: Array, most: int) -> Array:
    """Split each group of `within` by its values, into cells that hold enough rows."""
    grouped = pd.Series(values).groupby(within)
    size = grouped.transform("size").to_numpy()
    count = np.clip(size // _IN_CELL, 1, most)
    band = (grouped.rank(method="average").to_numpy() - 0.5) / size * count
    return np.unique(within * most + band.astype(int), return_inverse=True)[1]


class Tilting:
    """The exponential tilt of a value's distribution given the past.

    Rows are put in cells of like group, time and predicted value. A row with a weight of zero
    supplies history only.
    """

    def __init__(
        self,
        subject: Array,
        time: Array,
        value: Array,
        x: Array,
        weight: Array,
        group: Array | int = 0,
    ):
        self.used, self.weight = (used := weight > 0), weight[weight > 0]
        trends = time_trends(time, x)
        (detrended,) = residualise([value], trends)
        given = [part[used] for part in (*trends, *past_summaries(subject, time, detrended))]
        (surprise,) = residualise([value[used]], given, self.weight)
        self.period = bands(time[used], np.broadcast_to(group, len(time))[used], _MOST_BANDS)
        self.cell = bands(value[used] - surprise, self.period, _MOST_LEVELS)
        limit = _FARTHEST * value.std()
        self.surprise = surprise.clip(-limit, limit)

    def factors(self, phi: float) -> Array:
        """For each row, exp(phi × value) over its mean given the past."""
        raw, found = np.exp(np.clip(phi * self.surprise, -50, 50)), np.ones(len(self.used))
        mean = np.bincount(self.cell, self.weight * raw) / np.bincount(self.cell, self.weight)
        found[self.used] = raw / mean[self.cell]
        return found
