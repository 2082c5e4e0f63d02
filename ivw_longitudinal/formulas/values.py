"""An expression's value at each visit, or for each subject."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .._utils.validation import MAX_LEVELS, check_limit
from ..data.visit_data import VisitData
from ..expressions.evaluation import evaluate
from .columns import alias_frame, as_numbers, baseline_frame, check_finite
from .rewriter import Rewriter


def visit_values(expression: str, data: VisitData) -> NDArray[Any]:
    """An expression at each visit; NaN where one of its columns is missing."""
    rewriter = Rewriter.of(data)
    code = rewriter.rewrite(expression)
    rows = np.flatnonzero(data.frame[list(rewriter.columns.values())].notna().all(axis=1))
    frame = alias_frame(rewriter, data, rows)
    values = np.full(data.n_visits, np.nan)
    values[rows] = as_numbers(evaluate(code, frame, expression, rewriter.columns), expression)
    check_finite(values[rows], expression, data, rows)
    return values


def subject_values(expression: str, data: VisitData, numeric: bool = True) -> pd.Series:
    """An expression of baseline columns, for each subject."""
    rewriter = Rewriter.of(data)
    code = rewriter.rewrite(expression, numeric=numeric)
    frame = baseline_frame(rewriter, data, history=False)
    return evaluate(code, frame, expression, rewriter.columns)


def subject_strata(strata: Any, data: VisitData) -> tuple[NDArray[Any], list[str]]:
    """Each subject's stratum number, and the strata's labels."""
    names = [strata] if isinstance(strata, str) else list(strata)
    columns = [subject_values(name, data, numeric=False).astype(str) for name in names]
    labels = columns[0].str.cat(columns[1:], sep=", ") if len(columns) > 1 else columns[0]
    codes, levels = pd.factorize(labels, sort=True)
    check_limit("The number of strata", len(levels), MAX_LEVELS, "Merge levels.")
    return codes, list(levels)
