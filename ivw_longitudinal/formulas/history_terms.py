"""The functions of a subject's past that a formula may use."""

import ast
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._utils.validation import check_flag, check_integer, check_positive, is_number
from ..data.visit_data import VisitData
from ..errors import DataError, ModelError, listing, warn
from ..expressions.coding import codes
from ..expressions.evaluation import CALLABLE, band_labels, evaluate, guarded
from ..files.labels import Labels
from ..files.names import match_column
from ..numerics import Array
from .columns import as_numbers
from .intervals import Intervals, moments
from .past import Timeline, recorded_values, visit_times
from .trend import within_subject_trend


@dataclass(frozen=True)
class Past:
    """What terms are evaluated on. `subjects` has each subject's baseline columns, by alias.

    A trend may differ by the baseline columns in `trend_by`, which by default are the same.
    """

    data: VisitData
    subjects: pd.DataFrame
    aliases: Mapping[str, Any]
    trend_by: pd.DataFrame | None = None
    _known: dict[Any, Timeline] = field(default_factory=dict)

    def records(self, call: HistoryCall) -> Timeline:
        """The records of a call's argument."""
        key = str(call.value), *call.columns.items()
        if key not in self._known:
            self._known[key] = recorded_values(
                str(call.value), call.columns, call.as_is, call.text, self.data
            )
        check_flag(f"In {call.text}, detrend", detrend := call.setting("detrend", False))
        if detrend and (key, "detrended") not in self._known:
            found, by = self._known[key], self.subjects if self.trend_by is None else self.trend_by
            values = as_numbers(found.values, call.text)
            values = values - within_subject_trend(found.subject, found.time, values, by)
            self._known[key, "detrended"] = replace(found, values=pd.Series(values))
        return self._known[(key, "detrended") if detrend else key]

    @cached_property
    def _times(self) -> Array:
        return np.unique(np.append(self.data.times, self.data.end))

    def later(self, subject: Array, time: Array, by: float) -> Array:
        """Moments some time later. One that only rounding parts from a visit is put on it."""
        time, known = time + by, self._times
        slack = 1e-12 * max(abs(known[0]), abs(known[-1]))
        nearest = known[np.minimum(known.searchsorted(time - slack), len(known) - 1)]
        return moments(subject, np.where(abs(nearest - time) <= slack, nearest, time))


@dataclass(frozen=True)
class Steps:
    """A step function: the moments at which it changes, and its values on intervals cut there."""

    cuts: Sequence[Array]
    on: Callable[[Intervals], Any]


@dataclass(frozen=True)
class HistoryTerm:
    """A function of the past. Its argument ``x``, if it has one, is an expression of records."""

    usage: str
    steps: Callable[[HistoryCall, Past], Steps] | None = None
    required: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    keeps_category: bool = False

    def bind(self, node: ast.Call, text: str) -> dict[str, ast.expr]:
        """A call's arguments by name."""
        names = (*self.required, *self.optional)
        given = dict(zip(names, node.args, strict=False))
        given |= {str(keyword.arg): keyword.value for keyword in node.keywords}
        complete = len(given) == len(node.args) + len(node.keywords)
        if not (complete and set(self.required) <= set(given) <= set(names)):
            raise ModelError(f"{text} is not valid. Write {self.usage}.")
        return given


@dataclass
class HistoryCall:
    """One use of a term: `value` is its ``x`` in terms of `columns`, and `settings` the rest."""

    term: HistoryTerm
    text: str
    value: str | None = None
    columns: dict[str, Any] = field(default_factory=dict)
    as_is: set[Any] = field(default_factory=set)
    settings: dict[str, str] = field(default_factory=dict)
    labels: Labels | None = None

    def setting(self, name: str, default: Any = None) -> Any:
        """An argument that is one value for everyone."""
        if name not in self.settings:
            return default
        return guarded(lambda: eval(self.settings[name], dict(CALLABLE)), self.text, {})

    def breaks(self) -> list[float]:
        """Its increasing breaks."""
        breaks = np.atleast_1d(self.setting("breaks")).tolist()
        if not (breaks and all(map(is_number, breaks)) and (np.diff(breaks) > 0).all()):
            raise ModelError(
                f"In {self.text}, breaks must be increasing numbers, such as [90, 365]."
            )
        return breaks


