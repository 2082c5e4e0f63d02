"""Looking at a cohort's columns, counts and summaries."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from .._utils.layout import Summary
from ..files.labels import Labels
from .circumstances import Circumstances
from .irregularity import Visits, irregularity
from .summary import summarise_data


class Views(Circumstances):
    """The part of `VisitData` that reads its state and never changes it."""

    clusters: pd.Index

    @property
    def frame(self) -> pd.DataFrame:
        """The visits, in the input's order."""
        return self._rows.table.frame

    @property
    def subject_index(self) -> NDArray[Any]:
        """For each visit, its subject's position in `ids`."""
        return self._rows.index

    @property
    def ids(self) -> pd.Index:
        """The subjects' labels, sorted."""
        return self._rows.ids

    @property
    def notes(self) -> list[str]:
        """What was read in a way worth knowing about."""
        return self._rows.table.notes

    @property
    def columns(self) -> list[Any]:
        """The names of the columns of the visits, the subjects and the events."""
        tables = (self.frame, *(records.rows.table.frame for records in self.records))
        return list(dict.fromkeys(name for frame in tables for name in frame))

    @property
    def value_labels(self) -> dict[Any, Labels]:
        """The codes and labels of each labelled column."""
        return self._rows.table.value_labels

    @property
    def recorded_once(self) -> frozenset[Any]:
        """The columns that subjects have on their first row only."""
        return self._rows.once

    @property
    def censored(self) -> pd.DataFrame:
        """For each visit, -1 if a column's value is below its limit, 1 if above, or else 0."""
        return pd.DataFrame(self._rows.table.beyond, self.frame.index, dtype=int)

    @property
    def n_subjects(self) -> int:
        """The number of subjects, with or without visits."""
        return len(self.ids)

    @property
    def clustered(self) -> bool:
        """Whether some subjects share a cluster."""
        return len(self.clusters) < self.n_subjects

    @property
    def n_visits(self) -> int:
        """The number of visits, baseline visits included."""
        return len(self.times)

    @property
    def gaps(self) -> NDArray[Any]:
        """For each visit, the time since the one before, or since entry."""
        subject, times = self.subject_index[self.order], self.times[self.order]
        first = np.diff(subject, prepend=-1) > 0
        gaps = np.empty(self.n_visits)
        gaps[self.order] = times - np.where(first, self.entry[subject], np.roll(times, 1))
        return gaps

    def summary(self, by: Any = None, schedule: ArrayLike | None = None) -> Summary:
        """Summarise the follow-up, visits, gaps, subjects never measured, and irregularity.

        Parameters
        ----------
        by : str, optional
            A baseline column whose groups are shown side by side.
        schedule : array, optional
            As in `irregularity`.

        Returns
        -------
        Summary
            As from `Fit.summary`.
        """
        return summarise_data(self, self._visits(), by, schedule)

    def irregularity(
        self, sets: int = 50, schedule: ArrayLike | None = None, *, followed_only: bool = False
    ) -> xr.Dataset:
        """Measure how far the visits are from repeated measures, after Lokku and others (2020).

        Parameters
        ----------
        sets : int
            The number of sets of bins. Set k has k bins in which as many visits are expected.
        schedule : array, optional
            The planned times. Set k then has a window around each, of k / (2 × sets) of the gap
            before it on either side.
        followed_only : bool
            Count in each bin only the subjects followed throughout it. IrregLong counts all.

        Returns
        -------
        Dataset
            The mean shares of subjects with ``none``, ``one`` and ``several`` visits in a bin, on
            ``set``; the ``area`` under the first against the last, which is 0 for repeated measures
            and 0.25 for a Poisson process; and an ``index``, 100 (1 - log₂(2 - 4 area)), that
            takes those to 0 and 100.

        References
        ----------
        Lokku, A., Lim, L. S., Birken, C. S. and Pullenayegum, E. M. (2020). Summarizing the extent
        of visit irregularity in longitudinal data. *BMC Medical Research Methodology* 20, 135.

        Lokku, A., Birken, C. S., Maguire, J. L. and Pullenayegum, E. M. (2021). Quantifying the
        extent of visit irregularity in longitudinal data. *International Journal of Biostatistics*,
        20200144.

        Examples
        --------
        Booked visits lie between repeated measures, at 0, and visits at random, at 100:

        >>> data = ivw.simulate(200, design="booked", association=0, seed=1)
        >>> round(float(data.irregularity()["index"]))
        14
        """
        return irregularity(self._visits(), sets, schedule, followed_only)

    def _visits(self) -> Visits:
        return Visits(self.subject_index[self.order], self.times[self.order], self.entry, self.end)

    def column(self, name: Any, *, checked: bool = True) -> pd.Series:
        """Get a column's value at each visit.

        Parameters
        ----------
        name : str
            The column.
        checked : bool
            Refuse a column that mixes numbers with text, or spellings of one category.

        Returns
        -------
        Series
        """
        return self._rows.column(name, checked)

    def subject_column(self, name: Any, *, checked: bool = True, remedy: str = "") -> pd.Series:
        """Get the one value that a column has for each subject.

        Parameters
        ----------
        name : str
            A column that is constant within subjects, where it is recorded.
        checked : bool
            As in `column`.
        remedy : str
            Advice to add to the error, should the column vary.

        Returns
        -------
        Series
            In the order of `ids`; missing for a subject with no value.
        """
        return self._rows.per_subject(name, checked, remedy)

    def name_visits(self, rows: ArrayLike) -> str:
        """Name some visits for a message.

        Parameters
        ----------
        rows : array
            Positions in `frame`, or a mask.

        Returns
        -------
        str
        """
        return self._rows.name(rows)
