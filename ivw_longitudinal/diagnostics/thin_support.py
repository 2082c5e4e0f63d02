"""Warnings about parts of a fit that rest on few subjects, or on unusual visits."""

import re
from collections.abc import Iterator
from itertools import chain

import numpy as np
import pandas as pd
import xarray as xr

from .._utils.links import inverse_of
from .._utils.wording import at_time, joined, time_range
from ..data.visit_data import VisitData
from ..errors import collect_warnings, listing, warn, without_ids
from ..formulas.design import Design
from ..formulas.history import late_entries
from ..numerics import Array
from ..numerics.inference import effective_size
from ..numerics.solves import weighted_gram
from ..parts.weighted import Weighted
from ..protocols import FittedOutcome
from ..results.record import Record
from ..results.support import holes, reach, supported_span
from . import thresholds as limit
from .holes import find_holes
from .verdict import Verdict

_FEW_CLUSTERS = 3  # a level in fewer leaves at most one degree of freedom


def measure(result: Weighted, data: VisitData) -> xr.Dataset:
    """Warn of thinly observed periods, thin levels and terms, and entry visits that differ.

    The result keeps what was said of levels and terms.
    """
    fit, design, weight = result.fit, result.fit.design, result.row_weights
    used = weight > 0
    with collect_warnings() as outside:  # of times that a report does not show
        period = _warn_if_sparse(design, used, data)
    # A centile needs as many subjects beyond it as a median does.
    level = fit.declaration.quantile or 0.5
    least = limit.FEW_IN_GROUP / 2 / min(level, 1 - level) - 1e-9
    rare, short = _thin_levels(design, used, period, least, data)
    with collect_warnings() as thin:
        if rare:
            warn(
                f"Some categories have few subjects with {design.name} recorded: {_some(rare)}. "
                "Their confidence intervals and tests cannot be trusted. Merge rare categories, or "
                "drop the term."
            )
        else:
            _warn_of_leverage(design, weight, data)
    if short:
        outside.append(
            f"In the model of {design.name}, some groups are observed over only part of the "
            f"follow-up period: {_some(short)}. Outside those times their curves are extrapolated, "
            "so report only the times at which every group is observed. Give fit.average() and "
            "fit.tests() a start and stop, or set window=(start, stop) on the data."
        )
    for message in (*outside, *thin):
        warn(message)
    # Visits that no weights could calibrate are no hole in the records, and have their own warning.
    final = result.weights.final
    aside = (
        final is not None and final.uncalibrated is not None and final.uncalibrated[design.rows] > 0
    )
    empty, group = _holes(design, used | aside, data)
    if empty:
        warn(
            f"{design.name} is hardly ever recorded {_periods(data.time, empty)}{group}, although "
            "subjects are under follow-up then. The curves there are interpolated, and their "
            "confidence intervals do not reflect that."
        )
    _warn_of_entry_visits(fit, weight, data)
    _warn_of_swings(fit, weight, period, data)
    cut = not data.is_baseline.any() and data.span[0] and any(r.visits for r in data.records)
    if design.spec.tied.any() and (cut or np.mean(data.entry == data.span[0]) < 0.5):
        warn(
            f"from_zero(...) fixes an effect at zero at {at_time(data.time, data.span[0])}, where "
            "the time range starts, but most subjects do not enter follow-up then. To fix it at "
            "time 0, set window=(0, None), or origin='entry'."
        )
    faults = " ".join(map(without_ids, thin))
    return xr.Dataset(
        attrs={
            "faults": faults,
            "short": _some(short),
            "holes": empty,
            "holes_in": group,
            "outside": outside,
        }
    )


def _holes(design: Design, used: Array, data: VisitData) -> tuple[list[list[float]], str]:
    """The holes in everyone's follow-up; or else in that of some group, with words for it."""
    groups = ((f" for {name}", rows) for name, rows, varying in _levels(design) if varying)
    for words, rows in chain([("", used)], groups):
        rows = rows & used
        found = find_holes(design.subject[rows], design.time[rows], data) if rows.any() else []
        if words and found:  # unless the others come then, it was judged with them
            others = design.time[used & ~rows]
            usual = len(others) / (data.span[1] - data.span[0])
            found = [
                [a, b]
                for a, b in found
                if np.sum((others > a) & (others < b)) > usual * (b - a) / 4
            ]
        # A term that changes within subjects may hold only at some times by its nature.
        if found and not np.isin(design.subject[~rows & used], design.subject[rows]).any():
            return found, words
    return [], ""


