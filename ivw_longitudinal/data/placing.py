"""Putting the rows of a cohort's tables on one axis of time."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..errors import DataError
from ..files.names import find_column
from .baseline import baseline_limits, in_window
from .event_kinds import with_kinds
from .events import attach_events
from .follow_up import resolve_follow_up
from .kept_rows import KeptRows
from .numbered_dates import date_doubt
from .periods import PERIODS, Periods
from .selection import select_rows
from .stays import from_tables, stay_tables
from .subjects import SubjectRows
from .tables import Tables
from .time_columns import Events
from .value_rules import ValueRules


class Placing(KeptRows):
    """The first step of `VisitData`, which makes its state from the tables."""

    def _place(self, tables: Tables) -> Periods | None:
        """Pick the visits, and put them on one axis with entry, end, the events and any periods."""
        self.id, self.time, settings = tables.id, tables.time, self.settings
        settings["events"] = f"{len(tables.events)} table(s)" if tables.events else None
        rows, known = self._select(tables)
        table, frame = rows.table, rows.table.frame
        attached, periods = self._attach(tables, rows, known)
        try:
            follow_up = resolve_follow_up(rows, self.time, settings, attached, periods)
        except DataError as error:  # a doubt about the dates or the ids may be its cause
            dates = date_doubt(self.time, table.coded(self.time, frame[self.time]))
            doubts = [doubt for doubt in (dates, *table.id_doubts) if doubt in self.warnings]
            raise DataError(" ".join([str(error), *doubts])) from None
        self.times, self.order = follow_up.times, follow_up.order
        self.entry, self.end, self.time_label = follow_up.entry, follow_up.end, follow_up.label
        self.cut_short = follow_up.cut_short
        self.records = with_kinds(follow_up.events[: len(tables.events)], rows, self.id, self.time)
        if stays := follow_up.events[len(tables.events) :]:
            self.records.append(from_tables(stays[0], stays[1], rows, self.end))
        self.is_baseline = self.times == self.entry[rows.index]
        self._ends = follow_up.ends
        if follow_up.converted:
            frame[self.time] = self.times
        self._rows = rows.with_first_rows(self.order)
        if follow_up.periods is not None and settings["outside"] == "error":
            self._refuse_unobserved(follow_up.periods)
        return follow_up.periods

    def _select(self, tables: Tables) -> tuple[SubjectRows, pd.Index]:
        """The visits with their values read, and the ids that the cohort had before `where`."""
        settings = self.settings
        tables, kept = tables.of_cohort(settings["outside"] == "trim")
        table, rules = tables.visits, ValueRules.of(settings, self.id, self.time)
        if tables.subjects is not None:
            rules.apply_beside(tables.subjects, but=list(table.frame))
        for part in tables.events:
            rules.apply_beside(part)
        everyone = SubjectRows.join(table, tables.subjects, self.id)
        self._subjects_read, self.left_out = len(everyone.ids), {}
        for reason, count in table.left_out.items():
            self._count(reason, count)
        self._count("of subjects who are not in the cohort", ~kept)
        names = [name for part in (table, *tables.events) for name in part.frame]
        rows, positions, left_out = select_rows(
            everyone if kept.all() else everyone.cleaned_again(settings["missing"]),
            self.time,
            settings,
            tables.subjects is not None,
            rules,
        )
        self.rows, self.left_out = np.flatnonzero(kept)[positions], self.left_out | left_out
        rules.check_names()
        for name in settings["missing"] if isinstance(settings["missing"], Mapping) else ():
            if find_column(name, [*names, *rows.table.frame.columns], "in missing") != name:
                raise DataError(f"In missing, spell {name!r} exactly as the column is spelled.")
        return rows, everyone.ids

    def _attach(self, tables: Tables, rows: SubjectRows, known: pd.Index) -> tuple[Events, Events]:
        """The events, followed by the two ends of any stays; and the two ends of any periods."""
        settings, attached, periods = self.settings, [], []
        for part in tables.events:
            own, when, strangers = attach_events(part, rows, known, self.id, settings)
            attached.append((own, when))
            self._count("events of subjects who are not in the cohort", strangers)
        if (stays := settings["stays"]) is not None and not (
            isinstance(stays, str) and stays in ("infer", "none")
        ):
            visit_times = rows.table.frame[self.time]
            for part, name in stay_tables(stays, settings["id"], visit_times, settings["missing"]):
                own, when, strangers = attach_events(part, rows, known, self.id, settings, name)
                attached.append((own, when))
            self._count("stays of subjects who are not in the cohort", strangers)
            settings["stays"] = "a table", *stays[1:]
        if tables.periods is not None:
            for part, name in tables.periods.ends(settings["end"] is not None):
                own, when, strangers = attach_events(part, rows, known, self.id, settings, name)
                periods.append((own, when))
            if strangers:
                rows.table.notes.append(
                    f"{strangers:,} rows of {PERIODS} were left out, because their subjects are "
                    "not in the cohort."
                )
            settings["periods"] = "a table", *settings["periods"][1:]
        return attached, periods

    def _refuse_unobserved(self, periods: Periods) -> None:
        subject, settings = self._rows.index, self.settings
        around_entry = baseline_limits(settings["baseline"], self.entry)
        screening = in_window(self.times - self.entry[subject], around_entry) & ~self.is_baseline
        if (stray := ~periods.cover(subject, self.times) & ~screening).any():
            raise DataError(
                f"Column {self.time!r} has visits outside the periods of observation, in "
                f"{self._rows.name(stray)}. Correct the periods, or set outside='trim' to use "
                "those visits as history only."
            )
