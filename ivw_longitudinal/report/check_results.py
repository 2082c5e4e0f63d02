"""The methods of a fit that check it."""

import xarray as xr

from ..diagnostics.checks import checks
from ..diagnostics.lack_of_fit import check_fit
from ..errors import warn
from ..results import (
    sites,
)
from ..results.record import Record


class CheckResults:
    """The verdicts, the diagnostics behind them, and the comparison of sites."""

    _record: Record

    def checks(self) -> xr.Dataset:
        """Judge the weights, the visit model, missing outcomes, frailty, support and lack of fit.

        Returns
        -------
        Dataset
            On ``check``: its ``status``, which is "passed", "failed" or "not run"; its ``value``;
            and a ``message`` that says how large any problem is and what to do, or why the check
            was not run. As flags, ``applies`` says that it was run, and ``passed`` that it did not
            fail. Checks that were given to the `Model` come last.
        """
        return checks(self._record)

    def sites(self, ci_prob: float | None = None) -> xr.Dataset:
        """Get each site's own curves, in a fit from `combine` or `fit_parts`.

        Parameters
        ----------
        ci_prob : float, optional
            The level of the intervals.

        Returns
        -------
        Dataset
            ``estimate``, ``se``, ``lower`` and ``upper`` on ``site``, ``term`` and ``time``. They
            are NaN where a site has no data, or lacks a level that the term compares. Also each
            site's ``subjects``, ``values`` and ``withheld`` values.
        """
        return sites.site_curves(self._record, ci_prob)

    def test_sites(self) -> xr.Dataset:
        """Test whether the sites' curves differ in their level or their linear trend.

        Returns
        -------
        Dataset
            Cochran's ``chisq``, its ``df`` and ``p_value``, for each ``term`` and for "all terms".
            The intercept is compared at the mean of the covariates.
        """
        return sites.site_tests(self._record)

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
        return self._record.tables.need(
            "visit_checks", "visit model with residuals, such as CoxIntensity"
        )

    def check_censoring_model(self) -> xr.Dataset:
        """Get the same checks as `check_visit_model`, for the censoring model.

        Returns
        -------
        Dataset
        """
        return self._record.tables.need("censoring_checks", "censoring model with residuals")

    def check_treatment_model(self) -> xr.Dataset:
        """Get the overlap and balance of the treatment groups.

        Returns
        -------
        Dataset
            Each subject's ``propensity``; ``effective_size`` and the share ``without_overlap`` on
            ``level``; and each level's ``imbalance`` against the cohort, in standard deviations.
        """
        return self._record.tables.need("treatment_checks", "treatment model, such as Propensity")

    def check_fit(self, by: str | None = None, windows: int = 8) -> xr.Dataset:
        """Compare the weighted means of the outcome with the fitted ones, and flag lack of fit.

        For `FunctionalMixed`, a visit's fitted value allows for the subject's earlier visits.

        Parameters
        ----------
        by : str, optional
            A column of the outcome formula; one with many values is cut in three. By default the
            first that has a few values.
        windows : int
            About this many windows of time, with equal numbers of visits.

        Returns
        -------
        Dataset
            ``observed``, ``fitted``, the ``se`` of their difference and ``flagged``, on ``mean``
            with its ``mean_group`` and ``mean_time``; and each ``group``'s fitted ``curve``.
        """
        if (declared := self._record.only.declaration).quantity not in (None, "mean", "quantile"):
            warn(f"This compares means with curves that give the {declared.estimates}.")
        return check_fit(self._record, by, windows)

    def check_weights(self) -> xr.Dataset:
        """Get the spread, effective size and balance of the weights in windows of time.

        Returns
        -------
        Dataset
            ``visits``, ``effective_size`` and quantiles of ``weight`` on ``time``. With a
            visit model of history, also ``imbalance`` and ``overall_imbalance``: the mean of
            each term at visits less its mean among those at risk, in standard deviations.
        """
        return self._record.tables.need("weight_checks", "weights")
