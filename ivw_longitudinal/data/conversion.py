"""Bringing a column's values to one unit, and blanking those that cannot be true."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._utils.validation import is_number
from ..errors import DataError, ModelError, listing
from ..files.names import find_column, fold
from ..numerics import Array
from .subjects import SubjectRows


def _spelled(unit: Any) -> str:
    """A unit as text. A code is the same whether it is stored as 8840 or as 8840.0."""
    return "" if pd.isna(unit) else str(unit).strip().removesuffix(".0")


@dataclass(frozen=True)
class Conversion:
    """The column that holds each value's unit, and each unit's factor and shift."""

    column: Any
    steps: dict[str, tuple[float, float]]

    @classmethod
    def of(cls, given: Any) -> Conversion:
        """From (column, {unit: factor or (factor, shift)})."""
        if isinstance(given, list | tuple) and len(given) == 2 and isinstance(given[1], Mapping):
            steps = {_spelled(u): (s, 0) if is_number(s) else s for u, s in given[1].items()}
            if all(
                np.shape(step) == (2,) and all(map(is_number, step)) and step[0] > 0
                for step in steps.values()
            ):
                return cls(given[0], {unit: (step[0], step[1]) for unit, step in steps.items()})
        raise ModelError(
            "units must give the column of units, and for each unit a positive factor or a pair "
            "(factor, shift), as in units={'creatinine': ('unit', {'mg/dL': 1, 'umol/L': "
            f"0.0113}})}}. It has {given!r}."
        )

    def _step(self, unit: str) -> tuple[float, float] | None:
        alike = [step for known, step in self.steps.items() if fold(known) == fold(unit)]
        return self.steps.get(unit, alike[0] if len(alike) == 1 else None)

    def leaves_alone(self, unit: Any) -> bool:
        """Whether this is the unit that the others are converted to."""
        return self._step(_spelled(unit)) == (1, 0)

    def apply(self, name: Any, values: Array, rows: SubjectRows) -> Array:
        """The values in one unit. The rows' notes count those that changed."""
        column = find_column(self.column, rows.table.frame.columns, "given in units")
        recorded = np.flatnonzero(~np.isnan(values))
        codes, levels = pd.factorize(rows.table.frame[column].iloc[recorded], use_na_sentinel=False)
        units = [_spelled(level) for level in levels]
        steps = [self._step(unit) for unit in units]
        if unknown := [k for k, step in enumerate(steps) if step is None]:
            refused = recorded[np.isin(codes, unknown)]
            blank = " The key None stands for a blank unit." if "" in units else ""
            raise DataError(
                f"{len(refused):,} values of {name!r} are in units that have no factor: column "
                f"{column!r} has {listing(units[k] or None for k in unknown)} in "
                f"{rows.name(refused)}. Add each of them to units=..., with a factor of 1 if it "
                f"needs no conversion.{blank}"
            )
        factor, shift = np.array(steps, dtype=float).reshape(-1, 2).T
        values = values.copy()
        values[recorded] = values[recorded] * factor[codes] + shift[codes]
        changes = [
            f"{count:,} {f'in {unit}' if unit else 'with no unit'} were multiplied by {a:.6g}"
            + (f" and then shifted by {b:.6g}" if b else "")
            for unit, a, b, count in zip(units, factor, shift, np.bincount(codes), strict=True)
            if (a, b) != (1, 0)
        ]
        if changes:
            rows.table.notes.append(
                f"Of {len(recorded):,} values of {name!r}, {', and '.join(changes)}."
            )
        return values


@dataclass(frozen=True)
class Range:
    """The lowest and the highest value that can be true."""

    low: float
    high: float

    @classmethod
    def of(cls, given: Any, name: Any) -> Range:
        """From (low, high), either of which may be None."""
        if isinstance(given, list | tuple) and len(given) == 2:
            low = -np.inf if given[0] is None else given[0]
            high = np.inf if given[1] is None else given[1]
            numbers = all(is_number(end) or end in (-np.inf, np.inf) for end in (low, high))
            if numbers and low < high:
                return cls(low, high)
        raise ModelError(
            f"The valid range of {name!r} must be two increasing numbers, such as (50, 300) or "
            f"(0, None), not {given!r}."
        )

    def apply(self, name: Any, values: Array, rows: SubjectRows) -> Array:
        """The values, with blanks for those outside. The rows' notes count them."""
        sides = {
            f"below {self.low:g}": values < self.low,
            f"above {self.high:g}": values > self.high,
        }
        outside, total = np.logical_or(*sides.values()), (~np.isnan(values)).sum()
        if not outside.any():
            return values
        if outside.sum() == total:
            raise DataError(
                f"Every value of {name!r} is outside its valid range, since they run from "
                f"{np.nanmin(values):g} to {np.nanmax(values):g}. Check that valid=... is in the "
                "unit of the values, after any conversion."
            )
        counts = " and ".join(f"{at.sum():,} {side}" for side, at in sides.items() if at.any())
        rows.table.notes.append(
            f"Of {total:,} values of {name!r}, {counts} are outside the valid range, and are "
            "treated as missing."
        )
        return np.where(outside, np.nan, values)
