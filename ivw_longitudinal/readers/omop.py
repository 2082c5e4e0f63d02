"""Reading a cohort from health records in the OMOP Common Data Model."""

from collections.abc import Mapping, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from ..data.reading import with_files_read
from ..data.visit_data import VisitData
from ..errors import ModelError, listing
from ..files.table import Table
from .common import as_list, as_table, build, refuse_layout, with_operators, without_codes
from .database import Database, open_database
from .omop_parts import options_of_part, shares_of
from .omop_persons import ID, Persons, cohort_entries, concept_ids, read_people
from .omop_records import (
    OPERATOR,
    TEST,
    TIME,
    UNIT,
    VALUE,
    blank_codes,
    bounded_tests,
    count_measurements,
    label_tests,
    read_events,
    read_measurements,
    read_stays,
)

_ENDS = ("observation_end", "cohort_end", "death_date")
_TAKEN = (ID, TIME, TEST, VALUE, UNIT, OPERATOR, *_ENDS, "entry_date", "age", "sex", "care_site_id")


def read_omop(
    source: Any,
    measurements: Mapping[str, int | Sequence[int]],
    cohort: Any = None,
    events: Mapping[str, int | Sequence[int]] | None = None,
    *,
    schema: str | None = None,
    parts: int | str | None = None,
    **options: Any,
) -> Any:
    """Read a cohort from health records in the OMOP Common Data Model.

    A visit is a day with one of the measurements. Time is in days since entry, and subjects have
    an ``age`` at entry and a ``sex``. Follow-up ends at the earliest of death, the end of
    observation and the end of the cohort. Periods of observation, inpatient stays and results
    beyond a limit are passed on as `periods`, `stays` and `limits`. It needs the ``omop`` extra.

    Parameters
    ----------
    source : path or DuckDB connection
        A folder or zip archive of CSV or Parquet files, a DuckDB file, or an open connection. It
        is only read. It needs the tables person, observation_period and measurement.
    measurements : dict
        A name for each concept id, or for a list of ids that measure the same thing.
    cohort : int, path or DataFrame, optional
        A cohort_definition_id in the cohort table; or a table with subject_id, cohort_start_date
        and perhaps cohort_end_date. Entry is the cohort's start. By default everyone enters at
        the start of their observation.
    events : dict, optional
        A name for each condition, drug or procedure, by its concept id or a list of ids, with
        their descendants. Each becomes a column of history that is 1 on the days of its records.
    schema : str, optional
        The schema that holds the records, if a database has several.
    parts : int or "care_site", optional
        Fetch no results yet, but give readers for `fit_parts`: of this many similar shares of the
        people, or of each care site. Every worker must be able to open `source` by its path.
    **options
        Keywords of `VisitData`, which prevail over the reader's own. `subjects` adds tables
        with a person_id, and `end` adds a date. The column of units is called ``unit``.
        Codes in `missing` that name no column apply to the measurements and to your own tables.
        By default `outside` is "trim" and `duplicates` is "mean".

    Returns
    -------
    VisitData or dict
        With `parts`, a function for each part by its name, which reads it as a `VisitData`.

    Examples
    --------
    Two invented people, with three systolic blood pressures between them:

    >>> import duckdb
    >>> records = duckdb.connect().execute('''
    ...     CREATE TABLE person (person_id, gender_concept_id, year_of_birth)
    ...         AS VALUES (1, 8507, 1950), (2, 8532, 1962);
    ...     CREATE TABLE observation_period
    ...         (person_id, observation_period_start_date, observation_period_end_date)
    ...         AS VALUES (1, '2020-01-01', '2021-12-31'), (2, '2020-06-01', '2021-12-31');
    ...     CREATE TABLE measurement
    ...         (person_id, measurement_concept_id, measurement_date, value_as_number)
    ...         AS VALUES (1, 3004249, '2020-01-01', 150), (1, 3004249, '2020-04-10', 138),
    ...             (2, 3004249, '2021-02-01', 121);
    ... ''')
    >>> data = ivw.read_omop(records, measurements={"sbp": 3004249})
    >>> data.frame[["person_id", "day", "sbp", "age", "sex"]].round(1)
       person_id    day    sbp   age     sex
    0          1    0.0  150.0  69.5    male
    1          1  100.0  138.0  69.5    male
    2          2  245.0  121.0  57.9  female
    """
    refuse_layout(options, "read_omop")
    tests = concept_ids(measurements, "measurements", "{'sbp': 3004249}")
    kinds = concept_ids(events, "events", "{'diabetes': 201826}") if events else {}
    if taken := [
        name for name in (*tests, *kinds) if name in _TAKEN or name in tests.keys() & kinds
    ]:
        raise ModelError(f"The names {listing(taken)} belong to other columns. Choose other names.")
    listed = [id for ids in tests.values() for id in set(ids)]
    if twice := [id for id in listed if listed.count(id) > 1]:
        raise ModelError(f"Concept {listing(twice)} is in several measurements. Give it one name.")
    if parts is None:
        return _read(source, schema, tests, cohort, kinds, options, Persons())
    if not isinstance(source, str | PathLike):
        raise ModelError("With parts, source must be a path, since each worker opens it afresh.")
    source = Path(source).expanduser().resolve()
    cohort = Path(cohort).expanduser().resolve() if isinstance(cohort, str | PathLike) else cohort
    options = with_files_read(options, ID, TIME, {"missing": options.get("missing")})
    with open_database(source, schema) as database:
        shares = shares_of(database, parts, cohort, tests, kinds, options)
    reader = partial(_read, source, schema, tests, cohort, kinds, options)
    return {name: partial(reader, persons) for name, persons in shares.items()}


