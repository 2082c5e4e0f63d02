"""Files of Stata, SPSS and SAS."""

from __future__ import annotations

import io
import tempfile
from pathlib import Path

import pandas as pd

from .source import Cells, Source


def read_stata(source: Source) -> Cells:
    """A .dta file."""
    with pd.read_stata(io.BytesIO(source.content), iterator=True) as reader:
        codes = pd.read_stata(io.BytesIO(source.content), convert_categoricals=False)
        return Cells(_keep_numbers(reader.read(order_categoricals=False), codes))


def read_with_readstat(kind: str, source: Source) -> Cells:
    """An SPSS or SAS file, of a kind that pyreadstat names."""
    import pyreadstat

    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "table")
        copy.write_bytes(source.content)
        codes, meta = getattr(pyreadstat, f"read_{kind}")(str(copy))
    labelled = pyreadstat.set_value_labels(codes, meta, formats_as_category=True)
    return Cells(_keep_numbers(labelled, codes))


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
