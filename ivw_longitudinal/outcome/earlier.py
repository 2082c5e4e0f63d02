"""Outcomes from before the time at risk, which a prediction needs although no curve does."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from ..data.visit_data import VisitData
from ..errors import listing, warn
from ..formulas.design import Design
from ..formulas.intervals import moments
from ..formulas.past import recorded_values
from ..formulas.rewriter import Rewriter

_GAPS = 4  # how far back to go, in usual gaps between visits


def with_earlier(design: Design, data: VisitData) -> tuple[Design, VisitData]:
    """The design with those outcomes too, as `rows` of -1; and the data with a span to match.

    They bring on the first visits in a window, so a prediction without them is biased there.
    """
    if not any(part.visits for part in data.records):
        return design, data
    left = Rewriter.of(data)
    code = left.rewrite(design.expression)
    past = recorded_values(
        code, left.columns, left.as_is, design.name, data, design.spec.response_state, finite=False
    )
    y, keys = np.asarray(past.values, dtype=float), moments(past.subject, past.time)
    own = np.minimum(keys.searchsorted(moments(design.subject, design.time)), len(y) - 1)
    x, entry, length = design.by_subject(data), data.entry[past.subject], data.end - data.entry
    reach = min(_GAPS * length.sum() / len(design.y), length.mean())
    early = (past.time <= entry) & (past.time >= entry - reach)
    early &= np.isfinite(x).all(axis=1)[past.subject]
    early[own] = False
    if early.any() and not np.allclose(y[own], design.y, rtol=1e-9, atol=0):
        warn(
            f"The prediction cannot use visits from before the time at risk, because {design.name} "
            "at one visit depends on the other visits. The start of the curves may be biased. "
            "Compute the outcome as a column first."
        )
        return design, data
    if (undefined := early & ~np.isfinite(y)).any():
        warn(
            f"The prediction leaves out {undefined.sum():,} visits from before the time at risk, "
            f"at which {design.name} is infinite or undefined: "
            f"subjects {listing(data.ids[past.subject[undefined]])}. Correct those values, "
            "or set them to missing."
        )
    if not (early := early & ~undefined).any():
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
