"""One row per visit, with each subject's time at risk."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from ..errors import DataError, ModelError, collect_warnings, listing, warn
from ..validation import check_choice, check_positive, is_number
from .clock import elapsed, is_duration, looks_like_date, read_time_columns
from .names import find_column, match_column
from .repeats import average_repeats, surplus, too_soon
from .subjects import join_subjects, number_subjects
from .values import Table, clean_table


class VisitData:
    """A cohort's visits, checked and ready for a model.

    Parameters
    ----------
    frame : DataFrame
        One row per visit, in any order; pandas, Polars or Arrow. It is copied, never changed.
    id, time : str
        The columns that hold the subject and the time of the visit. Times are numbers,
        durations or dates.
    end : str, number or date, optional
        The end of follow-up: a column or one value. By default each subject's last visit,
        with a warning, since that biases the visit model.
    entry : str, number or date, optional
        When risk starts. By default the first visit. A visit at entry is a baseline visit.
    subjects : DataFrame, optional
        One row per subject, with the same id column: baseline covariates, entry and end. It
        may hold subjects with no visits.
    origin : str, number or date, optional
        Time zero: a column, one value, or ``"entry"``. By default dates are measured from
        entry, and numbers are left as they are.
    unit : str, optional
        ``"days"`` (the default for dates and durations), ``"seconds"``, ``"minutes"``,
        ``"hours"``, ``"weeks"``, ``"months"`` or ``"years"``. For numbers it is only a label.
    dayfirst : bool, optional
        Whether 01/02/2024 is the first of February. Needed only if the dates do not show it.
    date_format : str, optional
        A ``strptime`` format for dates written as text.
    missing : value, list or dict, optional
        Further codes for a missing value, for every column or by column.
    duplicates : {"error", "first", "last", "mean"}
        What to do with rows that repeat an id and time.
    min_gap : float, optional
        Leave out a visit that comes sooner than this after the last one kept.

    Attributes
    ----------
    frame : DataFrame
        The visits in the input's order, with numeric times and the subjects' columns.
    times, subject_index, is_baseline, rows : ndarray
        For each visit: its time, its subject's position in `ids`, whether it is at entry,
        and its position in the input.
    order : ndarray
        The positions that sort the visits by subject and time.
    ids : Index
        The subjects' labels, sorted.
    entry, end : ndarray
        Each subject's start and end of risk.
    span : tuple of float
        The earliest entry and the latest end.
    left_out : dict
        The number of rows left out, by reason.
    """

    times: NDArray[Any]
    entry: NDArray[Any]

    def __init__(
        self,
        frame: Any,
        *,
        id: Any,
        time: Any,
        end: Any = None,
        entry: Any = None,
        subjects: Any = None,
        origin: Any = None,
        unit: str | None = None,
        dayfirst: bool | None = None,
        date_format: str | None = None,
        missing: Any = None,
        duplicates: str = "error",
        min_gap: float | None = None,
    ):
        check_choice("duplicates", duplicates, ("error", "first", "last", "mean"))
        check_positive("min_gap", min_gap)
        self._table = _as_table(frame, "frame", id, missing)
        others = None if subjects is None else _as_table(subjects, "subjects", id, missing)
        if self.frame.empty:
            raise DataError("The data have no rows.")
        self.id = find_column(id, self.frame.columns, "the id")
        self.time = find_column(time, self.frame.columns, "the visit time")
        if self.id == self.time:
            raise DataError(f"Column {self.id!r} cannot be both the id and the visit time.")
        self.subject_index, self.ids, self._subjects = number_subjects(self._table, others, self.id)
        join_subjects(self._table, others, self._subjects, self.subject_index, self.ids)
        for name in missing if isinstance(missing, Mapping) else ():
            if find_column(name, self.frame.columns, "in missing") != name:
                raise DataError(f"In missing, spell {name!r} exactly as the column is spelled.")
        self.rows = np.arange(len(self.frame))
        self.left_out: dict[str, int] = {}
        self.settings = {
            "id": id,
            "time": time,
            "end": end,
            "entry": entry,
            "origin": origin,
            "unit": unit,
            "dayfirst": dayfirst,
            "date_format": date_format,
            "missing": missing,
            "duplicates": duplicates,
            "min_gap": min_gap,
        }
        with collect_warnings() as self.warnings:
            self._set_times(entry, end, origin, unit, dayfirst, date_format)
            self._check_follow_up()
            self.is_baseline: NDArray[Any] = self.times == self.entry[self.subject_index]
            self._thin(duplicates, min_gap)
        for message in self.warnings:
            warn(message)

    @property
    def frame(self) -> pd.DataFrame:
        """The visits, in the input's order."""
        return self._table.frame

    @property
    def notes(self) -> list[str]:
        """What was read in a way worth knowing about."""
        return self._table.notes

    @property
    def n_subjects(self) -> int:
        """The number of subjects, with or without visits."""
        return len(self.ids)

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

    def __repr__(self) -> str:
        return (
            f"VisitData: {self.n_subjects:,} subjects, {self.n_visits:,} visits "
            f"({self.is_baseline.sum():,} at baseline), {self.time_label} from "
            f"{self.span[0]:g} to {self.span[1]:g}"
        )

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
        name = find_column(name, self.frame.columns, "asked for")
        return self._table.column(name) if checked else self.frame[name]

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
        column = self.column(name, checked=checked)
        if column.name in self._subjects:
            known = self._subjects[column.name]
            if known.notna().all():
                return known
        values = column.to_numpy() if column.dtype.kind in "iufb" else pd.factorize(column)[0]
        rows = np.flatnonzero(column.notna().to_numpy())
        if len(rows) < len(values):
            values = values[rows]
        subject = self.subject_index[rows] if len(rows) < len(column) else self.subject_index
        witness = np.full(self.n_subjects, -1)
        witness[subject] = np.arange(len(rows))
        varies = values != values[witness[subject]]
        if varies.any():
            if column.dtype.kind == "f" and np.isinf(values).any():
                remedy = f"Correct its infinite values, in {self.name_visits(np.isinf(column))}."
            raise DataError(
                f"Column {column.name!r} must have one value per subject, but varies within "
                f"subjects {listing(self.ids[subject[varies]])}. {remedy}".strip()
            )
        found = column.reindex(np.append(rows, -1)[witness]).reset_index(drop=True)
        if column.name in self._subjects:
            found = self._subjects[column.name].where(self._subjects[column.name].notna(), found)
        return found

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
        rows = np.asarray(rows)
        subjects = listing(self.ids[self.subject_index[rows]])
        return f"{self._table.name_rows(rows)} (subjects {subjects})"

    def resample(self, subjects: ArrayLike) -> VisitData:
        """Make a cohort of some subjects, over the same time span.

        Parameters
        ----------
        subjects : array of int
            Positions in `ids`. A subject given twice counts as two.

        Returns
        -------
        VisitData
            With the subjects numbered from 0.
        """
        chosen = np.asarray(subjects)
        counts = np.bincount(self.subject_index, minlength=self.n_subjects)
        sizes, starts = counts[chosen], (np.cumsum(counts) - counts)[chosen]
        shift = np.repeat(starts - (np.cumsum(sizes) - sizes), sizes)
        new = copy.copy(self)
        new._keep(self.order[np.arange(len(shift)) + shift])
        new.subject_index, new.order = (
            np.repeat(np.arange(len(chosen)), sizes),
            np.arange(len(shift)),
        )
        new.frame[self.id] = new.subject_index
        new.ids, new.entry, new.end = (
            pd.RangeIndex(len(chosen)),
            self.entry[chosen],
            self.end[chosen],
        )
        new._subjects = self._subjects.iloc[chosen].reset_index(drop=True)
        return new

    def _keep(self, rows: NDArray[Any]) -> None:
        old = self._table
        frame = old.frame.iloc[rows].reset_index(drop=True)
        self._table = Table(frame, old.labels[rows], old.notes, old.problems)
        self.times, self.rows = self.times[rows], self.rows[rows]
        self.subject_index, self.is_baseline = self.subject_index[rows], self.is_baseline[rows]

    def _bound(self, role: str, value: Any) -> tuple[str, pd.Series]:
        """A column or a value, as a name for messages and a value per subject."""
        is_value = is_number(value) or is_duration(value) or looks_like_date(value)
        if is_value and not (isinstance(value, str) and match_column(value, self.frame.columns)):
            return role, pd.Series([value]).repeat(self.n_subjects).reset_index(drop=True)
        if not isinstance(value, str):
            raise ModelError(f"{role} must be a column name, a finite number or a date.")
        name = find_column(value, self.frame.columns, f"given as {role}")
        return name, self.subject_column(name, remedy=f"It is given as {role}.")

    def _set_times(
        self, entry: Any, end: Any, origin: Any, unit: Any, dayfirst: Any, date_format: Any
    ) -> None:
        from_entry = isinstance(origin, str) and origin == "entry" and "entry" not in self.frame
        given = {"entry": entry, "end": end, "origin": None if from_entry else origin}
        bounds = {role: self._bound(role, v) for role, v in given.items() if v is not None}
        raw = {self.time: self.column(self.time), **dict(bounds.values())}
        read = read_time_columns(raw, dayfirst, date_format)
        for name, column in read.items():
            if column.dtype.kind == "M" and column.dt.tz is not None:
                read[name] = column = column.dt.tz_convert(None)
            bad = ~np.isfinite(column.to_numpy())
            if bad.any():
                where = self.name_visits(bad) if name == self.time else None
                raise DataError(
                    f"Column {name!r} is missing or infinite for "
                    f"{where or 'subjects ' + listing(self.ids[bad])}. Fill it in, or remove them."
                )
        times = read[self.time].to_numpy()
        values = {role: read[name].to_numpy() for role, (name, _) in bounds.items()}
        self._sort(times)
        counts = np.bincount(self.subject_index, minlength=self.n_subjects)
        for role, position in (
            ("entry", np.cumsum(counts) - counts),
            ("end", np.cumsum(counts) - 1),
        ):
            if role not in values:
                if not counts.all():
                    raise DataError(
                        f"Subjects {listing(self.ids[counts == 0])} have no visits, so {role} must "
                        "be given, as a column of the subjects table or as one value."
                    )
                values[role] = times[self.order[position]]
        dated = times.dtype.kind == "M"
        zero = values.get("origin", values["entry"] if dated or from_entry else None)
        if zero is not None and dated != (zero.dtype.kind == "M"):
            raise DataError(
                f"Column {self.time!r} and the origin of time must both be dates, or neither. "
                "Give origin or entry in the same form as the visit times."
            )
        if times.dtype.kind in "Mm":
            unit = unit or "days"
        at_visits = None if zero is None else zero[self.subject_index]
        self.times = elapsed(times, at_visits, unit, self.time, dated)
        self.entry = elapsed(values["entry"], zero, unit, "entry", dated)
        self.end = elapsed(values["end"], zero, unit, "end", dated)
        self.span = float(self.entry.min()), float(self.end.max())
        self.time_label = f"{self.time} ({unit})" if unit else str(self.time)
        if zero is not None:
            self.time_label = f"{unit or self.time} since {'entry' if origin is None else origin}"
        if zero is not None or times.dtype.kind not in "iuf" or raw[self.time].dtype == object:
            self.frame[self.time] = self.times
        if end is None:
            warn(
                "No end of follow-up was given, so each subject's last visit is used. That biases "
                "the visit model, because the wait after the last visit is lost. Give end."
            )

    def _sort(self, times: NDArray[Any]) -> None:
        step = np.diff(self.subject_index)
        if ((step > 0) | ((step == 0) & (times[1:] >= times[:-1]))).all():
            self.order = np.arange(len(times))
        else:
            self.order = np.lexsort((times, self.subject_index))

    def _check_follow_up(self) -> None:
        for role, side, excess in (
            ("entry", "before entry", self.entry[self.subject_index] - self.times),
            ("end", "after the end of follow-up", self.times - self.end[self.subject_index]),
        ):
            if (excess > 0).any():
                raise DataError(
                    f"Column {self.time!r} has visits {side} ({role}={self.settings[role]!r}), by "
                    f"up to {excess.max():g}, in {self.name_visits(excess > 0)}. Check that both "
                    f"have the same unit and origin, then correct {role} or remove those rows."
                )
        if (self.end < self.entry).any():
            raise DataError(
                "Follow-up ends before entry for subjects "
                f"{listing(self.ids[self.end < self.entry])}. Correct their entry or end."
            )
        if self.span[0] == self.span[1]:
            raise DataError(
                "There are no follow-up visits and no time at risk: everything happens at "
                f"{self.time} = {self.span[0]:g}. The data need one row per visit, over time."
            )

    def _thin(self, duplicates: str, min_gap: float | None) -> None:
        subject, times = self.subject_index[self.order], self.times[self.order]
        repeated = np.append(False, (subject[1:] == subject[:-1]) & (times[1:] == times[:-1]))
        if repeated.any():
            if duplicates == "error":
                raise DataError(
                    f"{repeated.sum():,} rows repeat the {self.id!r} and {self.time!r} of another: "
                    f"{self.name_visits(self.order[repeated])}. Remove these duplicates, or set "
                    "duplicates to 'first', 'last' or 'mean'."
                )
            if duplicates == "mean":
                average_repeats(self._table, self.order, repeated, self.id)
            how = "averaged" if duplicates == "mean" else f"{duplicates} kept"
            self._leave_out(surplus(repeated, duplicates), f"repeated id and time ({how})")
        if min_gap is not None:
            gone = too_soon(self.subject_index[self.order], self.times[self.order], min_gap)
            self._leave_out(gone, f"less than {min_gap:g} after the previous visit")

    def _leave_out(self, gone: NDArray[Any], reason: str) -> None:
        if gone.any():
            self.left_out[reason] = int(gone.sum())
            self._keep(np.sort(self.order[~gone]))
            self._sort(self.times)


def _as_table(frame: Any, role: str, id: Any, missing: Any) -> Table:
    return (
        frame if isinstance(frame, Table) else clean_table(frame, role=role, id=id, missing=missing)
    )
