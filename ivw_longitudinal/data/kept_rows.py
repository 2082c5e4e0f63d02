"""Leaving out some of a cohort's rows, with a count of each kind."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._utils.wording import at_time
from ..errors import DataError, warn
from .baseline import baseline_offer, carry_last_values, in_window
from .events import Records
from .periods import Periods
from .repeats import outcome_of, settle_repeats, too_soon
from .subjects import SubjectRows


class KeptRows:
    """The state of `VisitData`, and the steps that keep its arrays aligned as rows go."""

    _rows: SubjectRows
    id: Any
    time: Any
    time_label: str
    settings: dict[str, Any]
    warnings: list[str]
    left_out: dict[str, int]
    records: list[Records]
    # For each visit.
    times: NDArray[Any]
    rows: NDArray[Any]
    order: NDArray[Any]
    is_baseline: NDArray[Any]
    # For each subject.
    entry: NDArray[Any]
    end: NDArray[Any]
    cut_short: NDArray[Any]
    _died: NDArray[Any] | None = None
    # For each of several ends, the subjects whose follow-up had ended before it.
    _ends: dict[str, NDArray[Any]]
    _thinned: Records | None = None  # the visits that min_gap left out
    _unobserved: Records | None = None  # the spells between periods of observation

    def _take_subjects(self, chosen: NDArray[Any]) -> None:
        self.entry, self.end = self.entry[chosen], self.end[chosen]
        self.cut_short = self.cut_short[chosen]
        self._died = None if self._died is None else self._died[chosen]
        self._ends = {name: later[chosen] for name, later in self._ends.items()}
        self._thinned = self._thinned and self._thinned.of_subjects(chosen, self._rows)
        self._unobserved = self._unobserved and self._unobserved.of_subjects(chosen, self._rows)
        self.records = [records.of_subjects(chosen, self._rows) for records in self.records]

    def _count(self, reason: str, rows: Any) -> None:
        if count := int(np.sum(rows)):
            self.left_out[reason] = self.left_out.get(reason, 0) + count

    def _keep(self, rows: NDArray[Any]) -> None:
        self._rows = self._rows.take(rows)
        self.times, self.rows = self.times[rows], self.rows[rows]
        self.is_baseline = self.is_baseline[rows]

    def _rearrange(self, rows: NDArray[Any]) -> None:
        self._keep(rows)
        self.order = self._rows.sort(self.times)

    def _leave_out(self, gone: NDArray[Any], reason: str) -> None:
        """Leave out some of the sorted rows."""
        if gone.any():
            self._count(reason, gone)
            self._rearrange(np.sort(self.order[~gone]))

    def _thin(self, baseline: tuple[float, float] | None) -> None:
        """Settle repeated rows, then the baseline visits, then those that come too soon."""
        rule, min_gap = self.settings["duplicates"], self.settings["min_gap"]
        gone = settle_repeats(
            self._rows, self.times, self.order, rule, self.id, self.time, self.settings["cluster"]
        )
        self._leave_out(gone, f"repeated id and time ({outcome_of(rule)})")
        if baseline is not None:
            self._move_to_entry(baseline)
        if min_gap is not None:
            subject, times = self._rows.index[self.order], self.times[self.order]
            if baseline is not None:  # an earlier visit must not push the baseline visit out
                subject = 2 * subject + (times >= self.entry[subject])
            gone = too_soon(subject, times, min_gap)
            self._thinned = Records(self._rows.take(self.order[gone]), times[gone])
            self._leave_out(gone, f"less than {min_gap:g} after the previous visit")

    def _move_to_entry(self, limits: tuple[float, float]) -> None:
        """Make each subject's last visit in the baseline window their baseline visit."""
        subject, times = self._rows.index[self.order], self.times[self.order]
        inside = in_window(times - self.entry[subject], limits) & (times <= self.end[subject])
        window = f"baseline=({limits[0]:g}, {limits[1]:g})"
        if not inside.any():
            warn(
                f"No visit lies within the baseline window around entry. Check that {window} is on "
                f"the scale of the times: {self.time_label}."
            )
            return
        rows, owner, table = self.order[inside], subject[inside], self._rows.table
        last = np.append(np.diff(owner) > 0, True)
        filled = carry_last_values(table, rows, owner, last)
        gone = inside & (times >= self.entry[subject])
        gone[np.flatnonzero(inside)[last]] = False
        moved = int((~self.is_baseline[rows[last]]).sum())
        self.times = self.times.copy()
        self.times[rows[last]], self.is_baseline[rows[last]] = self.entry[owner[last]], True
        table.frame[self.time] = self.times
        since = f"{limits[0]:g}" if np.isfinite(limits[0]) else "up"
        note = (
            f"For {moved:,} subjects, the last visit in the baseline window ({since} to "
            f"{limits[1]:g} from entry) was moved to entry and used as the baseline visit."
        )
        if filled:
            note += (
                f" {filled:,} blank cells of those visits, in any column, took the value of an "
                "earlier visit in that window."
            )
        if without := len(self.entry) - last.sum():
            note += f" {without:,} subjects have no visit in that window, and so no baseline visit."
        table.notes.append(note)
        self._count("in the baseline window, but not the last visit in it", gone)
        self._rearrange(np.sort(self.order[~gone]))

    def _trim(self, window: tuple[float, float], periods: Periods | None) -> None:
        """Keep the visits at risk in the window. Earlier ones supply history."""
        (start, stop), subject = window, self._rows.index
        entry, end = np.maximum(self.entry, start), np.minimum(self.end, stop)
        if periods is not None:
            entry, end = periods.narrow(entry, end, self._rows.table.notes)
        early = (self.times < entry[subject]) | ((self.times == entry[subject]) & ~self.is_baseline)
        late = ~early & (self.times > end[subject])
        stays = (end > entry) | ((end == entry) & (entry == self.entry))
        if not (inside := ~early & ~late & stays[subject]).any():
            raise DataError(
                f"No visit lies within the time at risk (window={self.settings['window']!r}). "
                f"The visits run from {self.times.min():g} to {self.times.max():g}, in "
                f"{self.time_label}."
            )
        if np.isfinite(stop) and stop > 20 * self.end.max() > 0:
            warn(
                f"The period to analyse stops at {at_time(self.time, stop)}, but follow-up ends at "
                f"{at_time(self.time, self.end.max())}. Check that window=... is on the scale of "
                f"the times: {self.time_label}."
            )
        if self.settings["baseline"] is None and (entry == self.entry).mean() > 0.5:
            since_entry = self.times - self.entry[subject]
            if offer := baseline_offer(since_entry, subject, len(entry), cover_all=False):
                warn(
                    f"Visits before entry are used only as history for the visit model, and {offer}"
                )
        self.cut_short = self.cut_short | (end < self.end)
        self.entry, self.end = entry, end
        if periods is not None:
            self._unobserved = periods.between(self._rows)
        if not inside.all():
            self._rows = self._rows.remembering_constants()
            if len(before := np.flatnonzero(early)):
                history = Records.sorted(self._rows.take(before), self.times[before], visits=True)
                self.records.insert(0, history)
            self._count("before the time at risk (used as history only)", early & stays[subject])
            self._count("after the time at risk", late & stays[subject])
            self._count("of subjects who are never at risk in the window", ~stays[subject])
            self._rearrange(np.flatnonzero(inside))
        if not stays.all():
            notes = self._rows.table.notes
            notes.append(
                f"{(~stays).sum():,} subjects are excluded because they are never under follow-up "
                "in the period analysed."
            )
            self._rows = self._rows.of_subjects(stays)
            self._take_subjects(np.flatnonzero(stays))

    def _count_late_events(self) -> None:
        for records in (part for part in self.records if not part.kind):
            late = records.times > self.end[records.rows.index]
            self._count("events after the time at risk", 0 if records.visits else late)
            if len(late) >= 10 and late.all() and self.settings["window"] is None:
                warn(
                    "Every row of an events table comes after its subject's end of follow-up, "
                    "so none is used. Check that it has the unit and origin of the visits."
                )
