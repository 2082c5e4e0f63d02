"""A Cox model of dropout."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from ..data.endings import find_leavers
from ..data.visit_data import VisitData
from ..diagnostics.dropout_balance import dropout_imbalance
from ..errors import DataError, ModelError, listing, warn
from ..formulas.history import History
from ..formulas.values import subject_strata
from ..numerics import Array
from ..numerics.risk_sets import RiskSets
from ..numerics.solves import subject_offsets
from ..protocols import Declaration, Weighting
from ..visits.cox_tables import HistoryFit, check_cox_settings
from ..visits.tilt import check_tilt
from .tilted_dropout import TiltedDropout

# Past this share of those at risk leaving at once, exp(hazard) drifts from 1 / survival.
_COARSE = 0.01
_DECLARATION = Declaration(
    "inverse probability of censoring weights",
    "To allow for dropout, each visit was weighted by the inverse of the probability of still "
    "being under follow-up, estimated from a Cox model of the time to dropout (Robins and "
    "Finkelstein 2000).",
    among="everyone",
)
_OF_DEATH = (
    "To estimate the mean had nobody died, each visit was weighted by the inverse of the "
    "probability of still being alive, estimated from a Cox model of the time to death."
)


@dataclass(frozen=True)
class CoxCensoring:
    """Weight each visit by the inverse probability of still being followed just before it.

    These are inverse probability of censoring weights (IPCW): exp(Λ(t-)), where Λ is the
    subject's cumulative hazard of dropout under a Cox model.

    If the event is death, the weighted curves describe a cohort in which nobody dies. In a model
    with ``among="alive"``, the deaths that the data name are never counted as dropout.

    Parameters
    ----------
    formula : str
        The history that dropout depends on, as in `CoxIntensity`.
    event : str
        An expression that is true for subjects whose follow-up ends by dropout, such as
        ``"status > 0"`` or ``"death_date.notna()"``. Administrative ends are not events. A blank
        means no dropout, and a column that changes is read at the subject's latest record.
    stabilize : bool
        Multiply by the overall probability of still being followed at that time.
    ties : {"breslow", "efron", "grouped"}, optional
        The rule for tied dropout times. By default the grouped-time likelihood where dropout
        comes in waves or strata are small, and otherwise Breslow's, which then agrees with it.
    strata : str or list of str, optional
        Baseline columns whose groups each get their own baseline hazard.
    current : str, optional
        An expression of a visit's own values, for a sensitivity analysis.
    phi : float
        Between two visits, the odds of dropping out are multiplied by exp(phi × the value of
        `current` that the second would have shown), with phi fixed.

    References
    ----------
    Robins and Finkelstein (2000). Correcting for noncompliance and dependent censoring in an AIDS
    clinical trial with inverse probability of censoring weighted (IPCW) log-rank tests. Biometrics
    56, 779-788.

    Scharfstein, Rotnitzky and Robins (1999). Adjusting for nonignorable drop-out using
    semiparametric nonresponse models. Journal of the American Statistical Association 94,
    1096-1120.

    Examples
    --------
    >>> data = ivw.VisitData(ivw.load_dataset("pbcseq"), id="id", time="day", end="futime")
    >>> dropout = ivw.CoxCensoring("last(log(bili))", event="status > 0")
    >>> fit = ivw.Model("log(bili) ~ sex", censoring=dropout).fit(data)
    >>> fit.censoring_model.attrs["counts"]
    '169 dropout events among 312 subjects'
    """

    formula: str
    event: str
    stabilize: bool = False
    ties: str | None = None
    strata: str | Sequence[str] | None = None
    current: str | None = None
    phi: float = 0.0

    def __post_init__(self) -> None:
        check_tilt(self.current, self.phi)
        check_cox_settings(self.formula, self.ties)
        if not isinstance(self.event, str):
            raise ModelError(f"event must be text, such as 'status > 0', not {self.event!r}.")

    def tilted(self, current: str, phi: float) -> CoxCensoring:
        """Give this model with its odds of dropout multiplied by exp(phi × current)."""
        return replace(self, current=current, phi=phi)

    def fit(self, data: VisitData) -> Weighting:
        """Fit the model and give the weights."""
        history = History.from_formula(self.formula, data, closed=True)
        leavers = find_leavers(self.event, data)
        _check_coding(self.event, leavers.left, data)
        left = leavers.left & ~data.cut_short
        if data.among == "alive" and left.any() and not (left := left & ~data.died).any():
            raise DataError(
                f"Every subject for whom {self.event!r} is true died, and deaths are not dropout "
                "when the means are among the living. Leave out the dropout model."
            )
        event = history.final & left[history.subject]
        if not event.any():
            raise DataError(_none_at_risk(self.event, data))
        ties = self._rule(data, history, event)
        if ties == "grouped":
            history = _after_the_wave(history, event)
        fit = HistoryFit.of(data, history, event, ties, self.strata)
        _warn_if_at_missed_waves(history, event, data)
        if self.strata is not None:
            _warn_if_emptied(fit, self.strata)
        hazard = _CumulativeHazard(fit)
        stabiliser = _Stabiliser(data, history, event, ties) if self.stabilize else None

        def inverse_survival(subject: Array, time: Array, interval: Array | None = None) -> Array:
            interval = hazard.locate(subject, time) if interval is None else interval
            log_weight = hazard.before(interval, time) + (stabiliser.log(time) if stabiliser else 0)
            return np.exp(np.minimum(log_weight, 700))

        ends = inverse_survival(history.subject, history.stop, np.arange(len(event)))
        weights = history.at_visits(ends, data, 1.0)
        if stabiliser:
            weights[data.is_baseline] = np.exp(stabiliser.log(data.times[data.is_baseline]))

        def unstabilised(subject: Array, time: Array) -> Array:
            return np.exp(np.minimum(hazard.before(hazard.locate(subject, time), time), 200))

        of_death = not (left & ~data.died).any()
        kind = "deaths" if of_death else "dropout events"
        table = fit.table().assign_attrs(
            dropout_imbalance(history, event, data, unstabilised),
            counts=f"{event.sum():,} {kind} among {data.n_subjects:,} subjects",
        )
        methods = _OF_DEATH if of_death else f"{_DECLARATION.methods} {leavers.note}".strip()
        among = (
            "alive"
            if data.among == "alive" or (not of_death and (data.died & ~left).any())
            else "everyone"
        )
        weighting = Weighting(
            weights,
            table,
            inverse_survival,
            checks=fit.checks,
            estimation=partial(_estimation, fit),
            declaration=replace(_DECLARATION, methods=methods, leaving=self.event, among=among),
        )
        return TiltedDropout(weighting, history, unstabilised, data).at(self.current, self.phi)

    def _rule(self, data: VisitData, history: History, event: Array) -> str:
        """The rule for ties; with a warning if the user's own is unsound here."""
        if self.ties == "grouped":
            return self.ties
        final = history.final
        subject = history.subject[final]
        stratum = None if self.strata is None else subject_strata(self.strata, data)[0][subject]
        sets = RiskSets(data.entry[subject], history.stop[final], event[final], stratum)
        share = sets.tied_share()
        if stratum is not None:
            share += np.mean(1 / sets.counts[1][sets.event_time])
        if self.ties is None:
            return "grouped" if share > _COARSE else "breslow"
        if share > 3 * _COARSE:
            warn(
                f"Many dropout times are tied, or the strata are small: typically {share:.0%} of "
                f"those at risk drop out at the same time. With ties={self.ties!r} the weights are "
                "then not the inverse probability of remaining under follow-up, which leaves a "
                "bias. Leave ties out, or set ties='grouped'."
            )
        return self.ties


