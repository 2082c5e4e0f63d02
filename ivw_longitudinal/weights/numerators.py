"""Numerators of the weights: applying one, and whether an outcome model allows it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..data.visit_data import VisitData
from ..formulas.design import Design
from ..numerics import Array
from ..numerics.regression import residualise
from ..protocols import Declaration, Weighting


def holds(design: Design, values: Array) -> bool:
    """Whether a value per row is linear in the design's columns, or monotone in one of them."""
    x = [*design.x.T, design.offset]
    (left,) = residualise([values], x)
    # Natural splines and the like hold a straight line only to rounding or shrinkage.
    if left @ left <= 1e-6 * len(values) * values.var() or not np.ptp(values):
        return True
    order = np.argsort(values)
    rises = np.diff(values[order]) > 0
    steps = (np.diff(column[order])[rises] for column in x)
    return any((step > 0).all() or (step < 0).all() for step in steps)


def holds_column(design: Design, name: Any, data: VisitData) -> bool:
    """Whether a column of the data can be recovered from the design."""
    column = data.column(name, checked=False).iloc[design.rows]
    if column.dtype.kind in "iufb" and column.notna().all():
        return holds(design, column.to_numpy(dtype=float))
    # An irregular score is in the span only if every level is.
    return holds(design, np.sin(1.0 + pd.factorize(column)[0] ** 2))


def reweight(
    weights: Array,
    data: VisitData,
    factor: Callable[[Array, Array], Array],
    methods: str,
    covariates: tuple[Any, ...] = (),
) -> Weighting:
    """Apply factor(subject, time) to follow-up visits, keeping their total weight.

    To first order no such factor moves the curves, so its own estimation can be ignored.
    """
    follow_up, result = ~data.is_baseline, np.array(weights, dtype=float)
    scaled = result[follow_up] * factor(data.subject_index[follow_up], data.times[follow_up])
    result[follow_up] = scaled * (result[follow_up].sum() / scaled.sum())
    declaration, none = Declaration(methods=methods, among="followed"), np.zeros(len(result), bool)
    return Weighting(result, None, factor, covariates, capped=none, declaration=declaration)
