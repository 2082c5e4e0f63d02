"""Reading a trial from its CDISC ADaM data sets."""

from collections.abc import Sequence
from os import PathLike
from typing import Any

import pandas as pd

from ..data.clock import read_time_columns
from ..data.joining import among
from ..data.reading import read_beside
from ..data.selection import picked_so_far
from ..data.subjects import places, repeated_subjects
from ..data.visit_data import VisitData
from ..errors import DataError, ModelError, listing
from ..files.names import find_column, match_column
from ..files.table import Table
from ..files.values import clean_table
from .adam_baseline import DERIVED, PICKED, TIME, is_derived, with_flagged_baseline
from .adam_results import OPERATOR, kept_columns, read_results
from .adam_subjects import ID, describe_subjects, is_yes, text_of
from .common import as_list, build, refuse_layout, with_operators, without_rows

_FORM: tuple[str, ...] = ("encoding", "sep", "decimal", "sheet")


def read_adam(
    findings: Any, adsl: Any, parameters: str | Sequence[str] | None = None, **options: Any
) -> VisitData:
    """Read a trial from a CDISC ADaM data set of findings, and its subject-level data set.

    Each parameter becomes a column, and time is in days since the first dose. The flagged baseline
    becomes the baseline visit, other derived rows are left out, unscheduled visits supply history
    only, and results such as ``<5`` keep their meaning. Subjects have every column of ADSL, and
    also ``arm`` for the planned treatment and ``discontinued`` for leaving the study alive.

    Parameters
    ----------
    findings : path or DataFrame
        A data set such as ADLB or ADVS, with USUBJID, PARAMCD, AVAL, and ADT or ADY.
    adsl : path or DataFrame
        The subject-level data set. Entry is TRTSDT, or else RANDDT. Follow-up ends at EOSDT, or
        at DTHDT if that is earlier.
    parameters : str or list of str, optional
        The codes in PARAMCD to read. It is needed if there are several.
    **options
        Keywords of `VisitData`, which prevail over the reader's own. `subjects` adds tables with
        a USUBJID. An `end` that is a column replaces EOSDT, and one that is a date is a data
        cut-off. The column in `units` may be any of the findings, such as AVALU or PARAM. By
        default `outside` is "trim" and `duplicates` is "mean".

    Returns
    -------
    VisitData

    Examples
    --------
    An invented subject, with a screening baseline, an unscheduled visit and a derived row:

    >>> adsl = {"USUBJID": ["A-1"], "TRTSDT": ["2024-01-10"], "EOSDT": ["2024-06-30"]}
    >>> adlb = {
    ...     "USUBJID": "A-1",
    ...     "PARAMCD": "ALT",
    ...     "ADT": ["2024-01-03", "2024-01-24", "2024-01-29", "2024-01-24"],
    ...     "AVISIT": ["Baseline", "Week 2", "Unscheduled 2.1", "Maximum"],
    ...     "AVAL": [27, 88, 41, 88],
    ...     "ABLFL": ["Y", "", "", ""],
    ...     "DTYPE": ["", "", "", "MAXIMUM"],
    ... }
    >>> data = ivw.read_adam(adlb, adsl, parameters=["ALT"])
    >>> data.times, data.frame["ALT"].tolist()
    (array([ 0., 14.]), [27.0, 88.0])
    >>> data.left_out
    {'derived from other rows (DTYPE)': 1, 'unplanned (used as history only)': 1}
    """
    refuse_layout(options, "read_adam")
    form = {name: options.pop(name) for name in _FORM if name in options}
    form["missing"] = options.get("missing")
    people = _table(adsl, "ADSL", [ID], {k: v for k, v in form.items() if k != "sheet"})
    table = _table(findings, "the findings", [ID, "PARAMCD", "AVAL"], form)
    if people.frame[ID].duplicated().any():
        raise DataError(repeated_subjects(people, ID, people.frame[ID]))
    table, names = _of_parameters(table, parameters)
    people, implied = describe_subjects(people, names, options)
    by_flag = "baseline" not in options
    may_serve = is_yes(table, "ABLFL") & table.frame["AVAL"].notna() & by_flag
    table = without_rows(table, is_derived(table) & ~may_serve, DERIVED)
    table = without_rows(table, ~among(table, people, ID), "of subjects who are not in the cohort")
    table, entry = _dated(table, people, implied["entry"], options)
    observed = set(table.frame["PARAMCD"][~is_derived(table)])
    if lost := [name for name in names if name not in observed]:
        counts = ", ".join(f"{n:,} rows {why}" for why, n in table.left_out.items() if n)
        raise DataError(
            f"No observed row of {listing(lost)} is left, after leaving out {counts}. Check that "
            "USUBJID is written alike in both data sets, and that the parameter was measured."
        )
    known = [ID, *kept_columns(table, people)]
    table.frame[PICKED] = picked_so_far(table, known, options.get("where"))
    if (table.frame[TIME] <= entry).any() or is_yes(table, "ABLFL").any():
        implied["baseline"] = None, 0
        table = with_flagged_baseline(table, entry) if by_flag else table
    visits = read_results(table, people, names, options)
    if OPERATOR in visits.frame:
        bounded = visits.frame["PARAMCD"][visits.frame[OPERATOR].notna()].unique()
        options["limits"] = with_operators(options.get("limits"), list(bounded), OPERATOR)
    if visits.frame["unscheduled"].any():
        implied["planned"] = "unscheduled == 0"
    if table.frame[TIME].dtype.kind != "M":  # SAS's day numbers, without their format
        implied |= {"origin": "entry", "unit": "days", "recorded_in": "days"}
    options.pop("end", None)
    implied |= {"id": ID, "time": TIME, "long": ("PARAMCD", "AVAL")}
    return build(visits, people, implied, options)


