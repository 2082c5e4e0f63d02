"""What a reader is given, and what it gives back."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd


@dataclass(frozen=True)
class Source:
    """A file's bytes, the columns that it must have (the id first), and the user's options."""

    content: bytes
    wanted: Sequence[Any]
    encoding: str | None = None
    sep: str | None = None
    sheet: str | int | None = None


@dataclass(frozen=True)
class Cells:
    """A table as it was stored. Unless it is `typed`, its dtypes carry no intent."""

    frame: pd.DataFrame
    typed: bool = True
    usual_mark: str | None = "."
    notes: list[str] = field(default_factory=list)
    labels: dict[Any, dict[Any, Any]] = field(default_factory=dict)
    variable_labels: dict[Any, str | None] = field(default_factory=dict)
