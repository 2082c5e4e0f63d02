"""Outcomes from before the time at risk, which a prediction needs although no curve does."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from ..data.visit_data import VisitData
from ..errors import DataError, listing, warn
from ..formulas.design import Design
from ..formulas.intervals import moments
from ..formulas.past import recorded_values
from ..formulas.rewriter import Rewriter
from ..numerics import Array
from .families import in_domain

_GAPS = 4  # how far back to go, in usual gaps between visits


def warn_of_leaving_out(reason: str) -> None:
    """Say that the prediction has none of them."""
    warn(
        "The prediction cannot use the outcomes from before the time at risk, so the start of the "
        f"curves may be biased. {reason}"
    )


def entry_shifts(design: Design) -> Array:
    """Columns that give those outcomes their own level for each term: entry may change things."""
    early = design.rows < 0
    x = design.x[early]
    left = x / np.maximum(np.linalg.norm(x, axis=0), 1e-300)
    kept = []
    for k, column in enumerate(left.T):  # some groups may have no earlier visits
        if (size := np.linalg.norm(column)) > 1e-3:
            left[:, k + 1 :] -= np.outer(column, column @ left[:, k + 1 :]) / size**2
            kept.append(k)
    return design.x[:, kept] * early[:, None]


def with_earlier(design: Design, data: VisitData, family: Any) -> tuple[Design, VisitData]:
    """The design with those outcomes too, as `rows` of -1; and the data with a span to match.

    They bring on the first visits in a window, so a prediction without them is biased there.
    """
    left = Rewriter.of(data)
    code, columns = left.rewrite(design.expression), {*left.columns.values()} - {data.id, data.time}
    if not any(
        columns & {*part.rows.table.frame} and (part.times <= data.entry[part.rows.index]).any()
        for part in data.records
    ):
        return design, data
    state = design.spec.response_state
    try:
        past = recorded_values(code, left.columns, left.as_is, design.name, data, state, False)
    except DataError as error:
        warn_of_leaving_out(str(error))
        return design, data
    y, keys = np.asarray(past.values, dtype=float), moments(past.subject, past.time)
    own = np.minimum(keys.searchsorted(moments(design.subject, design.time)), len(y) - 1)
    if not np.allclose(y[own], design.y, rtol=1e-9, atol=0):
        warn_of_leaving_out(
            f"{design.name} at one visit depends on the other visits. Compute the outcome as a "
            "column first."
        )
        return design, data
    x, entry, length = design.by_subject(data), data.entry[past.subject], data.end - data.entry
    reach = min(_GAPS * length.sum() / len(design.y), length.mean())
    early = (past.time <= entry) & (past.time >= entry - reach)
    early &= np.isfinite(x).all(axis=1)[past.subject]
    early[own] = False
    early[1:] &= keys[1:] != keys[:-1]  # a visit that is among the events too
    if (unfit := early & ~in_domain(family, y)).any():
        warn(
            f"The prediction leaves out {unfit.sum():,} visits from before the time at risk, at "
            f"which {design.name} is undefined or outside the family's range: subjects "
            f"{listing(data.ids[past.subject[unfit]])}. Correct those values, or set them to "
            "missing."
        )
    if not (early := early & ~unfit).any():
        return design, data
    subject, time = past.subject[early], past.time[early]
    offset = design.offset_by_subject(data)[subject]
    added = {"subject": subject, "time": time, "y": y[early], "x": x[subject], "offset": offset}
    added["rows"] = np.full(len(time), -1)
    both = {name: np.concatenate([part, getattr(design, name)]) for name, part in added.items()}
    order = np.argsort(both["subject"], kind="stable")
    wider = copy.copy(data)
    wider.span = min(float(time.min()), data.span[0]), data.span[1]
    return replace(design, **{name: part[order] for name, part in both.items()}), wider  # type: ignore[arg-type]
