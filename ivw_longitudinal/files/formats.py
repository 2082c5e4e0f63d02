"""The file formats, and telling them apart."""

import io
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import pandas as pd

from .r_files import read_r
from .sheets import read_sheet
from .source import Cells, Source
from .statistics import read_stata, read_with_readstat
from .text import read_text


@dataclass(frozen=True)
class Format:
    """A reader, for files that start with one of `marks` or else end in one of `suffixes`."""

    name: str
    read: Callable[[Source], Cells]
    marks: tuple[bytes, ...] = ()
    suffixes: tuple[str, ...] = ()


def _read_arrow(read: Callable[[io.BytesIO], pd.DataFrame], source: Source) -> Cells:
    frame = read(io.BytesIO(source.content))
    return Cells(frame.reset_index(drop=frame.index.names == [None]))


TEXT = Format("text", read_text)
FORMATS = (
    Format("Parquet", partial(_read_arrow, pd.read_parquet), (b"PAR1",), (".parquet",)),
    Format("Feather", partial(_read_arrow, pd.read_feather), (b"ARROW1",), (".feather",)),
    # No suffix: much that is called .xls is text.
    Format("Excel", read_sheet, (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")),
    Format("Stata", read_stata, (b"<stata_dta>",), (".dta",)),
    Format("SPSS", partial(read_with_readstat, "sav"), (b"$FL2", b"$FL3"), (".sav", ".zsav")),
    Format("SPSS portable", partial(read_with_readstat, "por"), (), (".por",)),
    Format("SAS", partial(read_with_readstat, "sas7bdat"), (), (".sas7bdat",)),
    Format(
        "SAS transport", partial(read_with_readstat, "xport"), (b"HEADER RECORD***",), (".xpt",)
    ),
    Format("R", read_r, (b"X\n\0\0\0", b"RDX2\n", b"RDX3\n"), (".rds", ".rdata", ".rda")),
)


def find_format(name: str, content: bytes) -> Format:
    """A file's format: by its first bytes, else by its name, else text."""
    marked = [form for form in FORMATS if content.startswith(form.marks)]
    named = [form for form in FORMATS if name.lower().endswith(form.suffixes)]
    return [*marked, *named, TEXT][0]
