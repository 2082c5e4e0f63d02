"""Excel workbooks."""

from __future__ import annotations

import io

import pandas as pd

from ..errors import DataError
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
    frame = cells.iloc[position + 1 :].set_axis(
        [str(c).strip() for c in cells.iloc[position]], axis=1
    )
    frame = frame.set_axis(pd.Index(frame.index + 1, name="line")).loc[:, frame.columns != ""]
    blank = frame.map(lambda cell: isinstance(cell, str) and not cell.strip())
    return Cells(frame.mask(blank)[~blank.all(axis=1)], typed=False)
