"""Files of Stata, SPSS and SAS."""

import io
import tempfile
from pathlib import Path

import pandas as pd

from .source import Cells, Source
from .text import NOT_UTF8
from .writing import writing


def read_stata(source: Source) -> Cells:
    """A .dta file."""
    with pd.read_stata(io.BytesIO(source.content), iterator=True) as reader:
        frame, sets = reader.read(convert_categoricals=False), reader.value_labels()
        if not sets:
            return Cells(frame, variable_labels=reader.variable_labels())
        # pandas has no public way to say which set of labels belongs to which column.
        if not hasattr(reader, "_lbllist"):
            return read_with_readstat("dta", source)
        used = zip(frame.columns, reader._lbllist, strict=True)
        labels = {name: sets[key] for name, key in used if key in sets}
        return Cells(frame, labels=labels, variable_labels=reader.variable_labels())


def read_with_readstat(kind: str, source: Source) -> Cells:
    """An SPSS, SAS or Stata file, of a kind that pyreadstat names."""
    import pyreadstat

    read, notes = getattr(pyreadstat, f"read_{kind}"), []
    given = {"encoding": source.encoding} if source.encoding and kind != "por" else {}
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "table")
        with writing(copy):
            copy.write_bytes(source.content)
        try:
            frame, meta = read(str(copy), **given)
        except UnicodeDecodeError, pyreadstat.ReadstatError:
            if given or kind == "por":
                raise
            (frame, meta), notes = read(str(copy), encoding="cp1252"), [NOT_UTF8]
    return Cells(
        frame,
        notes=notes,
        labels=meta.variable_value_labels,
        variable_labels=meta.column_names_to_labels,
    )
