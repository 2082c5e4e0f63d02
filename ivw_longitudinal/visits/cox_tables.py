"""Fitting a Cox model to a history, and labelling its results."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import chdtrc, stdtr

from .._utils.validation import check_choice
from ..data.visit_data import VisitData
from ..formulas.history import History
from ..formulas.terms import check_formula
from ..formulas.values import subject_strata
from ..numerics import Array
from ..numerics.cox import CoxFit
from ..numerics.grouped import GroupedFit
from ..numerics.risk_sets import RiskSets


def check_cox_settings(formula: Any, ties: Any) -> None:
    """Refuse a bad formula or tie rule."""
    check_formula(formula, response=False)
    check_choice("ties", ties, (None, "breslow", "efron", "grouped"))


def p_values(coef: Array, se: Array, data: VisitData) -> Array:
    """Two-sided, from Student's t if there are clusters."""
    z = np.divide(abs(coef), se, out=np.zeros(len(se)), where=se > 0)
    return 2 * stdtr(len(data.clusters) - 1 if data.clustered else np.inf, -z)


@dataclass(frozen=True, eq=False)
class HistoryFit:
    """A Cox model of some events on a history."""

    data: VisitData
    history: History
    event: Array
    cox: CoxFit
    stratum: Array | None  # per subject
    levels: list[str]

    @classmethod
    def of(
        cls,
        data: VisitData,
        history: History,
        event: Array,
        ties: str,
        strata: Any = None,
        event_weight: Array | None = None,
    ) -> HistoryFit:
        """Fit the model."""
        stratum, levels = (None, [""]) if strata is None else subject_strata(strata, data)
        codes = None if stratum is None else stratum[history.subject]
        sets = RiskSets(history.start, history.stop, event, codes)
        if ties == "grouped":
            cox: CoxFit = GroupedFit(sets, history.x, history.terms, event_weight)
        else:
            cox = CoxFit(sets, history.x, history.terms, ties, event_weight)
        return cls(data, history, event, cox, stratum, levels)

    def strata(self) -> list[slice]:
        """Each stratum's part of the event times."""
        bounds = self.cox.sets.bounds
        return [slice(low, high) for low, high in itertools.pairwise(bounds)]

    def baseline_factor(self) -> tuple[float, str]:
        """What turns the solver's baseline into the one at zero covariates, if that is finite."""
        if abs(self.cox.reference) < 600:
            return float(np.exp(-self.cox.reference)), "zero covariates"
        return 1.0, "the highest risk score"

    def table(self) -> xr.Dataset:
        """Coefficients and the cumulative baseline."""
        cox, data, (factor, at) = self.cox, self.data, self.baseline_factor()
        se = np.sqrt(cox.robust_covariance(data.cluster_index[self.history.subject]).diagonal())
        increments = cox.increments * factor
        cumulative = np.concatenate([np.cumsum(increments[part]) for part in self.strata()])
        coords: dict[str, Any] = {
            "term": np.array(cox.names, dtype=str),
            "event_time": cox.sets.times,
        }
        if self.stratum is not None:
            labels = np.repeat(np.array(self.levels), np.diff(cox.sets.bounds))
            coords["event_stratum"] = ("event_time", labels)
        return xr.Dataset(
            {
                "coef": ("term", cox.coef),
                "se": ("term", se),
                "se_model": ("term", np.sqrt(cox.covariance.diagonal())),
                "p_value": ("term", p_values(cox.coef, se, data)),
                "cumulative_baseline": ("event_time", cumulative),
            },
            coords,
            {"loglik": cox.loglik, "events": len(cox.sets.events), "baseline_at": at},
        )

    def checks(self) -> xr.Dataset:
        """Residuals, and the test of proportionality."""
        cox, history, data = self.cox, self.history, self.data
        residual = cox.observed() - cox.expected()
        schoenfeld, events = cox.schoenfeld(), cox.sets.order[cox.sets.events]
        groups = {**history.groups, "GLOBAL": list(range(len(cox.names)))} if cox.names else {}
        chisq = cox.proportionality(list(groups.values()))
        df = np.array([len(group) for group in groups.values()], dtype=int)
        scale = len(events) * cox.covariance
        scaled = cox.coef[:, None] + scale @ schoenfeld
        return xr.Dataset(
            {
                "martingale": ("subject", np.bincount(history.subject, residual, data.n_subjects)),
                "interval_martingale": ("interval", residual),
                "covariate": (("term", "interval"), history.x.T),
                "linear_predictor": ("interval", history.x @ cox.coef),
                "schoenfeld": (("term", "event"), schoenfeld),
                "scaled_schoenfeld": (("term", "event"), scaled),
                "schoenfeld_scale": (("term", "term2"), scale),
                "coef": ("term", cox.coef),
                "chisq": ("test", chisq),
                "df": ("test", df),
                "p_value": ("test", chdtrc(df, chisq)),
            },
            {
                "subject": data.ids.to_numpy(),
                "term": np.array(cox.names, dtype=str),
                "test": np.array(list(groups), dtype=str),
                "event_time": ("event", history.stop[events]),
            },
            {"time_label": data.time_label},
        )
