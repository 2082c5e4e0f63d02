"""Stabilised weights."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._utils.validation import check_positive
from ..data.visit_data import VisitData
from ..errors import ModelError, listing
from ..formulas.design import Design
from ..formulas.history import History, require_follow_up
from ..formulas.terms import check_formula
from ..numerics import Array
from ..numerics.cox import CoxFit
from ..numerics.kernels import default_bandwidth, kernel_sum
from ..numerics.risk_sets import RiskSets
from ..protocols import Weighting
from .numerators import holds, holds_column, reweight


@dataclass(frozen=True)
class Stabilize:
    """Multiply the weights by the visit intensity given time and, optionally, covariates.

    It leaves the curves unbiased, but may raise their variance as well as lower it.

    Parameters
    ----------
    formula : str, optional
        Baseline covariates for the numerator. Each must follow from the outcome model's terms:
        any other would bias the fit, and is refused.
        By default the numerator depends on time alone.
    bandwidth : float, optional
        For smoothing the numerator over time. By default that of `CoxIntensity`.

    References
    ----------
    Bůžková and Lumley (2007). Longitudinal data analysis for generalized linear models with
    follow-up dependent on outcome-related variables. Canadian Journal of Statistics 35, 485-500.

    Cole and Hernán (2008). Constructing inverse probability weights for marginal structural models.
    American Journal of Epidemiology 168, 656-664.

    Examples
    --------
    >>> data = ivw.VisitData(ivw.load_dataset("pbcseq"), id="id", time="day", end="futime")
    >>> model = ivw.Model("log(bili) ~ sex", "last(log(bili))")
    >>> fits = [m.fit(data) for m in (model, model.replace(weights=[ivw.Stabilize("sex")]))]
    >>> [round(float(fit.weights["weight"].std()), 1) for fit in fits]
    [0.6, 0.1]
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
            order, rate = np.argsort(time), np.empty(len(time))  # the kernel needs sorted times
            rate[order] = kernel_sum(sets.times, increments, time[order], bandwidth, "epanechnikov")
            return risk[subject] * rate

        columns = tuple(used.columns.values())
        review = partial(_check_pairing, history, columns, data)
        given = f"time and {self.formula}" if self.formula else "time"
        methods = (
            "The weights were stabilised by multiplying them by the visit rate estimated from "
            f"{given} alone."
        )
        return replace(reweight(weights, data, numerator, methods, columns), review=review)


def _check_pairing(
    history: History, columns: tuple[Any, ...], data: VisitData, weights: Array, design: Design
) -> None:
    """Refuse a numerator that varies among subjects whom the outcome model cannot tell apart."""
    lost = [name for name in columns if not holds_column(design, name, data)]
    if not lost:
        return
    at_risk = np.isin(design.subject, history.subject)
    design = replace(design, x=design.x[at_risk], offset=design.offset[at_risk])
    first = history.subject.searchsorted(design.subject[at_risk])
    x = history.x[first]
    if not all(holds(design, column) for column in x.T):
        raise ModelError(
            f"The weights are stabilised by {listing(lost)}, but the model of {design.name} "
            "includes that only in a coarser form, such as categories. That would undo the "
            "weighting, and bias the fit. Give Stabilize only terms of the outcome formula "
            f"({listing(design.spec.groups, 10)}), or add the column itself to that formula."
        )
