"""Who is in an OMOP cohort, and when each of them was under observation."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from ..data.clock import read_time_columns
from ..errors import DataError, ModelError, listing
from ..files.names import find_column, match_column
from ..files.reading import read_table
from ..files.table import Table
from ..files.values import clean_table
from .common import as_table
from .database import Database

ID = "person_id"
_SEXES = {8507: "male", 8532: "female"}


@dataclass(frozen=True)
class Persons:
    """Conditions in SQL that every query puts on its rows' person_id, and their values."""

    conditions: tuple[str, ...] = ()
    values: Mapping[str, Any] = field(default_factory=dict)
    # A part of a cohort may lack events or stays, but must have the same columns as the whole.
    is_part: bool = False
    whole_has_stays: bool = False

    def only(self, condition: str, **values: Any) -> Persons:
        """Those who meet one more, such as ``hash(person_id) % $parts = $part``."""
        return replace(
            self, conditions=(*self.conditions, condition), values={**self.values, **values}
        )

    def include(self, database: Database, ids: pd.Series) -> Any:
        """Whether each of some ids, from a table outside the database, is of these persons."""
        if not self.conditions:
            return np.ones(len(ids), dtype=bool)
        # An id that is no number belongs to nobody. It goes with id 0, to be counted only once.
        numbers = pd.to_numeric(ids.astype(object), "coerce").fillna(0).astype(np.int64)
        sql = f"SELECT * FROM (SELECT unnest($ids::BIGINT[]) AS {ID}) WHERE {self._sql}"
        found = database.query(sql, {**self.values, "ids": numbers.unique().tolist()})
        return numbers.isin(found[ID]).to_numpy()

    @property
    def _sql(self) -> str:
        return " AND ".join(f"({condition})" for condition in self.conditions) or "true"

    def rows(
        self, database: Database, table: str, columns: str, where: str = "true", **values: Any
    ) -> pd.DataFrame:
        """The person and some more columns, for these persons' rows of a table."""
        return self.query(database, table, columns, where, "SELECT * FROM picked", **values)

    def query(
        self, database: Database, table: str, columns: str, where: str, select: str, **values: Any
    ) -> pd.DataFrame:
        """A query on those rows, in which they are called ``picked``."""
        key = "subject_id" if table == "cohort" else ID
        own = f"SELECT CAST({key} AS BIGINT) AS {ID}, {columns} FROM {{{table}}} WHERE {where}"
        sql = f"WITH picked AS (SELECT * FROM ({own}) WHERE {self._sql}) {select}"
        return database.query(sql, {**self.values, **values})


def day(column: str, name: str, present: Collection[str] = ()) -> str:
    """SQL for a column of dates as a day. Its twin with the time of day fills any blanks."""
    known = [own for own in (column, f"{column}time") if own in present] or [column]
    return f"COALESCE({', '.join(f'CAST({own} AS DATE)' for own in known)}) AS {name}"


def optional(column: str, kind: str, present: set[str]) -> str:
    """SQL for a column that the standard allows to be blank, and that extracts leave out."""
    return f"CAST({column if column in present else 'NULL'} AS {kind})"


def cohort_entries(database: Database, cohort: Any, persons: Persons) -> pd.DataFrame:
    """Each row of the cohort: the person, their ``cohort_start`` and any ``cohort_end``."""
    if isinstance(cohort, Integral):
        ends = optional("cohort_end_date", "DATE", database.columns("cohort"))
        columns = f"{day('cohort_start_date', 'cohort_start')}, {ends} AS cohort_end"
        where = "CAST(cohort_definition_id AS BIGINT) = $cohort"
        rows = persons.rows(database, "cohort", columns, where, cohort=int(cohort))
        if rows.empty:
            known = database.query("SELECT DISTINCT cohort_definition_id FROM {cohort} ORDER BY 1")
            raise DataError(
                f"The cohort table has nobody in cohort {cohort}. Its cohorts are "
                f"{listing(known.iloc[:, 0]) or 'none'}. Give one of those, or a table of your own."
            )
        return rows
    wanted = ["subject_id", "cohort_start_date"]
    if isinstance(cohort, str | PathLike):
        frame = read_table(cohort, wanted, beside=True).frame
    else:
        frame = clean_table(cohort, role="cohort", id=wanted[0], source="the cohort").frame
    id, start = (find_column(name, frame.columns, "of the cohort") for name in wanted)
    end = match_column("cohort_end_date", frame.columns)
    given = {"cohort_start": frame[start]}
    given |= {"cohort_end": frame[end]} if end and frame[end].notna().any() else {}
    dates, ids = read_time_columns(given, None, None, {}), pd.to_numeric(frame[id], "coerce")
    if ids.isna().any() or any(column.dtype.kind != "M" for column in dates.values()):
        raise DataError(
            f"In the cohort, {id!r} must hold each person's person_id, and {start!r} and any "
            "'cohort_end_date' must hold dates, such as 2024-03-31."
        )
    days = {name: column.dt.tz_localize(None).dt.normalize() for name, column in dates.items()}
    rows = pd.DataFrame({ID: ids.astype(np.int64), "cohort_end": pd.NaT, **days})
    return rows[persons.include(database, rows[ID])]


