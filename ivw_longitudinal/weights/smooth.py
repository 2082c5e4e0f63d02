"""Removing the weights' trend in time."""

from dataclasses import dataclass

import numpy as np

from .._utils.validation import check_positive
from ..data.visit_data import VisitData
from ..formulas.history import require_follow_up
from ..numerics import Array
from ..numerics.kernels import kernel_sum
from ..protocols import Weighting
from .numerators import reweight


@dataclass(frozen=True)
class Smooth:
    """Divide the follow-up weights by their smooth trend in time.

    Afterwards their mean is about the same at all times. Visits at the same time keep their
    relative weights, so the curves stay unbiased.

    Parameters
    ----------
    bandwidth : float, optional
        The half-width of the moving average, in units of time. By default a tenth of the span.

    References
    ----------
    Pullenayegum. IrregLong: Analysis of Longitudinal Data with Irregular Observation Times. R
    package; its option ``stabilize.loess`` does the same with a loess curve.

    Examples
    --------
    >>> data = ivw.VisitData(ivw.load_dataset("pbcseq"), id="id", time="day", end="futime")
    >>> model = ivw.Model("log(bili) ~ sex", "last(log(bili))", weights=[ivw.Smooth()])
    >>> list(model.fit(data).weights)
    ['weight', 'visit_weight', 'step_1_Smooth']
    """

    bandwidth: float | None = None

    def __post_init__(self) -> None:
        check_positive("bandwidth", self.bandwidth)

    def __call__(self, weights: Array, data: VisitData) -> Weighting:
        """Give the weights without their trend."""
        require_follow_up(data)
        rows = np.flatnonzero(~data.is_baseline & (weights > 0))
        rows = rows[np.argsort(data.times[rows])]
        times, bandwidth = data.times[rows], self.bandwidth or (data.span[1] - data.span[0]) / 10
        count, total = (
            kernel_sum(times, mass, times, bandwidth, "epanechnikov")
            for mass in (np.ones(len(rows)), weights[rows])
        )
        methods = "The weights were stabilised by dividing them by their smoothed trend over time."
        return reweight(weights, data, lambda _, t: np.interp(t, times, count / total), methods)
