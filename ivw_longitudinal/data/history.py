"""Risk intervals, and a visit or censoring formula evaluated on them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..errors import DataError, listing
from ..validation import MAX_LEVELS, check_limit
from .design import alias_frame, check_finite
from .expressions import HistoryCall, Rewriter, evaluate
from .formula import Terms, as_category, as_numbers, check_formula
from .visit_data import VisitData


@dataclass(frozen=True, eq=False)
class History:
    """What was known on each risk interval (start, stop], sorted by subject and time.

    The intervals run from entry to the first visit, from visit to visit, and from the last
    visit to the end of follow-up. Make one with `History.from_formula`.

    Attributes
    ----------
    subject, start, stop : ndarray
        For each interval.
    visit : ndarray
        The position in the data of the visit that ends the interval, or -1.
    x : ndarray
        The formula's values, (interval, term), without an intercept.
    """

    subject: NDArray[Any]
    start: NDArray[Any]
    stop: NDArray[Any]
    visit: NDArray[Any]
    x: NDArray[Any]
    spec: Terms

    @property
    def terms(self) -> list[str]:
        """The labels of the columns of `x`."""
        return self.spec.labels[1:]

    @property
    def groups(self) -> dict[str, list[int]]:
        """The columns of `x` that belong to each term of the formula."""
        return {name: [k - 1 for k in ks] for name, ks in list(self.spec.groups.items())[1:]}

    @classmethod
    def from_formula(cls, formula: str, data: VisitData, *, closed: bool = False) -> History:
        """Evaluate a formula of ``last(...)``, ``n_visits()`` and baseline covariates.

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
        spec = Terms(formula, data.frame.columns, history=True)
        subject, start, stop, seen, visit = _intervals(data, closed)
        columns = {
            alias: _baseline_column(name, spec.rewriter, data).array.take(subject)
            for alias, name in spec.rewriter.columns.items()
        }
        frame = pd.DataFrame(columns, index=pd.RangeIndex(len(subject)), copy=False)
        counts = np.bincount(data.subject_index, minlength=data.n_subjects)
        before = (np.cumsum(counts) - counts)[subject]
        for alias, call in spec.rewriter.history.items():
            if call.value is None:
                frame[alias] = (seen - before).astype(float)
            else:
                frame[alias] = _last(call, spec, data, frame, seen, before, subject)
        for alias in frame:
            if frame[alias].dtype.kind not in "iufb":
                frame[alias] = as_category(frame[alias])
        x = spec.matrix(frame)[:, 1:]
        for label, values in zip(spec.labels[1:], x.T, strict=True):
            if (bad := ~np.isfinite(values)).any():
                raise DataError(
                    f"{label!r} is infinite or undefined for subjects "
                    f"{listing(data.ids[subject[bad]])}. The usual cause is the log of zero or "
                    "less. Correct the values, or use a transform such as log1p."
                )
        return cls(subject, start, stop, visit, x, spec)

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

    def inverse_weights(self, log_intensity: NDArray[Any], data: VisitData) -> NDArray[Any]:
        """Turn intensities into weights: mean 1 over follow-up visits, and 1 at baseline.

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


def unit_mean(weights: NDArray[Any], data: VisitData) -> NDArray[Any]:
    """Scale follow-up weights to mean 1, and give baseline visits 1."""
    return np.where(data.is_baseline, 1.0, weights / weights.mean(where=~data.is_baseline))


def _intervals(data: VisitData, closed: bool) -> tuple[NDArray[Any], ...]:
    """Subject, start, stop, the number of sorted visits before, and the visit at the stop."""
    counts = np.bincount(data.subject_index, minlength=data.n_subjects) + 1
    subject = np.repeat(np.arange(data.n_subjects), counts)
    final = np.cumsum(counts) - 1
    is_visit = np.ones(len(subject), dtype=bool)
    is_visit[final] = False
    stop, visit = np.empty(len(subject)), np.full(len(subject), -1)
    stop[is_visit], stop[final], visit[is_visit] = data.times[data.order], data.end, data.order
    start = np.roll(stop, 1)
    start[final - counts + 1] = data.entry
    if closed:
        instant = final[(start[final] == stop[final]) & (counts > 1)]
        stop[instant] = np.nextafter(stop[instant], np.inf)
    parts = subject, start, stop, np.arange(len(subject)) - subject, visit
    real = stop > start
    return parts if real.all() else tuple(part[real] for part in parts)


def _baseline_column(name: Any, rewriter: Rewriter, data: VisitData) -> pd.Series:
    remedy = f"For its latest earlier value, write last({name})."
    column = data.subject_column(name, checked=name not in rewriter.as_is, remedy=remedy)
    if column.isna().any():
        raise DataError(
            f"Column {name!r} is missing for subjects {listing(data.ids[column.isna()])}. Fill it "
            "in (in the subjects table for those with no visits), or remove those subjects."
        )
    return as_category(column)


def _last(
    call: HistoryCall,
    spec: Terms,
    data: VisitData,
    frame: pd.DataFrame,
    seen: NDArray[Any],
    before: NDArray[Any],
    subject: NDArray[Any],
) -> pd.Series:
    """The latest recorded value among the `seen` sorted visits, if it is the subject's own."""
    recorded = _recorded(call.columns, data)[data.order]
    rows = data.order[recorded]
    if not len(rows):
        raise DataError(f"In {call.text}, {listing(call.columns.values())} is never recorded.")
    inputs = alias_frame(call.columns, spec.rewriter, data, rows)
    values = evaluate(str(call.value), inputs, call.text, call.columns)
    if values.dtype.kind in "iufb":
        values = values.astype(float)
        check_finite(values.to_numpy(), call.text, data, rows)
    if len(rows) < data.n_visits:
        running = np.append(0, np.cumsum(recorded))
        seen, before = running[seen], running[before]
    result, blank = pd.Series(values.array.take(seen - 1), copy=False), seen == before
    if not blank.any():
        return result
    if call.initial is None:
        raise DataError(
            f"{call.text} has no value while subjects {listing(data.ids[subject[blank]])} are at "
            "risk, before it is first recorded. Give a starting value, as in "
            f"{call.text[:-1]}, initial=0), or let risk start at a visit that records it."
        )
    initial = evaluate(call.initial, frame[blank], call.text, spec.aliases)
    if result.dtype.kind == "f":
        result[blank] = as_numbers(initial, f"initial in {call.text}")
        return result
    result = result.astype("category")
    result = result.cat.add_categories(pd.Index(initial.unique()).difference(result.cat.categories))
    result[blank] = initial.to_numpy(object)
    return result


