"""One row per visit, with each subject's time at risk."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._utils.validation import check_choice, check_positive
from ..errors import ModelError, collect_warnings, warn
from ..numerics.solves import runs_of, subject_offsets
from .baseline import baseline_limits
from .endings import find_deaths
from .follow_up import window_limits
from .identity import doubt_ids, unnoticed_nesting
from .last_contact import warn_if_ends_at_last_contact
from .tables import Tables
from .views import Views


class VisitData(Views):
    """A cohort's visits, checked and ready for a model.

    Parameters
    ----------
    frame : DataFrame
        One row per visit, in any order; pandas, Polars or Arrow. It is copied, never changed.
    id : str or list of str
        The column that holds the subject. If ids start again in each centre, give both, as in
        ``["centre", "id"]``; subjects are then labelled like ``"Leeds/7"``.
    time : str
        The column that holds the time of the visit: numbers, durations or dates.
    end : str, number, date or list of them, optional
        The end of follow-up: a column or one value, or the earliest of several that is not blank.
        By default each subject's last visit, with a warning, since that biases the visit model.
    entry : str, number or date, optional
        When risk starts. By default the first visit. A visit at entry is a baseline visit.
    subjects : DataFrame or list of them, optional
        One row per subject, with the same id column: baseline covariates, entry and end. It
        may hold subjects with no visits. Of several tables, the first defines the cohort.
    origin : str, number or date, optional
        Time zero: a column, one value, or ``"entry"``. By default dates are measured from
        entry, and numbers are left as they are.
    unit : str, optional
        ``"days"`` (the default for dates and durations), ``"seconds"``, ``"minutes"``,
        ``"hours"``, ``"weeks"``, ``"months"`` or ``"years"``. Numbers are converted to it only
        if `recorded_in` is given.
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
    long : (str, str), optional
        For a table with one row per test: the columns of its name and its value. Each test
        becomes a column.
    where : str, optional
        An expression that picks rows, such as ``"test == 'ALT'"``. The rest are counted.
    recorded_in : str, optional
        The unit that numeric times, entry and end count in, for converting them to `unit`.
    cluster : str, optional
        A column that groups subjects, such as their site. Errors then allow for it.
    events : DataFrame or list of them, optional
        Dated records that are not visits, such as diagnoses, with the same id and time columns.
        History terms can use their columns. A value applies just after its time. A table with
        nothing but ids and times gets a column of ones, which `notes` names. Give a table with
        a time column of its own as ``(table, "date")``.
    outside : {"error", "trim"}
        With ``"trim"``, visits before entry supply history only, and those after the end, or of
        people who are not in `subjects`, are left out. All are counted.
    window : (start, stop), optional
        Analyse only this period, on the scale of `times`; either may be None. Earlier visits
        supply history, and dropout after `stop` is no event.
    baseline : (start, stop), optional
        A period around entry, such as ``(-30, 0)``, in the unit of `times`. Each subject's last
        visit in it is moved to entry as the baseline visit, with each column's last value there.
    planned : str, optional
        An expression, such as ``"kind == 'routine'"``, that is true for visits whose time did not
        depend on how the patient was that day. The other follow-up visits supply history only.
    stays : (table, str, str), "infer" or "none", optional
        Spells in hospital: a table with the same id, and its columns of the first and last day.
        They become the history column ``in_hospital``. "infer" finds them from bursts of visits,
        and "none" says that any bursts are not stays. A blank last day means still in hospital.
    death : str, optional
        An expression, such as ``"status == 2"``, that is true for subjects whose `end` is their
        death.
    in_hospital : {"include", "exclude"}
        Whether the means cover the time in `stays`. If not, its visits supply history only.
    limits : "censored", "half" or dict, optional
        What results such as ``<5`` mean. With "censored" the column holds the limit, and
        `censored` marks the side; "half" uses half of a lower limit as if it were measured. A dict
        gives, by column or test, one of those words, numeric limits such as ``(5, None)``, or a
        dict with some of the keys "lower", "upper", "blank", "operator" and "use".
    units : (str, dict) or dict of them, optional
        The column of units, and each unit's factor or (factor, shift), as in
        ``{"creatinine": ("unit", {"mg/dL": 1, "umol/L": 0.0113})}``. Any other unit is an error.
    valid : dict, optional
        By column or test, the range (low, high) outside which a value is treated as missing.
    periods : (table, str, str), optional
        The spells in which a subject could have been seen: a table with the same id, and its
        columns of the first and last day. Time between them is not at risk. By default entry is
        the start of the first, and end is the stop of the last.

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
    clusters, cluster_index : Index and ndarray
        The labels of the independent units, and each subject's position among them. Without
        `cluster` they are the subjects.
    cut_short : ndarray
        For each subject: whether their end was brought forward, so that it is no dropout.
    among : str or None
        In the data that a `Model` gives to its parts, that model's `among`. Otherwise None.
    span : tuple of float
        The earliest entry and the latest end.
    left_out : dict
        The number of rows left out, by reason.
    variable_labels : dict
        What a Stata, SPSS, SAS or R file calls its columns. Reports use these names.

    Examples
    --------
    Patients with primary biliary cirrhosis, each at risk of a visit until ``futime``:

    >>> pbc = ivw.load_dataset("pbcseq")
    >>> ivw.VisitData(pbc, id="id", time="day", end="futime")
    VisitData: 312 subjects, 1,945 visits (312 at baseline), day from 0 to 5225

    Their first five years:

    >>> years = {"recorded_in": "days", "unit": "years", "window": (0, 5)}
    >>> ivw.VisitData(pbc, id="id", time="day", end="futime", **years).left_out
    {'after the time at risk': 501}
    """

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
        long: tuple[Any, Any] | None = None,
        where: str | None = None,
        recorded_in: str | None = None,
        cluster: Any = None,
        events: Any = None,
        outside: str = "error",
        window: tuple[float | None, float | None] | None = None,
        baseline: tuple[float | None, float] | None = None,
        planned: str | None = None,
        stays: Any = None,
        death: str | None = None,
        in_hospital: str = "include",
        limits: str | Mapping[Any, Any] | None = None,
        units: tuple[Any, Mapping[Any, Any]] | Mapping[Any, Any] | None = None,
        valid: Mapping[Any, tuple[float | None, float | None]] | None = None,
        periods: Any = None,
    ):
        check_choice("in_hospital", in_hospital, ("include", "exclude"))
        if in_hospital == "exclude" and (
            stays is None or (isinstance(stays, str) and stays == "none")
        ):
            raise ModelError("in_hospital='exclude' needs stays: give their table, or 'infer'.")
        check_choice("duplicates", duplicates, ("error", "first", "last", "mean"))
        check_choice("outside", outside, ("error", "trim"))
        check_positive("min_gap", min_gap)
        period = window_limits(window)
        around_entry = baseline_limits(baseline, periods if entry is None else entry)
        # In a bootstrap resample: what each (formula, outcome) learned from the whole cohort.
        self._learned: Mapping[tuple[str, str], dict[str, Any]] = {}
        # One analysis fits many models to the same columns, which are looked at only once.
        self._findings: dict[Any, Any] = {}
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
            "long": long,
            "where": where,
            "recorded_in": recorded_in,
            "cluster": cluster,
            "events": None,
            "outside": outside,
            "window": window,
            "baseline": baseline,
            "planned": planned,
            "stays": stays,
            "death": death,
            "in_hospital": None if stays is None else in_hospital,
            "limits": limits,
            "units": units,
            "valid": valid,
            "periods": periods,
        }
        with collect_warnings() as self.warnings:
            tables = Tables.of(frame, subjects, events, self.settings)
            self.variable_labels = tables.variable_labels
            self._rows_read = len(tables.visits.frame) + sum(tables.visits.left_out.values())
            observed = self._place(tables)
            self._died = None if death is None else find_deaths(death, self)
            if end is not None or periods is not None:
                contacts = [
                    (self._rows, self.times),
                    *((r.rows, r.times) for r in self.records if not r.kind),
                ]
                warn_if_ends_at_last_contact(
                    [(rows.index, t) for rows, t in contacts],
                    float(self.entry.min()),
                    self.end,
                    ~self.died & ~self.cut_short,
                    self.time_label,
                )
            self._thin(around_entry)
            if window is not None or outside == "trim" or baseline is not None or observed:
                self._trim(period, observed)
            self._count_late_events()
            self.span = float(self.entry.min()), float(self.end.max())
            self.cluster_index, self.clusters = self._rows.clusters(cluster, self.order)
            if doubt := unnoticed_nesting(self.frame, self.subject_index, self.order, self.id):
                doubt_ids(self._rows.table, doubt)
            if self.settings["stays"] == "infer":
                self._infer_stays()
            self._set_aside()
        if self._whole is not None:
            self._whole.warnings = self.warnings
        for message in self.warnings:
            warn(message)

    def __repr__(self) -> str:
        return (
            f"VisitData: {self.n_subjects:,} subjects, {self.n_visits:,} visits "
            f"({self.is_baseline.sum():,} at baseline), {self.time_label} from "
            f"{self.span[0]:g} to {self.span[1]:g}"
        )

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
        chosen, new = np.asarray(subjects), copy.copy(self)
        offsets = subject_offsets(self.subject_index[self.order], self.n_subjects)
        rows, owner = runs_of(offsets, chosen)
        new._keep(self.order[rows])
        own = self._rows.subjects.iloc[chosen].reset_index(drop=True)
        new._rows = replace(
            new._rows, index=owner, ids=pd.RangeIndex(len(chosen)), subjects=own, listed=None
        )
        new.frame[self.id], new.order = owner, np.arange(len(rows))
        new.cluster_index, new.clusters = np.arange(len(chosen)), new.ids
        new._take_subjects(chosen)
        new._whole = new._unplanned = None
        return new
