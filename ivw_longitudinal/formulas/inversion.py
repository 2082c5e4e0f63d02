"""Writing new values of an outcome's expression back into the data's columns."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.visit_data import VisitData
from ..errors import ModelError
from ..expressions.evaluation import evaluate
from ..numerics import Array
from .columns import alias_frame, as_numbers
from .rewriter import Rewriter

# Scales of a column on which an outcome is often linear, each with its inverse.
_SCALES: tuple[tuple[Any, Any], ...] = (
    (np.positive, np.positive),
    (np.log, np.exp),
    (np.log1p, np.expm1),
    (np.sqrt, np.square),
)


def with_outcome(data: VisitData, expression: str, rows: Array, values: Array) -> VisitData:
    """A copy of the data in which an expression has new values at some visits.

    Its first column that changes within subjects is solved for. If that cannot be done, as for
    ``I(y > 2)``, each visit takes the columns of the visit whose own value was nearest. At any
    other visit those columns become missing, so that nothing of the real outcome is left.
    """
    used = Rewriter.of(data)
    code, state = used.rewrite(expression), dict[str, Any]()
    inputs, aliases = alias_frame(used, data, rows, carry=True), used.columns
    changing = [
        a for a, name in aliases.items() if name != data.time and not data._rows.is_constant(name)
    ]
    if not changing:
        raise ModelError(f"{expression} has no column that changes, so it cannot be simulated.")

    def at(frame: pd.DataFrame) -> Array:
        with np.errstate(all="ignore"):
            return as_numbers(evaluate(code, frame, expression, aliases, state), expression)

    old = at(inputs)
    new = _solved(at, inputs, changing[0], old, values)
    if new is None:
        order = np.argsort(old, kind="stable")
        donor = order[((old[order][1:] + old[order][:-1]) / 2).searchsorted(values)]
        new = {alias: inputs[alias].iloc[donor] for alias in changing}
    frame = data.frame.copy()
    for alias, column in new.items():
        frame[aliases[alias]] = pd.Series(column).set_axis(rows).reindex(frame.index)
    result = copy.copy(data)
    beyond = {n: side for n, side in data._rows.table.beyond.items() if n not in aliases.values()}
    result._rows = replace(data._rows, table=replace(data._rows.table, frame=frame, beyond=beyond))
    return result


def _solved(
    at: Any, inputs: pd.DataFrame, alias: str, old: Array, values: Array
) -> dict[str, Any] | None:
    """One step of Newton's method, on the first scale on which it hits nearly every value."""
    if inputs[alias].dtype.kind not in "iuf":
        return None
    for scale, back in _SCALES:
        with np.errstate(all="ignore"):
            start = scale(inputs[alias].to_numpy(dtype=float))
            step = start.std() or 1.0
            if not np.isfinite(start).all():
                continue
            slope = (at(inputs.assign(**{alias: back(start + step)})) - old) / step
            found = back(start + (values - old) / slope)
            hit = abs(at(inputs.assign(**{alias: found})) - values) < 1e-6 * old.std()
        if np.isfinite(found).all() and hit.mean() > 0.9:
            whole = abs(found - found.round()) < 1e-9 * step  # so that counts stay counts
            return {alias: np.where(whole, found.round(), found)}
    return None
