"""Whether the residuals bear out a joint model's one normal course for everybody."""

import numpy as np
from scipy.special import ndtri

from .._utils.links import Link
from ..numerics import Array
from ..parts.declaration import LIMITS
from ..results.groups import grouping_column, subject_groups
from ..results.record import Record
from . import thresholds as limit
from .verdict import Verdict

_Z = 3.0
_LEVELS = np.array([0.5, 0.75, 0.975])


def _quantiles(values: Array, subject: Array, levels: Array) -> Array:
    """Each subject counts once, so that frequent attenders do not shape the distribution."""
    order = np.argsort(values)
    running = np.cumsum(1 / np.bincount(subject)[subject][order])
    return values[order][running.searchsorted(levels * running[-1])]


def judge(record: Record) -> Verdict:
    """Only the half of the distribution that is away from any limit is looked at."""
    if LIMITS not in record.only.declaration.allows_for or record.only.link != Link():
        return Verdict(None, "This check is for a joint model of a continuous outcome.")
    table, beyond = record.residuals, record.tables.need(f"limits_{record.only.key}", "limits")
    side = -1 if "side" in beyond and beyond["side"] > 0 else 1
    residual, subject = side * table["residual"].values, table["subject_index"].values
    group, labels = subject_groups(record, by := grouping_column(record))
    sizes = np.bincount(group[np.unique(subject)], minlength=len(labels))
    if len(large := np.flatnonzero(sizes >= limit.FEW_SUBJECTS)) > 1:
        members = (group[subject] == k for k in large)
        spreads = [
            np.ptp(_quantiles(residual[m], subject[m], np.array([0.5, 0.9]))) for m in members
        ]
        wide, narrow = large[np.argmax(spreads)], large[np.argmin(spreads)]
        ratio, chance = (
            max(spreads) / max(min(spreads), 1e-300),
            np.sum(1 / sizes[[wide, narrow]]) ** 0.5,
        )
        if np.log(ratio) > max(np.log(limit.JOINT_SPREAD_RATIO), _Z * chance):
            return Verdict(
                False,
                f"The values vary {ratio:.1f} times as widely where {by} = {labels[wide]} as where "
                f"it is {labels[narrow]}. The joint model assumes that they vary alike, so it may "
                "bias the difference between the groups.",
                ratio,
                "Fit it to each group apart, or on a scale on which the groups vary alike.",
            )
    if "share" in beyond and beyond["share"] > limit.BEYOND_LIMITS_SHARE:
        body, tail = np.diff(_quantiles(residual, subject, _LEVELS)) / np.diff(ndtri(_LEVELS))
        ratio = max(tail, 1e-300) / max(body, 1e-300)
        if abs(np.log(ratio)) > max(np.log(limit.JOINT_TAIL_RATIO), 2 * _Z / np.sqrt(sizes.sum())):
            return Verdict(
                False,
                f"The values are far from normal: their far tail is {ratio:.1f} times as long as a "
                "normal one. The joint model fills in values beyond a limit as if they were "
                "normal.",
                ratio,
                "Analyse the outcome's logarithm, or give the median with QuantileCurves.",
            )
    return Verdict(
        True, "The residuals show no clear departure from the joint model's assumptions."
    )