def _estimation(fit: HistoryFit) -> tuple[Array, Array]:
    history, data = fit.history, fit.data
    slopes = pd.DataFrame(fit.cox.centred_exposure()).groupby(history.subject).cumsum().to_numpy()
    at_visits = np.zeros((data.n_visits + 1, slopes.shape[1]))
    at_visits[history.visit] = slopes
    return at_visits[:-1], fit.cox.influence(history.subject, data.n_subjects)


def _check_coding(event: str, left: Array, data: VisitData) -> None:
    if left.all():
        where = data.settings["where"]
        picked = f" Check also that where={where!r} does not keep only those who dropped out."
        warn(
            f"The dropout condition {event!r} is true for all {len(left):,} subjects, so everyone "
            "counts as a dropout. If some were followed to the end, correct it: a status coded 1 "
            "and 2, as in R, needs == 2, and a date such as 9999-12-31 for those who stayed needs "
            f"missing=.{picked if where else ''}"
        )
    elif data.end[left].min() == data.span[1] > data.end[~left].max():
        raise DataError(
            f"The dropout condition {event!r} is true only for the {left.sum():,} subjects who "
            "were followed to the end. It must be true for those who dropped out, so reverse it."
        )


def _none_at_risk(event: str, data: VisitData) -> str:
    if (window := data.settings["window"]) is not None:
        return (
            f"Every subject for whom {event!r} is true dropped out after the end of "
            f"window={window!r}, so there is no dropout to model. Leave out the dropout model, or "
            "widen the window."
        )
    return (
        f"For every subject who dropped out, the end of follow-up (end={data.settings['end']!r}) "
        "lies far past all the visits. Check that it has their unit and origin, and is a date if "
        "they are."
    )


