"""Whether estimators of the same quantity, among the same people, agree."""

from collections.abc import Iterator, Mapping
from contextlib import suppress

import numpy as np
import xarray as xr

from .._utils.wording import joined, time_range
from ..errors import IVWError, collect_warnings
from ..parts.declaration import FEEDBACK, FRAILTY, PAST_OUTCOMES
from ..parts.weighted import TREATMENT
from ..results import means
from ..results.groups import grouping_column
from ..results.record import Record
from ..results.support import supported_span
from . import thresholds as limit
from .checks import failed_checks
from .verdict import Verdict, estimator_in_words

# A fit that fails one of these is known to be biased, so its disagreeing says nothing new.
_EXCUSES = {"visit model", "frailty", "placebo", "missing outcomes", "limits"}


def _shared_window(reported: Record, other: Record) -> tuple[float, float] | None:
    """The times at which both estimate the same quantity for the same people, if there are any."""
    quantities = {
        (r.only.expression, r.only.declaration.estimates, TREATMENT in r.factors)
        for r in (reported, other)
    }
    if len(quantities) > 1 or not (reported.among and other.among and other.draws):
        return None
    starts, stops = zip(*map(supported_span, (reported, other)), strict=True)
    start, stop = max(starts), min(stops)
    if reported.among != other.among:  # they are the same people until some have left
        stop = min(stop, np.quantile(reported.subjects["end"], limit.FEW_LEAVE, method="lower"))
    return (start, float(stop)) if stop - start > (stops[0] - starts[0]) / 10 else None


def _differences(
    reported: Record, other: Record, window: tuple[float, float], least: float
) -> Iterator[tuple[float, float, str]]:
    """Each difference of a group's mean or an effect, its z-score, and words for it.

    The averages over the window and over its halves are compared. The estimates are positively
    correlated, so the root of the sum of their variances overstates the difference's error.
    """
    by, middle = grouping_column(reported), sum(window) / 2
    windows = window, (window[0], middle), (middle, window[1])
    for part in windows:
        request = means.Request(window=part, evaluate=False)
        pair = [means.means(r, by, request) for r in (reported, other)]
        largest = abs(pair[0]["estimate"].values - pair[1]["estimate"].values).max()
        yield from _compared(pair, f"mean of {reported.only.name}", reported, part)
        if by and 2 * largest > least:  # or else no effect can differ by enough to matter
            pair = [means.effect(r, by, "difference", None, request) for r in (reported, other)]
            yield from _compared(pair, f"effect of {by}", reported, part)


def _compared(
    pair: list[xr.Dataset], what: str, reported: Record, part: tuple[float, float]
) -> Iterator[tuple[float, float, str]]:
    columns = (np.ravel(t[name]) for name in ("estimate", "se") for t in pair)
    for a, b, se_a, se_b in zip(*columns, strict=True):
        words = (
            f"{a:.3g} and {b:.3g} for the {what}, averaged "
            f"{time_range(reported.cohort.time, *part)}"
        )
        yield abs(a - b), abs(a - b) / (np.hypot(se_a, se_b) + 1e-300), words


def judge(name: str, records: Mapping[str, Record]) -> Verdict:
    """Compare the fit of that name with each of the others."""
    reported, compared = records[name], []
    residuals = reported.residuals
    spread = np.sqrt(np.average(residuals["residual"] ** 2, weights=residuals["weight"])) + 1e-300
    # The others assume that there is no frailty, so they should differ from a fit that found one.
    rivals = () if FRAILTY in reported.only.declaration.allows_for else records.keys() - {name}
    if FEEDBACK in reported.only.declaration.allows_for:  # then weighting alone is simply wrong
        rivals = {
            r
            for r in rivals
            if {FEEDBACK, PAST_OUTCOMES} & {*records[r].only.declaration.allows_for}
        }
    for rival in (rival for rival in records if rival in rivals):
        if not (reported.draws and (window := _shared_window(reported, records[rival]))):
            continue
        with suppress(IVWError), collect_warnings():
            found = [
                *_differences(reported, records[rival], window, limit.DISAGREEMENT_SD * spread)
            ]
            clear = [(size / spread, words) for size, z, words in found if z > limit.DISAGREEMENT_Z]
            size, words = max(clear, default=(0.0, ""))
            if size <= limit.DISAGREEMENT_SD:
                compared.append(rival)
            elif not _EXCUSES & {*failed_checks(records[rival])} - {*failed_checks(reported)}:
                message = (
                    f"Two estimates of the same quantity disagree: {estimator_in_words(name)} and "
                    f"{estimator_in_words(rival)} give {words}."
                )
                remedy = (
                    "Either an assumption of at least one of them is wrong, or the data contain "
                    "errors. If the data are correct, report both results."
                )
                return Verdict(False, message, size, remedy)
    if not compared:
        return Verdict(
            None,
            "None of the other estimators that were fitted can serve as a check, since each is "
            "known to be biased here or answers a different question.",
        )
    return Verdict(
        True,
        f"The results of {estimator_in_words(name)} agree with those of "
        f"{joined(map(estimator_in_words, compared))}.",
    )