def _reach(design: Design, rows: Array, enough: int) -> tuple[int, int, float, float]:
    """The subjects with such rows, a few of them, and the times between which a few are seen."""
    subject, time = design.subject[rows], design.time[rows]
    first = np.flatnonzero(np.diff(subject, prepend=-1))
    if not len(first):
        return 0, 0, np.nan, np.nan
    last = np.append(first[1:], len(subject)) - 1
    return len(first), *reach(time[first], time[last], enough)


def _warn_if_sparse(design: Design, used: Array, data: VisitData) -> tuple[float, float]:
    (low, high), (_, few, early, late) = data.span, _reach(design, used, limit.FEW_IN_GROUP)
    name = re.sub(r"^(median|\S+ centile) of ", "", design.name)  # one warning serves them all
    for side, time, length in (("before", early, early - low), ("after", late, high - late)):
        if length > (high - low) / 10:
            warn(
                f"Fewer than {few} subjects have {name} recorded {side} "
                f"{at_time(data.time, time)}, although the curves run "
                f"{time_range(data.time, low, high)}. At those "
                f"{'late' if side == 'after' else 'early'} times the curves are mostly "
                "extrapolation."
            )
    return early, late


def _levels(design: Design) -> Iterator[tuple[str, Array, bool]]:
    """The name and rows of each level of the yes-or-no terms, and whether it has a curve."""
    for term, columns in design.spec.groups.items():
        rest, varying = np.ones(len(design.y), dtype=bool), bool(design.varying[columns].any())
        block = design.x[:, columns]
        if len(columns) > 1 and not np.isin(block[:999], (0, 1)).all():
            # Other contrasts than 0 and 1: a level is a distinct row.
            level, distinct = pd.factorize(block @ np.sin(1.0 + np.arange(len(columns))))
            if len(distinct) <= len(columns) + 1:
                yield from (
                    (f"a level of {term}", level == k, varying) for k in range(len(distinct))
                )
                continue
        for k in columns:
            column, label = np.ascontiguousarray(design.x[:, k]), design.terms[k]
            low, high = column.min(), column.max()
            on = column == high
            if low == high or not (on | (column == low)).all():
                break
            rest &= ~on
            yield label if "[" in label else f"{label} = {high:g}", on, varying
        else:
            if columns and rest.any():
                name = f"the reference level of {term}" if "[" in label else f"{term} = {low:g}"
                yield name, rest, varying