def _after_the_wave(history: History, event: Array) -> History:
    """Where someone leaves just after a visit, let all who end at that time end with them."""
    waves = history.start[event & (history.stop == np.nextafter(history.start, np.inf))]
    moved = history.final & np.isin(history.stop, waves)
    return replace(history, stop=np.where(moved, np.nextafter(history.stop, np.inf), history.stop))


def _warn_if_at_missed_waves(history: History, event: Array, data: VisitData) -> None:
    """Warn when follow-up is taken to end at the first wave that a subject missed."""
    ends = history.stop[event]
    held = np.sort(data.times[np.isin(data.times, ends)])
    came = held.searchsorted(ends, "right") - held.searchsorted(ends)
    followed = np.sort(data.entry).searchsorted(ends) - np.sort(data.end).searchsorted(ends)
    if np.mean((came >= 10) & (came > followed / 3)) > 0.5:
        warn(
            "For the subjects who dropped out, follow-up ends at the time of a scheduled visit "
            "that they all missed. They are treated as still under follow-up at that visit, so the "
            "dropout weights take effect one visit too late. Move their end of follow-up "
            f"(end={data.settings['end']!r}) to just before the missed visit."
        )


def _warn_if_emptied(fit: HistoryFit, strata: object) -> None:
    """Warn when dropout empties strata that hold a noticeable part of the cohort."""
    (events, at_risk), times, (low, high) = fit.cox.sets.counts, fit.cox.sets.times, fit.data.span
    early = (events == at_risk) & (times < high - (high - low) / 10)
    emptied = np.array([early[part].any() for part in fit.strata()])
    if emptied[fit.stratum].mean() > 0.05:
        warn(
            f"In strata {listing(np.array(fit.levels, dtype=object)[emptied])} of {strata!r}, "
            "every remaining subject drops out, so nobody is left to represent those strata "
            "afterwards. Merge strata, or report only the times before that happens."
        )


class _Stabiliser:
    """One over the mean weight that those followed would have, were dropout random.

    It is a function of time alone. Each subject's own survival since entry would not be, and
    would bias the curves under delayed entry.
    """

    def __init__(self, data: VisitData, history: History, event: Array, ties: str):
        plain = replace(history, x=history.x[:, :0], spec=History.from_formula("1", data).spec)
        cox = HistoryFit.of(data, plain, event, ties).cox
        self.times, self.hazard = cox.sets.times, np.append(0, np.cumsum(cox.increments))
        at_entry = np.exp(-self.hazard[self.times.searchsorted(data.entry, "right")])
        self.tails = []
        for bound in (data.end, data.entry):
            order = np.argsort(bound)
            self.tails.append((bound[order], np.append(np.cumsum(at_entry[order[::-1]])[::-1], 0)))

    def log(self, time: Array) -> Array:
        """Its log, just before each time."""
        (ends, remaining), (entries, to_come) = self.tails
        gone, entered = ends.searchsorted(time), entries.searchsorted(time, "right")
        total = np.maximum(remaining[gone] - to_come[entered], 1e-300)
        mean = np.where(entered > gone, total / np.maximum(entered - gone, 1), 1)
        return -self.hazard[self.times.searchsorted(time)] - np.log(mean)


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
        subject, start = fit.history.subject[interval], fit.history.start[interval]
        stratum = None if fit.stratum is None else fit.stratum[subject]
        for k, part in enumerate(fit.strata()):
            mine = slice(None) if stratum is None else stratum == k
            times, baseline = fit.cox.sets.times[part], self.baseline[part.start :]
            first = np.searchsorted(times, start[mine], "right")
            last = np.searchsorted(times, time[mine], "left")
            rise[mine] = baseline[last] - baseline[first]
        # A time between periods of observation comes before its interval, and adds nothing.
        return self.earlier[interval] + self.risk[interval] * np.maximum(rise, 0)
