"""Excel workbooks."""

from __future__ import annotations

import io

import pandas as pd

from ..errors import DataError
from .names import fold
from .source import Cells, Source
from .text import HEADER_SEARCH, find_header


def read_sheet(source: Source) -> Cells:
    """The sheet that was asked for, or the only one with the wanted columns."""
    sheet, wanted = source.sheet, source.wanted
    with pd.ExcelFile(io.BytesIO(source.content)) as book:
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
    ids = [fold(cell) == fold(wanted[0]) for cell in cells.iloc[position]]
    if (cells.loc[position + 1 :, ids] == "").any(axis=None):
        _fill_merged(cells, source.content, name if isinstance(name, str) else names[name])
    frame = cells.iloc[position + 1 :].set_axis(
        [str(c).strip() for c in cells.iloc[position]], axis=1
    )
    frame = frame.set_axis(pd.Index(frame.index + 1, name="line")).loc[:, frame.columns != ""]
    blank = frame.map(lambda cell: isinstance(cell, str) and not cell.strip())
    return Cells(frame.mask(blank)[~blank.all(axis=1)], typed=False)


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
