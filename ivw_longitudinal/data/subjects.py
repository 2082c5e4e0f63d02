"""Numbering subjects, and joining their table to the visits."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, listing
from ..files.names import find_column, fold
from ..files.table import Table
from ..files.values import clean_again
from .identity import (
    lost_digits,
    nesting_advice,
    nesting_hint,
    period_advice,
    separating_column,
    shared_between,
    site_behind,
    site_columns,
    varies_within,
)

_SUMMARIES = frozenset({"total", "totals", "grand total", "sum", "mean", "average"})


def read_ids(table: Table, id: Any) -> pd.Series:
    """Each row's id, checked."""
    ids = table.column(id)
    if ids.isna().any():
        raise DataError(
            f"Column {id!r}, the id, is missing in {table.name_rows(ids.isna().to_numpy())}. Fill "
            "it in, or remove those rows."
        )
    if isinstance(ids.dtype, pd.CategoricalDtype):
        ids = ids.astype(ids.cat.categories.dtype)
    if isinstance(final := ids.iloc[-1] if len(ids) else None, str) and fold(final) in _SUMMARIES:
        raise DataError(
            f"Column {id!r} has the id {final!r} in {table.name_rows((ids == final).to_numpy())}, "
            "which looks like a spreadsheet's summary row. Remove it, or rename that subject."
        )
    if ids.dtype.kind == "f" and ((ids % 1 == 0) & (ids.abs() < 2**53)).all():
        ids = ids.astype(np.int64)  # as spreadsheets and statistics packages store them
    return ids


def places(labels: pd.Index, ids: pd.Series) -> Any:
    """Each id's position among some labels, or -1. The number 7 matches the text "7"."""
    alike = (labels.dtype.kind in "iuf") == (ids.dtype.kind in "iuf")
    return labels.get_indexer(ids) if alike else labels.astype(str).get_indexer(ids.astype(str))


def repeated_subjects(subjects: Table, id: Any, known: pd.Series) -> str:
    """Why a subjects table repeats ids, and what to do."""
    frame, keys, repeated = subjects.frame, pd.factorize(known)[0], known.duplicated().to_numpy()
    message = (
        f"Column {id!r} of the subjects table repeats {listing(known[repeated])}, in "
        f"{subjects.name_rows(repeated)}."
    )
    for site in site_columns(frame):
        if varies_within(keys, pd.factorize(frame[site])[0]).sum() > known[repeated].nunique() / 2:
            return f"{message} {nesting_advice(site, id)}"
    site = separating_column(frame, keys, [id])
    hint = "" if site is None else f"{nesting_hint(site, id)} "
    advice = lost_digits(frame[id]) or period_advice(frame) or f"{hint}Give one row per subject."
    return f"{message} {advice}"


def _number(visits: Table, subjects: Table | None, id: Any) -> tuple[Any, pd.Index, Table | None]:
    """Each visit's subject number, the sorted ids, and the subjects' columns in that order."""
    ids = read_ids(visits, id)
    if subjects is None:
        codes, labels = pd.factorize(ids, sort=True)
        return codes, pd.Index(labels), None
    own_id = find_column(id, subjects.frame.columns, "the id of the subjects table")
    known = read_ids(subjects, own_id)
    if (known.dtype.kind in "iuf") != (ids.dtype.kind in "iuf"):
        known, ids = known.astype(str), ids.astype(str)
    if known.duplicated().any():
        raise DataError(repeated_subjects(subjects, own_id, known))
    order = np.argsort(known.to_numpy())
    labels = pd.Index(known.iloc[order]).rename(None)
    codes = labels.get_indexer(ids)
    if (codes < 0).any():
        remedy = "Add them to that table, or set outside='trim' to leave their visits out."
        remedy = remedy if (codes >= 0).any() else "Check that ids are written alike in both."
        raise DataError(
            f"Subjects {listing(ids[codes < 0])} of column {id!r} have visits but are not in the "
            f"subjects table. {lost_digits(ids) or lost_digits(known) or remedy}"
        )
    return codes, labels, replace(subjects, frame=subjects.frame.drop(columns=own_id)).take(order)


