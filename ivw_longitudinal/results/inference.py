"""The part of a fit that reads curves, intervals and tests off its results."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ..data.design import new_covariates
from ..data.names import find_column
from ..data.values import Table, clean_table
from ..errors import DataError, ModelError
from ..numerics import Array
from ..validation import MAX_CELLS, check_choice, check_limit, check_times
from .curves import OutcomeCurves, curve_tests, transformed
from .links import inverse_link
from .stored import StoredResults


def _dataset(
    values: Mapping[str, Array], dims: tuple[str, ...], coords: Any, **attrs: Any
) -> xr.Dataset:
    return xr.Dataset({name: (dims, part) for name, part in values.items()}, coords, attrs)


class CurveResults(StoredResults):
    """Curves, contrasts, tests and predictions."""

    @cached_property
    def coefficients(self) -> xr.Dataset:
        """``estimate``, ``se``, ``lower`` and ``upper`` on (``term``, ``time``)."""
        return self.at()

    @cached_property
    def draws(self) -> xr.Dataset:
        """``beta`` on (``draw``, ``term``, ``time``): bootstrap draws, not a posterior."""
        return self._draws_at(None)

    def _draws_at(self, times: ArrayLike | None) -> xr.Dataset:
        self._outcomes[0].require_covariance()
        grid, draws = self._times(times), self._parameters["draws"].values
        cells = len(draws) * len(self.terms) * len(self._outcomes) * len(grid)
        check_limit("Draws × terms × times", cells, MAX_CELLS, "Ask for fewer times.")
        coords = {"draw": np.arange(len(draws)), "term": self.terms, **self._time_coords(grid)}
        note = f"These are {self._about['draws']} of the estimate, not a posterior."

        def one(outcome: OutcomeCurves) -> xr.Dataset:
            beta = draws[:, outcome.part].reshape(-1, *outcome.shape) @ outcome.space.dense(grid).T
            return _dataset({"beta": beta}, ("draw", "term", "time"), coords, note=note)

        return self._each(one)

    def at(
        self,
        times: ArrayLike | None = None,
        *,
        ci_prob: float | None = None,
        simultaneous: bool = False,
        scale: str = "link",
    ) -> xr.Dataset:
        """Evaluate the curves.

        Parameters
        ----------
        times : array, optional
            Within `span`. By default the fit's grid.
        ci_prob : float, optional
            The level of the intervals. By default the fit's.
        simultaneous : bool
            Give a band that holds each whole curve, from the first of the times to the last.
        scale : {"link", "response"}
            On the response scale the intercept is the mean when the other terms are zero, and
            those are odds ratios (logit link) or ratios of means (log link).

        Returns
        -------
        Dataset
            ``estimate``, ``se``, ``lower`` and ``upper`` on (``term``, ``time``).
        """
        check_choice("scale", scale, ("link", "response"))
        grid, level = self._times(times), self._level(ci_prob)
        coords = {"term": self.terms, **self._time_coords(grid)}
        kind = "simultaneous" if simultaneous else "pointwise"

        def one(outcome: OutcomeCurves) -> xr.Dataset:
            band = outcome.fine_basis(grid) if simultaneous else None
            values = outcome.linear(np.eye(len(self.terms)), outcome.space.dense(grid), level, band)
            if scale == "response":
                values = outcome.on_response_scale(values)
            attrs = {"outcome": outcome.name, "link": outcome.about["link"], "scale": scale}
            return _dataset(values, ("term", "time"), coords, ci_prob=level, interval=kind, **attrs)

        return self._each(one)

    def contrast(
        self,
        terms: Mapping[str, float] | str,
        times: ArrayLike | None = None,
        *,
        since: float | None = None,
        ci_prob: float | None = None,
        simultaneous: bool = False,
    ) -> xr.Dataset:
        """Evaluate a combination of curves, on the link scale.

        Parameters
        ----------
        terms : dict or str
            A multiplier for each term used, such as ``{"Intercept": 1, "age": 50}``.
        times, ci_prob, simultaneous
            As in `at`.
        since : float, optional
            Give the change from this time.

        Returns
        -------
        Dataset
            ``estimate``, ``se``, ``lower`` and ``upper`` on ``time``.
        """
        grid, level = self._times(times), self._level(ci_prob)

        def one(outcome: OutcomeCurves) -> xr.Dataset:
            start = (
                0 if since is None else outcome.space.dense(check_times(float(since), self.span))
            )
            band = outcome.fine_basis(grid) - start if simultaneous else None
            values = outcome.linear(
                outcome.mix(terms), outcome.space.dense(grid) - start, level, band
            )
            first = {name: part[0] for name, part in values.items()}
            return _dataset(first, ("time",), self._time_coords(grid), ci_prob=level)

        return self._each(one)

    def average(
        self,
        start: float | None = None,
        stop: float | None = None,
        *,
        terms: Mapping[str, float] | str | None = None,
        ci_prob: float | None = None,
    ) -> xr.Dataset:
        """Average the curves over a window of time, on the link scale.

        Parameters
        ----------
        start, stop : float, optional
            By default the ends of `span`.
        terms : dict or str, optional
            Average one combination of curves, as in `contrast`.
        ci_prob : float, optional
            As in `at`.

        Returns
        -------
        Dataset
            ``estimate``, ``se``, ``lower`` and ``upper`` on ``term``; scalars if `terms` is given.
        """
        ends = [self.span[0] if start is None else start, self.span[1] if stop is None else stop]
        (low, high), level = check_times(ends, self.span), self._level(ci_prob)
        if low >= high:
            raise ModelError(f"The window's start, {low:g}, must come before its stop, {high:g}.")

        def one(outcome: OutcomeCurves) -> xr.Dataset:
            mixes = np.eye(len(self.terms)) if terms is None else outcome.mix(terms)
            values = outcome.linear(mixes, outcome.mean_basis(low, high), level)
            means = {name: part[:, 0] for name, part in values.items()}
            result = _dataset(means, ("term",), {}, ci_prob=level, start=low, stop=high)
            return result.assign_coords(term=self.terms) if terms is None else result.isel(term=0)

        return self._each(one)

    def tests(self) -> xr.Dataset:
        """Test that each curve is zero, and that it is constant, over the whole span.

        The statistic is the mean squared z-score of the curve, or of its departure from its own
        precision-weighted average. A term in ``constant(...)`` has statistic 0 and p-value 1 for
        being constant.

        Returns
        -------
        Dataset
            ``statistic`` and ``p_value`` on (``hypothesis``, ``term``).
        """
        return self._each(lambda outcome: curve_tests([outcome], self._parameters))

    def joint_test(self) -> xr.Dataset:
        """Test that a term's curves are zero, or constant, for all the outcomes at once.

        Returns
        -------
        Dataset
            As `tests`, allowing for the correlation between outcomes.
        """
        return curve_tests(self._outcomes, self._parameters)

    def _new_table(self, frame: Any, **options: Any) -> tuple[Table, Array]:
        table = clean_table(frame, **options)
        time = table.column(find_column(self._about["time"], table.frame.columns, "the time"))
        if time.dtype.kind not in "iuf" or time.isna().any():
            raise DataError(
                f"Column {time.name!r} must hold a number in every row, on the fit's scale: "
                f"{self._about['time_label']}."
            )
        return table, check_times(time.to_numpy(), self.span, limit=None)

    def predict(
        self, frame: Any, *, ci_prob: float | None = None, scale: str = "response"
    ) -> xr.Dataset:
        """Predict the mean outcome for given covariates and times.

        This evaluates the fit's formula, which is Python code: use it only on a stored fit that
        you trust.

        Parameters
        ----------
        frame : DataFrame
            The time column and the outcome model's covariates.
        ci_prob : float, optional
            As in `at`.
        scale : {"response", "link"}
            The mean, or the linear predictor.

        Returns
        -------
        Dataset
            ``estimate``, ``se``, ``lower`` and ``upper`` of the mean, on ``row``.
        """
        check_choice("scale", scale, ("link", "response"))
        (table, time), level = self._new_table(frame), self._level(ci_prob)
        coords = {"row": np.arange(len(time)), "time": ("row", time)}

        def one(outcome: OutcomeCurves) -> xr.Dataset:
            x, offset = new_covariates(outcome.about["formula"], table)
            values = outcome.predict(x, time, offset, level)
            if scale == "response" and outcome.about["link"] != "Identity":
                values = transformed(values, inverse_link(outcome.about["link"]))
            return _dataset(values, ("row",), coords, ci_prob=level)

        return self._each(one)

    def tidy(self, times: ArrayLike | None = None, **options: Any) -> pd.DataFrame:
        """Give the curves as a table, with one row per term and time.

        Parameters
        ----------
        times, **options
            As in `at`.

        Returns
        -------
        DataFrame
        """
        curves = self.at(times, **options).drop_vars("at_risk")
        return curves.to_dataframe(dim_order=curves["estimate"].dims).reset_index()
