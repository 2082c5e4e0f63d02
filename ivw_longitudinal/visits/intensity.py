"""The proportional intensity model of visits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..data.visit_data import VisitData
from ..errors import ConvergenceError
from ..formulas.history import History, require_follow_up
from ..numerics import Array
from ..numerics.kernels import BOUNDARIES, KERNELS, default_bandwidth, smooth_increments
from ..protocols import Weighting
from ..validation import check_choice, check_positive
from .cox_tables import HistoryFit, check_cox_settings
from .tilt import check_tilt, tilt


@dataclass(frozen=True)
class CoxIntensity:
    """Weight each visit by its inverse intensity under a Cox model of the observed history.

    Follow-up weights are scaled to mean 1, and baseline visits get 1.

    Parameters
    ----------
    formula : str
        ``last(...)``, ``n_visits()`` and columns that are constant within subjects.
    ties : {"breslow", "efron"}
        The rule for tied visit times, used for the coefficients and the baseline alike.
    strata : str or list of str, optional
        Baseline columns whose groups each get their own baseline intensity.
    kernel : {"epanechnikov", "biweight", "uniform", "gaussian"}
        Smooths the baseline intensity.
    bandwidth : float, optional
        In units of time. By default 0.1 × span × (follow-up visits) ** -0.2, as published.
    boundary : {"none", "renormalize", "reflect"}
        The correction at the ends of the span. The paper uses none.
    current : str, optional
        An expression of the visit's own values, for a sensitivity analysis.
    phi : float
        The intensity is multiplied by exp(phi × current), with phi fixed.
    """

    formula: str
    ties: str = "breslow"
    strata: str | Sequence[str] | None = None
    kernel: str = "epanechnikov"
    bandwidth: float | None = None
    boundary: str = "none"
    current: str | None = None
    phi: float = 0.0

    def __post_init__(self) -> None:
        check_cox_settings(self.formula, self.ties)
        check_choice("kernel", self.kernel, KERNELS)
        check_choice("boundary", self.boundary, BOUNDARIES)
        check_positive("bandwidth", self.bandwidth)
        check_tilt(self.current, self.phi)

    def tilted(self, current: str, phi: float) -> CoxIntensity:
        """Give this model with its intensity multiplied by exp(phi × current)."""
        return replace(self, current=current, phi=phi)

    def fit(self, data: VisitData) -> Weighting:
        """Fit the model and give the weights."""
        follow_up = require_follow_up(data)
        bandwidth = self.bandwidth or default_bandwidth(data.span, follow_up)
        history = History.from_formula(self.formula, data)
        log_tilt = tilt(self.current, self.phi, data, history)
        event_weight = None if log_tilt is None else np.exp(-log_tilt)
        fit = HistoryFit.of(data, history, history.visit >= 0, self.ties, self.strata, event_weight)
        sets, increments = fit.cox.sets, fit.cox.increments

        def baseline(part: slice, at: Array) -> Array:
            return smooth_increments(
                sets.times[part],
                increments[part],
                at,
                data.span,
                bandwidth,
                self.kernel,
                self.boundary,
            )

        at_events = np.concatenate([baseline(part, sets.times[part]) for part in fit.strata()])
        if not at_events.min() > 0:
            raise ConvergenceError(
                "The baseline intensity underflows: risk scores differ too widely over time. "
                "Transform the visit model's extreme covariates."
            )
        log_intensity = fit.cox.log_risk
        log_intensity[sets.order[sets.events]] += np.log(at_events)[sets.event_time]
        if log_tilt is not None:
            log_intensity += log_tilt

        grid = np.linspace(*data.span, 201)
        curves = (
            np.array([baseline(part, grid) for part in fit.strata()]) * fit.baseline_factor()[0]
        )
        table = fit.table().assign_coords(time=grid)
        if self.strata is None:
            table["baseline_intensity"] = ("time", curves[0])
        else:
            table["baseline_intensity"] = (("stratum", "time"), curves)
            table.coords["stratum"] = fit.levels
        table.attrs["bandwidth"] = bandwidth
        weights = history.inverse_weights(log_intensity, data)
        return Weighting(weights, table, history=history, checks=None if self.phi else fit.checks)