def _recorded(columns: dict[str, Any], data: VisitData) -> NDArray[Any]:
    recorded = np.ones(data.n_visits, dtype=bool)
    for name in columns.values():
        recorded &= data.column(name, checked=False).notna().to_numpy()
    return recorded


def visit_values(expression: str, data: VisitData) -> NDArray[Any]:
    """An expression at each visit; NaN where one of its columns is missing."""
    rewriter = Rewriter(data.frame.columns)
    code = rewriter.rewrite(expression)
    rows = np.flatnonzero(_recorded(rewriter.columns, data))
    frame = alias_frame(rewriter.columns, rewriter, data, rows)
    values = np.full(data.n_visits, np.nan)
    values[rows] = as_numbers(evaluate(code, frame, expression, rewriter.columns), expression)
    check_finite(values[rows], expression, data, rows)
    return values


def subject_values(expression: str, data: VisitData) -> pd.Series:
    """An expression of baseline columns, for each subject."""
    rewriter = Rewriter(data.frame.columns)
    code = rewriter.rewrite(expression)
    columns = {a: _baseline_column(name, rewriter, data) for a, name in rewriter.columns.items()}
    frame = pd.DataFrame(columns, index=pd.RangeIndex(data.n_subjects))
    return evaluate(code, frame, expression, rewriter.columns)


def subject_strata(strata: Any, data: VisitData) -> tuple[NDArray[Any], list[str]]:
    """Each subject's stratum number, and the strata's labels."""
    names = [strata] if isinstance(strata, str) else list(strata)
    columns = [subject_values(name, data).astype(str) for name in names]
    labels = columns[0].str.cat(columns[1:], sep=", ") if len(columns) > 1 else columns[0]
    codes, levels = pd.factorize(labels, sort=True)
    check_limit("The number of strata", len(levels), MAX_LEVELS, "Merge levels.")
    return codes, list(levels)


def require_follow_up(data: VisitData) -> int:
    """The number of follow-up visits, of which there must be some."""
    count = int((~data.is_baseline).sum())
    if not count:
        raise DataError(
            "There are no follow-up visits: every visit is at its subject's entry, so there is no "
            "visit process to model. Check id, time and entry."
        )
    return count
