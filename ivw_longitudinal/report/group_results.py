"""The methods of `Fit` that give groups' means and effects."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ..plots.means import plot_headline
from ..results import joint, means, treatment
from ..results.record import Record
from .headline import headline

Columns = str | Sequence[str] | None


class GroupResults:
    """Means, effects, and their table and plot."""

    _record: Record

    def means(
        self,
        by: Columns = None,
        times: ArrayLike | None = None,
        *,
        levels: Sequence[Any] | None = None,
        window: tuple[float | None, float | None] | bool | None = None,
        slope: bool = False,
        ci_prob: float | None = None,
        simultaneous: bool = False,
        change: bool = False,
        scale: str | None = None,
    ) -> xr.Dataset:
        """Give the mean outcome had everyone in the cohort had each level of a column.

        The errors include the sampling of the cohort's other covariates. This evaluates the fit's
        formula, as `predict` does.

        Parameters
        ----------
        by : str or list of two, optional
            A column of the outcome formula; or two, for each combination of their levels. By
            default the one mean of the cohort as it is.
        times : array, optional
            By default 101 times across `supported_span`.
        levels : list, optional
            Of the first column. By default all of them; or the quartiles of a number with many
            values.
        window : (start, stop) or True, optional
            Give the average over this period; with True, over `supported_span`.
        slope : bool
            Give the change per unit of time.
        ci_prob, simultaneous
            As in `at`.
        change : bool
            Give the change from baseline, which is time 0, or else the start of `supported_span`.
        scale : {"geometric"}, optional
            For an outcome such as ``log(y)``, give geometric means of y. A change is then a ratio.

        Returns
        -------
        Dataset
            ``estimate``, ``se``, ``lower`` and ``upper`` on those columns and ``time``.
        """
        by, within = means.split_columns(by, None)
        request = means.Request(
            times,
            levels,
            None if window is False else window,
            slope,
            ci_prob,
            simultaneous,
            change=change,
            within=within,
        )
        return means.means(self._record, by, request, scale)

    def effect(
        self,
        column: str,
        times: ArrayLike | None = None,
        scale: str = "difference",
        *,
        levels: Sequence[Any] | None = None,
        reference: Any = None,
        window: tuple[float | None, float | None] | bool | None = None,
        slope: bool = False,
        ci_prob: float | None = None,
        simultaneous: bool = False,
        within: str | None = None,
        change: bool = False,
    ) -> xr.Dataset:
        """Compare the `means` at each level of a column with those at a reference.

        Parameters
        ----------
        column : str
            A column of the outcome formula.
        times : array, optional
            As in `means`.
        scale : {"difference", "ratio", "odds_ratio", "geometric"}
            Of the standardised means; over a window, of their averages. For an outcome such as
            ``log(y)``, "geometric" gives the ratio of the geometric means of y.
        reference : value, optional
            By default the first level.
        levels, window, slope, ci_prob, simultaneous
            As in `means`.
        within : str, optional
            Another column of the formula. The effect is given at each of its levels. It can differ
            between them only so far as the formula allows, as ``arm * sex`` does.
        change : bool
            Compare the groups' changes from baseline.

        Returns
        -------
        Dataset
            ``estimate``, ``se``, ``lower`` and ``upper`` on ``contrast``, any subgroups, and
            ``time``.
        """
        request = means.Request(
            times,
            levels,
            None if window is False else window,
            slope,
            ci_prob,
            simultaneous,
            change=change,
            within=within,
        )
        return means.effect(self._record, column, scale, reference, request)

    def table(
        self,
        by: Columns = None,
        times: ArrayLike | None = None,
        scale: str = "difference",
        *,
        levels: Sequence[Any] | None = None,
        ci_prob: float | None = None,
        within: str | None = None,
        change: bool = False,
    ) -> pd.DataFrame:
        """Give the `means` and the `effect` at some times, and averaged, as one tidy table.

        Parameters
        ----------
        by, levels, ci_prob
            As in `means`.
        times : array, optional
            By default about five round times in `supported_span`.
        scale, within, change
            As in `effect`.

        Returns
        -------
        DataFrame
            A row for each ``quantity``, ``level`` and time. An average runs from its ``start`` to
            its ``stop``; for one time they are equal. Subgroups are in the column ``within``.
        """
        by, within = means.split_columns(by, within)
        request = means.Request(times, levels, ci_prob=ci_prob, change=change, within=within)
        table = means.table(self._record, by, scale, request)
        declared = self._record.outcomes[0].declaration
        return (
            table.replace({"quantity": {"mean": declared.estimates}})
            if declared.quantity
            else table
        )

    def plot(
        self,
        by: Columns = None,
        scale: str = "difference",
        *,
        times: ArrayLike | None = None,
        ci_prob: float | None = None,
        ax: Any = None,
        within: str | None = None,
        change: bool = False,
    ) -> Any:
        """Plot the groups' means beside their effect, over `supported_span`.

        This uses the data's own names and units. For a figure to publish, see `figure`.

        Parameters
        ----------
        by : str or list of two, optional
            By default the treatment, or the formula's first column with a few values. Without
            either, the cohort's mean is shown.
        scale : str
            As in `effect`.
        times, ci_prob
            As in `means`.
        ax : array of Axes or Figure, optional
            Where to draw. By default a new figure.
        within, change
            As in `effect`.

        Returns
        -------
        ndarray of Axes
        """
        by, within = means.split_columns(by, within) if by else (None, within)
        request = {"times": times, "ci_prob": ci_prob, "within": within, "change": change}
        return plot_headline(*headline(self._record, by, scale, **request), ax=ax)

    def courses(self, *, ci_prob: float | None = None) -> xr.Dataset:
        """Give the cohort's actual mean, beside its mean had nobody been treated.

        This needs a fit of `GEstimation`. `plot_treatment` draws it.

        Parameters
        ----------
        ci_prob : float, optional
            The level of the intervals.

        Returns
        -------
        Dataset
            ``estimate``, ``se``, ``lower`` and ``upper``, on ``course`` ("actual", "untreated" and
            their "difference") and ``time``.
        """
        return treatment.courses(self._record, ci_prob)

    def decisions(self, *, ci_prob: float | None = None) -> xr.Dataset:
        """Describe who starts a treatment and who stops it, in a fit of `GEstimation`.

        Parameters
        ----------
        ci_prob : float, optional
            The level of the intervals.

        Returns
        -------
        Dataset
            For each ``decision`` ("start" or "stop"): the ``odds_ratio`` per standard deviation of
            each ``predictor``, with ``lower`` and ``upper``. And by whether the treatment was
            ``changed``: the mean ``last_value`` of the outcome, and the number of ``visits`` at
            each estimated ``chance`` of a change, which shows the overlap.
        """
        return treatment.decisions(self._record, ci_prob)

    def associations(self, *, ci_prob: float | None = None) -> pd.DataFrame:
        """Give what visits, death and dropout depend on, in a fit of `JointModel`.

        The association with the current value is identified by the model, and not by the design.

        Parameters
        ----------
        ci_prob : float, optional
            The level of the intervals.

        Returns
        -------
        DataFrame
            A row for each ``process`` and what it depends ``on``: the "level", the "current value",
            or a term. The ``estimate`` is a log rate ratio per unit, with ``se``, ``lower``,
            ``upper``, its exponential ``ratio`` and a ``p_value``. For booked visits it is the log
            of the factor by which gaps are divided.
        """
        return joint.associations(self._record, ci_prob)