def spells(rows: pd.DataFrame, what: str, notes: list[str]) -> pd.DataFrame:
    """The rows whose ``start`` and ``stop`` make sense. The `notes` count the others."""
    if not (sound := rows["start"] <= rows["stop"]).all():
        notes.append(
            f"{(~sound).sum():,} {what} were left out, because they lack a date or end before they "
            "start."
        )
    return rows[sound].sort_values([ID, "start", "stop"], ignore_index=True)


def _person_table(database: Database, persons: Persons) -> pd.DataFrame:
    present = database.columns("person")
    names = "month_of_birth", "day_of_birth", "gender_concept_id", "care_site_id"
    columns = ", ".join(f"{optional(name, 'BIGINT', present)} AS {name}" for name in names)
    rows = persons.rows(database, "person", f"CAST(year_of_birth AS BIGINT) AS year, {columns}")
    if (twice := rows[ID].duplicated()).any():
        raise DataError(
            f"The person table repeats subjects {listing(rows[ID][twice])}. Keep one row."
        )
    return rows.set_index(ID).sort_index()


def _age(people: pd.DataFrame) -> pd.Series:
    """In years at entry. An unknown month or day of birth is put in the middle."""
    year, month, date = (
        people[n].astype(float) for n in ("year", "month_of_birth", "day_of_birth")
    )
    date = date.fillna(15).where(month.notna(), 1)
    born = pd.to_datetime({"year": year, "month": month.fillna(7), "day": date}, errors="coerce")
    return (people["entry_date"] - born).dt.days / 365.25


def read_people(
    database: Database, persons: Persons, entries: pd.DataFrame | None
) -> tuple[Table, pd.DataFrame]:
    """A row for each subject, with their dates, age and sex; and their periods of observation."""
    notes: list[str] = []
    people = _person_table(database, persons)
    ends = f"{day('observation_period_start_date', 'start')}, "
    ends += day("observation_period_end_date", "stop")
    periods = spells(persons.rows(database, "observation_period", ends), "periods", notes)
    observed = periods.groupby(ID).agg(entry_date=("start", "min"), observation_end=("stop", "max"))
    people = people.join(observed)
    if entries is not None:
        first = entries.sort_values(["cohort_start", "cohort_end"]).drop_duplicates(ID)
        if again := len(entries) - len(first):
            notes.append(f"{again:,} later entries of people into the cohort were left out.")
        if unknown := (~first[ID].isin(people.index)).sum():
            notes.append(f"{unknown:,} members of the cohort are not in the person table.")
        people = people.join(first.set_index(ID), how="inner").rename_axis(ID)
        people["entry_date"] = people.pop("cohort_start")
    if "death" in database:
        date = day("death_date", "death_date", database.columns("death"))
        deaths = persons.rows(database, "death", date).groupby(ID)["death_date"].min()
        people = people.join(deaths)
        if undated := deaths.index[deaths.isna()].isin(people.index).sum():
            notes.append(
                f"{undated:,} subjects have a death with neither a death_date nor a "
                "death_datetime, and are taken to be alive to the end of their observation."
            )
    dates = people.columns.intersection(["observation_end", "cohort_end", "death_date"])
    people[dates] = people[dates].astype("M8[us]")
    reasons = {
        "they have no period of observation": people["observation_end"].isna(),
        "their cohort entry has no date": people["entry_date"].isna(),
        "their records or their life end before entry": people[dates].min(axis=1)
        < people["entry_date"],
    }
    kept = pd.Series(True, people.index)
    for reason, gone in reasons.items():
        if count := (kept & gone).sum():
            notes.append(f"{count:,} subjects are excluded because {reason}.")
        kept &= ~gone
    if (people := people[kept]).empty:
        raise DataError(f"Nobody is left in the cohort. {' '.join(notes)}".strip())
    sex = people["gender_concept_id"].astype(float).map(_SEXES).astype(object)
    if unknown := sex.isna().sum():
        notes.append(
            f"{unknown:,} subjects are recorded as neither male nor female, so lack a sex."
        )
    frame = people[["entry_date", *dates]].assign(age=_age(people), sex=sex)
    site = people["care_site_id"]
    frame["care_site_id"] = site.astype(float if site.isna().any() else np.int64)
    blank = [name for name in (*dates, "care_site_id") if frame[name].isna().all()]
    table = as_table(frame.drop(columns=blank).reset_index(), "the person table")
    table.notes, table.variable_labels = notes, {"age": "Age at entry (years)", "sex": "Sex"}
    return table, periods[periods[ID].isin(people.index)]


def concept_ids(given: Any, keyword: str, example: str) -> dict[str, list[int]]:
    """By name, the one or several concepts that were asked for."""
    if isinstance(given, Mapping) and given:
        found: dict[Any, list[Any]] = {
            name: [ids] if np.isscalar(ids) else list(ids or ()) for name, ids in given.items()
        }
        whole = all(ids and all(isinstance(i, Integral) for i in ids) for ids in found.values())
        if whole and all(isinstance(name, str) for name in found):
            return {name: [int(i) for i in ids] for name, ids in found.items()}
    raise ModelError(
        f"{keyword} must give a name to each concept id, or to a list of them, as in "
        f"{keyword}={example}. It is {given!r}."
    )


def among(column: str, ids: list[int]) -> tuple[str, dict[str, Any]]:
    """SQL for a column being one of a few ids, in a form that Parquet's statistics can serve."""
    values = {f"id{k}": id for k, id in enumerate(ids)}
    return f"CAST({column} AS BIGINT) IN ({', '.join(f'${name}' for name in values)})", values
