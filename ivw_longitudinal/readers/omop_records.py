"""The measurements, stays, conditions and drugs of an OMOP cohort."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ..data.conversion import Conversion
from ..data.units import units_offer
from ..errors import DataError, listing
from ..files.names import match_column
from ..files.table import Table
from .common import as_table, without_codes, written_limits
from .database import Database
from .omop_persons import ID, Persons, among, day, optional, spells

TIME, TEST, VALUE, UNIT, OPERATOR = "day", "test", "value", "unit", "operator"
_EQUALS, _LESS, _MORE = 4172703, 4171756, 4172704
_BELOW, _ABOVE = (_LESS, 4171754), (_MORE, 4171755)  # with "or equal to"
_INPATIENT = [9201, 262, 8717]  # inpatient visit; emergency room and inpatient; inpatient hospital
_EVENTS = {
    "condition_occurrence": ("condition_concept_id", "condition_start_date"),
    "drug_exposure": ("drug_concept_id", "drug_exposure_start_date"),
    "procedure_occurrence": ("procedure_concept_id", "procedure_date"),
}


def _result_columns(present: set[str]) -> str:
    """SQL for what a row of the measurement table says, apart from its date."""
    number = f"NULLIF({optional('value_as_number', 'DOUBLE', present)}, 'NaN')"
    unit = f"NULLIF({optional('unit_concept_id', 'BIGINT', present)}, 0)"
    text = optional("value_source_value", "VARCHAR", present)
    return f"""
        CAST(measurement_concept_id AS BIGINT) AS concept, {number} AS {VALUE},
        COALESCE({optional("operator_concept_id", "BIGINT", present)}, 0) AS {OPERATOR},
        COALESCE({unit}, 0) AS {UNIT},
        IF({unit} IS NULL, {optional("unit_source_value", "VARCHAR", present)}, NULL) AS unit_text,
        IF(regexp_matches({text}, '^ *[<>≤≥]'), trim({text}), NULL) AS written
    """


def _tests(concept: pd.Series, concepts: Mapping[str, list[int]]) -> pd.Categorical:
    codes = {id: k for k, ids in enumerate(concepts.values()) for id in ids}
    position = np.array(list(codes.values()))[pd.Index(codes).get_indexer(concept)]
    return pd.Categorical.from_codes(position, list(concepts))


def _unmeasured(name: str, ids: list[int]) -> DataError:
    return DataError(
        f"The cohort has no numeric measurement of {name!r} (concept {listing(ids)}). Give "
        "standard concept ids, as they appear in the column measurement_concept_id."
    )


def who_is_measured(
    database: Database, concepts: Mapping[str, list[int]], ids: pd.Series
) -> pd.DataFrame:
    """The tests and units in which each of some people has a result. No result is fetched."""
    present = database.columns("measurement")
    columns = f"{day('measurement_date', TIME, present)}, {_result_columns(present)}"
    where, values = among("measurement_concept_id", [i for own in concepts.values() for i in own])
    select = (
        f"SELECT DISTINCT {ID}, concept, {UNIT}, unit_text FROM picked "
        f"WHERE {TIME} IS NOT NULL AND ({VALUE} IS NOT NULL OR written IS NOT NULL)"
    )
    rows = Persons().query(database, "measurement", columns, where, select, **values)
    rows[TEST] = _tests(rows.pop("concept"), concepts)
    rows[UNIT] = _units(rows[UNIT], rows.pop("unit_text"))
    rows = rows[rows[ID].isin(ids)].drop_duplicates()
    for name, own in concepts.items():
        if not (rows[TEST] == name).any():
            raise _unmeasured(name, own)
    return rows


def read_measurements(
    database: Database, concepts: Mapping[str, list[int]], persons: Persons, in_turn: bool
) -> Table:
    """A row for each result. If `in_turn`, those of one day are in the order of their times."""
    present = database.columns("measurement")
    columns = f"{day('measurement_date', TIME, present)}, {_result_columns(present)}"
    order, select = "ALL", "*"
    if in_turn:
        columns += f""", {optional("measurement_datetime", "TIMESTAMP", present)} AS moment,
            {optional("measurement_id", "BIGINT", present)} AS row_id"""
        order, select = f"{ID}, {TIME}, moment, row_id", "* EXCLUDE (moment, row_id)"
    where, values = among("measurement_concept_id", [i for own in concepts.values() for i in own])
    select = f"SELECT {select} FROM picked ORDER BY {order}"
    rows = persons.query(database, "measurement", columns, where, select, **values)
    rows[TEST] = _tests(rows.pop("concept"), concepts)
    rows[VALUE] = rows[VALUE].astype(float)
    notes = _read_written_bounds(rows)
    rows[UNIT] = _units(rows[UNIT], rows.pop("unit_text"))
    undated = rows[TIME].isna()
    table = as_table(rows[~undated] if undated.any() else rows)
    table.notes, table.left_out = notes, {"with no date": int(undated.sum())}
    for name, ids in concepts.items():
        blank = table.frame[VALUE][table.frame[TEST] == name].isna()
        if blank.all():
            raise _unmeasured(name, ids)
        if blank.any():
            table.notes.append(f"{blank.sum():,} measurements of {name!r} have no number.")
    return table


def blank_codes(table: Table, missing: Any) -> None:
    """Treat the user's codes as missing, before any value is converted, judged or averaged."""
    frame = table.frame
    for name in frame[TEST].cat.categories if missing is not None else ():
        values = frame[VALUE][frame[TEST] == name].dropna()
        coded = without_codes(without_codes(values, missing).rename(name), missing).isna()
        if coded.any():
            frame.loc[values.index[coded], VALUE] = np.nan
            table.notes.append(
                f"{coded.sum():,} values of {name!r} are among the codes in missing, and are "
                "treated as missing."
            )


