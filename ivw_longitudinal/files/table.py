"""A cleaned frame that remembers where its rows came from."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from ..errors import DataError, listing, warn
from .labels import Labels


@dataclass
class Table:
    """A cleaned frame, with what was changed in it and what is wrong with its columns.

    A column's problem is raised, and its caution given, only when the column is used.
    """

    frame: pd.DataFrame
    labels: pd.Index
    notes: list[str] = field(default_factory=list)
    problems: dict[Any, str] = field(default_factory=dict)
    cautions: dict[Any, str] = field(default_factory=dict)
    value_labels: dict[Any, Labels] = field(default_factory=dict)
    variable_labels: dict[str, str] = field(default_factory=dict)
    marks: dict[str, Any] = field(default_factory=dict)  # how its cells were read
    source: str = ""  # what messages call it, unless it is the table of visits
    file: str = ""
    id_doubts: list[str] = field(default_factory=list)  # signs that its ids merge people
    # For each test of a long table: its values, and beside them any columns of several units.
    units: dict[Any, tuple[pd.Series, pd.DataFrame]] = field(default_factory=dict)
    left_out: dict[str, int] = field(default_factory=dict)  # rows that its reader left out
    converted: set[Any] = field(default_factory=set)  # the columns that were brought to one unit
    # For columns with results beyond a limit: -1 in each row that is below it, and 1 if above.
    beyond: dict[Any, Any] = field(default_factory=dict)

    def name_rows(self, rows: Any) -> str:
        """Name rows by their line in the file, or their label in the frame."""
        named = f"{'lines' if self.labels.name == 'line' else 'rows'} {listing(self.labels[rows])}"
        return f"{named} of {self.source}" if self.source else named

    def take(self, rows: Any) -> Table:
        """Some of the rows, by position."""
        frame = self.frame.iloc[rows].reset_index(drop=True)
        beyond = {name: side[rows] for name, side in self.beyond.items()}
        return replace(self, frame=frame, labels=self.labels[rows], beyond=beyond)

    def column(self, name: Any) -> pd.Series:
        """A column that is fit for use."""
        if name in self.problems:
            raise DataError(self.problems[name])
        if name in self.cautions:
            warn(self.cautions[name])
        return self.frame[name]

    def coded(self, name: Any, values: pd.Series) -> pd.Series:
        """Some of a column's values, with any labels put back to their codes."""
        labels = self.value_labels.get(name)
        if labels is None or not isinstance(values.dtype, pd.CategoricalDtype):
            return values
        numbers = values.astype(object).map(dict(zip(labels.names, labels.codes, strict=True)))
        return numbers.infer_objects()


def as_frame(frame: Any, role: str) -> pd.DataFrame:
    """A pandas frame from a pandas, Polars or Arrow table, or a dict of columns."""
    if isinstance(frame, pd.DataFrame):
        return frame
    if isinstance(frame, Mapping):
        return pd.DataFrame(frame)
    import narwhals

    table = narwhals.from_native(frame, pass_through=True)
    if isinstance(table, narwhals.LazyFrame):
        table = table.collect()
    if not isinstance(table, narwhals.DataFrame):
        raise DataError(
            f"{role} must be a pandas, Polars or Arrow table, not {type(frame).__name__}. "
            "To read a file, use ivw.read_visits."
        )
    try:
        return table.to_pandas()
    except ImportError:  # Polars needs pyarrow for that
        return pd.DataFrame(table.to_dict(as_series=False))
