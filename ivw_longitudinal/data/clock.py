"""Putting numbers, durations and calendar dates on one time axis."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd

from .._utils.wording import short
from ..errors import DataError, ModelError, listing, warn
from ..files.cells import MISSING_AMONG_NUMBERS
from .numbered_dates import date_doubt, digit_width, number_format

_DAY = 86_400.0
SECONDS = {
    "seconds": 1.0,
    "minutes": 60.0,
    "hours": 3_600.0,
    "days": _DAY,
    "weeks": 7 * _DAY,
    "months": 365.25 * _DAY / 12,
    "years": 365.25 * _DAY,
}
_YEAR_LAST = re.compile(r"(\d{1,2})[-/. ]+(\d{1,2})[-/. ]+(\d{4}|\d{2})((?:[ T].*)?)")
_YEAR_FIRST = re.compile(r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}([ T].*)?")
_PLAIN_DATE = re.compile(r"\d{4}-\d{1,2}-\d{1,2}")
_MONTH_NAME = re.compile(r"(?=.*[A-Za-z]{3})(?=.*\d{4})(?=.*(?<!\d)\d{1,2}(?!\d)).*")
_ZONE = re.compile(r"(:\d\d(?:\.\d+)?) ?[+-]\d\d(?::?\d\d)?$")
_SAS = re.compile(r"(\d{1,2}[A-Za-z]{3}\d{4}):(?=\d)")
HOURS_AND_MINUTES = re.compile(r"-?\d+:[0-5]\d")
_DURATION = re.compile(
    r"-?[\d.]+\s*(days?|d|hours?|h|minutes?|min|seconds?|s|W)\b.*|\d+:\d\d:\d\d(\.\d+)?|P\d.*"
    rf"|{HOURS_AND_MINUTES.pattern}"
)


def looks_like_date(value: Any) -> bool:
    """Whether a value is a date, or text that spells one."""
    if isinstance(value, str):
        return any(form.fullmatch(value) for form in (_YEAR_FIRST, _YEAR_LAST, _MONTH_NAME))
    return isinstance(value, date | np.datetime64)


def is_duration(value: Any) -> bool:
    """Whether a value is a length of time."""
    return isinstance(value, timedelta | np.timedelta64)


def unit_name(unit: Any, keyword: str = "unit") -> str:
    """The plural name of a unit of time."""
    name = str(unit).lower().removesuffix("s") + "s"
    if name not in SECONDS:
        raise ModelError(f"{keyword}={unit!r} is not valid. Choose from {listing(SECONDS, 10)}.")
    return name


def warn_if_mislabelled(name: Any, length: float, unit: str) -> None:
    """Warn when plain numbers that cover `length` are unlikely to be in the unit given."""
    label = str(unit).lower().removesuffix("s") + "s"
    if label not in SECONDS:
        return
    words = re.findall(r"[A-Za-z][a-z]+|[A-Z]+", str(name))
    named = [u for u in SECONDS if any(w.lower() in (u, u[:-1]) for w in words)]
    # Nobody is followed for 130 years.
    if (named and label not in named) or length * SECONDS[label] > 130 * SECONDS["years"]:
        warn(
            f"Column {name!r} holds plain numbers, and unit={unit!r} labels them without "
            f"converting them, so follow-up now appears to last {short(length)} {label}. To "
            "convert them, give the unit in which they were recorded, as in "
            f"recorded_in={(named or ['days'])[0]!r}."
        )


def _day_comes_first(
    texts: Mapping[str, list[str]], dayfirst: bool | None, sources: Mapping[str, str]
) -> bool:
    found = [(name, m) for name in texts for m in map(_YEAR_LAST.fullmatch, texts[name]) if m]
    for name, match in found:
        if len(match[3]) == 2:
            raise DataError(
                f"Column {name!r}{sources.get(name, '')} has dates with two-digit years, such as "
                f"{match[0]!r}, so their century and whether they are day-first are unclear. Set "
                "date_format, such as date_format='%d/%m/%y' (dayfirst alone is not enough)."
            )
    if dayfirst is not None:
        return dayfirst
    day = next((m[0] for _, m in found if int(m[1]) > 12), None)
    month = next((m[0] for _, m in found if int(m[2]) > 12), None)
    if day and month:
        raise DataError(
            f"The dates mix day-first ({day!r}) and month-first ({month!r}), so dayfirst cannot "
            "be set. Write them one way, best as year-month-day."
        )
    unclear = next(((name, m[0]) for name, m in found if int(m[1]) != int(m[2])), None)
    if unclear and not (day or month):
        raise DataError(
            f"Dates in column {unclear[0]!r}{sources.get(unclear[0], '')}, such as {unclear[1]!r}, "
            "could be day-first or month-first. Set dayfirst=True or dayfirst=False."
        )
    return bool(day)


def _read_texts(texts: list[str], dayfirst: bool, date_format: str | None) -> pd.Series:
    """Dates or durations, with NaT for the text that is neither."""
    if date_format is None and 2 * sum(bool(_DURATION.fullmatch(t)) for t in texts) > len(texts):
        whole = (f"{text}:00" if HOURS_AND_MINUTES.fullmatch(text) else text for text in texts)
        known = [w if _DURATION.fullmatch(t) else None for w, t in zip(whole, texts, strict=True)]
        return pd.Series(pd.to_timedelta(known, errors="coerce"))
    spelled: list[str | None] = []
    for text in texts:
        if date_format is None and (match := _YEAR_LAST.fullmatch(text)):
            day, month = (match[1], match[2]) if dayfirst else (match[2], match[1])
            spelled.append(f"{match[3]}-{month}-{day}{match[4]}" if int(month) <= 12 else None)
        else:
            clear = _YEAR_FIRST.fullmatch(text) or _MONTH_NAME.fullmatch(text)
            spelled.append(_SAS.sub(r"\1 ", text) if clear else None)
    # Plain dates, which are most, are read at once; other forms are tried one by one.
    plain = all(text is None or _PLAIN_DATE.fullmatch(text) for text in spelled)
    dates = _as_dates(spelled, "%Y-%m-%d" if plain else "mixed")
    return dates if date_format is None else _as_dates(texts, date_format).fillna(dates)


def _as_dates(texts: Sequence[str | None], form: str) -> pd.Series:
    """Dates in microseconds, which reach a placeholder such as 9999-12-31."""
    dates = pd.to_datetime(pd.Series(texts, dtype=object), format=form, errors="coerce", utc=True)
    dates = dates.dt.tz_localize(None).astype("datetime64[us]")
    for k in np.flatnonzero(dates.isna())[:100].tolist():
        if text := texts[k]:
            with suppress(ValueError, OverflowError):
                far = pd.Timestamp(text if form == "mixed" else datetime.strptime(text, form))
                dates.iloc[k] = far.tz_localize(None).as_unit("us")
    return dates


def read_time_columns(
    columns: Mapping[str, pd.Series],
    dayfirst: bool | None,
    date_format: str | None,
    sources: Mapping[str, str],
) -> dict[str, pd.Series]:
    """Read dates and durations in some columns, the visit times first; numbers stay as they are.

    The order of day and month is settled by all the columns together. `sources` has the words
    that follow a column's name in an error, for those that are not from the table of visits.
    """
    parts, result, (time, visits) = {}, dict(columns), next(iter(columns.items()))
    plain = visits.dtype.kind in "iuf" and not number_format(visits, date_format)
    if plain and (doubt := date_doubt(time, visits)):
        warn(doubt)
    for name, column in columns.items():
        if column.dtype.kind not in "iufMm":
            codes, distinct = pd.factorize(column)
            parts[name] = codes, [str(value) for value in distinct], date_format
        elif not plain and (form := number_format(column, date_format)):
            codes, distinct = pd.factorize(column)
            parts[name] = codes, [f"{value:0{digit_width(form)}.0f}" for value in distinct], form
    texts = {name: part[1] for name, part in parts.items()}
    first = date_format is None and _day_comes_first(texts, dayfirst, sources)
    for name, (codes, distinct, form) in parts.items():
        values = pd.to_numeric(pd.Series(distinct, dtype=object), errors="coerce")
        if form is None and not plain and values.notna().all():
            form = number_format(values, None)
        if form == "%Y%m%d":
            distinct = ["99991231" if text == "99999999" else text for text in distinct]
        if form is not None or values.isna().any():
            values = _read_texts(distinct, first, form)
        failed = [distinct[k] for k in np.flatnonzero(values.isna())]
        if unread := [text for text in failed if text.lower() not in MISSING_AMONG_NUMBERS]:
            raise DataError(
                f"Column {name!r}{sources.get(name, '')} has values that are not times: "
                f"{listing(unread)}. Use numbers, durations or dates such as 2024-03-31, or check "
                "dayfirst and date_format."
            )
        result[name] = values.reindex(codes).reset_index(drop=True)
    return result


def local_times(column: pd.Series, dayfirst: bool | None, date_format: str | None) -> Any:
    """What the clock on the wall showed, if the times have a zone; otherwise None."""
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return column.dt.tz_localize(None).to_numpy()
    if column.dtype != object or date_format or not _ZONE.search(str(column.iloc[0])):
        return None
    bare = column.str.replace(_ZONE, r"\1", regex=True)
    return read_time_columns({"": bare}, bool(dayfirst), None, {})[""].to_numpy()


def elapsed(values: Any, origin: Any, unit: str | None, name: str, dated: bool) -> Any:
    """Times as floats, measured from the origin.

    Where the visits are `dated`, a number or a duration counts from the origin already.
    """
    values = np.asarray(values)
    if values.dtype.kind == "M":
        if not dated:
            raise DataError(
                f"{name} holds dates, but the visit times are not dates. Give both as dates, or "
                "both as numbers."
            )
        values, origin = values.astype("M8[us]") - origin.astype("M8[us]"), None
    elif dated:
        origin = None
    if values.dtype.kind == "m":
        if unit is None:
            raise DataError(
                f"{name} holds durations, but the visit times are plain numbers. Set unit to the "
                "unit of the visit times, such as unit='days'."
            )
        values = values / np.timedelta64(1, "s") / SECONDS[unit_name(unit)]
    values = values.astype(float, copy=False)
    return values if origin is None else values - elapsed(origin, None, unit, "origin", False)