def _last(call: HistoryCall, past: Past) -> Steps:
    """The latest recorded value, or one of those before it."""
    records, lag = past.records(call), call.setting("lag", 1)
    check_integer(f"In {call.text}, lag", lag, 1)
    values = records.values
    assert values is not None
    same = (np.diff(records.subject) == 0) & (np.diff(records.time) == 0)
    if same.any() and (clash := same & (np.diff(pd.factorize(values)[0]) != 0)).any():
        raise DataError(
            f"{call.text} has several values at one time for subjects "
            f"{listing(past.data.ids[records.subject[1:][clash]])}. Keep one record of each time; "
            "or, for whether something has happened, write I(n_events(x) > 0)."
        )

    def on(intervals: Intervals) -> pd.Series:
        first, unknown = records.so_far(intervals)
        result = pd.Series(values.array.take(np.maximum(unknown - lag, 0)), copy=False)
        return _with_initial(result, unknown - first < lag, intervals, call, past)

    return Steps(records.cuts, on)


def _mean_so_far(call: HistoryCall, past: Past) -> Steps:
    records = past.records(call)
    values = pd.Series(as_numbers(records.values, call.text))
    totals = values.groupby(records.subject).cumsum().to_numpy()

    def on(intervals: Intervals) -> pd.Series:
        first, unknown = records.so_far(intervals)
        means = pd.Series(totals[unknown - 1] / np.maximum(unknown - first, 1))
        return _with_initial(means, unknown == first, intervals, call, past)

    return Steps(records.cuts, on)


def _with_initial(
    result: pd.Series, blank: Any, intervals: Intervals, call: HistoryCall, past: Past
) -> pd.Series:
    """Fill in the intervals before anything is recorded."""
    if not blank.any():
        return result
    if "initial" not in call.settings:
        subjects, known = past.data.ids[intervals.subject[blank]], result[~blank]
        usual = repr(known.iloc[0]) if result.dtype.kind != "f" and len(known) else "0"
        if result.dtype.kind == "f" and known.nunique() > 2:
            usual = f"{known.median():.3g}"
        raise DataError(
            f"{call.text} is undefined for subjects {listing(subjects)} between their entry and "
            "the first time that it is recorded. Give a typical starting value, as in "
            f"{call.text[:-1]}, initial={usual}), or start follow-up at a visit that records it."
        )
    baseline = past.subjects.iloc[intervals.subject[blank]].set_axis(result.index[blank])
    initial = evaluate(call.settings["initial"], baseline, call.text, past.aliases)
    numeric, first = result.dtype.kind == "f", initial.iloc[0]
    if call.labels is not None:
        initial = codes(initial, call.labels.names, call.labels.codes)
        initial = initial if numeric else call.labels.as_names(initial)
    literal = isinstance(ast.parse(call.settings["initial"], mode="eval").body, ast.Constant)
    quoted = literal and isinstance(first, str) and isinstance(initial.iloc[0], str)
    if quoted and match_column(first, past.data.frame.columns) and not (result == first).any():
        name = first if first.isidentifier() else f"`{first}`"
        message = f"In {call.text}, {first!r} is text. For the column, write initial={name}."
        if numeric:
            raise ModelError(message)
        warn(message)
    if numeric:
        result[blank] = as_numbers(initial, f"initial in {call.text}")
        _warn_if_unusual(result[blank], result[~blank], call, past)
        return result
    result = result.astype("category")
    result = result.cat.add_categories(pd.Index(initial.unique()).difference(result.cat.categories))
    result[blank] = initial.to_numpy(object)
    return result


def _warn_if_unusual(initial: pd.Series, known: pd.Series, call: HistoryCall, past: Past) -> None:
    """A starting value far from the recorded ones can reverse the coefficient."""
    if any("n_events(" in str(text) for text in past.aliases.values()):
        return  # that term can mark who has no record yet
    start = initial.median()
    outside = not known.min() <= start <= known.max()
    if outside and abs(start - known.mean()) > 3 * known.std() and known.nunique() > 10:
        warn(
            f"{call.text} starts from {start:g}, far from its recorded values, whose median is "
            f"{known.median():.3g}. Its coefficient then mostly compares those with and without a "
            "record. Start from a typical value, on the scale of the expression."
        )


