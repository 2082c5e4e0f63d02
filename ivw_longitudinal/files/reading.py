"""From a file to a cleaned table."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Sequence
from os import PathLike
from pathlib import Path, PurePosixPath
from typing import Any
from zipfile import BadZipFile, ZipFile

import pandas as pd

from .._utils.validation import check_choice
from ..errors import DataError, IVWError, listing
from .formats import find_format
from .names import find_column
from .nested import id_parts
from .source import Source
from .table import Table
from .values import clean_table

_STREAMS = ((b"\x1f\x8b", gzip), (b"BZh", bz2), (b"\xfd7zXZ\x00", lzma))
_NOT_DATA = (".", "readme", "license", "licence")


def _plain_numbers(ids: pd.Series) -> bool:
    """Asked of the first id alone, this usually spares a pass over them all."""
    return all(re.fullmatch(r"0|[1-9]\d{0,17}", str(i)) for i in ids.unique())  # within int64


def read_table(
    path: str | PathLike[str],
    wanted: Sequence[Any],
    *,
    missing: Any = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    beside: bool = False,
) -> Table:
    """Read and clean a file whose header has the `wanted` names, the id first.

    If it is read `beside` the file of visits, messages about its rows name it.
    """
    parts = id_parts(wanted[0])
    wanted = [*parts, *wanted[1:]]
    check_choice("decimal", decimal, (None, ".", ","))
    path = Path(path).expanduser()
    try:
        name, content, chosen = _unpack(path.name, path.read_bytes(), sheet)
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, BadZipFile) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot read the file {str(path)!r}: {reason}.") from None
    form = find_format(name, content)
    try:
        cells = form.read(Source(content, wanted, encoding, sep, None if chosen else sheet))
    except ImportError as error:
        raise DataError(
            f"Reading {form.name} files needs the package's 'files' extra: run pip install "
            f"openpyxl pyarrow pyreadstat xlrd. ({error})"
        ) from None
    except IVWError, MemoryError:
        raise
    except Exception as error:  # each library has its own errors
        raise DataError(f"{path.name!r} is damaged, or is not {form.name}: {error}") from error
    source = repr(path.name if sheet is None else f"{path.name}::{sheet}") if beside else ""
    role = f"the id of {source}" if beside else "the id"
    ids = [find_column(part, cells.frame.columns, role) for part in parts]
    counted = isinstance(cells.frame.index, pd.RangeIndex) and cells.typed
    table = clean_table(
        cells.frame.set_axis(cells.frame.index + 1) if counted else cells.frame,  # as Stata counts
        id=parts if len(parts) > 1 else ids[0],
        missing=missing,
        from_text=not cells.typed,
        decimal=decimal,
        usual_mark=cells.usual_mark,
        labels=cells.labels,
        categories_are_text=not cells.typed,
        source=source,
    )
    table.notes += cells.notes
    described = ((str(k).strip(), (v or "").strip()) for k, v in cells.variable_labels.items())
    table.variable_labels = {name: label for name, label in described if label}
    table.file = sheet if isinstance(sheet, str) else path.name
    for id in (id.strip() if isinstance(id, str) else id for id in ids):
        column = table.frame[id]
        # Ids become numbers only if that loses nothing: 007 and 7 stay apart.
        if column.dtype == object and _plain_numbers(column[:1]) and _plain_numbers(column):
            table.frame[id] = column.astype("int64")
    return table


def _unpack(name: str, content: bytes, member: str | int | None) -> tuple[str, bytes, bool]:
    """The name and bytes inside any compression, and whether `member` was used to choose them."""
    for mark, codec in _STREAMS:
        if content.startswith(mark) and (codec is not bz2 or content[4:10] == b"1AY&SY"):
            suffix = PurePosixPath(name).suffix.lower()
            inner = name[: -len(suffix)] if suffix in (".gz", ".bz2", ".xz") else name
            return inner, codec.decompress(content), False
    if not content.startswith(b"PK\x03\x04"):
        return name, content, False
    with ZipFile(io.BytesIO(content)) as archive:
        names = [entry.filename for entry in archive.infolist() if not entry.is_dir()]
        if {"[Content_Types].xml", "mimetype"} & set(names):  # a workbook
            return name, content, False
        tables = [n for n in names if not PurePosixPath(n).name.lower().startswith(_NOT_DATA)]
        if member not in names and len(tables) != 1:
            raise DataError(
                f"{name!r} is a zip archive of {listing(tables) or 'no table'}. Set sheet to the "
                "name of the file to read."
            )
        chosen = str(member) if member in names else tables[0]
        return chosen, archive.read(chosen), member in names
