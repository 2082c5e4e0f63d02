"""Reading visits from a file."""

from __future__ import annotations

import gzip
import io
import re
import tempfile
import zlib
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import DataError, IVWError
from ..validation import check_choice
from .names import find_column
from .text_files import HEADER_SEARCH, decode, find_header, read_delimited
from .values import Table, clean_table
from .visit_data import VisitData

_STATISTICS = {
    ".sav": "sav",
    ".zsav": "sav",
    ".por": "por",
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
}
_BY_CONTENT = (
    (b"PAR1", ".parquet"),
    (b"ARROW1", ".feather"),
    (b"PK\x03\x04", ".xlsx"),
    (b"\xd0\xcf\x11\xe0", ".xls"),
    (b"$FL2", ".sav"),
    (b"$FL3", ".sav"),
    (b"<stata_dta>", ".dta"),
)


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


def read_table(
    path: str | PathLike[str],
    wanted: Sequence[Any],
    *,
    missing: Any = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> Table:
    """Read and clean a file whose header has the `wanted` names, the id first."""
    check_choice("decimal", decimal, (None, ".", ","))
    path = Path(path).expanduser()
    try:
        content = path.read_bytes()
        if content.startswith(b"\x1f\x8b"):
            content = gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot read the file {str(path)!r}: {reason}.") from None
    kind = Path(path.name.lower().removesuffix(".gz")).suffix
    kind = next((found for mark, found in _BY_CONTENT if content.startswith(mark)), kind)
    notes: list[str] = []
    is_sheet = any(kind == found and content.startswith(m) for m, found in _BY_CONTENT[2:4])
    is_typed = kind in (".parquet", ".feather", ".dta", *_STATISTICS)
    if is_sheet or is_typed:
        try:
            frame = _read_sheet(content, sheet, wanted) if is_sheet else _read_typed(content, kind)
        except ImportError as error:
            raise DataError(
                f"Reading {kind} files needs the package's 'files' extra: run pip install "
                f"openpyxl pyarrow pyreadstat xlrd. ({error})"
            ) from None
        except (IVWError, MemoryError):
            raise
        except Exception as error:  # each library has its own errors
            raise DataError(f"{path.name!r} is damaged, or not a {kind} file: {error}") from error
    else:
        text, notes = decode(content, encoding)
        frame, sep = read_delimited(text, sep, wanted)
    id = find_column(wanted[0], frame.columns, "the id")
    table = clean_table(
        frame,
        id=id,
        missing=missing,
        from_text=not is_typed,
        decimal=decimal,
        usual_mark=None if sep == ";" else ".",
    )
    table.notes += notes
    id = id.strip() if isinstance(id, str) else id
    ids = table.frame[id]
    # Ids become numbers only if that loses nothing: 007 and 7 stay apart.
    if ids.dtype == object and all(re.fullmatch(r"0|[1-9]\d{0,17}", str(i)) for i in ids.unique()):
        table.frame[id] = ids.astype("int64")
    return table


def _read_typed(content: bytes, kind: str) -> pd.DataFrame:
    if kind in (".parquet", ".feather"):
        frame = (pd.read_parquet if kind == ".parquet" else pd.read_feather)(io.BytesIO(content))
        return frame.reset_index(drop=frame.index.names == [None])
    if kind == ".dta":
        with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
            return _keep_numbers(
                reader.read(order_categoricals=False),
                pd.read_stata(io.BytesIO(content), convert_categoricals=False),
            )
    import pyreadstat

    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, f"table{kind}")
        copy.write_bytes(content)
        codes, meta = getattr(pyreadstat, f"read_{_STATISTICS[kind]}")(str(copy))
    return _keep_numbers(pyreadstat.set_value_labels(codes, meta, formats_as_category=True), codes)


def _keep_numbers(labelled: pd.DataFrame, codes: pd.DataFrame) -> pd.DataFrame:
    """Use value labels as categories, in the order of their codes, where all values have one."""
    for name in labelled.select_dtypes("category"):
        levels = labelled[name][codes[name].sort_values().dropna().index].astype(object).unique()
        if all(isinstance(level, str) for level in levels):
            labelled[name] = pd.Categorical(labelled[name].astype(object), categories=levels)
        elif any(isinstance(level, str) for level in levels):
            # A label on some values often marks a code for "missing": let the user decide.
            labelled[name] = labelled[name].astype(object)
        else:
            labelled[name] = codes[name]
    return labelled


def _read_sheet(content: bytes, sheet: str | int | None, wanted: Sequence[Any]) -> pd.DataFrame:
    with pd.ExcelFile(io.BytesIO(content)) as book:
        names = book.sheet_names
        if sheet is not None and sheet not in names and sheet not in range(len(names)):
            raise DataError(f"There is no sheet {sheet!r}. The sheets are {names}.")
        sheets = {
            name: pd.read_excel(book, name, header=None, dtype=object, na_filter=False)
            for name in (names if sheet is None else [sheet])
        }
    headers = {
        name: find_header(cells.head(HEADER_SEARCH).to_numpy().tolist(), wanted)
        for name, cells in sheets.items()
    }
    name = max(headers, key=lambda name: headers[name][:2])
    rivals = [other for other, header in headers.items() if header[0] == len(wanted)]
    if len(rivals) > 1:
        raise DataError(f"The sheets {rivals} could each hold the data. Set sheet to one of them.")
    cells, position = sheets[name], headers[name][2]
    if cells.empty:
        raise DataError(f"The sheet {name!r} is empty.")
    frame = cells.iloc[position + 1 :].set_axis(
        [str(c).strip() for c in cells.iloc[position]], axis=1
    )
    frame = frame.set_axis(pd.Index(frame.index + 1, name="line")).loc[:, frame.columns != ""]
    blank = frame.map(lambda cell: isinstance(cell, str) and not cell.strip())
    return frame.mask(blank)[~blank.all(axis=1)]
