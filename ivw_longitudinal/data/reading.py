"""Reading visits from a file."""

import os
import re
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from ..errors import DataError
from ..files.reading import read_table
from ..files.table import Table
from .joining import event_parts
from .visit_data import VisitData

_PATH = re.compile(r"::|[/\\]|\.(csv|tsv|txt|xlsx?|parquet|dta|sav|xpt|rds|rda|gz|xz|zip)$", re.I)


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
        Delimited text, Excel, Parquet, Feather, Stata, SPSS, SAS or R; compressed or not.
    id, time, missing
        As in `VisitData`.
    subjects : path, DataFrame or list of them, optional
        One row per subject, as in `VisitData`. ``"file.xlsx::name"`` picks a sheet.
    encoding, sep, decimal : str, optional
        The text's encoding, cell separator and decimal mark. By default they are detected.
    sheet : str or int, optional
        The Excel sheet, the data frame in an .RData file, or the file in a zip archive. By
        default the only one that has the id and time columns.
    **options
        Any other keyword of `VisitData`, such as `end` and `entry`. `events` and the tables of
        `stays` and `periods` may be paths.

    Returns
    -------
    VisitData

    Examples
    --------
    A laboratory's export, with semicolons and decimal commas, which are detected:

    >>> ivw.load_dataset("pbcseq").to_csv("labs.csv", sep=";", decimal=",", index=False)
    >>> ivw.read_visits("labs.csv", id="id", time="day", end="futime")
    VisitData: 312 subjects, 1,945 visits (312 at baseline), day from 0 to 5225
    """
    if not isinstance(path, str | PathLike):
        raise DataError(
            f"read_visits takes the path of a file, not a {type(path).__name__}. For a table in "
            f"memory, write ivw.VisitData(frame, id={id!r}, time={time!r}, end=...)."
        )
    form = {"missing": missing, "encoding": encoding, "sep": sep, "decimal": decimal}
    visits = read_table(path, [id, time], sheet=sheet, **form)
    options = with_files_read({**options, "subjects": subjects}, id, time, form)
    data = VisitData(visits, id=id, time=time, missing=missing, **options)
    data.settings |= {**form, "sheet": sheet, "file": Path(path).name}
    return data


def with_files_read(
    options: Mapping[str, Any], id: Any, time: Any, form: dict[str, Any]
) -> dict[str, Any]:
    """Keywords of `VisitData`, with a table in place of each path."""

    def beside(part: Any, *wanted: Any) -> Any:
        return read_beside(part, [id, *wanted], form) if isinstance(part, str | PathLike) else part

    options = dict(options)
    if (people := options.get("subjects")) is not None:
        several = isinstance(people, list | tuple)
        options["subjects"] = [*map(beside, people)] if several else beside(people)
    if (events := options.get("events")) is not None:
        if isinstance(events, list | tuple) and events and _is_file(events[-1]):
            events = [(part, None) if isinstance(part, str) else part for part in events]
        options["events"] = [
            (beside(part, time if own is None else own), own) for part, own in event_parts(events)
        ]
    for name in ("stays", "periods"):
        if isinstance(spells := options.get(name), list | tuple) and spells:
            options[name] = beside(*spells), *spells[1:]
    return options


def _is_file(name: Any) -> bool:
    """Whether text after a table of events names a further file, and not that table's time."""
    return isinstance(name, str) and (
        os.path.isfile(os.path.expanduser(name)) or bool(_PATH.search(name))
    )


def read_beside(path: str | PathLike[str], wanted: list[Any], form: dict[str, Any]) -> Table:
    """A further table, whose sheet is named after its path."""
    file, _, sheet = str(path).rpartition("::")
    if file and not Path(path).exists():
        return read_table(file, wanted, beside=True, **form | {"sheet": sheet})
    try:
        return read_table(path, wanted, beside=True, **form)
    except DataError as error:
        advice = f"Name the one to read after the path, as in '{path}::name'."
        raise DataError(re.sub(r"Set sheet to .*", lambda _: advice, str(error))) from None
