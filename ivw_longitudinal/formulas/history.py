"""Risk intervals, and a visit or censoring formula evaluated on them."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..data.visit_data import VisitData
from ..errors import DataError, ModelError, listing, warn
from ..expressions.evaluation import as_category
from .columns import baseline_frame
from .history_terms import Past
from .intervals import Intervals, moments, risk_intervals
from .terms import Terms, check_formula
from .values import visit_values

_AT_ONCE = 2**20  # visits × terms


@dataclass(frozen=True, eq=False)
class History:
    """What was known on each risk interval (start, stop], sorted by subject and time.

    The intervals run from entry to the first visit, from visit to visit, and from the last
    visit to the end of follow-up, and are split wherever a term changes. Make one
    with `History.from_formula`.

    Attributes
    ----------
    subject, start, stop : ndarray
        For each interval.
    visit : ndarray
        The position in the data of the visit that ends the interval, or -1.
    x : ndarray
        The formula's values, (interval, term), without an intercept.

    Examples
    --------
    >>> data = ivw.VisitData(ivw.load_dataset("pbcseq"), id="id", time="day", end="futime")
    >>> history = ivw.History.from_formula("last(log(bili)) + age", data)
    >>> history.terms
    ['last(log(bili))', 'age']
    >>> int((history.visit >= 0).sum())  # the intervals that end in a follow-up visit
    1633
    """

    subject: NDArray[Any]
    start: NDArray[Any]
    stop: NDArray[Any]
    visit: NDArray[Any]
    x: NDArray[Any]
    spec: Terms
    shown: tuple[int, ...] | None = None

    @property
    def terms(self) -> list[str]:
        """The labels of the columns of `x`."""
        labels = self.spec.labels[1:]
        return labels if self.shown is None else [labels[k] for k in self.shown]

    @property
    def groups(self) -> dict[str, list[int]]:
        """The columns of `x` that belong to each term of the formula."""
        return {name: [k - 1 for k in ks] for name, ks in list(self.spec.groups.items())[1:]}

    @property
    def final(self) -> NDArray[Any]:
        """Which intervals end a subject's follow-up, other than at a visit."""
        return (self.visit < 0) & (np.diff(self.subject, append=-1) != 0)

    def only(self, columns: Sequence[int]) -> History:
        """The same intervals with some of the columns, for a check of balance."""
        return replace(self, x=self.x[:, columns], shown=tuple(columns))

    @classmethod
    def from_formula(cls, formula: str, data: VisitData, *, closed: bool = False) -> History:
        """Evaluate a formula of history terms, such as ``last(...)``, and baseline covariates.

        Parameters
        ----------
        formula : str
            Such as ``"last(log(bili)) + age"``.
        data : VisitData
            The visits.
        closed : bool
            Let follow-up that ends on the day of a visit last an instant longer, so that
            dropout comes after the visit.

        Returns
        -------
        History
        """
        check_formula(formula, response=False)
        spec = Terms(formula, data.columns, data.value_labels, history=True)
        if closed and any(c.text.startswith("near_death") for c in spec.rewriter.history.values()):
            raise ModelError(
                "near_death(...) says how follow-up will end, so a model of dropout or death "
                "cannot use it. Leave it out of that formula."
            )
        intervals, frame = evaluate_past(spec, data, closed)
        x = _finite_matrix(spec, frame, intervals, data)
        return cls(intervals.subject, intervals.start, intervals.stop, intervals.visit, x, spec)

    def at_visits(self, values: NDArray[Any], data: VisitData, baseline: float) -> NDArray[Any]:
        """Give each visit the value of the interval that it ends.

        Parameters
        ----------
        values : ndarray
            One per interval.
        data : VisitData
            The visits.
        baseline : float
            The value for baseline visits, which end no interval.

        Returns
        -------
        ndarray
            One value per visit, in the data's order.
        """
        result = np.full(data.n_visits + 1, baseline, dtype=float)
        result[self.visit] = values  # intervals without a visit land in the spare last place
        return result[:-1]

    def at_times(self, subject: NDArray[Any], time: NDArray[Any]) -> NDArray[Any]:
        """The intervals that hold some times at risk."""
        found = moments(self.subject, self.stop).searchsorted(moments(subject, time))
        return found.clip(max=len(self.stop) - 1)  # the last subject may end in hospital

    def inverse_weights(self, log_intensity: NDArray[Any], data: VisitData) -> NDArray[Any]:
        """Turn intensities into weights: mean 1 over follow-up visits, and 1 at baseline.

        An entry visit well after the start of the span gets 0. The weighted follow-up visits at
        that time already stand for everyone at risk, so counting it too would count new entrants
        twice.

        Parameters
        ----------
        log_intensity : ndarray
            At the end of each interval, up to a constant.
        data : VisitData
            The visits.

        Returns
        -------
        ndarray
            One weight per visit, in the data's order.
        """
        log_weight = -self.at_visits(log_intensity, data, np.inf)
        return unit_mean(np.exp(log_weight - log_weight.max()), data)

    def tilt(self, current: str | None, phi: float, data: VisitData) -> NDArray[Any]:
        """Give the log of the factor by which a sensitivity analysis multiplies the intensity.

        Parameters
        ----------
        current : str
            An expression of a visit's own values, such as ``"log(bili)"``.
        phi : float
            What multiplies it.
        data : VisitData
            The visits.

        Returns
        -------
        ndarray
            For each interval, phi × current at the visit that ends it, less the mean of those.
            It is 0 for an interval that ends in no visit, and for all if `phi` is 0.
        """
        if current is None or not phi:
            return np.zeros(len(self.visit))
        values = phi * visit_values(current, data)
        lost = np.isnan(values) & ~data.is_baseline
        known = ~np.isnan(values) & ~data.is_baseline
        if not known.any():
            raise DataError(f"{current} is not recorded at any follow-up visit.")
        values -= values[known].mean()
        if abs(values[known]).max() > 100:
            raise ModelError(
                f"The sensitivity parameter phi={phi:g} is far too large for the scale of "
                f"{current}. Choose a value closer to 0."
            )
        if lost.any():
            warn(
                f"{current} is missing at {lost.sum():,} follow-up visits. The sensitivity "
                "analysis adjusts each visit's weight according to the value at that visit, so "
                "these visits are given the average adjustment of the other visits."
            )
            values[lost] = -np.log(np.exp(-values[known]).mean())
        return np.where(self.visit >= 0, values[self.visit], 0)


