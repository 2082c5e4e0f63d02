"""Reading visits from a file."""

from __future__ import annotations

from os import PathLike
from pathlib import Path
from typing import Any

from ..files.reading import read_table
from .visit_data import VisitData


def read_visits(
    path: str | PathLike[str],
    *,
    id: Any,
    time: Any,
    subjects: Any = None,
    missing: Any = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    **options: Any,
) -> VisitData:
    """Read a cohort from a file with one row per visit.

    Parameters
    ----------
    path : path
        Delimited text, Excel, Parquet, Feather, Stata, SPSS or SAS; gzipped or not.
    id, time, missing
        As in `VisitData`.
    subjects : path or DataFrame, optional
        One row per subject, as in `VisitData`.
    encoding, sep, decimal : str, optional
        The text's encoding, cell separator and decimal mark. By default they are detected.
    sheet : str or int, optional
        The Excel sheet. By default the only one that has the id and time columns.
    **options
        Any other keyword of `VisitData`, such as `end` and `entry`.

    Returns
    -------
    VisitData
    """
    form = {"missing": missing, "encoding": encoding, "sep": sep, "decimal": decimal}
    visits = read_table(path, [id, time], sheet=sheet, **form)
    if isinstance(subjects, str | PathLike):
        subjects = read_table(subjects, [id], **form)
    data = VisitData(visits, id=id, time=time, subjects=subjects, missing=missing, **options)
    data.settings |= {**form, "sheet": sheet, "file": Path(path).name}
    return data
