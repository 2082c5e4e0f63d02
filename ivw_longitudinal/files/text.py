"""Delimited text: its encoding, its separator and where its table starts."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import pandas as pd

from ..errors import DataError, ModelError, listing
from .names import fold
from .regular import read_regular
from .source import Cells, Source

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATORS = (",", ";", "\t", "|", " ")
HEADER_SEARCH = 60  # rows, to get past any title and notes above the table
NOT_UTF8 = (
    "The file is not UTF-8, and was read as Windows-1252. If it has another encoding, set encoding."
)


def decode(content: bytes, encoding: str | None) -> tuple[str, list[str]]:
    """The text of a file, and a note if its encoding was assumed."""
    head, notes = content[:4000], []
    encoding = encoding or next((name for mark, name in _MARKS if head.startswith(mark)), None)
    # In UTF-16, half the bytes of Latin text are zero.
    if encoding is None and 4 * head.count(0) > len(head):
        encoding = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        try:
            text = content.decode(encoding or "utf-8")
        except UnicodeDecodeError:
            if encoding is not None:
                raise
            text = content.decode("cp1252")
            notes = [NOT_UTF8]
    except (UnicodeDecodeError, LookupError) as error:
        raise DataError(
            f"The file cannot be decoded ({error}). Set encoding, or save it as UTF-8."
        ) from None
    if "\0" in text:
        raise DataError("The file is not text, or is damaged. Save it as CSV, or set encoding.")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    for ending in ("\r\r\n", "\r\n", "\r") if "\r" in text else ():
        text = text.replace(ending, "\n")
    return text, notes


def find_header(rows: Sequence[Sequence[Any]], wanted: Sequence[Any]) -> tuple[int, int, int]:
    """The header among a table's first rows: names found in it, its width, and its position."""
    filled = [[fold(cell) for cell in row if str(cell).strip()] for row in rows]
    widths = Counter(len(row) for row, cells in zip(rows, filled, strict=True) if cells)
    usual = max(widths, key=lambda width: (widths[width], width), default=0)
    best = (0, 0, 0)
    for position, cells in enumerate(filled):
        found = sum(fold(name) in cells for name in wanted) if len(cells) > 1 else 0
        if found > best[0] or (found == best[0] and best[1] <= usual / 2 < len(cells)):
            best = (found, len(cells), position)
    return best


def _rows(text: str, sep: str) -> Iterator[tuple[int, list[str]]]:
    """Each row with its line number."""
    reader = csv.reader(io.StringIO(text), delimiter=sep, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"Line {line} cannot be read ({error}). Is a quote left open?") from None


def read_delimited(text: str, sep: str | None, wanted: Sequence[Any]) -> tuple[pd.DataFrame, str]:
    """The cells as text, indexed by line number, and the separator."""
    declared = re.match(r'"?sep=(.)"?\n', text)
    sep = sep or (declared[1] if declared else None)
    if sep is not None and len(sep) != 1:
        raise ModelError(f"sep must be one character, not {sep!r}.")
    # A quoted cell can span lines, so take more lines than the rows that are searched.
    head = "\n".join(text[:1_000_000].split("\n", 4 * HEADER_SEARCH)[: 4 * HEADER_SEARCH])
    headers = {
        mark: find_header([row for _, row in islice(_rows(head, mark), HEADER_SEARCH)], wanted)
        for mark in (sep or _SEPARATORS)
    }
    # Spaces separate cells only if nothing else does.
    sep = max(headers, key=lambda s: (s != " " and headers[s][1] > 1, *headers[s][:2]))
    if not headers[sep][1]:
        raise DataError("The file is empty: it has no header row and no data.")
    header, row = next(islice(_rows(head, sep), headers[sep][2], None))
    names, frame = [name.strip() for name in row], None
    if sep != " " and sep.isascii() and not any("\n" in name for name in row):
        frame = read_regular(text, sep, header, len(names))
    if frame is None:
        frame = _read_any(islice(_rows(text, sep), headers[sep][2] + 1, None), names, sep)
    frame = frame.set_axis(names, axis=1)
    return frame if all(names) else frame.loc[:, [bool(name) for name in names]], sep


def _read_any(rows: Iterator[tuple[int, list[str]]], names: list[str], sep: str) -> pd.DataFrame:
    needed = max(k for k, name in enumerate(names) if name) + 1
    lines, cells, ragged, shared = [], [], [], dict[str, str]()
    for line, row in rows:
        if len(row) != len(names):
            if not "".join(row).strip():
                continue
            if len(row) < needed or "".join(row[len(names) :]).strip():
                ragged.append((line, len(row)))
            row = (row + [""] * len(names))[: len(names)]
        if row[0].strip() or "".join(row).strip():
            lines.append(line)
            cells.append([shared.setdefault(cell, cell) for cell in row])
    if ragged:
        raise DataError(
            f"The header has {len(names)} cells, but lines {listing(n for n, _ in ragged)} have "
            f"{listing(width for _, width in ragged)}. Look there for a footnote, a cut-off row, "
            f"an open quote or an unquoted {sep!r}; or set sep."
        )
    return pd.DataFrame(cells, pd.Index(lines, name="line"), range(len(names)), object)


def read_text(source: Source) -> Cells:
    """A file of delimited text."""
    text, notes = decode(source.content, source.encoding)
    frame, sep = read_delimited(text, source.sep, source.wanted)
    return Cells(frame, typed=False, usual_mark=None if sep == ";" else ".", notes=notes)
