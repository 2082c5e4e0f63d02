"""Stabilised weights."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..data.visit_data import VisitData
from ..errors import ModelError, listing
from ..formulas.history import History, require_follow_up
from ..formulas.terms import check_formula
from ..numerics import Array
from ..numerics.cox import CoxFit
from ..numerics.kernels import default_bandwidth, kernel_sum
from ..numerics.risk_sets import RiskSets
from ..protocols import Weighting
from ..validation import check_positive
from .rescale import in_any_order, reweight


@dataclass(frozen=True)
class Stabilize:
    """Multiply the weights by the visit intensity given time and, optionally, covariates.

    It leaves the curves unbiased, but may raise their variance as well as lower it.

    Parameters
    ----------
    formula : str, optional
        Baseline covariates for the numerator. Each must be in the outcome model: any other
        would bias the fit, and is refused. By default the numerator depends on time alone.
    bandwidth : float, optional
        For smoothing the numerator over time. By default that of `CoxIntensity`.
    """

    formula: str | None = None
    bandwidth: float | None = None

    def __post_init__(self) -> None:
        if self.formula is not None:
            check_formula(self.formula, response=False)
        check_positive("bandwidth", self.bandwidth)

    def __call__(self, weights: Array, data: VisitData) -> Weighting:
        """Give the stabilised weights."""
        follow_up = require_follow_up(data)
        history = History.from_formula(self.formula or "1", data)
        used = history.spec.rewriter
        if used.history:
            raise ModelError(
                f"Stabilize cannot use {listing(call.text for call in used.history.values())}: a "
                "numerator that depends on history undoes the weighting, and biases the fit. Use "
                "only baseline covariates of the outcome model."
            )
        sets = RiskSets(history.start, history.stop, history.visit >= 0)
        cox = CoxFit(sets, history.x, history.terms)
        risk = np.ones(data.n_subjects)
        risk[history.subject] = np.exp(cox.log_risk)
        increments = cox.increments
        bandwidth = self.bandwidth or default_bandwidth(data.span, follow_up)

        def numerator(subject: Array, time: Array) -> Array:
            return risk[subject] * in_any_order(
                lambda at: kernel_sum(sets.times, increments, at, bandwidth, "epanechnikov"), time
            )

        return reweight(weights, data, numerator, tuple(used.columns.values()))
