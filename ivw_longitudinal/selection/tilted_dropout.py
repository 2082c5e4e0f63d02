"""Dropout that also depends on the value that the next visit would have shown."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from ..data.visit_data import VisitData
from ..formulas.history import History
from ..formulas.intervals import moments
from ..formulas.recent import Tilting
from ..formulas.values import visit_values
from ..numerics import Array
from ..protocols import Weighting


@dataclass(frozen=True)
class TiltedDropout:
    """Censoring weights under the selection model of Scharfstein, Rotnitzky and Robins (1999).

    Let p be the chance of staying from one recorded visit to the next, given the history. Each
    subject who stays stands for (1 - p) / p who leave. Under a tilt they stand for τ times as many,
    where τ is in proportion to exp(phi × value), with a mean of 1 given the history. So the weight
    is multiplied by p + (1 - p) τ at each visit.
    """

    untilted: Weighting
    history: History
    inverse_survival: Callable[[Array, Array], Array]
    data: VisitData

    def at(self, current: str | None, phi: float) -> Weighting:
        """The weights under a tilt."""
        data, plain = self.data, replace(self.untilted, tilt=self.at)
        if current is None or not phi:
            return plain
        self.history.tilt(current, phi, data)  # which refuses a phi that is far too large
        values = visit_values(current, data)
        rows = data.order[np.isfinite(values)[data.order]]
        subject, time = data.subject_index[rows], data.times[rows]
        x = self.history.x[self.history.at_times(subject, time)]
        later = ~data.is_baseline[rows]
        tau = Tilting(subject, time, values[rows], x, 1.0 * later).factors(phi)
        met = np.log(self.inverse_survival(subject, time)) * later
        stay = np.exp(-np.where(np.diff(subject, prepend=-1) == 0, np.diff(met, prepend=0), met))
        steps = pd.Series(np.log(stay + (1 - stay) * tau)).groupby(subject).cumsum()
        ratio = partial(_latest, moments(subject, time), np.exp(steps.to_numpy()))
        target = plain.target
        assert target is not None
        return replace(
            plain,
            values=plain.values * ratio(data.subject_index, data.times, "right"),
            target=lambda who, when: target(who, when) * ratio(who, when, "left"),
            checks=None,
            estimation=None,
            phi=phi,
        )


def _latest(keys: Array, values: Array, subject: Array, time: Array, side: str) -> Array:
    """Each subject's latest value at some times, or 1 before any."""
    at = keys.searchsorted(moments(subject, time), "right" if side == "right" else "left") - 1
    return np.where((at >= 0) & (keys.real[at] == subject), values[at], 1.0)