def _read(
    source: Any,
    schema: str | None,
    tests: Any,
    cohort: Any,
    events: Any,
    options: Any,
    persons: Persons,
) -> VisitData:
    with open_database(source, schema) as database:
        if persons.is_part:
            options = options_of_part(database, persons, options)
        tables = read_tables(database, tests, cohort, events, persons, options)
    return build(*tables)


def read_tables(
    database: Database,
    tests: Mapping[str, list[int]],
    cohort: Any,
    events: Mapping[str, list[int]],
    eligible: Persons,
    options: Mapping[str, Any],
) -> tuple[Table, Table, dict[str, Any], dict[str, Any]]:
    """The arguments of `build`, for those of the cohort who are `eligible`."""
    persons, entries, options = eligible, None, dict(options)
    if cohort is not None:
        entries = cohort_entries(database, cohort, eligible)
        members = entries[ID].unique().tolist()
        persons = eligible.only(f"{ID} IN (SELECT unnest($members))", members=members)
    people, periods = read_people(database, persons, entries)
    ids = people.frame[ID]
    in_turn = options.get("duplicates") in ("first", "last")
    visits = read_measurements(database, tests, persons, in_turn)
    total = len(visits.frame) + sum(visits.left_out.values())
    if cohort is not None:
        total = count_measurements(database, [i for ids in tests.values() for i in ids], eligible)
    if not (own := visits.frame[ID].isin(ids)).all():
        visits = visits.take(own.to_numpy().nonzero()[0])
    others = total - len(visits.frame) - sum(visits.left_out.values())
    visits.left_out["of subjects who are not in the cohort"] = others
    blank_codes(visits, missing := options.get("missing"))
    if isinstance(missing, Mapping):  # a bare code such as 99 is not meant for an age or a site
        for name in people.frame.columns.intersection(list(missing)):
            people.frame[name] = without_codes(people.frame[name], missing)
    label_tests(database, visits, tests, options.get("units"))
    bounded = bounded_tests(visits.frame)
    options["limits"] = with_operators(options.get("limits"), bounded, OPERATOR)
    if not bounded:
        del visits.frame[OPERATOR]

    implied: dict[str, Any] = {"id": ID, "time": TIME, "entry": "entry_date"}
    if len(tests) > 1:
        implied["long"] = TEST, VALUE
    else:  # which spares the work of spreading the tests
        visits.frame = visits.frame.drop(columns=TEST).rename(columns={VALUE: next(iter(tests))})
    implied["periods"] = as_table(periods), "start", "stop"
    implied["events"] = [read_events(database, *kind, persons, ids) for kind in events.items()]
    if "stays" not in options:
        implied["stays"] = read_stays(database, persons, ids, visits.notes)
    ends, given = [name for name in _ENDS if name in people.frame], as_list(options.get("end"))
    if given and options.get("periods", ()) is None:  # the user knows better who was observable
        ends.remove("observation_end")
    options["end"] = [*ends, *given]
    if "death_date" in ends:
        implied["death"] = _death(people, ends)
    return visits, people, implied, options


def _death(people: Table, ends: list[str]) -> str | None:
    """The condition for a death during follow-up, if there is one. Later deaths are counted."""
    date = people.frame["death_date"]
    later = date > people.frame[ends].min(axis=1)
    if later.any():
        people.notes.append(
            f"{later.sum():,} of {date.notna().sum():,} deaths come after the end of the subject's "
            "observation or cohort, and so are not deaths during follow-up."
        )
    return "death_date.notna()" if (date.notna() & ~later).any() else None
