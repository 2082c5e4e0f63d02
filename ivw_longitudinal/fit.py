"""A fitted model. Its methods only hand its record to the functions that do the work."""

from collections.abc import Mapping
from dataclasses import asdict
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .data.visit_data import VisitData
from .files.writing import write_csv
from .report.check_results import CheckResults
from .report.group_results import GroupResults
from .report.presenting import Presentable
from .report.sharing import warn_of_rare_groups, without_subjects
from .report.subject_results import SubjectResults
from .results import (
    coefficients,
    hypotheses,
    storage,
    support,
)
from .results.arviz_adapter import to_arviz
from .results.labels import in_common, stack
from .results.old_settings import with_declarations
from .results.record import Record

# What users of other packages try first.
_INSTEAD = {
    **dict.fromkeys(
        ("params", "coef", "coef_", "coefs", "bse", "conf_int", "confint", "cov_params"),
        "fit.coefficients for the curves with their errors, fit.average() for one number for each "
        "term, or fit.effect(column)",
    ),
    **dict.fromkeys(("pvalues", "tvalues"), "fit.tests()"),
    **dict.fromkeys(("resid", "fittedvalues", "fitted"), "fit.residuals"),
    "save": "fit.to_netcdf(path)",
}


class Fit(GroupResults, SubjectResults, CheckResults, Presentable):
    """The result of `Model.fit` or `load`.

    With several outcomes, curves gain an ``outcome`` dimension, and `select` takes one. With
    ``uncertainty=None`` they have only ``estimate``.

    Examples
    --------
    >>> data = ivw.VisitData(ivw.load_dataset("pbcseq"), id="id", time="day", end="futime")
    >>> fit = ivw.Model("log(bili) ~ sex + age", "last(log(bili))").fit(data, seed=1)
    >>> fit.effect("sex", times=[365, 1825])["estimate"].values.round(2)
    array([[0.49, 0.93]])
    """

    def __init__(self, record: Record, data: VisitData | None = None):
        self._record, self._data = record, data

    def __getstate__(self) -> dict[str, Any]:
        return {"_record": self._record, "_data": None}  # a fit that travels leaves the data behind

    def _reported(self) -> tuple[Record, VisitData | None]:
        return self._record, self._data

    @property
    def terms(self) -> list[str]:
        """The labels of the curves."""
        return self._record.terms

    @property
    def outcomes(self) -> list[str]:
        """The labels of the outcomes."""
        return self._record.names

    @property
    def span(self) -> tuple[float, float]:
        """The range of times over which the curves are defined."""
        return self._record.cohort.span

    @property
    def supported_span(self) -> tuple[float, float]:
        """The part of `span` in which enough subjects, of every group, contribute an outcome."""
        return support.supported_span(self._record)

    @property
    def time_label(self) -> str:
        """The name of the time axis."""
        return self._record.time_label

    @property
    def estimand(self) -> str | None:
        """Whose mean the curves give: "followed", "alive" or "everyone", as in `Model`.

        It is None if some part does not declare it, or if the outcomes differ in it.
        """
        said = {self._record.select(name).among for name in self.outcomes}
        return said.pop() if len(said) == 1 else None

    @property
    def warnings(self) -> list[str]:
        """Every warning given about the data and the fit."""
        return list(self._record.warnings)

    @property
    def left_out(self) -> dict[str, int]:
        """The number of rows left out, by reason."""
        return self._record.left_out

    @property
    def settings(self) -> dict[str, Any]:
        """What is needed to redo the fit: ``data``, ``model``, ``seed`` and ``versions``."""
        return asdict(self._record.settings)

    @property
    def subjects(self) -> xr.Dataset:
        """``entry`` and ``end`` on ``subject``."""
        return self._record.subjects

    @property
    def weights(self) -> xr.Dataset:
        """``weight`` on ``visit``, with each factor and step.

        The coordinate ``visit`` is the row's position in the table that was given, counted from 0.
        """
        return self._record.weights

    @property
    def visit_model(self) -> xr.Dataset | None:
        """The visit model's results, or None without one."""
        return self._record.tables.get("visit_model")

    @property
    def censoring_model(self) -> xr.Dataset | None:
        """The censoring model's results, or None without one."""
        return self._record.tables.get("censoring_model")

    @property
    def death_model(self) -> xr.Dataset | None:
        """The results of the model in the ``death`` slot, or None without one."""
        return self._record.tables.get("death_model")

    @property
    def measurement_model(self) -> xr.Dataset | None:
        """The model of whether the (first) outcome is recorded, or None without one."""
        return self._record.tables.get("measurement_model")

    @property
    def treatment_model(self) -> xr.Dataset | None:
        """The treatment model's results, or None without one."""
        return self._record.tables.get("treatment_model")

    @property
    def outcome_model(self) -> xr.Dataset:
        """The outcome model's own results, such as ``edf`` and ``penalty`` on ``term``.

        With several outcomes it has what their models have in common, and `select` gives the rest.
        """
        record = self._record
        tables = [record.tables.need(f"outcome_model_{o.key}", "model") for o in record.outcomes]
        return tables[0] if len(tables) == 1 else stack(in_common(tables), "outcome", record.names)

    @property
    def residuals(self) -> xr.Dataset:
        """``observed``, ``fitted`` and ``residual`` on the visits in the outcome model."""
        return self._record.residuals

    @cached_property
    def coefficients(self) -> xr.Dataset:
        """``estimate``, ``se``, ``lower`` and ``upper`` on (``term``, ``time``)."""
        return self.at()

    @cached_property
    def draws(self) -> xr.Dataset:
        """``beta`` on (``draw``, ``term``, ``time``): bootstrap draws, not a posterior."""
        return coefficients.draws_at(self._record, None)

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
        return coefficients.at(
            self._record, times, ci_prob=ci_prob, simultaneous=simultaneous, scale=scale
        )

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
        return coefficients.contrast(
            self._record, terms, times, since=since, ci_prob=ci_prob, simultaneous=simultaneous
        )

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
        return coefficients.average(self._record, start, stop, terms=terms, ci_prob=ci_prob)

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
        return coefficients.tidy(self._record, times, **options)

    def degrees_of_freedom(self, times: ArrayLike | None = None) -> xr.Dataset:
        """Get the degrees of freedom of the curves' intervals.

        Parameters
        ----------
        times : array, optional
            As in `at`.

        Returns
        -------
        Dataset
            ``df`` on (``term``, ``time``); infinite where the intervals are normal.
        """
        return coefficients.degrees_of_freedom(self._record, times)

    def tests(self, start: float | None = None, stop: float | None = None) -> xr.Dataset:
        """Test that each curve is zero, and that it is constant, over a window of time.

        The statistic is a mean of squared z-scores: of the level and first few waves of the curve
        with its smoothing undone. A term in ``constant(...)`` has statistic 0 and p-value 1 for
        being constant.

        Parameters
        ----------
        start, stop : float, optional
            By default the ends of `span`.

        Returns
        -------
        Dataset
            ``statistic`` and ``p_value`` on (``hypothesis``, ``term``).
        """
        return hypotheses.tests(self._record, start, stop)

    def joint_test(self, start: float | None = None, stop: float | None = None) -> xr.Dataset:
        """Test that a term's curves are zero, or constant, for all the outcomes at once.

        Parameters
        ----------
        start, stop : float, optional
            As in `tests`.

        Returns
        -------
        Dataset
            As `tests`, allowing for the correlation between outcomes.
        """
        return hypotheses.joint_test(self._record, start, stop)

    def select(self, outcome: str) -> Fit:
        """Take one of several outcomes.

        Parameters
        ----------
        outcome : str
            One of `outcomes`.

        Returns
        -------
        Fit
        """
        return Fit(self._record.select(outcome), self._data)

    def to_csv(
        self, path: str | PathLike[str], times: ArrayLike | None = None, **options: Any
    ) -> None:
        """Write `tidy` as CSV, with a quote before any text that a spreadsheet would run.

        Parameters
        ----------
        path : path
            The file to write.
        times, **options
            As in `at`.
        """
        write_csv(path, self.tidy(times, **options))

    def to_datatree(self) -> xr.DataTree:
        """Gather every result in one tree, laid out as it is stored.

        Returns
        -------
        DataTree
        """
        return storage.to_tree(self._record)

    def to_netcdf(self, path: str | PathLike[str], *, subjects: bool = True) -> None:
        """Store the fit, for `load`.

        Parameters
        ----------
        path : path
            The file to write. It is replaced whole, or not at all.
        subjects : bool
            Keep the subjects' ids, times, outcomes, covariates and weights. Without them the fit
            still gives its curves, tests, means, effects, checks, summary and report. A warning
            says if a curve describes so few subjects that it would reveal their values.
        """
        if not subjects:
            warn_of_rare_groups(self._record)
        storage.write(self._record if subjects else without_subjects(self._record), path)

    def to_arviz(self, times: ArrayLike | None = None) -> Any:
        """Give the draws to ArviZ. They are bootstrap draws, not a posterior.

        They sit in the ``posterior`` group only because ArviZ looks there. R-hat and effective
        sample sizes mean nothing for them.

        Parameters
        ----------
        times : array, optional
            By default the fit's grid.

        Returns
        -------
        InferenceData or DataTree
            Whichever the installed ArviZ uses.
        """
        return to_arviz(coefficients.draws_at(self._record, times))

    if not TYPE_CHECKING:  # which would then accept any name

        def __getattr__(self, name):
            advice = f" Write {_INSTEAD[name]}." if name in _INSTEAD else ""
            raise AttributeError(f"'Fit' object has no attribute {name!r}.{advice}")

    def __repr__(self) -> str:
        cohort = self._record.cohort
        return (
            f"<Fit of {', '.join(self.outcomes)} on {', '.join(self.terms)}: "
            f"{cohort.subjects:,} subjects, {cohort.visits:,} visits>"
        )

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def load(path: str | PathLike[str]) -> Fit:
    """Open a fit stored by `Fit.to_netcdf`. Nothing in the file is run.

    Parameters
    ----------
    path : path
        The file.

    Returns
    -------
    Fit

    Examples
    --------
    >>> data = ivw.VisitData(ivw.load_dataset("pbcseq"), id="id", time="day", end="futime")
    >>> ivw.Model("log(bili) ~ sex", "last(log(bili))").fit(data, seed=1).to_netcdf("fit.nc")
    >>> ivw.load("fit.nc").terms
    ['Intercept', 'sex[T.m]']
    """
    record = storage.read(path)
    return Fit(record if record.outcomes[0].declaration.label else with_declarations(record))
