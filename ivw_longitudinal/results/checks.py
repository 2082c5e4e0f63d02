"""One verdict on a fit. Each check judges by size, and only where chance could not explain it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..formulas.features import plain_term
from ..numerics.inference import effective_size
from .agreement import check_fit
from .labels import stack
from .record import MEASUREMENT, VISIT, Record
from .standardising import columns_of
from .support import supported_span

_UNBALANCED, _BIASED, _CLEAR = 0.1, 0.03, 2.5  # standard deviations, twice; standard errors
_FEW_SUBJECTS, _LEAST_SHARE, _LEAST_SUPPORTED = 30, 0.05, 2 / 3


@dataclass(frozen=True)
class _Verdict:
    """What was found, and what to do if it `fails`. Without a value, the check does not apply."""

    found: str
    value: float | None = None
    fails: bool = False
    remedy: str = ""


def _balance(record: Record) -> _Verdict:
    sizes = {}
    table, treated = record.tables.get("weight_checks"), record.tables.get("treatment_checks")
    if table is not None and "imbalance" in table:
        gaps, size = table["imbalance"].values[1], table["effective_size"].values
        # Squared, so that gaps early and late do not cancel; less what chance would give.
        squares = size @ (gaps**2 - 3 / size[:, None]) / size.sum()
        for term, square in zip(table["term"].values, squares, strict=True):
            sizes[f"visits differ from those at risk in {plain_term(term)}"] = np.sqrt(
                max(square, 0)
            )
    if treated is not None and "without_overlap" in treated:
        gaps = treated["imbalance"].values[1] ** 2 - 3 / treated["subjects"].values[:, None]
        for term, square in zip(treated["term"].values, gaps.max(axis=0), strict=True):
            sizes[f"a treatment group differs from the cohort in {term}"] = np.sqrt(max(square, 0))
    if treated is not None and "imbalance_of_squares" in treated:
        gaps = (
            treated["imbalance_of_squares"].values ** 2
            - 6 / treated["effective_size"].values[:, None]
        )
        for term, square in zip(treated["term"].values, gaps.max(axis=0), strict=True):
            words = f"a treatment group differs from the cohort in the spread of {term}"
            sizes[words] = np.sqrt(max(square, 0))
    if (left := record.tables.get("censoring_model")) is not None and "unrestored" in left.attrs:
        words = f"those who stay differ from the cohort in {left.attrs['unrestored_term']}"
        sizes[words] = left.attrs["unrestored"]
    if not sizes:
        return _Verdict("There are no weights with terms to balance.")
    worst = max(sizes, key=sizes.__getitem__)
    if (value := sizes[worst]) <= _UNBALANCED:
        return _Verdict(
            f"After weighting, the largest imbalance beyond chance is {value:.2f} SD.", value
        )
    remedy = "Let that term bend or change over time, as AutoIntensity does; see plot_balance."
    if record.settings.model["visits"].startswith("AutoIntensity"):
        remedy = "See plot_balance. Look for mistyped times or values, or shorten the window."
    if "treatment" in worst.split(" in ")[0]:
        remedy = "Add squares or interactions to the treatment formula; see plot_overlap."
    elif worst.startswith("those who stay"):
        remedy = (
            "Add what the dropout model lacks; or, if nearly all such leave, shorten the window."
        )
    return _Verdict(f"After weighting, {worst} by {value:.2f} SD.", value, True, remedy)


def _effective_size(record: Record) -> _Verdict:
    table = record.residuals
    weight, subject = table["weight"].values, table["subject_index"].values
    subjects = effective_size(np.bincount(subject, weight))
    visits, count = effective_size(weight), np.count_nonzero(weight)
    found = (
        f"The {count:,} visits count as {visits:,.0f}, from the equal of {subjects:,.0f} subjects."
    )
    if visits < _LEAST_SHARE * count or (subjects < _FEW_SUBJECTS and visits < count / 2):
        remedy = (
            "So the estimate and its interval are unreliable. See plot_weights; drop extreme terms "
            "from the weight models, shorten the window, or use FunctionalMixed."
        )
        return _Verdict(found, subjects, True, remedy)
    remedy = "Intervals from so few are rough. Fit fewer terms, or make them constant(...)."
    return _Verdict(found, subjects, subjects < _FEW_SUBJECTS / 2, remedy)


def _visit_model(record: Record) -> _Verdict:
    if (table := record.tables.get(f"omitted_{record.only.key}")) is None:
        return _Verdict("There is no recorded history to judge it by.")
    bias, term = float(table["bias"]), plain_term(table.attrs["term"])
    size = f"{bias * float(table['residual_sd']):+.2g} in {record.only.name} ({bias:+.2f} SD)"
    if abs(bias) <= max(_BIASED, _CLEAR * float(table["se"])):
        return _Verdict(f"Recorded history leaves no clear bias ({abs(bias):.2f} SD).", abs(bias))
    remedy = "Weight by it, as with visits=ivw.AutoIntensity([...])."
    if VISIT in record.factors or "own_part" in record.residuals:
        remedy = "Add it to the visit model or let it bend there, as AutoIntensity does."
    if record.settings.model["visits"].startswith("AutoIntensity"):
        remedy = "Compare with FunctionalMixed, which needs no visit model."
    own = (f"missing {name}" for name in columns_of(record))
    lacking = [why for why in own if record.only.left_out.get(why, 0) > record.only.visits / 20]
    if lacking:
        remedy = (
            f"Visits are left out for {lacking[0]}: fill it in, or impute it and pool the fits."
        )
    found = f"Visits follow recorded history, mostly {term}, in a way that leaves a bias of about"
    return _Verdict(f"{found} {size}.", abs(bias), True, remedy)


def missing_remedy(term: str, modelled: bool) -> str:
    """What to do about a term that predicts missing outcomes."""
    term = term.split("[T.")[0]
    if modelled:
        return f"Add {term!r} to the measurement model."
    return f"Model it with measured={term!r}, and any covariates."


def _missing_outcomes(record: Record) -> _Verdict:
    name, modelled = record.only.name, MEASUREMENT in record.factors
    if (table := record.tables.get(f"missingness_{record.only.key}")) is None:
        return _Verdict("They are modelled." if modelled else "None, or too few to matter here.")
    value, found = (
        table.attrs["largest"],
        f"{name} is missing at {table.attrs['missing']:.0%} of visits",
    )
    if value <= table.attrs["notable"]:
        rest = "the weights allow for" if modelled else "the history does not predict"
        return _Verdict(f"{found}, and {rest} which.", value)
    term = str(table["term"].values[abs(abs(table["shift"].values) - value).argmin()])
    remedy = missing_remedy(term, modelled)
    return _Verdict(
        f"{found}, and {plain_term(term)} predicts which, by {value:.2f} SD.", value, True, remedy
    )


def _frailty(record: Record) -> _Verdict:
    if "own_part" in record.residuals:
        return _Verdict("It is modelled.")
    if (table := record.tables.get(f"excess_{record.only.key}")) is None:
        return _Verdict("This is checked for visit weights, on 30 subjects or more.")
    shift, fires = float(table["shift"]), bool(table["fires"])
    found = "Subjects' excess of visits does not clearly predict their later values."
    if fires:
        found = (
            f"Subjects who come more often than expected go on to have values {abs(shift):.2f} SD "
            f"{'higher' if shift > 0 else 'lower'}."
        )
    remedy = "If their reason is not on record, use SharedFrailty(formula, visits=...)."
    if str(record.only.link) != "Identity":
        remedy = (
            "Add their reason to the visit model if it is on record; or report the likely bias."
        )
    if "booked" in table.attrs:
        remedy = "Add their reason to the visit model if it is on record."
    return _Verdict(found, abs(shift), fires, remedy + table.attrs.get("caveat", ""))


def _thin_support(record: Record) -> _Verdict:
    (start, stop), (low, high) = supported_span(record), record.cohort.span
    share, table = (stop - start) / (high - low), record.tables.get(f"thin_{record.only.key}")
    found = f"The data support times from {start:g} to {stop:g}, {share:.0%} of the span."
    if table is not None and table.attrs["faults"]:
        return _Verdict(found, share, True, table.attrs["faults"])
    if table is not None and table.attrs.get("short"):
        found = f"{found[:-1]}: {table.attrs['short']}."
    remedy = f"Report only that stretch, or set window=({start:g}, {stop:g}) on the data."
    return _Verdict(found, share, share < _LEAST_SUPPORTED, remedy)


def _lack_of_fit(record: Record) -> _Verdict:
    table = check_fit(record)
    gaps = (table["observed"] - table["fitted"]).values * table["flagged"].values
    if not gaps.any():
        if record.settings.model["outcome"].startswith(("FunctionalMixed", "SharedFrailty")):
            return _Verdict("The means at the visits are as the model expects of those seen.", 0.0)
        return _Verdict("The curves follow the weighted means.", 0.0)
    worst, by = table.isel(mean=abs(gaps).argmax()), table.attrs["by"]
    value = abs(gaps).max() / table.attrs["residual_sd"]
    found = (
        f"Near {record.cohort.time} = {float(worst['mean_time']):.4g}"
        + (f", where {by} = {worst['mean_group'].item()}" if by else "")
        + f", the weighted mean is {gaps[abs(gaps).argmax()]:+.2g} ({value:.2f} SD) off the curve."
    )
    remedy = "See plot_observed. Free a constant(...) term, add an interaction, or raise n_basis."
    if record.settings.model["outcome"].startswith("Augmented"):
        remedy += " Or else the weights are wrong, and this fit's prediction has made up for them."
    return _Verdict(found, value, True, remedy)


_CHECKS: dict[str, Callable[[Record], _Verdict]] = {
    "balance": _balance,
    "effective_size": _effective_size,
    "visit_model": _visit_model,
    "missing_outcomes": _missing_outcomes,
    "frailty": _frailty,
    "thin_support": _thin_support,
    "lack_of_fit": _lack_of_fit,
}


def checks(record: Record) -> xr.Dataset:
    """Every check of every outcome."""
    if len(record.names) > 1:
        return stack(
            [checks(record.select(name)) for name in record.names], "outcome", record.names
        )
    if (stored := record.tables.get(f"checks_{record.only.key}")) is not None:
        return stored
    verdicts = [check(record) for check in _CHECKS.values()]
    columns = {
        "passed": [not verdict.fails for verdict in verdicts],
        "applies": [verdict.value is not None for verdict in verdicts],
        "value": [float(verdict.value or 0) for verdict in verdicts],
        "message": [f"{v.found} {v.remedy}" if v.fails else v.found for v in verdicts],
    }
    return xr.Dataset({name: ("check", v) for name, v in columns.items()}, {"check": list(_CHECKS)})