def _thin_levels(
    design: Design, used: Array, cohort: tuple[float, float], least: float, data: VisitData
) -> tuple[list[str], list[str]]:
    """Words for the levels that are rare, and for those seen over part of the span."""
    rare, short, slack = [], [], (data.span[1] - data.span[0]) / 10
    for name, rows, varying in _levels(design):
        rows, subject = rows & used, design.subject
        count, few, early, late = _reach(design, rows, limit.FEW_IN_GROUP // 2)
        clusters = len(np.unique(data.cluster_index[subject[rows]])) if data.clustered else count
        if clusters < _FEW_CLUSTERS <= count:
            rare.append(f"{name} is in only {clusters} of the clusters")
        elif count < least:
            rare.append(f"{name} has only {count}")
        elif varying:
            subjects = f"fewer than {few} subjects with {name} are seen"
            times = design.time[rows]
            if early > cohort[0] + slack:
                short.append(
                    f"{subjects} before {at_time(data.time, early)}, and none before "
                    f"{at_time(data.time, times.min())}"
                )
            if late < cohort[1] - slack:
                ended = data.end[subject[rows]].max()
                short.append(
                    f"{subjects} after {at_time(data.time, late)}, and none is followed beyond "
                    f"{at_time(data.time, ended)}"
                )
    return rare, short


def _periods(column: object, periods: list[list[float]]) -> str:
    return joined(time_range(column, start, stop) for start, stop in periods)


def _some(items: list[str]) -> str:
    return "; ".join(items[:4]) + (f"; and {len(items) - 4} more" if len(items) > 4 else "")


def _warn_of_leverage(design: Design, weight: Array, data: VisitData) -> None:
    """Warn of terms whose own variation, given the others, lies in a handful of subjects."""
    if design.n_subjects < 2 * limit.FEW_IN_GROUP:
        return
    centred = "Intercept" in design.terms
    others = [k for k, term in enumerate(design.terms) if term != "Intercept"]
    x = np.ascontiguousarray(design.x[:, others].T)
    x -= (x @ weight / weight.sum() * centred)[:, None]
    x /= np.maximum(abs(x).max(axis=1, keepdims=True), 1e-300)
    for k, direction in zip(others, np.linalg.pinv(weighted_gram(x, weight)), strict=True):
        share = np.bincount(design.subject, weight * (direction @ x) ** 2, design.n_subjects)
        if (size := effective_size(share)) < limit.FEW_IN_GROUP // 2:
            leading = data.ids[np.argsort(-share)[: int(np.ceil(size))]]
            warn(
                f"The effect of {design.terms[k]} on {design.name} rests on about {size:.0f} "
                f"subjects ({listing(leading)}), so its confidence intervals and tests cannot be "
                "trusted. Look for extreme values or rare combinations of covariates, and then "
                "transform or drop the term."
            )


def _warn_of_swings(
    fit: FittedOutcome, weight: Array, period: tuple[float, float], data: VisitData
) -> None:
    """Warn when the mean curve leaves the outcome's range, as it can in a gap between visits."""
    design, times = fit.design, np.linspace(*period, 201)
    if not design.varying.any() or data.time in design.covariates:
        return
    eta = (weight @ design.x @ fit.curves.at(times) + weight @ design.offset) / weight.sum()
    with np.errstate(all="ignore"):
        mean, low, high = inverse_of(fit.link)(eta), design.y.min(), design.y.max()
    beyond = np.maximum(low - mean, mean - high)
    if beyond.max() > 0.1 * (high - low) > 0:
        warn(
            f"Near {at_time(data.time, times[beyond.argmax()])} the fitted mean of {design.name} "
            f"reaches {mean[beyond.argmax()]:.3g}, although the observed values run only from "
            f"{low:.3g} to {high:.3g}. There are too few visits to determine the curves there, so "
            "do not report means or averages that include that time. Lower n_basis, or use "
            "FunctionalMixed."
        )


def _warn_of_entry_visits(fit: FittedOutcome, weight: Array, data: VisitData) -> None:
    """Warn when delayed entry visits count in the curves, and are unlike the other visits."""
    design = fit.design
    entry = late_entries(data)[design.rows] & (weight > 0)
    if entry.sum() < limit.FEW_IN_GROUP or entry.all():
        return
    residual = design.y - fit._fitted
    residual -= np.average(residual, weights=weight)
    total = weight[entry] @ residual[entry]
    spread = np.sqrt(np.average(residual**2, weights=weight))
    clear = abs(total) > 4 * np.linalg.norm(weight[entry] * residual[entry])
    if clear and abs(total) > 0.02 * spread * weight.sum():
        warn(
            f"Subjects enter follow-up at different times, and at their entry visits {design.name} "
            f"differs from the curves by {total / weight[entry].sum():+.3g} on average. The curves "
            "mix entry visits with later ones, so they depend on how often subjects return. Add an "
            "indicator of the entry visit to the outcome formula, inside constant(...). With a "
            "visit model (visits='1' will do), entry visits are instead used only as history for "
            "the visit model."
        )


def judge(record: Record) -> Verdict:
    """Judge the supported share of the span, and what was said of levels and terms."""
    (start, stop), (low, high) = supported_span(record), record.cohort.span
    share, table = (stop - start) / (high - low), record.tables.get(f"thin_{record.only.key}")
    found = (
        f"There are enough data {time_range(record.cohort.time, start, stop)}, which is "
        f"{share:.0%} of the follow-up period."
    )
    if empty := holes(record):
        group = "" if table is None else table.attrs.get("holes_in", "")
        share -= sum(max(min(b, stop) - max(a, start), 0) for a, b in empty) / (high - low)
        found = (
            f"There is a gap in follow-up: {record.only.name} is hardly ever recorded "
            f"{_periods(record.cohort.time, empty)}{group}. The curves there are only "
            "interpolated."
        )
        return Verdict(
            False, found, share, "Do not report a mean or an average that includes those times."
        )
    if table is not None and table.attrs["faults"]:
        return Verdict(False, found, share, table.attrs["faults"])
    if table is not None and table.attrs.get("short"):
        found = (
            f"{found} Some groups are observed for less time than others: {table.attrs['short']}."
        )
    remedy = (
        "Report results only for the period with enough data. To fit only that period, set "
        f"window=({start:g}, {stop:g}) on the data."
    )
    return Verdict(share >= limit.LEAST_SUPPORTED_SHARE, found, share, remedy)
