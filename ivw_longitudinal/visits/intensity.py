"""The proportional intensity model of visits."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from .._utils.validation import check_choice, check_flag, check_positive
from ..data.visit_data import VisitData
from ..diagnostics.scheduled_windows import warn_if_unbalanced_in_windows
from ..errors import ConvergenceError, DataError, warn
from ..formulas.design import Design
from ..formulas.history import History, require_follow_up
from ..numerics import Array
from ..numerics.grouped import GroupedFit
from ..numerics.inference import effective_size
from ..numerics.kernels import BOUNDARIES, KERNELS, default_bandwidth, smooth_increments
from ..protocols import Declaration, Weighting
from .baseline import Baseline, pooled_baselines, separate_baselines, warn_of_sparse_strata
from .cox_tables import HistoryFit, check_cox_settings
from .tilt import blaming_phi, check_tilt, warn_if_collapsed
from .waves import WAVE_SHARE, rake, wave_share

_GRID = 201  # times at which the baseline intensity is kept for plots
_DECLARATION = Declaration(
    "a proportional intensity model",
    "To allow for informative visit times, each visit was weighted by the inverse of the subject's "
    "visit rate, estimated from a proportional intensity model, that is, a Cox model for recurrent "
    "visits (inverse-intensity weighting; Lin, Scharfstein and Rosenheck 2004).",
    among="followed",
)


@dataclass(frozen=True)
class CoxIntensity:
    """Weight each visit by its inverse intensity under a Cox model of the observed history.

    The weight is 1 / (λ₀(t) exp(γᵀg(t))), with γ from the Andersen-Gill partial likelihood and
    λ₀ a kernel smooth of the Breslow increments.

    Follow-up weights are scaled to mean 1, and baseline visits get 1. Under delayed entry, an
    entry visit well after the start of the span supplies history only, and gets 0.

    Parameters
    ----------
    formula : str
        History terms, such as ``last(...)``, and columns that are constant within subjects.
    ties : {"breslow", "efron", "grouped"}, optional
        The rule for tied visit times, used for the coefficients and the baseline alike. By
        default Breslow's. Where visits come in waves it is ``"grouped"``, the complementary
        log-log model of attending, with the weights then raked to balance the history.
    strata : str or list of str, optional
        Baseline columns whose groups each get their own baseline intensity.
    kernel : {"epanechnikov", "biweight", "uniform", "gaussian"}
        Smooths the baseline intensity.
    bandwidth : float, optional
        In units of time. By default 0.1 × span × (follow-up visits) ** -0.2, as published,
        and each stratum's ratio to the whole cohort is smoothed over enough of its own visits.
    boundary : {"none", "renormalize", "reflect"}
        The correction at the ends of the span. The paper uses none.
    current : str, optional
        An expression of the visit's own values, for a sensitivity analysis.
    phi : float
        The intensity is multiplied by exp(phi × current), with phi fixed.
    baseline : bool
        Divide by the baseline intensity, as published. False gives weights of exp(-γᵀg), as
        IrregLong does. They are as unbiased, and far steadier when visits follow a schedule.

    References
    ----------
    Lin, Scharfstein and Rosenheck (2004). Analysis of longitudinal data with irregular,
    outcome-dependent follow-up. Journal of the Royal Statistical Society B 66, 791-813.

    Bůžková and Lumley (2007). Longitudinal data analysis for generalized linear models with
    follow-up dependent on outcome-related variables. Canadian Journal of Statistics 35, 485-500.

    Gu, Xu and Sang. Varying coefficient model for longitudinal data with informative observation
    times.

    Examples
    --------
    >>> data = ivw.VisitData(ivw.load_dataset("pbcseq"), id="id", time="day", end="futime")
    >>> fit = ivw.Model("log(bili) ~ sex", ivw.CoxIntensity("last(log(bili)) + age")).fit(data)
    >>> round(float(fit.visit_model["coef"].sel(term="last(log(bili))")), 2)
    0.03
    """

    formula: str
    ties: str | None = None
    strata: str | Sequence[str] | None = None
    kernel: str = "epanechnikov"
    bandwidth: float | None = None
    boundary: str = "none"
    current: str | None = None
    phi: float = 0.0
    baseline: bool = True

    def __post_init__(self) -> None:
        check_cox_settings(self.formula, self.ties)
        check_choice("kernel", self.kernel, KERNELS)
        check_choice("boundary", self.boundary, BOUNDARIES)
        check_positive("bandwidth", self.bandwidth)
        check_tilt(self.current, self.phi)
        check_flag("baseline", self.baseline)

    def tilted(self, current: str, phi: float) -> CoxIntensity:
        """Give this model with its intensity multiplied by exp(phi × current)."""
        return replace(self, current=current, phi=phi)

    def fit(self, data: VisitData) -> Weighting:
        """Fit the model and give the weights."""
        follow_up = require_follow_up(data)
        bandwidth = self.bandwidth or default_bandwidth(data.span, follow_up)
        history = History.from_formula(self.formula, data)
        log_tilt = history.tilt(self.current, self.phi, data)
        event_weight = np.exp(-log_tilt) if self.phi else None
        with blaming_phi(self.current, self.phi):
            event = history.visit >= 0
            fit = HistoryFit.of(
                data, history, event, self.ties or "breslow", self.strata, event_weight
            )
            share = wave_share(fit) if history.terms else 0.0
            if self.ties is None and share > WAVE_SHARE:
                # Where a term makes attendance certain, that likelihood has no maximum.
                with suppress(ConvergenceError, DataError):
                    fit = HistoryFit.of(data, history, event, "grouped", self.strata, event_weight)
            baseline = self._smoothed(fit, bandwidth)
        sets, log_intensity = fit.cox.sets, np.zeros(len(history.visit))
        events, shared = sets.order[sets.events], baseline.shared[sets.event_time]
        log_intensity[events] = self._at_events(fit, baseline, log_tilt, share)
        if not self.baseline:
            log_intensity[events] -= np.log(shared)
        weights = history.inverse_weights(log_intensity, data)
        warn_if_collapsed(self, weights, data)
        if history.terms and not self.phi:
            warn_if_unbalanced_in_windows(history, fit.cox.log_risk, weights, data)
        review = partial(_warn_if_scheduled, history.visit[events], shared)
        return Weighting(
            weights,
            self._table(fit, baseline, bandwidth),
            history=history,
            checks=None if self.phi else fit.checks,
            review=review if self.baseline else None,
            estimation=partial(self._estimation, fit, weights),
            declaration=_DECLARATION,
            phi=self.phi,
        )

    def _estimation(self, fit: HistoryFit, weights: Array) -> tuple[Array, Array]:
        data, history, sets = fit.data, fit.history, fit.cox.sets
        events, slopes = sets.order[sets.events], np.zeros((data.n_visits, len(history.terms)))
        # The baseline moves with the coefficients, which centres the history among those at risk.
        x = fit.cox.centred_at_events() if self.baseline else history.x[events]
        visits = history.visit[events]
        slopes[visits] = np.average(x, 0, weights[visits]) - x
        return slopes, fit.cox.influence(history.subject, data.n_subjects)

    def _smoothed(self, fit: HistoryFit, bandwidth: float) -> Baseline:
        span = fit.data.span

        def smooth(times: Array, increments: Array, at: Array) -> Array:
            return smooth_increments(
                times, increments, at, span, bandwidth, self.kernel, self.boundary
            )

        if self.strata is not None:
            warn_of_sparse_strata(fit, self.strata, self.bandwidth)
        pooled = self.strata is not None and self.bandwidth is None
        baselines = pooled_baselines if pooled else separate_baselines
        baseline = baselines(fit, smooth, np.linspace(*span, _GRID))
        if not baseline.at_events.min() > 0:
            raise ConvergenceError(
                "The baseline visit rate is too small to compute, because the visit model's linear "
                "predictor varies too widely over time. Transform any covariate of the visit model "
                "that has extreme values."
            )
        return baseline

    def _at_events(
        self, fit: HistoryFit, baseline: Baseline, log_tilt: Array, share: float
    ) -> Array:
        """The log intensity of each visit, in the order of the risk sets' events."""
        cox, sets = fit.cox, fit.cox.sets
        log_baseline = np.log(baseline.at_events)[sets.event_time]
        if isinstance(cox, GroupedFit):
            log_intensity = log_baseline + cox.log_chance_per_jump()
        else:
            log_intensity = (cox.log_risk + log_tilt)[sets.order[sets.events]] + log_baseline
        if share <= WAVE_SHARE or self.ties == "grouped":
            return log_intensity
        if self.ties is None:
            return rake(sets, fit.history.x, cox.log_risk, log_intensity)
        warn(
            f"Many visit times are tied, as on a schedule: at a typical visit, {share:.0%} of the "
            f"subjects under follow-up were seen at the same time. With ties={self.ties!r} the "
            "weights are then not the inverse probability of a visit, and correct too "
            f"{'much' if self.ties == 'efron' else 'little'}. Leave ties out, or set "
            "ties='grouped'."
        )
        return log_intensity

    def _table(self, fit: HistoryFit, baseline: Baseline, bandwidth: float) -> xr.Dataset:
        table = fit.table().assign_coords(time=np.linspace(*fit.data.span, _GRID))
        curves = baseline.curves * fit.baseline_factor()[0]
        if self.strata is None:
            table["baseline_intensity"] = ("time", curves[0])
        else:
            table["baseline_intensity"] = (("stratum", "time"), curves)
            table.coords["stratum"] = fit.levels
        return table.assign_attrs(bandwidth=bandwidth)


def _warn_if_scheduled(visits: Array, baseline: Array, weights: Array, design: Design) -> None:
    """Warn when dividing by the baseline intensity has cost half the effective size."""
    size, without = effective_size(weights[visits]), effective_size(weights[visits] * baseline)
    if size < without / 2:
        warn(
            "Visits cluster in time, as on a schedule, so the few visits between the clusters get "
            f"very large weights. The effective sample size of the follow-up visits is {size:,.0f} "
            f"when it could be {without:,.0f}, so the standard errors are larger than they need "
            "be. Use CoxIntensity(..., baseline=False) or weights=[Stabilize()]; neither adds "
            "bias."
        )
