"""Which outcomes are known only to be beyond a limit."""

from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..data.visit_data import VisitData
from ..errors import warn
from ..expressions.evaluation import evaluate
from ..numerics import Array
from .columns import alias_frame, as_numbers
from .rewriter import Rewriter

if TYPE_CHECKING:
    from .design import Design

# How far past a limit the outcome's expression is tried, in multiples of the limit.
_STEPS = np.array([1e-6, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.999, 1 - 1e-9, 3, 10, 1e3, 1e6])


def _sides(columns: Mapping[str, Any], data: VisitData, rows: Array) -> dict[str, Array]:
    beyond = data._rows.table.beyond
    return {alias: beyond[name][rows] for alias, name in columns.items() if name in beyond}


def _possible(values: Array, side: Array, positive: bool) -> Iterator[Array]:
    """Values that the true ones might be. A quantity that is never negative stays positive."""
    size = np.where(values == 0, 1, abs(values))
    for step in _STEPS:
        tried = values + side * size * step
        yield np.where(positive & (values > 0) & (tried <= 0), values, tried)


def beyond_limits(design: Design, data: VisitData) -> Array:
    """For each row, 1 if the true value is above that recorded, -1 if below, or else 0.

    The sides are on the scale of the outcome's expression. So a decreasing transform flips them,
    and an expression that is the same for every value beyond the limit is exact.
    """
    found = np.zeros(len(design.y), dtype=int)
    if not data._rows.table.beyond.keys() & set(design.spec.response_columns):
        return found
    used, text = Rewriter.of(data), design.expression
    code, state = used.rewrite(text), dict(design.spec.response_state)
    sides = _sides(used.columns, data, design.rows)
    if not len(marked := np.flatnonzero(np.any(list(sides.values()), axis=0))):
        return found

    def outcome(frame: pd.DataFrame) -> Array:
        return as_numbers(evaluate(code, frame, text, used.columns, state), text)

    inputs = alias_frame(used, data, design.rows, carry=True)
    inputs = across_steps(outcome, inputs, used.columns, data, design.rows)
    inputs = inputs.iloc[marked].reset_index(drop=True)
    recorded, (up, down) = outcome(inputs), np.zeros((2, len(marked)), dtype=bool)
    for alias, side in sides.items():
        positive = not (data.frame[used.columns[alias]] < 0).any()
        for tried in _possible(inputs[alias].to_numpy(dtype=float), side[marked], positive):
            value = outcome(inputs.assign(**{alias: tried}))
            up, down = up | (value > recorded), down | (value < recorded)
    if (up & down).any():
        warn(
            f"At {(up & down).sum():,} visits, a result beyond a limit could make {design.name} "
            "either higher or lower than it is at the limit, so it is treated as exact: "
            f"{data.name_visits(design.rows[marked[up & down]])}."
        )
    found[marked] = up.astype(int) - down
    return found


def across_steps(
    outcome: Callable[[pd.DataFrame], Array],
    inputs: pd.DataFrame,
    columns: Mapping[str, Any],
    data: VisitData,
    rows: Array,
) -> pd.DataFrame:
    """Move values just past their limit where the outcome steps there: I(y < 50) is 1 for "<50"."""
    for alias, side in _sides(columns, data, rows).items():
        at_limit, values = outcome(inputs), inputs[alias].to_numpy(dtype=float)
        past = values + side * 1e-12 * np.where(values == 0, 1, abs(values))
        change = abs(outcome(inputs.assign(**{alias: past})) - at_limit)
        steps = np.isfinite(change) & (change > 1e-4 * np.maximum(abs(at_limit), 1))
        inputs = inputs.assign(**{alias: np.where(steps, past, values)})
    return inputs