def _count(records: Timeline, call: HistoryCall, past: Past) -> Steps:
    within = call.setting("within")
    check_positive(f"In {call.text}, within", within)
    expiry = None if within is None else past.later(records.subject, records.time, within)

    def on(intervals: Intervals) -> Array:
        first, unknown = records.so_far(intervals)
        return 1.0 * (unknown - (first if expiry is None else intervals.reached(expiry)))

    return Steps([*records.cuts, *([] if expiry is None else [expiry])], on)


def _n_visits(call: HistoryCall, past: Past) -> Steps:
    return _count(visit_times(past.data), call, past)


def _n_events(call: HistoryCall, past: Past) -> Steps:
    """The number of records in which the argument is true, not zero, or any category."""
    records = past.records(call)
    assert records.values is not None
    counted = (records.values != 0).to_numpy()
    return _count(Timeline(records.subject[counted], records.time[counted]), call, past)


def _bands(level: Array, breaks: list[float]) -> pd.Categorical:
    return pd.Categorical.from_codes(level, band_labels(breaks))


def _since_last(call: HistoryCall, past: Past) -> Steps:
    """The band of the time since the last visit, or since entry before any."""
    data, visits, breaks = past.data, visit_times(past.data), call.breaks()
    check_positive(f"In {call.text}, the first break", breaks[0])
    subject = np.append(visits.subject, np.arange(data.n_subjects))
    time = np.append(visits.time, data.entry)
    following = np.append(np.where(np.diff(visits.subject) == 0, visits.time[1:], np.inf), np.inf)
    first_visit = np.full(data.n_subjects, np.inf)
    np.minimum.at(first_visit, visits.subject, visits.time)
    passed = [past.later(subject, time, gap) for gap in breaks]

    def on(intervals: Intervals) -> pd.Categorical:
        first, unknown = visits.so_far(intervals)
        anchor = np.where(unknown > first, unknown - 1, len(visits.time) + intervals.subject)
        level = np.sum([keys.imag[anchor] <= intervals.start for keys in passed], axis=0)
        return _bands(level, breaks)

    return Steps([keys[keys.imag < np.append(following, first_visit)] for keys in passed], on)


def _period(call: HistoryCall, past: Past) -> Steps:
    breaks, everyone = call.breaks(), np.arange(past.data.n_subjects)
    cuts = [past.later(everyone, 0.0 * everyone, time) for time in breaks]
    edges = np.array([keys.imag[0] for keys in cuts])
    return Steps(cuts, lambda spans: _bands(edges.searchsorted(spans.start, "right"), breaks))


def _near_death(call: HistoryCall, past: Past) -> Steps:
    """Whether the subject dies within some time. It alone looks ahead."""
    data, within = past.data, call.setting("within")
    check_positive(f"In {call.text}, within", within or 0)
    if data.settings["death"] is None:
        raise ModelError(
            f"{call.text} needs to know who died. Say so in the data, as in ivw.VisitData(..., "
            "death='status == 2')."
        )
    dead, start = np.flatnonzero(data.died), np.full(data.n_subjects, np.inf)
    cuts = past.later(dead, data.end[dead], -within)
    start[dead] = cuts.imag
    return Steps([cuts], lambda spans: 1.0 * (spans.start >= start[spans.subject]))


HISTORY_TERMS = {
    "last": HistoryTerm(
        "last(x), with initial=0, lag=2 or detrend=True if you like",
        _last,
        ("x",),
        ("initial", "lag", "detrend"),
        True,
    ),
    "mean_so_far": HistoryTerm(
        "mean_so_far(x, initial=0)", _mean_so_far, ("x",), ("initial", "detrend")
    ),
    "n_visits": HistoryTerm("n_visits() or n_visits(within=365)", _n_visits, (), ("within",)),
    "n_events": HistoryTerm(
        "n_events(x) or n_events(x, within=365)", _n_events, ("x",), ("within",)
    ),
    "since_last": HistoryTerm("since_last(breaks=[90, 365])", _since_last, ("breaks",)),
    "period": HistoryTerm("period(breaks=[90, 365])", _period, ("breaks",)),
    "near_death": HistoryTerm("near_death(within=90)", _near_death, ("within",)),
}