def count_measurements(database: Database, ids: list[int], persons: Persons) -> int:
    """The number of rows, which are not fetched."""
    where, values = among("measurement_concept_id", ids)
    count = "SELECT count(*) FROM picked"
    return int(persons.query(database, "measurement", "1", where, count, **values).iloc[0, 0])


def _read_written_bounds(rows: pd.DataFrame) -> list[str]:
    """Some sources keep the sign of "<5" only as text. Notes count the texts that are not used."""
    rows[OPERATOR] = rows[OPERATOR].mask(rows[OPERATOR] == _EQUALS, 0)
    texts = rows.pop("written").dropna()
    found = written_limits(texts, rows[VALUE][texts.index])
    own = rows.loc[found.index]
    marked = own[OPERATOR].isin(_ABOVE).astype(int) - own[OPERATOR].isin(_BELOW)
    blank = own[VALUE].isna()
    used = found[(blank & found["limit"].notna()) | (found["agrees"] & (marked == 0))]
    rows.loc[used.index, VALUE] = used["limit"]
    rows.loc[used.index, OPERATOR] = np.where(used["side"] < 0, _LESS, _MORE)
    odd = own[TEST][~blank & (marked != found["side"])].drop(used.index, errors="ignore")
    return [
        f"{count:,} results of {name!r} lie beyond a limit according to value_source_value, but "
        "have another number or the opposite operator. Those are used, and not the text."
        for name, count in odd.value_counts(sort=False).items()
        if count
    ]


def _units(concept: pd.Series, text: pd.Series) -> pd.Categorical:
    """The concept's id, or the source's own text where the unit is not mapped."""
    codes, ids = pd.factorize(concept)
    own, texts = pd.factorize(text)
    labels = [*(str(id) if id else None for id in ids), *(t.strip() or None for t in texts)]
    merged, levels = pd.factorize(pd.Series(labels, dtype=object))
    return pd.Categorical.from_codes(merged[np.where(own < 0, codes, len(ids) + own)], levels)


def bounded_tests(frame: pd.DataFrame) -> list[str]:
    """The tests that have a result beyond a limit."""
    return list(frame[TEST][(frame[OPERATOR] != 0) & frame[VALUE].notna()].unique())


def _vocabulary(database: Database, ids: list[int]) -> dict[str, tuple[str, str]]:
    """Some concepts' names and codes. They are only labels, so the table need not be readable."""
    with suppress(DataError):
        where, values = among("concept_id", ids)
        code = optional("concept_code", "VARCHAR", database.columns("concept"))
        rows = database.query(
            f"SELECT CAST(concept_id AS BIGINT), concept_name, COALESCE({code}, concept_name) "
            f"FROM {{concept}} WHERE {where} AND concept_name IS NOT NULL",
            values,
        )
        return {str(id): (name, code) for id, name, code in rows.itertuples(index=False)}
    return {}


def unit_rule(given: Any, name: str) -> Any:
    """What the user's `units` says of a test, or None."""
    return given.get(match_column(name, given)) if isinstance(given, Mapping) else given