def _join(visits: Table, subjects: Table, codes: Any, ids: pd.Index) -> None:
    """Copy the subjects' columns to their visits. A column in both tables must agree."""
    visits.notes += subjects.notes
    visits.problems |= subjects.problems
    visits.cautions |= subjects.cautions
    visits.value_labels = subjects.value_labels | visits.value_labels
    for name, column in subjects.frame.items():
        spread = column.iloc[codes].reset_index(drop=True)
        if name not in visits.frame:
            visits.frame[name] = spread
            continue
        own = visits.frame[name]
        both = (own.notna() & spread.notna()).to_numpy()
        differs = own[both].to_numpy(object) != spread[both].to_numpy(object)
        if differs.any():
            visits.problems[name] = (
                f"Column {name!r} is in both the visits and the subjects table, and they disagree "
                f"for subjects {listing(ids[codes[both][differs]])}. Rename or drop one of the two."
            )
        elif own.isna().any():
            visits.frame[name] = own.astype(object).where(own.notna(), spread).infer_objects()


@dataclass(frozen=True)
class SubjectRows:
    """A table whose rows each belong to a numbered subject, and the subjects' own columns."""

    table: Table
    index: Any
    ids: pd.Index
    subjects: pd.DataFrame
    id: Any
    once: frozenset[Any] = frozenset()
    # The columns that only the subjects table has, in the order of `ids`, with their lines.
    listed: Table | None = None

    @classmethod
    def join(cls, table: Table, subjects: Table | None, id: Any) -> SubjectRows:
        """Number the subjects, and copy their columns to their rows."""
        index, ids, aligned = _number(table, subjects, id)
        if aligned is None:
            return cls(table, index, ids, pd.DataFrame(index=range(len(ids))), id)
        own = aligned.frame[[name for name in aligned.frame if name not in table.frame]]
        _join(table, aligned, index, ids)
        return cls(table, index, ids, aligned.frame, id, listed=replace(aligned, frame=own))

    def cleaned_again(self, missing: Any) -> SubjectRows:
        """With text judged afresh after rows have gone, each column in the table it came from."""
        clean_again(self.table, self.id, missing)
        if (listed := self.listed) is None:
            return self
        texts = [name for name, column in listed.frame.items() if column.dtype == object]
        clean_again(listed, self.id, missing)
        subjects = self.subjects.copy()
        for name in texts:
            subjects[name] = listed.frame[name]
            self.table.frame[name] = listed.frame[name].iloc[self.index].reset_index(drop=True)
            self.table.problems.pop(name, None)
        self.table.problems |= {n: p for n, p in listed.problems.items() if n in texts}
        return replace(self, subjects=subjects)

    def take(self, rows: Any) -> SubjectRows:
        """Some of the rows, of the same subjects."""
        return replace(self, table=self.table.take(rows), index=self.index[rows])

    def of_subjects(self, kept: Any) -> SubjectRows:
        """Without some subjects, who have no rows left."""
        subjects = self.subjects[kept].reset_index(drop=True)
        index = (np.cumsum(kept) - 1)[self.index]
        listed = self.listed and self.listed.take(np.flatnonzero(kept))
        return replace(self, index=index, ids=self.ids[kept], subjects=subjects, listed=listed)

    def remembering_constants(self) -> SubjectRows:
        """With every column that is constant within subjects kept by subject, before rows go."""
        names = [n for n in self.table.frame if n not in self.subjects and self.is_constant(n)]
        found = pd.DataFrame({name: self.per_subject(name, checked=False) for name in names})
        return replace(self, subjects=pd.concat([self.subjects, found], axis=1)) if names else self

    def with_first_rows(self, order: Any) -> SubjectRows:
        """Note the columns that subjects have on their first row only, as REDCap exports them."""
        first = order[np.diff(self.index[order], prepend=-1) > 0]
        later, found = len(self.index) - len(first), {}
        for name, column in self.table.frame.items():
            if name in self.subjects or column.isna().sum() <= later / 2:
                continue
            recorded = column.notna().to_numpy()
            at_first, total = recorded[first].sum(), recorded.sum()
            holders = len(np.unique(self.index[recorded]))
            once = total - at_first < later / 2 and at_first >= 0.8 * holders > 0
            if once and self.is_constant(name):
                found[name] = self.per_subject(name, checked=False)
        if not found:
            return self
        self.table.notes.append(
            f"Columns {listing(found)} are recorded only on each subject's first row. When they "
            "are used as covariates, that value applies to all of the subject's visits."
        )
        subjects = pd.concat([self.subjects, pd.DataFrame(found)], axis=1)
        return replace(self, subjects=subjects, once=self.once | set(found))

    def is_constant(self, name: Any) -> bool:
        """Whether a column has one value per subject, where it is recorded."""
        try:
            self.per_subject(name, checked=False)
        except DataError:
            return False
        return True

    def filled(self, name: Any, checked: bool = True) -> pd.Series:
        """A column in each row, where a value that is recorded once fills its subject's rows."""
        if name in self.once:
            return self.per_subject(name, checked).take(self.index).reset_index(drop=True)
        return self.column(name, checked)

    def name(self, rows: Any) -> str:
        """Some rows and their subjects, for a message."""
        rows = np.asarray(rows)
        return f"{self.table.name_rows(rows)} (subjects {listing(self.ids[self.index[rows]])})"

    def name_subjects(self, chosen: Any, column: Any) -> str:
        """Some subjects for a message, with their lines if the column is from their own table."""
        named = f"subjects {listing(self.ids[chosen])}"
        if self.listed is None or column not in self.listed.frame:
            return named
        return f"{named} ({self.listed.name_rows(np.asarray(chosen))})"

    def column(self, name: Any, checked: bool = True) -> pd.Series:
        """A column's value in each row."""
        name = find_column(name, self.table.frame.columns, "asked for")
        return self.table.column(name) if checked else self.table.frame[name]

    def per_subject(self, name: Any, checked: bool = True, remedy: str = "") -> pd.Series:
        """The one value that a column has for each subject."""
        column = self.column(name, checked)
        if column.name in self.subjects:
            known = self.subjects[column.name]
            if known.notna().all():
                return known
        numeric = column.dtype.kind in "iufb"
        values = column.to_numpy() if numeric else pd.factorize(column)[0]
        rows = np.flatnonzero(column.notna().to_numpy() if numeric else values >= 0)
        if len(rows) < len(values):
            values = values[rows]
        subject = self.index[rows] if len(rows) < len(column) else self.index
        witness = np.full(len(self.ids), -1)
        witness[subject] = np.arange(len(rows))
        varies = values != values[witness[subject]]
        if varies.any():
            if column.dtype.kind == "f" and np.isinf(values).any():
                remedy = f"Correct its infinite values, in {self.name(np.isinf(column))}."
            elif remedy and (site := site_behind(self.table.frame, self.index, column.name)):
                remedy = nesting_hint(site, self.id)
            raise DataError(
                f"Column {column.name!r} must have one value per subject, but varies within "
                f"subjects {listing(self.ids[subject[varies]])}. {remedy}".strip()
            )
        found = column.reindex(np.append(rows, -1)[witness]).reset_index(drop=True)
        if column.name in self.subjects:
            found = self.subjects[column.name].where(self.subjects[column.name].notna(), found)
        return found

    def clusters(self, name: Any, order: Any) -> tuple[Any, pd.Index]:
        """Each subject's cluster number, and the clusters' labels."""
        id = self.id
        name = id if name is None else find_column(name, self.table.frame.columns, "the cluster")
        if name == id:
            return np.arange(len(self.ids)), self.ids
        remedy = (
            f"{nesting_hint(name, id)} If they are people who moved, give each the cluster that "
            "they first belonged to."
        )
        if shared_between(self.table.frame[name], self.index, order):
            remedy = nesting_advice(name, id)
        values = self.per_subject(name, remedy=remedy)
        codes, labels = pd.factorize(values, sort=True)
        if (codes < 0).any():
            raise DataError(
                f"Column {name!r}, the cluster, is missing for "
                f"{self.name_subjects(codes < 0, name)}. Fill it in (in the subjects table for "
                "those with no visits)."
            )
        if len(labels) < 2:
            raise DataError(
                f"Column {name!r} has one value, so there is one cluster. Leave cluster out."
            )
        if len(labels) == len(self.ids):
            return np.arange(len(self.ids)), self.ids
        return codes, pd.Index(labels, name="clusters")

    def sort(self, times: Any) -> Any:
        """The positions that sort the rows by subject and time."""
        order = np.argsort(self.index, kind="stable")
        ordered = times[order]
        if ((np.diff(self.index[order]) > 0) | (ordered[1:] >= ordered[:-1])).all():
            return order
        return np.lexsort((times, self.index))
