"""What is known of why each visit happened: stays in hospital, and which visits were planned."""

import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ..errors import DataError, ModelError, warn
from ..numerics import Array
from .bursts import Bursts, find_bursts
from .events import Records
from .placing import Placing
from .selection import rows_where
from .stays import as_history, during

UNPLANNED = "unplanned_visit"
_LAST_SHARE = 1 / 6  # of the usual follow-up, before a death


class Circumstances(Placing):
    """The part of `VisitData` that turns some visits into history."""

    _whole: Any = None  # the data before any unplanned visits were set aside
    _unplanned: Array | None = None  # which visits are, if they are still among the visits

    _derived: frozenset[Any] = frozenset()  # columns of the visits that a formula called for
    among: str | None = None

    @property
    def died(self) -> Array:
        """For each subject, whether their follow-up ends in death, as `death` says."""
        return ~self.cut_short & (False if self._died is None else self._died)

    def _asking(self, among: str | None) -> Self:
        """The same data, as the parts of a model with that question are given them."""
        if among == self.among:
            return self
        new = copy.copy(self)
        new.among = among
        return new

    def _own(self, kind: str) -> Records | None:
        return next((part for part in self.records if part.kind == kind), None)

    def _copy(self) -> Self:
        new = copy.copy(self)
        table = replace(self._rows.table, notes=[*self._rows.table.notes])
        new._rows, new.records = replace(self._rows, table=table), [*self.records]
        new.settings, new.left_out = dict(self.settings), dict(self.left_out)
        new.warnings = [*self.warnings]
        return new

    def _in_hospital(self, subject: Array, time: Array) -> Array:
        return during(self._own("stays"), subject, time)

    @property
    def _not_at_risk(self) -> list[Records]:
        """The spells in which no visit counts: those between periods, and any excluded stays."""
        stays = self._own("stays") if self.settings["in_hospital"] == "exclude" else None
        return [spells for spells in (self._unobserved, stays) if spells is not None]

    def _at_risk(self, subject: Array, time: Array) -> Array:
        """Whether some moments of follow-up count."""
        counts = np.ones(len(time), dtype=bool)
        for spells in self._not_at_risk:
            counts &= ~during(spells, subject, time)
        return counts

    def _to_history(self, gone: Array, reason: str, marker: str = "") -> None:
        """Keep some visits only as history, with a column of ones if they need telling apart."""
        if not gone.any():
            return
        if not (~gone & ~self.is_baseline).any():
            raise DataError(
                f"Every follow-up visit is {reason}, so none is left to analyse. Check that "
                "condition."
            )
        self._rows, rows = self._rows.remembering_constants(), np.flatnonzero(gone)
        history = Records.sorted(self._rows.take(rows), self.times[rows], visits=True)
        if marker:
            history.rows.table.frame[marker] = 1.0
            history = replace(history, offered=(marker,), kind=marker)
        self.records = [*self.records, history]
        self._count(f"{reason} (used as history only)", gone)
        self._rearrange(np.flatnonzero(~gone))

    def _bursts(self, every: bool = False) -> Bursts | None:
        """Among the visits outside known stays, or `every` one, before any `min_gap`."""
        subject, time = self._rows.index[self.order], self.times[self.order]
        if (thinned := self._thinned) is not None:
            subject, time = np.append(subject, thinned.rows.index), np.append(time, thinned.times)
            order = np.lexsort((time, subject))
            subject, time = subject[order], time[order]
        kept = (
            (every | ~self._in_hospital(subject, time))
            & (time >= self.entry[subject])
            & (time <= self.end[subject])
        )
        length = self.end - self.entry
        dying = self.died[subject] & (self.end[subject] - time < _LAST_SHARE * length.mean())
        return find_bursts(subject[kept], time[kept], length, dying[kept])

    def _infer_stays(self) -> None:
        if (found := self._bursts()) is None:
            raise DataError(
                "No bursts of visits were found from which stays in hospital could be inferred. "
                "Give a table of stays, or leave stays out."
            )
        self.records = [
            *self.records,
            as_history(found.subject, found.start, found.stop, self._rows),
        ]
        self.settings["stays"] = "infer"
        self._rows.table.notes.append(
            f"{len(found.size):,} bursts, with {found.size.sum():,} visits at most {found.gap:.3g} "
            f"apart ({self.time_label}), were taken to be stays in hospital."
        )

    def _set_aside(self) -> None:
        """Make history of the visits that the curves must not rest on."""
        unobserved = during(self._unobserved, self._rows.index, self.times)
        self._to_history(unobserved, "between periods of observation")
        in_stay = self._in_hospital(self._rows.index, self.times)
        if self.settings["in_hospital"] == "exclude":
            self._to_history(in_stay, "during a stay in hospital")
            in_stay = in_stay[~in_stay]
        if (condition := self.settings["planned"]) is None:
            return
        if not isinstance(condition, str):
            raise ModelError(
                f"planned must be text, such as \"kind == 'routine'\", not {condition!r}."
            )
        planned, blank = rows_where(self._rows, condition, "planned")
        if (blank := blank & ~planned & ~self.is_baseline).any():
            warn(
                f"The condition planned={condition!r} meets a blank in {self._rows.name(blank)}. "
                "Those visits are treated as unplanned. If they were planned, fill in their type."
            )
        # Nothing else can stand for the time in hospital, where everyone is tested.
        self._unplanned = ~planned & ~self.is_baseline & ~in_stay
        if self._unplanned.any():
            self._whole = self._copy()
            self._to_history(self._unplanned, "unplanned", UNPLANNED)
        self._unplanned = None

    def _at_home(self) -> tuple[Self, Array] | None:
        """The data without the time in hospital, and the visits kept; if they have both kinds."""
        away = self._in_hospital(self._rows.index, self.times) & ~self.is_baseline
        if not away.any() or (~away & ~self.is_baseline).sum() < len(self.entry) / 2:
            return None
        new = self._copy()
        new.settings["in_hospital"] = "exclude"
        new._to_history(away, "during a stay in hospital")
        return new, np.flatnonzero(~away)

    def with_unplanned_visits(self) -> Self:
        """Give the same data with the unplanned visits as visits, and not only as history.

        That is sound if the two kinds of visit show the same values, which a fit then checks.

        Returns
        -------
        VisitData
        """
        return self._whole or self

    def with_inferred_stays(self) -> Self:
        """Give the same data with its bursts of visits taken to be stays, as by ``stays="infer"``.

        Returns
        -------
        VisitData
        """
        if self._own("stays") is not None:
            raise DataError("These data have their stays already.")
        new = (self._whole or self)._copy()
        new._infer_stays()
        new._set_aside()
        return new