def evaluate_past(
    spec: Terms, data: VisitData, closed: bool, own: Collection[str] = ()
) -> tuple[Intervals, pd.DataFrame]:
    """The intervals, and each alias's value on them; but for those of a visit's `own` values."""
    cuts, frame_on = _steps(spec, data, own)
    intervals = risk_intervals(data, closed).split(cuts)
    return intervals, frame_on(intervals)


def _steps(
    spec: Terms, data: VisitData, own: Collection[str] = (), trend_by: pd.DataFrame | None = None
) -> tuple[list[NDArray[Any]], Callable[[Intervals], pd.DataFrame]]:
    """The moments at which the aliases change, and their values on intervals cut there."""
    baseline = baseline_frame(spec.rewriter, data, but=own)
    past = Past(data, baseline, spec.aliases, trend_by)
    steps = {
        alias: call.term.steps(call, past)
        for alias, call in spec.rewriter.history.items()
        if call.term.steps
    }

    def frame_on(intervals: Intervals) -> pd.DataFrame:
        columns = {alias: baseline[alias].array.take(intervals.subject) for alias in baseline}
        columns |= {alias: step.on(intervals) for alias, step in steps.items()}
        ready = {a: as_category(pd.Series(values, copy=False)) for a, values in columns.items()}
        return pd.DataFrame(ready, pd.RangeIndex(len(intervals.start)), copy=False)

    return [cut for step in steps.values() for cut in step.cuts], frame_on


def _finite_matrix(
    spec: Terms, frame: pd.DataFrame, intervals: Intervals, data: VisitData
) -> NDArray[Any]:
    x = spec.matrix(frame)[:, 1:]
    for label, values in zip(spec.labels[1:], x.T, strict=True):
        if (bad := ~np.isfinite(values)).any():
            raise DataError(
                f"{label!r} is infinite or undefined for subjects "
                f"{listing(data.ids[intervals.subject[bad]])}. The usual cause is the log of zero "
                "or less. Correct the values, or use a transform such as log1p."
            )
    return x


def narrow_columns(
    terms: Sequence[str], data: VisitData, trend_by: Sequence[Any] = ()
) -> tuple[Intervals, dict[str, list[NDArray[Any]]]]:
    """Many main effects on one set of intervals. A column of 0 and 1 takes a byte a row.

    In large data they are evaluated a few at a time, so that no matrix of them all is formed.
    A trend may differ by the terms' baseline columns, and by those in `trend_by`.
    """
    size = max(1, _AT_ONCE // data.n_visits)
    batches = [terms[start : start + size] for start in range(0, len(terms), size)]
    specs = [Terms(" + ".join(b), data.columns, data.value_labels, history=True) for b in batches]
    names = [*trend_by, *(name for spec in specs for name in spec.rewriter.columns.values())]
    by = pd.DataFrame({name: data.subject_column(name, checked=False) for name in names})
    steps = [_steps(spec, data, trend_by=by.reindex(range(data.n_subjects))) for spec in specs]
    intervals = risk_intervals(data, False).split([cut for cuts, _ in steps for cut in cuts])
    columns = {}
    for batch, spec in zip(batches, specs, strict=True):
        x = _finite_matrix(spec, steps.pop(0)[1](intervals), intervals, data).T
        for term, places in zip(batch, list(spec.groups.values())[1:], strict=True):
            columns[term] = [_narrow(x[k - 1]) for k in places]
        del x
    return intervals, columns


def _narrow(column: NDArray[Any]) -> NDArray[Any]:
    flags = column == 1
    return flags if (flags == column).all() else column.copy()


def unit_mean(weights: NDArray[Any], data: VisitData) -> NDArray[Any]:
    """Scale follow-up weights to mean 1, and give entry visits 1, or 0 if they are late."""
    scaled = weights / weights.mean(where=~data.is_baseline)
    return np.where(data.is_baseline, ~late_entries(data), scaled)


def late_entries(data: VisitData) -> NDArray[Any]:
    """Which visits are entry visits that come when others have been followed for some time."""
    grace = 0.05 * np.mean(data.end - data.entry)
    grace *= np.mean(data.entry <= data.span[0] + grace) >= 0.5  # else entry has no common start
    return data.is_baseline & (data.times > data.span[0] + grace)


def require_follow_up(data: VisitData) -> int:
    """The number of follow-up visits, of which there must be some."""
    count = int((~data.is_baseline).sum())
    if not count:
        raise DataError(
            "There are no follow-up visits: every visit is at its subject's entry, so there is no "
            "visit process to model. Check id, time and entry."
        )
    return count
