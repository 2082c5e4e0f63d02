"""Signs that one id stands for several people."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import warn
from ..files.names import words
from ..files.storage_types import is_single
from ..files.table import Table

_SITE = re.compile(
    r"\b(study ?)?(site|cent(re|er|ro)|zentrum|hosp(ital)?|clinic|country|practice|study|cohort"
    r"|trial|facility|inst(itution)?|school|region|village) ?(id|no|num|code|name)?\b"
)
_ROUNDED_TEXT = re.compile(r"\d([.,]\d+)?[eE]\+\d\d")  # as a spreadsheet writes a long number
_MANY_IDS = 20  # so many would hardly all fit single precision by chance
_FEW_SUBJECTS = 5  # with fewer, a column may be constant within them by chance
_MOSTLY = 0.9
_MOVERS = 0.25  # a larger share of subjects at several sites is not explained by moving house


def doubt_ids(table: Table, message: str) -> None:
    """Warn now, and keep the message for the check of the values."""
    table.id_doubts.append(message)
    warn(message)


def lost_digits(ids: pd.Series) -> str:
    """Why these ids may have been rounded into each other; empty if they have not."""
    if ids.dtype.kind == "f":
        large = ids[ids.abs() > 2**24].unique()
        if (abs(large) >= 2**53).any():
            how = "floating-point numbers past 2**53"
        elif len(large) >= _MANY_IDS and is_single(large):
            how = "single-precision numbers past 2**24"
        else:
            return ""
    elif ids.dtype == object and any(_ROUNDED_TEXT.fullmatch(str(i)) for i in ids[:1000].unique()):
        how = "numbers in scientific notation"
    else:
        return ""
    return (
        f"The ids in column {ids.name!r} are {how}, which have lost their last digits, so "
        "different people may have merged into one. Read the ids from their source again, as text "
        "or as whole numbers (in pandas, dtype='Int64')."
    )


def site_columns(frame: pd.DataFrame, cluster: Any = None) -> list[Any]:
    """The cluster, and the columns that are named like a study centre."""
    named = [name for name in frame if _SITE.search(words(name))]
    return list(dict.fromkeys([cluster, *named] if cluster in list(frame) else named))


def nesting_advice(site: Any, id: Any) -> str:
    """The diagnosis and its remedy."""
    return (
        f"The ids repeat between centres (column {site!r}), so different people share one. Set "
        f"id={[site, id]!r} to tell them apart."
    )


def nesting_hint(site: Any, id: Any) -> str:
    """The same, where it is only one possibility."""
    return (
        f"If the ids repeat between centres, and {site!r} is the centre, set id={[site, id]!r} to "
        "tell people apart."
    )


def period_advice(frame: pd.DataFrame) -> str:
    """The remedy for a subjects table that repeats ids, if it has starts and stops; or empty."""
    start, stop = (
        next((name for name in frame if re.search(pattern, words(name))), None)
        for pattern in (r"start|begin|entry|\bfrom\b", r"\bend|stop|exit|\b(to|until)\b")
    )
    if start is None or stop is None:
        return ""
    return (
        f"If the rows are periods of observation, set periods=(table, {start!r}, {stop!r}) in "
        "place of subjects, entry and end. Otherwise give one row per subject."
    )


def _codes(column: pd.Series) -> Any:
    return pd.factorize(column)[0]


def _pairs(first: Any, second: Any) -> Any:
    return pd.factorize(first.astype(np.int64) * (second.max() + 2) + second + 1)[0]


def varies_within(groups: Any, codes: Any) -> Any:
    """For each group, whether its recorded codes differ."""
    size, known = groups.max() + 1, codes >= 0
    groups, codes, witness = groups[known], codes[known], np.full(size, -1)
    witness[groups] = codes
    return np.bincount(groups, codes != witness[groups], size) > 0


def site_behind(frame: pd.DataFrame, subject: Any, name: Any) -> Any:
    """The centre within which a column does have one value per id, or None."""
    codes = _codes(frame[name])
    for site in site_columns(frame):
        if site != name and not varies_within(_pairs(subject, _codes(frame[site])), codes).any():
            return site
    return None


def shared_between(column: pd.Series, subject: Any, order: Any) -> bool:
    """Whether ids are at several sites too often, or go to and fro too often, to have moved."""
    codes = _codes(column)
    several = varies_within(subject, codes)
    moves = (np.diff(codes[order]) != 0) & (np.diff(subject[order]) == 0)
    return bool(several.mean() > _MOVERS or moves.sum() > 2 * several.sum() > 2 * _FEW_SUBJECTS)


def unnoticed_nesting(frame: pd.DataFrame, subject: Any, order: Any, id: Any) -> str:
    """A doubt if ids are at several centres at once, with a trait such as age for each centre."""
    for site in site_columns(frame):
        if site == id or not shared_between(frame[site], subject, order):
            continue
        codes = _codes(frame[site])
        person, several = _pairs(subject, codes), varies_within(subject, codes)
        if len(person) < 2 * (person.max() + 1):
            continue
        for name in frame.columns.drop([id, site]):
            trait = _codes(frame[name])
            if (
                varies_within(subject, trait)[several].mean() > _MOVERS
                and not varies_within(person, trait).any()
                and varies_within(codes + 1, trait).any()  # or else it describes the centre
            ):
                return f"An id has another {name!r} at each centre. {nesting_advice(site, id)}"
    return ""


def separating_column(frame: pd.DataFrame, keys: Any, but: Sequence[Any]) -> Any:
    """The column with the fewest values that tells all the rows of each key apart, or None."""
    found = []
    for name in frame.columns.drop(list(but), errors="ignore"):
        codes = _codes(frame[name])
        few = codes.min() >= 0 and codes.max() < len(frame) / 4
        if few and _pairs(keys, codes).max() + 1 == len(frame):
            found.append((codes.max(), name))
    return min(found, key=lambda pair: pair[0])[1] if found else None


def different_people(
    frame: pd.DataFrame, subject: Any, keys: Any, id: Any, time: Any, cluster: Any = None
) -> str:
    """Why rows with equal `keys` seem to be different people, with the remedy; or empty."""
    repeats = np.bincount(keys) > 1
    for site in site_columns(frame, cluster):
        differs = varies_within(keys, _codes(frame[site]))
        # A few such rows may be transfers, seen at two hospitals on one day.
        clashing = len(np.unique(subject[differs[keys]]))
        shared = varies_within(subject, _codes(frame[site])).sum()
        if site != id and differs.sum() > repeats.sum() / 2 and clashing > shared / 2:
            return nesting_advice(site, id)
    first = np.unique(keys, return_index=True)[1]
    for name in frame.columns.drop([id, time], errors="ignore"):
        codes = _codes(frame[name])
        differs = varies_within(keys, codes)
        if differs.sum() > repeats.sum() / 4 and _is_trait(codes[first], subject[first]):
            site = separating_column(frame, keys, [id, time])
            remedy = "Give each person an id of their own, or correct that column."
            return (
                f"They differ in {name!r}, which is otherwise constant within subjects, so they "
                f"seem to be different people. {remedy if site is None else nesting_hint(site, id)}"
            )
    return ""


def _is_trait(codes: Any, subject: Any) -> bool:
    """Whether a column is constant within subjects, but not merely because it seldom varies."""
    known = codes >= 0
    several = np.bincount(subject[known], minlength=subject.max() + 1) > 1
    if several.sum() < _FEW_SUBJECTS:
        return False
    usual = np.bincount(codes[known]).max() / known.sum()
    steady = 1 - varies_within(subject, codes)[several].mean()
    return bool(steady >= _MOSTLY and (usual < _MOSTLY or (steady == 1 and usual < 1)))
