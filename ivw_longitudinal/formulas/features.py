"""History terms that a model may build for itself, from the names of columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.circumstances import UNPLANNED
from ..data.visit_data import VisitData
from ..errors import DataError
from ..expressions.evaluation import as_category
from ..files.names import find_column, quoted
from ..numerics import Array
from .intervals import moments
from .past import Timeline, recorded_values
from .terms import Terms

_MOST_LEVELS = 12  # kinds of event from one column, which bounds the size of the model
_LEAST_DEATHS = 10  # with fewer, the time before them hardly moves a mean
_CODES = re.compile(r"code|icd|diag|dx|atc|type|kind|concept|_id$|itemid", re.I)


@dataclass(frozen=True)
class Candidate:
    """Terms that are kept or left together.

    A "fixed" or "changing" one is a value, which is always kept and may bend. An "extra" one is
    shrunk as far as the data allow, and a "timing" one must also be needed for balance. The `kind`
    marks whether something has "ever" happened or is "recent", or a value is still "unrecorded",
    or is "two-valued"; or that the terms are "further" ones of the outcome formula.
    """

    name: str
    terms: tuple[str, ...]
    role: str
    kind: str = ""


def _spelled(name: str, values: pd.Series) -> tuple[str, float]:
    """A number's expression, on the log scale if it is very skewed; and its median."""
    if values.min() >= 0 and values.skew() > 2 and values.nunique() > 10:
        log = np.log if values.min() > 0 else np.log1p
        return f"{log.__name__}({name})", float(log(values.median()))
    return name, float(values.median())


def _of_events(
    name: str, condition: str, records: Timeline, share: float, data: VisitData
) -> list[Candidate]:
    """Whether something has happened, ever and lately. Fewer windows serve if events are many."""
    length = float(np.mean(data.end - data.entry))
    count = int(np.clip(2 * data.n_visits / max(len(records.time), 1) * share, 3, 12))
    # Round numbers would read better, but the fit would then depend on the unit of time.
    windows = np.geomspace(length / (8 * count), length / 3, count)
    recent = tuple(f"I(n_events({condition}, within={w:g}) > 0)" for w in windows)
    ever = (f"I(n_events({condition}) > 0)", f"log1p(n_events({condition}))")
    return [
        Candidate(f"{name} so far", ever, "extra", "ever"),
        Candidate(f"recent {name}", recent, "extra", "recent"),
    ]


def as_literal(value: Any) -> str:
    """Code for a level. A backtick cannot stand in a formula, even within quotes."""
    if not (isinstance(value, str) and "`" in value):
        return repr(value)
    return f"{value.replace('%', '%%').replace('`', '%c')!r} % {(96,) * value.count('`')}"


def _likeliest(levels: list[Any], records: Timeline, data: VisitData) -> list[Any]:
    """The kinds of event, if they are few; or those after which visits change most clearly."""
    if len(levels) <= _MOST_LEVELS:
        return levels
    assert records.values is not None
    visits = moments(data.subject_index[data.order], data.times[data.order])
    kind, scores = pd.Index(levels).get_indexer(records.values), np.zeros(len(levels))
    entry, end = data.entry[records.subject], data.end[records.subject]

    def count(start: Array, stop: Array) -> tuple[Array, Array]:
        ends = [np.clip(time, entry, end) for time in (start, stop)]
        first, last = (visits.searchsorted(moments(records.subject, t), "right") for t in ends)
        return np.bincount(kind, last - first), np.bincount(kind, ends[1] - ends[0])

    rate = data.n_visits / np.sum(data.end - data.entry)
    for length in np.mean(data.end - data.entry) * np.array([1 / 20, 1]):
        seen, time = count(records.time, records.time + length)
        # Over long periods, subjects differ far more than Poisson counts do.
        spread = np.sqrt((1 + rate * time) * (1 + rate * length / 2))
        scores = np.maximum(scores, abs(seen - rate * time) / spread)
    return [levels[k] for k in np.sort(np.argsort(-scores, kind="stable")[:_MOST_LEVELS])]


