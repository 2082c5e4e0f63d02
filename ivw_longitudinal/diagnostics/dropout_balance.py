"""Whether dropout weights make those who stay stand for the cohort that began."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..data.visit_data import VisitData
from ..errors import warn
from ..formulas.features import plain_term
from ..formulas.history import History
from ..numerics import Array
from . import thresholds as limit


def dropout_imbalance(
    history: History, event: Array, data: VisitData, weight: Callable[[Array, Array], Array]
) -> dict[str, Any]:
    """The largest clear standardised difference at entry, of the weighted stayers from everyone.

    Under a right model a subject's unstabilised `weight`, made 0 at dropout and held at any other
    end, has mean 1. So other ends play no part.
    """
    first = np.flatnonzero(np.diff(history.subject, prepend=-1))
    subject, x = history.subject[first], history.x[first]
    varies = x.std(axis=0) > 1e-9 * abs(x).max(axis=0)
    if not varies.any() or data.is_baseline.all():
        return {}
    x, names = x[:, varies], [plain_term(t) for t in np.array(history.terms)[varies]]
    z = dict(zip(names, ((x - x.mean(axis=0)) / x.std(axis=0)).T, strict=True))
    groups = [name for name in names if len(np.unique(z[name])) == 2]
    for name in [name for name in names if name not in groups][:1]:
        z |= {f"{name} * {group}": z[name] * z[group] for group in groups[:3]}
    values = np.column_stack([*z.values()])
    values = (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-300)
    left = np.bincount(history.subject, event, data.n_subjects)[subject] > 0
    entry, end, sizes = data.entry[subject], data.end[subject], []
    for time in np.quantile(data.times[~data.is_baseline], [0.5, 0.75, 0.9]):
        mass = weight(subject, np.clip(time, entry, end)) * ~(left & (end < time))
        influence = (mass / mass.sum() - 1 / len(mass))[:, None] * values
        shift = abs(influence.sum(axis=0))
        sizes.append(
            shift * (shift > limit.DROPOUT_IMBALANCE_Z * np.linalg.norm(influence, axis=0))
        )
    largest = np.max(sizes, axis=0)
    term, size = list(z)[largest.argmax()], float(largest.max())
    if size > limit.IMBALANCE_SD:
        warn(
            "Even after weighting for dropout, the subjects who remain in follow-up differ from "
            f"the whole cohort in {term} at entry, by {size:.2f} standard deviations. Either the "
            "dropout model lacks a predictor, or nearly all subjects of one kind drop out, so that "
            "nobody is left to represent them. Add the predictor, or analyse a shorter follow-up "
            "period."
        )
    return {"unrestored": size, "unrestored_term": term}
