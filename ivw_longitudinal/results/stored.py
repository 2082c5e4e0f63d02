"""The part of a fit that holds its results."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import xarray as xr

from ..errors import ModelError, listing
from ..numerics import Array
from ..parallel import single_threaded
from ..validation import check_fraction, check_times
from .curves import OutcomeCurves, stack
from .record import Groups


class StoredResults:
    """Plain values and Datasets, and nothing of the components that made them."""

    def __init__(self, about: dict[str, Any], groups: Groups):
        self._about, self._groups = about, groups
        self._parameters = self._required("parameters", "parameters")
        self._outcomes = [OutcomeCurves(outcome, self._parameters) for outcome in about["outcomes"]]

    def _group(self, name: str) -> xr.Dataset | None:
        group = self._groups.get(name)
        if callable(group):
            with single_threaded():
                group = self._groups[name] = group()
        return group

    def _required(self, name: str, what: str) -> xr.Dataset:
        group = self._group(name)
        if group is None:
            raise ModelError(f"This fit has no {what}.")
        return group

    def _each(self, work: Callable[[OutcomeCurves], xr.Dataset]) -> xr.Dataset:
        parts = [work(outcome) for outcome in self._outcomes]
        return parts[0] if len(parts) == 1 else stack(parts, "outcome", self.outcomes)

    def _only(self) -> OutcomeCurves:
        if len(self._outcomes) > 1:
            raise ModelError(f"Choose one outcome first, as in fit.select({self.outcomes[0]!r}).")
        return self._outcomes[0]

    def _level(self, ci_prob: float | None) -> float:
        level = self._about["ci_prob"] if ci_prob is None else ci_prob
        check_fraction("ci_prob", level)
        return float(level)

    def _times(self, times: Any) -> Array:
        return self._parameters["grid"].values if times is None else check_times(times, self.span)

    def _time_coords(self, times: Array) -> dict[str, Any]:
        subjects = self.subjects
        entered = np.searchsorted(np.sort(subjects["entry"].values), times, "right")
        gone = np.searchsorted(np.sort(subjects["end"].values), times, "left")
        label = {"long_name": self._about["time_label"]}
        return {"time": ("time", times, label), "at_risk": ("time", entered - gone)}

    @property
    def terms(self) -> list[str]:
        """The labels of the curves."""
        return list(self._outcomes[0].terms)

    @property
    def outcomes(self) -> list[str]:
        """The labels of the outcomes."""
        return [outcome.name for outcome in self._outcomes]

    @property
    def span(self) -> tuple[float, float]:
        """The range of times over which the curves are defined."""
        low, high = self._about["span"]
        return low, high

    @property
    def warnings(self) -> list[str]:
        """Every warning given about the data and the fit."""
        return list(self._about["warnings"])

    @property
    def left_out(self) -> dict[str, int]:
        """The number of rows left out, by reason."""
        counts = dict(self._about["left_out"])
        for outcome in self._outcomes:
            suffix = f" (model of {outcome.name})" if len(self._outcomes) > 1 else ""
            counts |= {reason + suffix: n for reason, n in outcome.about["left_out"].items()}
        return counts

    @property
    def settings(self) -> dict[str, Any]:
        """What is needed to redo the fit: ``data``, ``model``, ``seed`` and ``versions``."""
        keys = ("data", "model", "seed", "ci_prob", "versions")
        return copy.deepcopy({key: self._about[key] for key in keys})

    @property
    def subjects(self) -> xr.Dataset:
        """``entry`` and ``end`` on ``subject``."""
        return self._required("subjects", "subjects")

    @property
    def weights(self) -> xr.Dataset:
        """``weight`` on ``visit``, in the input's row order, with each factor and step."""
        return self._required("weights", "weights")

    @property
    def visit_model(self) -> xr.Dataset | None:
        """The visit model's results, or None without one."""
        return self._group("visit_model")

    @property
    def censoring_model(self) -> xr.Dataset | None:
        """The censoring model's results, or None without one."""
        return self._group("censoring_model")

    @property
    def outcome_model(self) -> xr.Dataset:
        """The outcome model's own results, such as ``edf`` and ``penalty`` on ``term``."""
        return self._each(
            lambda o: self._required(f"outcome_model_{o.about['key']}", "outcome model")
        )

    @property
    def residuals(self) -> xr.Dataset:
        """``observed``, ``fitted`` and ``residual`` on the visits in the outcome model."""
        return self._required(f"residuals_{self._only().about['key']}", "residuals")

    def check_visit_model(self) -> xr.Dataset:
        """Get the visit model's residuals and its test of proportionality.

        Returns
        -------
        Dataset
            ``martingale`` on ``subject``; ``interval_martingale``, ``covariate`` and
            ``linear_predictor`` on ``interval``; ``schoenfeld`` and ``scaled_schoenfeld`` on
            (``term``, ``event``); and ``chisq``, ``df`` and ``p_value`` on ``test``, as from
            R's ``cox.zph(transform="identity")``.
        """
        return self._required("visit_checks", "visit model with residuals, such as CoxIntensity")

    def check_censoring_model(self) -> xr.Dataset:
        """Get the same checks as `check_visit_model`, for the censoring model.

        Returns
        -------
        Dataset
        """
        return self._required("censoring_checks", "censoring model with residuals")

    def check_weights(self) -> xr.Dataset:
        """Get the spread, effective size and balance of the weights in windows of time.

        Returns
        -------
        Dataset
            ``visits``, ``effective_size`` and quantiles of ``weight`` on ``time``. With a
            visit model of history, also ``imbalance`` and ``overall_imbalance``: the mean of
            each term at visits less its mean among those at risk, in standard deviations.
        """
        return self._required("weight_checks", "weights")

    def select(self, outcome: str) -> Self:
        """Take one of several outcomes.

        Parameters
        ----------
        outcome : str
            One of `outcomes`.

        Returns
        -------
        Fit
        """
        if outcome not in self.outcomes:
            raise ModelError(
                f"There is no outcome {outcome!r}. Choose from {listing(self.outcomes)}."
            )
        chosen = self._outcomes[self.outcomes.index(outcome)].about

        def unweighted() -> xr.Dataset | None:
            curves = self._group("unweighted")
            if curves is None or "outcome" not in curves.dims:
                return curves
            return curves.sel(outcome=outcome, drop=True)

        return type(self)(
            {**self._about, "outcomes": [chosen]}, {**self._groups, "unweighted": unweighted}
        )
