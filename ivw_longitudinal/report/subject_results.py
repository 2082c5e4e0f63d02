"""The methods of a fit that speak of single subjects."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..data.visit_data import VisitData
from ..results import (
    individuals,
    prediction,
)
from ..results.record import Record
from ..results.simulating import simulated_data


class SubjectResults:
    """Predictions, subjects' own curves and simulated outcomes."""

    _record: Record
    _data: VisitData | None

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
        return prediction.predict(self._record, frame, ci_prob=ci_prob, scale=scale)

    def fpca(
        self,
        *,
        bandwidth: float | None = None,
        kernel: str | None = None,
        times: ArrayLike | None = None,
        weighted: bool = True,
        variance_explained: float | None = None,
        n_components: int | None = None,
    ) -> xr.Dataset:
        """Find the principal components of the subjects' curves.

        A `FunctionalMixed` fit uses its own covariance. Any other smooths the products of each
        subject's residuals with a local linear surface.

        Parameters
        ----------
        bandwidth : float, optional
            In units of time: the Gaussian's standard deviation, or another kernel's half-width.
            By default chosen by cross-validation over subjects.
        kernel : {"gaussian", "epanechnikov", "biweight", "uniform"}, optional
            By default Gaussian.
        times : array, optional
            The increasing grid on which the eigenfunctions are orthonormal. Scores use the
            visits within its range. By default 101 times across the span.
        weighted : bool
            Weight each pair of visits by the inverse chance of seeing it. False is the paper's
            estimator, which is biased when visits are informative.
        variance_explained : float, optional
            Keep the fewest components that explain this share. By default 0.9, or all of a
            mixed model's.
        n_components : int, optional
            Keep this many instead.

        Returns
        -------
        Dataset
            ``raw_covariance`` (as smoothed) and ``covariance`` (from the kept components) on
            (``time``, ``time2``); ``eigenvalue``, ``variance_explained`` and ``eigenfunction``
            on ``component``; ``score`` and ``score_variance`` on (``subject``, ``component``);
            and ``noise_variance``.
        """
        return individuals.principal_components(
            self._record,
            bandwidth=bandwidth,
            kernel=kernel,
            times=times,
            weighted=weighted,
            variance_explained=variance_explained,
            n_components=n_components,
        )

    def trajectories(
        self,
        subjects: Any = None,
        times: ArrayLike | None = None,
        *,
        frame: Any = None,
        fpca: xr.Dataset | None = None,
        ci_prob: float | None = None,
    ) -> xr.Dataset:
        """Estimate subjects' own curves, from their covariates and their visits.

        The limits reflect the uncertainty of the scores, not that of the population curves. A
        covariate that changes is carried forward from the latest visit. After `JointModel`, the
        cohort's own courses allow for their visits and deaths too.

        Parameters
        ----------
        subjects : list, optional
            Ids. By default everyone with a recorded outcome, or everyone in `frame`.
        times : array, optional
            By default the grid of `fpca`.
        frame : DataFrame, optional
            Visits of new subjects: id, time, covariates and outcome, which may be missing.
            This evaluates the fit's formula, as `predict` does.
        fpca : Dataset, optional
            From `fpca`. By default ``fit.fpca()``.
        ci_prob : float, optional
            As in `at`.

        Returns
        -------
        Dataset
            ``estimate``, ``se``, ``lower``, ``upper`` and the ``population`` mean for the same
            covariates, on (``subject``, ``time``); and the ``observed`` values on ``visit``.
        """
        return individuals.trajectories(
            self._record, subjects, times, frame=frame, fpca=fpca, ci_prob=ci_prob
        )

    def simulate(
        self, seed: int | np.random.Generator | None = None, *, data: VisitData | None = None
    ) -> VisitData:
        """Draw new outcomes at the same visits, such that they cannot have affected who came.

        Each is the fitted mean, plus a random level for the subject and noise, with the residuals'
        variance and correlation. Binary outcomes stay binary, and under a log link counts stay
        counts. A mixed or joint model of a Gaussian outcome draws from its own covariance instead.
        All other columns are kept, so any model of the real data can be fitted to the
        result. At a visit that was not in the outcome model, the outcome is missing.

        Parameters
        ----------
        seed : int or Generator, optional
            For the draw.
        data : VisitData, optional
            The data that were fitted. They are needed only if the fit was opened with `load`.

        Returns
        -------
        VisitData

        Examples
        --------
        >>> data = ivw.simulate(100, design="memoryless", seed=1)
        >>> placebo = ivw.Model("y ~ arm", "last(y)").fit(data).simulate(seed=1)
        >>> np.array_equal(placebo.times, data.times), placebo.frame["y"].equals(data.frame["y"])
        (True, False)
        """
        return simulated_data(self._record, self._data if data is None else data, seed)
