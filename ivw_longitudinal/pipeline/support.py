"""Warnings about stretches of time that few subjects reach."""

from __future__ import annotations

import numpy as np

from ..data.visit_data import VisitData
from ..errors import warn
from ..protocols import FittedOutcome

_FEW_SUBJECTS = 10


def warn_if_sparse(fit: FittedOutcome, data: VisitData) -> None:
    """Warn when few subjects are seen near either end of the span."""
    design, (low, high) = fit.design, data.span
    first = np.flatnonzero(np.diff(design.subject, prepend=-1))
    last = np.append(first[1:], len(design.subject)) - 1
    few = min(_FEW_SUBJECTS, -(-len(first) // 4))
    early, late = np.sort(design.time[first])[few - 1], np.sort(design.time[last])[-few]
    for side, time, length in (("before", early, early - low), ("after", late, high - late)):
        if length > (high - low) / 10:
            warn(
                f"Fewer than {few} subjects have {design.name} recorded {side} {data.time} = "
                f"{time:g}, though the curves run from {low:g} to {high:g}. So few remain at risk "
                f"at {'late' if side == 'after' else 'early'} times that the curves there are "
                "mostly extrapolation."
            )