def _of_column(column: Any, data: VisitData, detrend: bool) -> list[Candidate]:
    name = quoted(column)
    at_visits = column in data.frame and column not in data._derived
    if at_visits and data._rows.is_constant(column):
        values = data.subject_column(column)
        if values.notna().all() and not _recorded_later(column, data):
            if values.nunique() < 2:
                return []
            term = _spelled(name, values)[0] if values.dtype.kind in "iuf" else name
            return [Candidate(term, (term,), "fixed")]
    records = recorded_values("_v0_", {"_v0_": column}, (), name, data)
    values = records.values
    assert values is not None
    if values.dtype.kind in "Mm":
        raise DataError(f"Column {column!r} holds dates or durations. Leave it out.")
    # Of a measurement's values, it only matters that there are many.
    many = values.dtype.kind == "f" and (head := values.iloc[:1000]).nunique() > 100
    levels = (head if many and (head % 1 != 0).any() else values).value_counts()
    levels = levels.index[levels > 0].tolist()
    if values.dtype.kind != "f" and at_visits:
        if len(levels) > 4 * _MOST_LEVELS:
            raise DataError(
                f"Column {column!r} has {len(levels):,} categories. Merge them, or leave it out."
            )
        term = f"last({name}, initial={as_literal(levels[0])})"
        return [Candidate(f"last({name})", (term,), "changing")] if len(levels) > 1 else []
    whole = values.dtype.kind == "f" and (values % 1 == 0).all()
    whole = whole and (len(levels) > 2 or min(levels) > 1000)
    coded = whole and (
        _CODES.search(str(column)) or (len(levels) <= _MOST_LEVELS and min(levels) > 20)
    )
    found: list[Candidate] = []
    if not at_visits and (values.dtype.kind != "f" or coded):
        for v in _likeliest(levels, records, data):
            label = f"{column} {v:.0f}" if coded else str(v)
            found += _of_events(label, f"{name} == {as_literal(v)}", records, 1 / len(levels), data)
        return found
    flag = bool(values.isin([0, 1]).all())
    together = (np.diff(records.subject) == 0) & (np.diff(records.time) == 0)
    clash = (together & (np.diff(values) != 0)).any()  # then no value is the last
    if len(levels) > 1:
        term, middle = _spelled(name, values)
        start = f"initial={0 if flag else middle:.6g}"
        start += ", detrend=True" if detrend and (at_visits or not flag) else ""
        kind = "two-valued" if len(levels) == 2 else ""
        found = [
            Candidate(f"last({term})", (f"last({term}, {start})",), "changing", kind),
            Candidate(f"mean_so_far({term})", (f"mean_so_far({term}, {start})",), "extra"),
        ][int(clash) :]
        if clash and flag:  # episodes that start as others end
            balance = f"I(n_events({name} == 1) > n_events({name} == 0))"
            found.append(Candidate(f"open {column}", (balance,), "extra"))
        first = np.full(data.n_subjects, np.inf)
        np.minimum.at(first, records.subject, records.time)
        if not flag and (first > data.entry).any():
            none = f"I(n_events({name} == {name}) == 0)"
            found.append(Candidate(f"{column} not yet recorded", (none,), "extra", "unrecorded"))
    events = [] if at_visits else _of_events(str(column), name, records, 1, data)
    if column == UNPLANNED:  # like any visit, it may put off the next, which no weight can undo
        events = [replace(c, role="timing") if c.kind == "recent" else c for c in events]
    return found + events


def _recorded_later(column: Any, data: VisitData) -> bool:
    """Whether a column with one value per subject is known only from some visit on."""
    return column not in data._rows.subjects and data.frame[column].isna().mean() > 0.5


def nearness_of_death(data: VisitData) -> list[Candidate]:
    """In terminal decline, both the outcome and the rate of visits change as death nears."""
    if data.died.sum() < _LEAST_DEATHS:
        return []
    length = float(np.mean(data.end - data.entry))
    gap = length * data.n_subjects / data.n_visits
    windows = np.geomspace(min(length / 60, gap / 4), length / 3, 9)
    terms = (f"near_death(within={w:g})" for w in windows)
    return [Candidate("nearness of death", tuple(dict.fromkeys(terms)), "extra", "recent")]


def candidates(columns: Sequence[Any], data: VisitData, detrend: bool = False) -> list[Candidate]:
    """Everything that may be used.

    Under a trend, a last value also tells when it was taken, and so who is due for a visit. With
    `detrend`, it does not.
    """
    names = dict.fromkeys(
        find_column(name, data.columns, "given to AutoIntensity") for name in columns
    )
    if data.id in names or data.time in names:
        raise DataError(
            "AutoIntensity already allows for time and for repeated visits by a subject. Leave the "
            "time and id columns out of its list."
        )
    gap = float(np.sum(data.end - data.entry) / (~data.is_baseline).sum())
    counts = tuple(f"log1p(n_visits(within={gap * k:g}))" for k in (1, 4))
    return [
        *(c for name in names for c in _of_column(name, data, detrend)),
        *nearness_of_death(data),
        Candidate("recent visits", counts, "timing"),
    ]


def formula_of(offered: Sequence[Candidate]) -> str:
    """All the terms as one formula."""
    return " + ".join(dict.fromkeys(term for c in offered for term in c.terms)) or "1"


def plain_term(term: str) -> str:
    """A candidate's term as a reader would have it."""
    term = re.sub(r"^I\(n_events\((.*) == \1\) == 0\)$", r"\1 not yet recorded", term)
    return re.sub(r", (initial|detrend)=[^)]*", "", term).replace("`", "")


def baseline_terms(formula: str, data: VisitData) -> dict[str, Array]:
    """Each subject's value of those terms of an outcome formula that use only baseline columns."""
    spec = Terms(formula, data.frame.columns, data.value_labels)
    frame, changing = {}, set()
    for alias, name in spec.rewriter.columns.items():
        if data._rows.is_constant(name):
            frame[alias] = data.subject_column(name, checked=False)
        else:  # any of its values will do, since its terms are dropped
            known = data.frame[name].dropna()
            frame[alias] = known.iloc[np.linspace(0, len(known) - 1, data.n_subjects).astype(int)]
            changing.add(str(name))
    table = pd.DataFrame({alias: column.array for alias, column in frame.items()})
    known = table.notna().all(axis=1).to_numpy()
    found = spec.matrix(table[known].reset_index(drop=True).apply(as_category))
    x = np.tile(found.mean(axis=0), (data.n_subjects, 1))
    x[known] = found
    terms = zip(spec.labels, spec.term_columns, x.T, strict=True)
    return {label: values for label, uses, values in terms if uses and not changing & {*uses}}
