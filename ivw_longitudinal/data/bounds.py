"""Entry and end dates that are coarser than the visits, or are placeholders."""

from typing import Any

import numpy as np
import pandas as pd

from .._utils.wording import short
from ..errors import listing, warn
from ..files.storage_types import is_single

# With fewer follow-up visits, a long period without any may be chance.
_ENOUGH_VISITS = 30


def clearly_outside(bound: Any, times: Any, role: str) -> Any:
    """Which visits lie beyond their bound by more than its precision could explain."""
    if times.dtype.kind == bound.dtype.kind == "M":
        excess = (times.astype("M8[D]") - bound.astype("M8[D]")).astype(int)
    elif {times.dtype.kind, bound.dtype.kind} <= set("iuf"):
        excess = np.where(abs(times - bound) <= 1e-6 * abs(times), 0, times - bound)
    else:
        return np.zeros(len(times), dtype=bool)
    return excess < 0 if role == "entry" else excess > 0


def meet_visits(bound: Any, visit: Any, times: Any, role: str, local: Any) -> tuple[Any, str]:
    """Which bounds differ from their subject's outermost `visit` only in precision, and how."""
    kinds = {times.dtype.kind, bound.dtype.kind}
    if kinds != {"M"} and not kinds <= set("iuf"):
        return np.zeros(len(bound), dtype=bool), ""
    outside = visit < bound if role == "entry" else visit > bound
    if kinds == {"M"}:
        days = [values.astype("M8[D]") for values in (times, bound, local)]
        coarse = (days[0] == times).all() != (days[1] == bound).all()
        bare = (days[1] == bound) | (days[2] == local)
        within = days[2] >= days[1] if role == "entry" else days[2] <= days[1]
        moved = (outside & within) | ((days[1] == days[2]) & (bound != visit) & (role == "entry"))
        return moved & bare & (coarse or (local != visit).any()), "only by the time of day"
    slack = np.minimum(1e-6 * abs(visit), 1e-3 * np.ptp(times))
    close = (abs(bound - visit) <= slack) & (bound != visit)
    if (close & ~outside).any() and not (role == "entry" and is_single(visit) != is_single(bound)):
        close &= outside
    return close, "only by rounding"


def cap_far_ends(end: Any, latest: Any, entry: Any, calendar: Any, follow_up: int) -> Any:
    """Bring in the ends that lie further past the last visit than all the visits cover.

    `latest` is each subject's last visit, and `calendar` their time zero on a shared clock.
    """
    last = np.fmax.reduce(latest)
    far = end - last > last - entry.min()
    if follow_up < _ENOUGH_VISITS or not (far := far & (entry <= last)).any():
        return end
    known = np.where(far, latest, end)
    limit = np.minimum(np.nanmax(known), np.nanmax(known + calendar) - calendar)
    return np.where(far, np.fmax(np.maximum(limit, entry), latest), end)


def warn_of_strays(times: Any, subject: Any, entry: Any, ids: pd.Index, name: Any) -> None:
    """Warn when a few subjects' times lie further from the rest than the rest cover."""
    if len(times) - len(ids) < _ENOUGH_VISITS:
        return
    points, owner = np.append(times, entry), np.append(subject, np.arange(len(ids)))
    low, high = np.quantile(points, [0.02, 0.98])
    if points.max() - points.min() <= 2 * (high - low):
        return
    distinct = np.unique(points)
    k = int(np.argmax(np.diff(distinct)))
    late = points > distinct[k]
    stray = late if late.mean() < 0.5 else ~late
    gap, few = distinct[k + 1] - distinct[k], np.unique(owner[stray])
    if gap > 2 * np.ptp(points[~stray]) > 0 and len(few) <= max(1, len(ids) / 20):
        warn(
            f"Subjects {listing(ids[few])} have a visit or an entry time that lies {short(gap)} "
            f"away from all other values of {name!r}. That stretches the time range of every "
            "curve. Look for a mistyped date or a placeholder, such as 1900-01-01, and correct it."
        )
