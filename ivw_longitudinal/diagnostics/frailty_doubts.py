"""Signs in the visits that a frailty model cannot be trusted."""

import numpy as np

from ..data.booking import too_regular
from ..data.visit_data import VisitData
from ..errors import warn
from ..formulas.design import Design

_UNSEEN = 0.1  # a convention: the share of the time at risk past which they could move a mean


def too_many_unseen(design: Design, data: VisitData) -> str:
    """How many are never measured, if that is many."""
    unseen = np.bincount(design.subject, minlength=data.n_subjects) == 0
    share = np.average(unseen, weights=data.end - data.entry)
    words = (
        f"subjects in whom {design.name} was never measured account for {share:.0%} of the "
        "follow-up time"
    )
    return words if share > _UNSEEN else ""


def warn_of_doubts(design: Design, data: VisitData, removed: float, scale: float) -> None:
    """Warn of booked visits; and of a correction that stands for people who are never seen."""
    if regular := too_regular(data):
        warn(
            "The shared frailty model assumes that visits come at random times, but these seem to "
            f"be scheduled in advance ({regular}). The frailty that it finds may therefore be "
            "spurious. Prefer weights from AutoIntensity, or the Augmented estimator."
        )
    if (unseen := too_many_unseen(design, data)) and abs(removed) > 0.1 * scale:
        warn(
            f"The shared frailty model moves the mean by {-removed:+.2g}, partly by extrapolating "
            f"from subjects who have few visits: {unseen}. Report a weighted analysis beside it."
        )
