"""Excel workbooks."""

import io
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import pandas as pd

from ..errors import DataError
from .names import fold
from .source import Cells, Source
from .text import HEADER_SEARCH, find_header


def read_sheet(source: Source) -> Cells:
    """The sheet that was asked for, or the only one with the wanted columns."""
    sheet, wanted = source.sheet, source.wanted
    with _opened(source.content) as (names, read):
        if sheet is not None and sheet not in names and sheet not in range(len(names)):
            raise DataError(f"There is no sheet {sheet!r}. The sheets are {names}.")
        chosen = names if sheet is None else [sheet if isinstance(sheet, str) else names[sheet]]
        sheets = {name: read(name) for name in chosen}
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
    ids = [fold(cell) == fold(wanted[0]) for cell in cells.iloc[position]]
    if (cells.loc[position + 1 :, ids] == "").any(axis=None):
        _fill_merged(cells, source.content, name)
    frame = cells.iloc[position + 1 :].set_axis(
        [str(c).strip() for c in cells.iloc[position]], axis=1
    )
    frame = frame.set_axis(pd.Index(frame.index + 1, name="line")).loc[:, frame.columns != ""]
    blank = frame.map(lambda cell: isinstance(cell, str) and not cell.strip())
    return Cells(frame.mask(blank)[~blank.all(axis=1)], typed=False)


@contextmanager
def _opened(content: bytes) -> Iterator[tuple[list[str], Callable[[str], pd.DataFrame]]]:
    """The sheets' names, and a function that gives one's cells. An empty cell is empty text."""
    if content.startswith(b"PK"):
        # Named, since pandas is changing its default for .xlsx.
        engine = "openpyxl" if b"xl/workbook.xml" in content else None
        with pd.ExcelFile(io.BytesIO(content), engine=engine) as book:
            options = {"header": None, "dtype": object, "na_filter": False}
            yield book.sheet_names, partial(pd.read_excel, book, **options)
    else:
        import xlrd  # directly, since pandas is dropping it as an engine

        with xlrd.open_workbook(file_contents=content) as book:
            yield book.sheet_names(), partial(_xls_cells, book)


def _xls_cells(book: Any, name: str) -> pd.DataFrame:
    import xlrd

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            with suppress(OverflowError):  # then it is a number in a date's format
                when = xlrd.xldate_as_datetime(cell.value, book.datemode)
                return when.time() if 0 <= cell.value < 1 else when
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return math.nan
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        is_whole = cell.ctype == xlrd.XL_CELL_NUMBER and float(cell.value).is_integer()
        return int(cell.value) if is_whole else cell.value

    rows = book.sheet_by_name(name).get_rows()
    return pd.DataFrame([[value(cell) for cell in row] for row in rows], dtype=object)


def _fill_merged(cells: pd.DataFrame, content: bytes, sheet: str) -> None:
    """Copy a cell that is merged down a column into each of its rows."""
    if content.startswith(b"PK"):
        import openpyxl

        merged = openpyxl.load_workbook(io.BytesIO(content))[sheet].merged_cells.ranges
        ranges = [(r.min_row - 1, r.max_row, r.min_col - 1, r.max_col) for r in merged]
    else:
        import xlrd

        book = xlrd.open_workbook(file_contents=content, formatting_info=True)
        ranges = book.sheet_by_name(sheet).merged_cells
    for top, bottom, left, right in ranges:
        if right == left + 1 and top < len(cells) and left < cells.shape[1]:
            cells.iloc[top:bottom, left] = cells.iloc[top, left]
