"""What a site gives of its subjects' covariates, from which the means are standardised."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..data.visit_data import VisitData
from ..errors import IVWError, collect_warnings
from ..files.values import clean_table
from ..formulas.design import Design, new_covariates
from ..numerics import Array
from ..pipeline.recording import covariates_table
from ..results.groups import MOST_GROUPS, as_frame, plain_level


class Subjects:
    """The covariates of all of a site's subjects, with or without a value of the outcome."""

    def __init__(self, design: Design, data: VisitData):
        self._table = covariates_table(data, design)
        self._frame = as_frame(self._table, data.n_subjects)

    def described(self, design: Design, used: Array, kept: Array) -> Array:
        """Those with a row that is `kept`; and those who had none to be `used`, if like them."""
        size = len(self._frame)
        present, had = (np.bincount(design.subject, rows, size) > 0 for rows in (kept, used))
        counted = (present | ~had) & self._frame.notna().all(axis=1).to_numpy()
        for column in self._table.values():
            if "levels" in column.attrs or len(np.unique(column.values[present])) <= MOST_GROUPS:
                counted &= np.isin(column.values, column.values[present])
        return counted

    def terms(self, design: Design) -> Array:
        """Each one's first row of the design, or the row that the moments would give them."""
        x = np.tile(design.x[0], (len(self._frame), 1))
        every = np.ones(len(design.y), dtype=bool)
        described = self.described(design, every, every)
        if len(self._frame.columns):
            with suppress(IVWError), collect_warnings():  # then there are no moments
                new = clean_table(self._frame[described].reset_index(drop=True))
                x[described] = new_covariates(design.spec.to_dict(), new)[0]
        present, first = np.unique(design.subject, return_index=True)
        x[present] = design.x[first]
        return x


def shared_covariates(design: Design, data: VisitData, chosen: Array) -> xr.Dataset:
    """The covariates of some subjects."""
    table = covariates_table(data, design)
    if not len(table):
        return xr.Dataset(coords={"subject_index": np.flatnonzero(chosen)})
    return table.isel(subject_index=chosen)


def site_moments(
    design: Design, data: VisitData, table: xr.Dataset, least: int
) -> Iterator[tuple[dict[str, Any], Array]]:
    """For nothing and then for each column: its description, and the moments under its levels.

    Those are the means of products of [1, the terms and offset at one level, at the next, ...].
    A number with many values is set to its mean, and to one standard deviation more.
    """
    stored, frame = design.spec.to_dict(), as_frame(table, data.n_subjects).dropna()
    held = {str(n): c.attrs.get("held") for n, c in table.items() if c.attrs["changes"]}
    frame = frame.assign(**{name: value for name, value in held.items() if value is not None})
    if len(frame) < least or str(data.time) in frame:
        return

    def rows(by: str | None, level: Any) -> Array:
        new = frame.reset_index(drop=True) if len(frame.columns) else pd.DataFrame({"_": [0]})
        if by is not None:
            new[by] = pd.Categorical([level] * len(new)) if isinstance(level, str) else level
        return np.column_stack(new_covariates(stored, clean_table(new)))

    for by in (None, *frame.columns):
        about: dict[str, Any] = {"by": by, "subjects": len(frame), "held": held, "kind": "levels"}
        levels: list[Any] = ["all"]
        with suppress(IVWError), collect_warnings():
            if by is not None:
                values, takes = frame[by], table[by].attrs.get("takes")
                about["changes"] = bool(table[by].attrs["changes"])
                if values.dtype.kind == "f" and not takes and _is_measurement(values, least):
                    about["kind"], spread = "line", float(values.std())
                    levels = [float(values.mean()), float(values.mean()) + spread]
                    curved = (
                        rows(by, levels[1])
                        + rows(by, levels[0] - spread)
                        - 2 * (middle := rows(by, levels[0]))
                    )
                    if not abs(curved).max() <= 1e-9 * abs(middle).max():
                        continue
                else:
                    levels = [*map(plain_level, takes or values.drop_duplicates().sort_values())]
            if by is not None and len(levels) == 1 and levels[0] in (0, 1):
                with suppress(IVWError):  # unless it is a category, the other value is known too
                    rows(by, 1 - levels[0])
                    levels = [0, 1]
            parts = [rows(by, level) for level in levels]
            joint = np.column_stack([np.ones(len(parts[0])), *parts])
            yield about | {"levels": levels}, joint.T @ joint / len(joint)


def _is_measurement(values: pd.Series, least: int) -> bool:
    """At a small site, a measurement has few values too. They must not be listed as levels."""
    counts = values.value_counts()
    return len(counts) > MOST_GROUPS or bool(counts.min() < least)
