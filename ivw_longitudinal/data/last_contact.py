"""Follow-up that was taken to end at the last contact, or a fixed time after it."""

import numpy as np

from .._utils.wording import short
from ..errors import warn
from ..numerics import Array

_LEAST = 10  # subjects who end early, and at least a twentieth of the cohort
_MOST = 0.6  # of whom so many must have the same lag; clinics do discharge some at a visit


def warn_if_ends_at_last_contact(
    contacts: list[tuple[Array, Array]], start: float, end: Array, alive: Array, label: str
) -> None:
    """`contacts` has the subjects and times of the visits, and then of each table of events."""
    early, last = alive & (end < end.max()), np.full(len(end), -np.inf)
    for subject, time in contacts:
        np.maximum.at(last, subject, np.where(time <= end[subject], time, -np.inf))
        judged = early & np.isfinite(last)
        if judged.sum() < max(_LEAST, len(end) / 20):
            continue
        lag = (end - last)[judged]
        usual = float(np.median(lag))
        # Calendar months differ in length, and so do the lags that are counted in them.
        same = abs(lag - usual) <= 0.03 * usual + 1e-9 * abs(end).max()
        # Under a schedule, equal lags may come from ends and last visits that are much alike.
        spread = np.ptp(np.quantile(end[judged][same], [0.1, 0.9])) if same.any() else 0
        if same.mean() >= _MOST and spread > max(0.2 * usual, 0.1 * (end.max() - start)):
            when = (
                f"a fixed time ({short(usual)}, in {label}) after"
                if usual > 1e-9 * abs(end).max()
                else "at"
            )
            warn(
                f"For {same.mean():.0%} of the subjects whose follow-up ends early, it ends {when} "
                "their last contact. If the end was derived from that contact, the time that "
                "people spent without coming back is missing. Those who come seldom then seem to "
                "leave, which biases the means toward those who come often. If you can, end "
                "follow-up at the earliest of death, moving away and the closing of the records."
            )
            return
