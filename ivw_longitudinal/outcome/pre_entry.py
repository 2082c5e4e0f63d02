"""Outcomes from before entry or from unplanned visits: a prediction needs them, but no curve."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from ..data.circumstances import UNPLANNED
from ..data.visit_data import VisitData
from ..errors import DataError, listing, warn
from ..formulas.design import Design
from ..formulas.intervals import moments
from ..formulas.past import recorded_values
from ..formulas.rewriter import Rewriter
from ..numerics import Array
from .families import in_domain

PRE_ENTRY_ROW, UNPLANNED_ROW = -1, -2  # their `rows` in a design
_LOOK_BACK = 4  # in mean intervals between visits; chosen, not derived


def warn_no_pre_entry(reason: str) -> None:
    """Say that the prediction has no outcomes from before entry."""
    warn(
        "The augmented (doubly robust) estimator cannot use the outcomes recorded before follow-up "
        f"began in its prediction, so the start of the curves may be biased. {reason}"
    )


def pre_entry_terms(design: Design) -> Array:
    """Columns that give each of those kinds of outcome its own level for each term.

    Entry may change the outcome, as when treatment starts, and unplanned visits select it.
    """
    return np.hstack(
        [_own_levels(design, design.rows == k) for k in (PRE_ENTRY_ROW, UNPLANNED_ROW)]
    )


def _own_levels(design: Design, early: Array) -> Array:
    """Gram-Schmidt drops dependent columns."""
    x = design.x[early]
    orthogonal = x / np.maximum(np.linalg.norm(x, axis=0), 1e-300)
    kept = []
    for k, column in enumerate(orthogonal.T):  # some groups may have no earlier visits
        if (size := np.linalg.norm(column)) > 1e-3:
            orthogonal[:, k + 1 :] -= np.outer(column, column @ orthogonal[:, k + 1 :]) / size**2
            kept.append(k)
    return design.x[:, kept] * early[:, None]


def with_pre_entry(design: Design, data: VisitData, family: Any) -> tuple[Design, VisitData]:
    """The design with those outcomes added; and data with a span to match.

    They bring on the first visits in a window, so a prediction without them is biased there.
    """
    rewriter = Rewriter.of(data)
    code = rewriter.rewrite(design.expression)
    columns = {*rewriter.columns.values()} - {data.id, data.time}
    unplanned = data._own(UNPLANNED)
    if unplanned is None and not any(
        columns & {*part.rows.table.frame} and (part.times <= data.entry[part.rows.index]).any()
        for part in data.records
    ):
        return design, data
    state, names = design.spec.response_state, rewriter.columns
    try:
        past = recorded_values(code, names, rewriter.as_is, design.name, data, state, False)
    except DataError as error:
        warn_no_pre_entry(str(error))
        return design, data
    y, keys = np.asarray(past.values, dtype=float), moments(past.subject, past.time)
    in_design = np.minimum(keys.searchsorted(moments(design.subject, design.time)), len(y) - 1)
    if not np.allclose(y[in_design], design.y, rtol=1e-9, atol=0):
        warn_no_pre_entry(
            f"The value of {design.name} at one visit depends on the other visits. Compute the "
            "outcome as a column first."
        )
        return design, data
    x, entry, length = design.by_subject(data), data.entry[past.subject], data.end - data.entry
    look_back = min(_LOOK_BACK * length.sum() / len(design.y), length.mean())
    early = (past.time <= entry) & (past.time >= entry - look_back)
    if unplanned is not None:
        early |= np.isin(keys, moments(unplanned.rows.index, unplanned.times))
    early &= np.isfinite(x).all(axis=1)[past.subject]
    early[in_design] = False
    early[1:] &= keys[1:] != keys[:-1]  # a visit that is among the events too
    if (invalid := early & ~in_domain(family, y)).any():
        warn(
            f"The augmented (doubly robust) estimator's prediction leaves out {invalid.sum():,} "
            f"visits that supply history only, at which {design.name} is undefined or "
            "impossible for this type of outcome: subjects "
            f"{listing(data.ids[past.subject[invalid]])}. Correct those values, or set them to "
            "missing."
        )
    if not (early := early & ~invalid).any():
        return design, data
    subject, time = past.subject[early], past.time[early]
    offset = design.offset_by_subject(data)[subject]
    added = {"subject": subject, "time": time, "y": y[early], "x": x[subject], "offset": offset}
    added["rows"] = np.where(time > data.entry[subject], UNPLANNED_ROW, PRE_ENTRY_ROW)
    both = {name: np.concatenate([part, getattr(design, name)]) for name, part in added.items()}
    order = np.lexsort((both["time"], both["subject"]))
    wider = copy.copy(data)
    wider.span = min(float(time.min()), data.span[0]), data.span[1]
    return replace(design, **{name: part[order] for name, part in both.items()}), wider  # type: ignore[arg-type]