def label_tests(
    database: Database, table: Table, concepts: Mapping[str, list[int]], given: Any
) -> None:
    """Name each test with its unit, and refuse one in several units that are not converted."""
    frame = table.frame
    mapped = [int(unit) for unit in frame[UNIT].cat.categories if unit.isdigit()]
    known = _vocabulary(database, [*(ids[0] for ids in concepts.values()), *mapped])
    for name, ids in concepts.items():
        mine = (frame[TEST] == name) & frame[VALUE].notna()
        cells = frame[UNIT][mine]
        units = list(cells.dropna().unique())
        if (rule := unit_rule(given, name)) is not None:
            units = [unit for unit, step in Conversion.of(rule).steps.items() if step == (1, 0)]
        elif len(units) > 1:
            found = frame[VALUE][mine].groupby(cells, observed=True).agg(["size", "median"])
            parts = (
                f"{size:,} values in {unit!r}{f' ({known[unit][0]})' if unit in known else ''} "
                f"with a median of {median:.3g}"
                for unit, size, median in found.itertuples()
            )
            raise DataError(
                f"Measurement {name!r} comes in several units: {', and '.join(parts)}. Set "
                f"{units_offer(name, UNIT, cells)}, with the factor that converts each unit."
            )
        elif units and (blank := cells.isna().sum()):
            table.notes.append(
                f"{blank:,} values of {name!r} have no unit, and are taken to be like the rest."
            )
        unit = next((known[u][1] for u in units if u in known), None)
        unit = unit or next((u for u in units if u and not u.isdigit()), None)
        if str(ids[0]) in known or unit:
            label = known.get(str(ids[0]), (name,))[0]
            table.variable_labels[name] = f"{label} ({unit})" if unit else label


def read_stays(database: Database, persons: Persons, ids: pd.Series, notes: list[str]) -> Any:
    """The inpatient visits of some people, as `stays` takes them; or None."""
    if "visit_occurrence" not in database:
        return None
    where, values = among("visit_concept_id", _INPATIENT)
    present = database.columns("visit_occurrence")
    columns = (
        f"{day('visit_start_date', 'start', present)}, {day('visit_end_date', 'stop', present)}"
    )
    rows = persons.rows(database, "visit_occurrence", columns, where, **values)
    rows = spells(rows[rows[ID].isin(ids)], "inpatient visits", notes)
    if rows.empty and not persons.whole_has_stays:
        return None
    notes.append(f"{len(rows):,} inpatient visits were read as stays in hospital.")
    return as_table(rows), "start", "stop"


def find_events(
    database: Database,
    name: str,
    concepts: list[int],
    persons: Persons,
    ids: pd.Series,
    select: str,
) -> pd.DataFrame:
    """A query on the records of some concepts or of their descendants, as in `Persons.query`."""
    found = []
    for table, (concept, date) in _EVENTS.items():
        if table in database:
            where, values = among(concept, concepts)
            if "concept_ancestor" in database:
                where += (
                    f" OR CAST({concept} AS BIGINT) IN ("
                    "SELECT CAST(descendant_concept_id AS BIGINT)"
                    f" FROM {{concept_ancestor}} WHERE {among('ancestor_concept_id', concepts)[0]})"
                )
            column = day(date, TIME, database.columns(table))
            rows = persons.query(database, table, column, where, select, **values)
            found += [rows] if len(rows := rows[rows[ID].isin(ids)]) else []
    none = pd.DataFrame({ID: np.array([], np.int64), TIME: np.array([], "M8[us]")})
    rows = pd.concat(found) if found else none
    if rows[TIME].isna().all() and not persons.is_part:
        raise DataError(
            f"The cohort has no record of {name!r} (concept {listing(concepts)}) in the tables "
            f"{listing(_EVENTS)}. Give standard concept ids. An ingredient or a group of "
            "conditions is found only through the table concept_ancestor."
        )
    return rows


def read_events(
    database: Database, name: str, concepts: list[int], persons: Persons, ids: pd.Series
) -> Table:
    """A 1 on each day with a record of some concepts or of their descendants."""
    rows = find_events(database, name, concepts, persons, ids, "SELECT * FROM picked")
    dated = rows[TIME].notna()
    days = rows[dated].drop_duplicates().sort_values([ID, TIME])
    events = as_table(days.assign(**{name: 1.0}), f"the records of {name!r}")
    events.notes.append(
        f"{len(rows):,} records of {name!r} were found, on {len(days):,} days of "
        f"{days[ID].nunique():,} subjects."
        + ("" if dated.all() else f" {(~dated).sum():,} of them have no date, and were left out.")
    )
    if label := _vocabulary(database, concepts[:1]).get(str(concepts[0])):
        events.variable_labels = {name: label[0]} if len(concepts) == 1 else {}
    return events
