"""From one row per test to one column per test."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._utils.validation import MAX_LEVELS
from ..errors import DataError, ModelError, listing
from ..files.names import find_column, quoted
from ..files.table import Table
from ..files.values import clean_table
from .identity import different_people, doubt_ids
from .limits import mean_side
from .repeats import SETTLE
from .subjects import SubjectRows
from .units import of_another_column, spelled_as_units, unit_columns, unit_levels, units_offer
from .value_rules import ValueRules


def _tests(rows: SubjectRows, long: Any, id: Any, time: Any) -> tuple[Any, Any, Any, list[str]]:
    """The two columns, each row's test (or -1), and the tests' names."""
    frame = rows.table.frame
    if not isinstance(long, list | tuple) or len(long) != 2:
        raise ModelError(f"long must name two columns, as in ('test', 'value'), not {long!r}.")
    test, value = (find_column(name, frame.columns, "given in long") for name in long)
    if len({test, value, id, time}) < 4:
        raise ModelError(f"long={long!r} must name two columns other than the id and the time.")
    codes, levels = pd.factorize(rows.column(test), sort=True)
    names = [f"{x:.0f}" if isinstance(x, float) and x % 1 == 0 else str(x) for x in levels]
    if not 0 < len(names) <= MAX_LEVELS:
        raise DataError(
            f"Column {test!r} names {len(names):,} tests, but there must be between 1 and "
            f"{MAX_LEVELS}. In long, give the column of test names first, and then the column of "
            "values. Pick the tests that you need, as in "
            f"where={f'{quoted(test)} in {np.array(levels[:2]).tolist()}'!r}."
        )
    if (unnamed := (codes < 0) & frame[value].notna().to_numpy()).any():
        raise DataError(
            f"Column {test!r} is missing in {rows.name(unnamed)}, although those rows have a "
            f"result. Fill it in, or set where={f'{quoted(test)}.notna()'!r}."
        )
    if clashes := [name for name in names if name in frame.columns.drop([test, value])]:
        raise DataError(
            f"The tests {listing(clashes)} in column {test!r} are the names of other columns too. "
            "Rename those columns."
        )
    return test, value, codes, names


def _one_per_visit(values: pd.Series, visit: Any, rule: str, name: str) -> pd.Series:
    """A test's value for each visit that has it."""
    if rule == "mean" and values.dtype.kind in "iuf":
        return values.groupby(visit).mean()
    if rule == "mean" and (values.groupby(visit).nunique() > 1).any():
        raise DataError(
            f"Test {name!r} is repeated with values that cannot be averaged. Set duplicates to "
            "'first' or 'last'."
        )
    return values.groupby(visit).last() if rule == "last" else values.groupby(visit).first()


def _side_per_visit(side: Any, visit: Any, size: int, rule: str, name: str, table: Table) -> Any:
    """The side of its limit on which each visit's value of a test lies."""
    found = np.zeros(size, dtype=np.int8)
    found[np.unique(visit)] = (
        mean_side(name, side, visit, table)
        if rule == "mean"
        else _one_per_visit(pd.Series(side), visit, rule, name)
    )
    return found


def spread_tests(
    rows: SubjectRows, long: Any, time: Any, rule: str, rules: ValueRules, done: Any, cluster: Any
) -> tuple[SubjectRows, Any, int]:
    """The visits, the first row of each, and the number of repeated results set aside.

    The `rules` have been applied already to the columns that are `done`.
    """
    table, frame, id = rows.table, rows.table.frame, rows.id
    test, value, codes, names = _tests(rows, long, id, time)
    rules.apply(rows, but=[test, value, *done])
    moments = pd.factorize(frame[time])[0] + 1
    visit = pd.factorize(rows.index * (moments.max() + 1) + moments)[0]
    first = np.unique(visit, return_index=True)[1]
    recorded = (codes >= 0) & frame[value].notna().to_numpy()
    read = {}
    for k, name in enumerate(names) if rules.given else ():
        mine = np.flatnonzero(codes == k)
        if (found := rules.read(name, frame[value].iloc[mine], rows.take(mine), value)) is not None:
            recorded[mine] = known = ~np.isnan(found[0])
            read[name] = found[0][known], found[1][known]
    repeated = recorded & pd.Series(np.where(recorded, visit * len(names) + codes, -1)).duplicated()
    if repeated.any():
        what = f"{repeated.sum():,} rows have the same {id!r}, {time!r} and {test!r} as another row"
        keys = pd.factorize((visit * len(names) + codes)[recorded])[0]
        beside = frame.drop(columns=[test, value])[recorded]
        people = different_people(beside, rows.index[recorded], keys, id, time, cluster)
        if rule == "error":
            raise DataError(f"{what}: {rows.name(repeated)}. {people or f'Remove {SETTLE}'}")
        if people:
            doubt_ids(table, f"{what}, and duplicates={rule!r} merges them. {people}")
    visits = rows.take(first)
    columns = visits.table.frame.drop(columns=[test, value])
    for name in columns.columns.drop([id, time, *rows.subjects.columns], errors="ignore"):
        grouped = frame[name].groupby(visit)
        columns[name] = grouped.first().array
        if name in table.beyond:
            sides = pd.Series(table.beyond[name]).where(frame[name].notna()).groupby(visit)
            visits.table.beyond[name] = sides.first().fillna(0).to_numpy(dtype=np.int8)
        if (grouped.nunique() > 1).any():
            table.problems[name] = (
                f"Column {name!r} differs between the tests of one visit, so with long={long!r} "
                f"it has no one value. To use it, pick one test with where, and leave long out."
            )
    units = unit_columns(frame.drop(columns=[id, time, test, value]))
    marks: dict[str, Any] = table.marks | {"from_text": True}
    results, beyond = {}, visits.table.beyond
    for k, name in enumerate(names):
        mine = np.flatnonzero(recorded & (codes == k))
        if name in read:
            numbers, side = pd.Series(read[name][0]), read[name][1]
            if side.any():
                beyond[name] = _side_per_visit(side, visit[mine], len(first), rule, name, table)
        else:
            cells = frame[value].iloc[mine].to_frame(name).set_axis(table.labels[mine])
            own = clean_table(cells, missing=rules.missing, **marks)
            numbers = own.frame[name]
            table.problems |= own.problems
        if value in table.problems and frame[value].dtype != object:
            table.problems[name] = table.problems[value]
        results[name] = _one_per_visit(numbers, visit[mine], rule, name).reindex(range(len(first)))
        several = [unit for unit in units if frame[unit].iloc[mine].nunique() > 1]
        several = [] if name in table.converted else several
        table.units[name] = numbers, frame[several].iloc[mine].reset_index(drop=True)
        for unit, cells in table.units[name][1].items():
            used = unit_levels(cells).dropna().unique()
            if (
                len(used) > 1
                and spelled_as_units(used)
                and not of_another_column(unit, name, frame)
            ):
                table.cautions[name] = (
                    f"Test {name!r} comes in several units: column {unit!r} has "
                    f"{listing(cells.dropna().unique())}. Its values are used as they are. Convert "
                    f"them to one unit, as in {units_offer(name, unit, cells)}."
                )
    table.notes.append(
        f"The {len(frame):,} rows of test results were combined into {len(first):,} visits."
    )
    spread = replace(visits.table, frame=pd.concat([columns, pd.DataFrame(results)], axis=1))
    return replace(visits, table=spread), first, int(repeated.sum())
