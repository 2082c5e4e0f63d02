"""Whether those who enter late differ from those who are already being followed."""

import numpy as np
import xarray as xr

from ..data.visit_data import VisitData
from ..numerics.inference import as_normal, effective_size
from ..numerics.regression import residualise
from ..parts.weighted import Weighted
from ..results.record import Record
from . import thresholds as limit
from .verdict import EXACT_FIT, Verdict


def measure(result: Weighted, data: VisitData) -> xr.Dataset | str:
    """The part of the curves' change over time that comes from who has entered.

    At a given time and covariates, let the outcome rise by b for each unit of entry time. Then the
    curves gain b times the rise in the mean entry time, which is no change in any subject (Diggle,
    Heagerty, Liang and Zeger 2002, section 1.4). That rise is taken over two standard deviations.
    """
    fit, design, weight = result.fit, result.fit.design, result.row_weights
    if not np.ptp(data.entry):
        return (
            "Time is counted so that all subjects start together, so early and late entrants "
            "cannot be compared."
        )
    entry, time = data.entry[design.subject], design.time - design.time.mean()
    (adjusted,) = residualise([entry], design.x.T, weight)
    residual, own = residualise(
        [design.y - fit._fitted, entry], [*design.x.T, time, time**2, time**3], weight
    )
    if not weight @ own**2 > 1e-3 * weight.sum() * entry.var():
        return "The outcome model already adjusts for the time of entry."
    spread = np.sqrt(np.average(residual**2, weights=weight))
    if not spread > 1e-9 * abs(design.y).max():
        return EXACT_FIT
    unit, information = data.cluster_index[design.subject], weight * own**2
    slope = (weight * own) @ residual / information.sum()
    se = (
        np.linalg.norm(np.bincount(unit, weight * own * (residual - slope * own)))
        / information.sum()
    )
    freedom = np.array(max(effective_size(np.bincount(unit, information)) - 1, 1))
    rise = 2 * np.sqrt(np.average((adjusted - own) ** 2, weights=weight))
    z = as_normal(slope / (se + 1e-300), freedom)
    return xr.Dataset({"slope": slope, "z": z, "shift": slope * rise / spread})


def judge(record: Record, table: xr.Dataset) -> Verdict:
    """Judge that part."""
    size, name, time = abs(float(table["shift"])), record.only.name, record.cohort.time
    if size <= limit.COHORT_EFFECT_SD or table["z"] <= limit.COHORT_EFFECT_Z:
        return Verdict(
            True,
            f"Subjects who entered follow-up later do not clearly differ in {name} from those who "
            "entered earlier.",
            size,
        )
    found = (
        f"At the same {time}, subjects who entered later have "
        f"{'higher' if table['slope'] > 0 else 'lower'} values of {name}, by "
        f"{abs(float(table['slope'])):.2g} for each unit of {time} at entry. The slope of the "
        "curves therefore mixes change within subjects, such as ageing, with differences between "
        "early and late entrants (a cohort effect)."
    )
    remedy = (
        f"To estimate change within subjects, adjust for each subject's {time} at entry. Put it in "
        "a column of its own, and add that to the outcome formula inside constant(...)."
    )
    return Verdict(False, found, size, remedy)
