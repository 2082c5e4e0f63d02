"""A Cox model of dropout."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..data.visit_data import VisitData
from ..errors import DataError, ModelError, listing
from ..formulas.history import History
from ..formulas.values import subject_values
from ..numerics import Array
from ..numerics.solves import subject_offsets
from ..protocols import Weighting
from .cox_tables import HistoryFit, check_cox_settings


@dataclass(frozen=True)
class CoxCensoring:
    """Weight each visit by the inverse probability of still being followed just before it.

    If the event is death, the weighted curves describe a cohort in which nobody dies.

    Parameters
    ----------
    formula : str
        The history that dropout depends on, as in `CoxIntensity`.
    event : str
        An expression of baseline columns that is true where follow-up ends by dropout, such as
        ``"status > 0"``. Administrative ends are not events.
    stabilize : bool
        Multiply by the overall probability of still being followed at that time.
    ties : {"breslow", "efron"}
        The rule for tied dropout times.
    strata : str or list of str, optional
        Baseline columns whose groups each get their own baseline hazard.
    """

    formula: str
    event: str
    stabilize: bool = False
    ties: str = "breslow"
    strata: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        check_cox_settings(self.formula, self.ties)
        if not isinstance(self.event, str):
            raise ModelError(f"event must be text, such as 'status > 0', not {self.event!r}.")

    def fit(self, data: VisitData) -> Weighting:
        """Fit the model and give the weights."""
        history = History.from_formula(self.formula, data, closed=True)
        event = (history.visit < 0) & self._dropped_out(data)[history.subject]
        if not event.any():
            raise DataError(
                f"event={self.event!r} is false for every subject, so there is no dropout to "
                "model. Correct it, or use censoring=None."
            )
        fit = HistoryFit.of(data, history, event, self.ties, self.strata)
        hazards = [_CumulativeHazard(fit)]
        if self.stabilize:
            overall = History.from_formula("1", data, closed=True)
            hazards.append(_CumulativeHazard(HistoryFit.of(data, overall, event, self.ties)))

        def inverse_survival(subject: Array, time: Array, interval: Array | None = None) -> Array:
            interval = hazards[0].locate(subject, time) if interval is None else interval
            own, *overall = (hazard.before(interval, time) for hazard in hazards)
            return np.exp(np.minimum(own - sum(overall), 700))

        ends = inverse_survival(history.subject, history.stop, np.arange(len(event)))
        weights = history.at_visits(ends, data, 1.0)
        return Weighting(weights, fit.table(), inverse_survival, checks=fit.checks)

    def _dropped_out(self, data: VisitData) -> Array:
        values = subject_values(self.event, data)
        if not values.isin([0, 1, True, False]).all():
            raise DataError(
                f"event={self.event!r} must be true or false for each subject, but takes the "
                f"values {listing(values)}. Compare it, as in {self.event + ' > 0'!r}."
            )
        return values.to_numpy(dtype=bool)


class _CumulativeHazard:
    """Each subject's cumulative hazard since entry, just before any time at risk."""

    def __init__(self, fit: HistoryFit):
        self.fit, history = fit, fit.history
        self.offsets = subject_offsets(history.subject, fit.data.n_subjects)
        self.baseline = np.append(0, np.cumsum(fit.cox.increments))
        self.risk = np.exp(fit.cox.log_risk)
        expected = fit.cox.expected()
        running = np.cumsum(expected) - expected
        self.earlier = running - running[self.offsets[history.subject]]

    def locate(self, subject: Array, time: Array) -> Array:
        """The interval that holds each time, by bisection within its subject."""
        stop = self.fit.history.stop
        low, high = self.offsets[subject], self.offsets[subject + 1] - 1
        while (unsettled := low < high).any():
            middle = (low + high) // 2
            later = unsettled & (stop[middle] < time)
            low, high = np.where(later, middle + 1, low), np.where(later, high, middle)
        return low

    def before(self, interval: Array, time: Array) -> Array:
        """The hazard met before each time, which lies in the given interval."""
        fit, rise = self.fit, np.zeros(len(time))
        stratum = None if fit.stratum is None else fit.stratum[fit.history.subject[interval]]
        for k, part in enumerate(fit.strata()):
            mine = slice(None) if stratum is None else stratum == k
            times, baseline = fit.cox.sets.times[part], self.baseline[part.start :]
            rise[mine] = baseline[np.searchsorted(times, time[mine], "left")]
            rise[mine] -= baseline[
                np.searchsorted(times, fit.history.start[interval[mine]], "right")
            ]
        return self.earlier[interval] + self.risk[interval] * rise