def _table(given: Any, name: str, wanted: list[str], form: dict[str, Any]) -> Table:
    """A data set, with its names in capitals as the standard has them."""
    if isinstance(given, str | PathLike):
        table = read_beside(given, wanted, form)
    else:
        table = clean_table(given, role=name, id=ID, missing=form["missing"], source=name)
    if find_column(ID, table.frame.columns, f"of {name}") != ID:
        table.frame = table.frame.rename(columns=lambda column: str(column).upper())
        for part in ("problems", "cautions", "value_labels", "variable_labels"):
            setattr(table, part, {str(k).upper(): v for k, v in getattr(table, part).items()})
    for column in wanted:
        find_column(column, table.frame.columns, f"of {name}")
    return table


def _of_parameters(table: Table, parameters: Any) -> tuple[Table, list[str]]:
    table.frame["PARAMCD"] = codes = text_of(table, "PARAMCD")
    present = sorted(set(codes) - {""})
    asked = as_list(parameters) or present
    names = list(dict.fromkeys(match_column(name, present) for name in asked))
    if not names or None in names or (not parameters and len(names) > 1):
        unknown = [name for name in asked if match_column(name, present) is None]
        raise ModelError(
            (f"There is no parameter {listing(unknown)}. " if unknown else "")
            + f"Set parameters to some of the codes in PARAMCD: {listing(present, 60)}."
        )
    return without_rows(table, ~codes.isin(names), "of other parameters"), names


def _dated(table: Table, people: Table, entry: Any, options: Any) -> tuple[Table, pd.Series]:
    """The rows that have a date, and for each the date of its subject's entry."""
    frame = table.frame
    name = next((n for n in (TIME, "ADTM", "ADY") if n in frame), None)
    name = name or find_column(TIME, frame.columns, "the date of each finding; or ADY")
    table = without_rows(table, frame[name].isna() & ~is_derived(table), "with no date")
    columns = {name: table.column(name), entry: people.column(entry)}
    read = read_time_columns(columns, options.get("dayfirst"), options.get("date_format"), {})
    when, start = (_days(read[key]) for key in (name, entry))
    start = start.iloc[places(pd.Index(people.frame[ID]), table.frame[ID])].reset_index(drop=True)
    if name == "ADY":  # study days have no day 0
        days = when - (when > 0)
        when = start + (pd.to_timedelta(days, "D") if start.dtype.kind == "M" else days)
    if len(when) and (when.dtype.kind == "M") != (start.dtype.kind == "M"):
        raise DataError(f"Columns {name!r} and {entry!r} must both hold dates. Convert the other.")
    table.frame[TIME] = when.mask(when.isna() & is_derived(table), start)  # a mean has no date
    return table, start


def _days(column: pd.Series) -> pd.Series:
    return column.dt.tz_localize(None).dt.normalize() if column.dtype.kind == "M" else column
