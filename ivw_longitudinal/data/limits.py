"""Results that are known only to lie beyond a limit of detection."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from .._utils.validation import is_number
from ..errors import DataError, ModelError, listing
from ..files.cells import BOUND
from ..files.names import find_column, fold
from ..files.table import Table
from ..numerics import Array
from .subjects import SubjectRows

# OMOP's concepts for <, <=, > and >=, and for = and "no matching concept".
_SIDES = {
    **dict.fromkeys(("<", "<=", "≤", "lt", "le", "4171756", "4171754"), -1),
    **dict.fromkeys((">", ">=", "≥", "gt", "ge", "4172704", "4171755"), 1),
    **dict.fromkeys(("=", "==", "eq", "4172703", "0"), 0),
}


@dataclass(frozen=True)
class Limits:
    """What one column's limits are, and what becomes of the results beyond them."""

    lower: float | None = None
    upper: float | None = None
    blank: str | None = None
    operator: Any = None
    use: str = "censored"

    @classmethod
    def of(cls, given: Any, name: Any) -> Limits:
        """From any of the ways in which `limits` may be written."""
        if isinstance(given, str):
            given = {"use": given}
        elif isinstance(given, list | tuple) and len(given) == 2:
            given = {"lower": given[0], "upper": given[1]}
        if isinstance(given, Mapping) and set(given) <= {part.name for part in fields(cls)}:
            rule = cls(**given)
            ends = [end for end in (rule.lower, rule.upper) if end is not None]
            if rule.blank is not None and (rule.blank != "below" or rule.lower is None):
                raise ModelError(
                    f"To say that blanks in {name!r} are below a limit, give that limit too, as in "
                    f"limits={{{name!r}: {{'lower': 5, 'blank': 'below'}}}}."
                )
            ordered = all(map(is_number, ends)) and (len(ends) < 2 or ends[0] < ends[1])
            if ordered and rule.use in ("censored", "half"):
                return rule
        raise ModelError(
            f"The limits of {name!r} must be 'censored', 'half', two increasing numbers such as "
            "(5, 90) or (5, None), or a dict with some of the keys 'lower', 'upper', 'blank', "
            f"'operator' and 'use'. They are {given!r}."
        )

    def marked(self, name: Any, written: Array, recorded: Array, rows: SubjectRows) -> Array:
        """Each row's side, from the signs `written` in its cell and from the operator column."""
        if self.operator is None:
            return written
        column = find_column(self.operator, rows.table.frame.columns, "the operator in limits")
        codes, levels = pd.factorize(rows.table.frame[column].where(recorded))
        spelled = [fold(level).removesuffix(".0") for level in levels]
        if unknown := [k for k, text in enumerate(spelled) if text not in _SIDES]:
            raise DataError(
                f"Column {column!r}, the operator of {name!r}, has {listing(levels[unknown])} in "
                f"{rows.name(np.isin(codes, unknown))}. Write each as <, <=, =, >= or >, or leave "
                "it blank."
            )
        side = np.array([*map(_SIDES.get, spelled), 0], dtype=np.int8)[codes]
        if (clash := side * written < 0).any():
            raise DataError(
                f"The signs in {name!r} contradict column {column!r} in {rows.name(clash)}. "
                "Correct one of the two."
            )
        return np.where(side == 0, written, side)

    def apply(
        self, name: Any, values: Array, side: Array, blank: Array, rows: SubjectRows
    ) -> tuple[Array, Array]:
        """The values and their sides. The rows' notes say what was done."""
        values, side, said = values.copy(), side.copy(), []
        moved = 0
        for sign, limit in ((-1, self.lower), (1, self.upper)):
            if limit is not None:
                past = (sign * values >= sign * limit) & (side != -sign)
                moved += int((values[past] != limit).sum())
                values[past], side[past] = limit, sign
        if moved:
            said.append(f"{moved:,} of them were recorded as numbers past the limit.")
        if self.blank is not None and blank.any():
            values[blank], side[blank] = self.lower, -1
            said.append(f"{blank.sum():,} of them were blank.")
        if not side.any():
            return values, side
        counts = [
            f"{(side == sign).sum():,} are {word} {_limit_in_words(values[side == sign])}"
            for sign, word in ((-1, "below"), (1, "above"))
            if (side == sign).any()
        ]
        done = "Each is held at its limit, and marked as lying beyond it."
        if self.use == "half":
            if (bad := (side < 0) & (values <= 0)).any():
                raise DataError(
                    f"The lower limit of {name!r} is not positive in {rows.name(bad)}, so half of "
                    "it is not below it. In limits, write 'censored' in place of 'half'."
                )
            values, side = np.where(side < 0, values / 2, values), np.zeros_like(side)
            done = (
                "Half of a lower limit, or an upper limit itself, is used as if it had been "
                "measured."
            )
        total = f"Of {np.isfinite(values).sum():,} values of {name!r}, {' and '.join(counts)}."
        rows.table.notes.append(" ".join([total, *said, done]))
        return values, side


def _limit_in_words(limits: Array) -> str:
    low, high = limits.min(), limits.max()
    return f"a limit of {low:g}" if low == high else f"limits that run from {low:g} to {high:g}"


def without_signs(cells: pd.Series) -> tuple[pd.Series, Array]:
    """Cells such as "<5" without their sign; and -1 for each "<", 1 for each ">", or else 0."""
    if cells.dtype.kind in "iufbMm":
        return cells, np.zeros(len(cells), dtype=np.int8)
    codes, levels = pd.factorize(cells)
    texts = [str(level) for level in levels]
    sides = [(-1 if text[0] in "<≤" else 1) if BOUND.fullmatch(text) else 0 for text in texts]
    bare = [re.sub(r"^.=?\s*", "", t) if side else t for t, side in zip(texts, sides, strict=True)]
    plain = pd.Series(np.array([*bare, None], dtype=object)[codes], cells.index, dtype=object)
    return plain, np.array([*sides, 0], dtype=np.int8)[codes]


def mean_side(name: Any, side: Array, group: Array, table: Table) -> Array:
    """By group: the mean of "<5" and 7 is "<6". That of "<5" and ">90" has no side."""
    grouped = pd.Series(side).groupby(group)
    lowest, highest = grouped.min().to_numpy(), grouped.max().to_numpy()
    if both := int((lowest * highest < 0).sum()):
        table.notes.append(
            f"{both:,} averages of {name!r} combine a result below a limit with one above a limit, "
            "and are treated as exact."
        )
    return np.sign(lowest + highest)
