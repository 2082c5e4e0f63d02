"""Whether the weights make those who are seen resemble those for whom they stand."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from ..formulas.features import plain_term
from ..numerics import Array
from ..parts.weighted import VISIT
from ..results.record import Record
from . import thresholds as limit
from .verdict import Verdict

_OF_TREATMENT = (
    "Add squared terms or interactions to the treatment model. Use plot_overlap to see how the "
    "groups differ."
)


def _beyond_chance(table: xr.Dataset, squares: Array) -> Iterator[tuple[str, float]]:
    return zip(table["term"].values, np.sqrt(np.maximum(squares, 0)), strict=True)


def _of_treatment(record: Record) -> Iterator[tuple[float, str, str]]:
    noise = limit.IMBALANCE_NOISE
    table = record.tables.get("treatment_checks")
    if table is not None and "imbalance_of_squares" in table:
        means = table["imbalance"].values[1] ** 2 - noise / table["subjects"].values[:, None]
        spreads = table["imbalance_of_squares"] ** 2 - 2 * noise / table["effective_size"]
        for what, squares in (("", means), ("the spread of ", spreads.values)):
            for term, value in _beyond_chance(table, squares.max(axis=0)):
                yield (
                    value,
                    f"one treatment group still differs from the whole cohort in {what}{term}",
                    _OF_TREATMENT,
                )


def treatment_fails(record: Record) -> bool:
    """Whether treatment groups are out of balance, or their weights alone are too uneven."""
    if (table := record.tables.get("treatment_checks")) is None or "subjects" not in table:
        return False
    uneven = (table["effective_size"] < table["subjects"] * limit.LEAST_EFFECTIVE_SHARE).any()
    return bool(uneven) or any(size > limit.IMBALANCE_SD for size, *_ in _of_treatment(record))


def _findings(record: Record) -> Iterator[tuple[float, str, str]]:
    """Each standardised difference, who differs from whom in it, and the remedy."""
    table, noise = record.tables.get("weight_checks"), limit.IMBALANCE_NOISE
    if table is not None and "imbalance" in table:
        differences, size = table["imbalance"].values[1], table["effective_size"].values
        # Squared, so that early and late differences do not cancel.
        squares = size @ (differences**2 - noise / size[:, None]) / size.sum()
        usual = (
            "Give that variable a more flexible form in the visit model, or let its effect change "
            "over time. Use plot_balance to see when the difference arises."
        )
        remedy = record.declared(VISIT).advice.get("balance", usual)
        for term, value in _beyond_chance(table, squares):
            yield (
                value,
                "the subjects seen at visits still differ from all those under follow-up in "
                f"{plain_term(term)}",
                remedy,
            )
    yield from _of_treatment(record)
    for slot, name in (("censoring", "dropout"), ("death", "death")):
        if (table := record.tables.get(f"{slot}_model")) is None or "unrestored" not in table.attrs:
            continue
        yield (
            table.attrs["unrestored"],
            "the subjects who remain in follow-up still differ from the whole cohort in "
            f"{table.attrs['unrestored_term']}",
            f"Add any missing predictor to the {name} model. If nearly all subjects of one kind "
            "leave, analyse a shorter follow-up period.",
        )


def judge(record: Record) -> Verdict:
    """Judge the largest standardised difference, of visits, treatment groups or those who stay."""
    if not (findings := list(_findings(record))):
        return Verdict(
            None,
            "This fit has no weights that are based on recorded characteristics, so there is no "
            "balance to assess.",
        )
    value, words, remedy = max(findings, key=lambda finding: finding[0])
    if value <= limit.IMBALANCE_SD:
        words = (
            "The weights balance the characteristics on which they are based. After allowing for "
            f"chance, the largest remaining difference is {value:.2f} standard deviations."
        )
        if VISIT in record.factors and "imbalance" not in record.tables.need("weight_checks", ""):
            words = (
                "The balance of the visit weights cannot be assessed, because they are not linked "
                "to any recorded characteristics. For the other weights, the largest remaining "
                f"difference is {value:.2f} standard deviations."
            )
            return Verdict(None, words, value)
        return Verdict(True, words, value)
    return Verdict(
        False,
        f"After weighting, {words}, by {value:.2f} standard deviations. A difference above "
        f"{limit.IMBALANCE_SD:g} can bias the results.",
        value,
        remedy,
    )
