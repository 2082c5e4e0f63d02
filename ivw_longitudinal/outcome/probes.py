"""The contrasts whose degrees of freedom are worked out; any other takes those of its like."""

from __future__ import annotations

import numpy as np

from ..formulas.design import Design
from ..numerics import Array
from ..numerics.splines import SplineSpace


def probe_contrasts(design: Design, weight: Array, space: SplineSpace) -> Array:
    """Each term, the mean, and the mean of each group, at some times and averaged over all."""
    mean, mixes = weight @ design.x, [*np.eye(len(design.terms))]
    mixes.append(mean)
    for columns in design.spec.groups.values():
        block = design.x[:, columns]
        if len(design.terms) <= 20 and 0 < mean[columns].sum() < 1 and (block == block**2).all():
            for level in np.eye(len(columns) + 1)[:, 1:]:
                mixes.append(mean.copy())
                mixes[-1][columns] = level
    count = int(np.clip(100 / len(mixes), 3, 7)) if design.varying.any() else 1
    times = np.interp(np.linspace(0, 1, count), np.linspace(0, 1, len(space.breaks)), space.breaks)
    nodes, widths = space.quadrature(*space.span)
    basis = np.vstack([space.dense(times), widths @ space.dense(nodes) / widths.sum()])
    return np.kron(mixes, basis)
