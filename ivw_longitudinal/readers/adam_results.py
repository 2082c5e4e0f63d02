"""The results in an ADaM data set of findings, with their limits and their units."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..data.conversion import Conversion
from ..data.limits import without_signs
from ..data.units import units_offer
from ..errors import DataError, listing
from ..files.names import find_column, fold, match_column
from ..files.table import Table
from ..files.values import clean_table
from .adam_baseline import PICKED, TIME
from .adam_subjects import ID, text_of
from .common import written_limits

OPERATOR = "operator"
_KEPT = re.compile(r"A?VISIT|ATPT|BASETYPE|ANL\d\dFL|ONTRTFL")  # for picking rows with where
_UNSCHEDULED = r"unsch|unplanned"
_BRACKET = r"\s*[(\[]([^()\[\]]+)[)\]]$"  # PARAM ends in its unit
_ROUNDING = 0.05  # a result as text may have fewer digits than AVAL


def kept_columns(table: Table, people: Table) -> list[str]:
    """The columns that are passed on for `where`."""
    return [n for n in table.frame if _KEPT.fullmatch(str(n)) and n not in people.frame]


def read_results(
    table: Table, people: Table, names: list[str], options: Mapping[str, Any]
) -> Table:
    """The few columns that the analysis needs, with bounds that are kept as text put back."""
    frame, notes = table.frame, [note for note in table.notes if not note.startswith("Column")]
    value, side = _values(table, options.get("missing"), notes)
    rules = {name: _conversion(table, name, options.get("units")) for name in names}
    labels = {}
    for name, rule in rules.items():
        mine = frame["PARAMCD"] == name
        results = mine & frame[PICKED] & value.notna()  # a blank's unit does no harm
        labels[name] = _label(table, results if results.any() else mine, name, rule)
    units = [rule.column for rule in rules.values() if rule]
    kept = dict.fromkeys([ID, TIME, "PARAMCD", *kept_columns(table, people), *units])
    rows = frame[list(kept)].assign(AVAL=value)
    if side.any():
        rows[OPERATOR] = np.array(["<", None, ">"], dtype=object)[side + 1]
    # A day is unscheduled only if nothing was scheduled on it.
    visit = text_of(table, "AVISIT") + " " + text_of(table, "VISIT")
    extra = visit.str.contains(_UNSCHEDULED, case=False).astype(int)
    rows["unscheduled"] = extra.groupby([frame[ID], frame[TIME]]).transform("min")
    return Table(
        rows,
        table.labels,
        notes,
        variable_labels=labels,
        source=table.source,
        left_out=table.left_out,
    )


def _values(table: Table, missing: Any, notes: list[str]) -> tuple[pd.Series, Any]:
    """Each row's value, and the side of its limit."""
    frame = table.frame
    value, side = without_signs(frame["AVAL"])
    if frame["AVAL"].dtype == object or side.any():  # judged afresh without signs or other tests
        marks: dict[str, Any] = table.marks | {"from_text": True, "source": table.source}
        cells = value.to_frame("AVAL").set_axis(table.labels)
        value = clean_table(cells, missing=missing, **marks).column("AVAL")
    else:
        value = table.column("AVAL")
    if value.dtype.kind not in "iuf":
        return value, side
    value, side = value.astype(float), np.where(value.isna(), 0, side)
    substituted = np.zeros(len(frame), dtype=bool)
    for name in sorted(n for n in frame if re.fullmatch(r"AVALC|\w\wSTRESC", str(n))):
        found = written_limits(frame[name], value)
        found = found[(side[found.index] == 0) & frame[PICKED][found.index]]
        lacking = value[found.index].isna() & found["limit"].notna()
        _check_scale(table, name, found.index[lacking])
        used = found[lacking | found["agrees"]]
        substituted[found.index[value[found.index].notna()]] = True
        value.loc[used.index], side[used.index] = used["limit"], used["side"]
    if count := (substituted & (side == 0)).sum():
        notes.append(
            f"{count:,} results beyond a limit have another number in AVAL, which is used as if it "
            "had been measured."
        )
    return value, side


def _check_scale(table: Table, column: str, needed: pd.Index) -> None:
    """Refuse to take a limit from a column that is not in the unit of AVAL.

    Rows that have a number in both columns show this best, since a unit has many spellings.
    """
    if needed.empty:
        return
    frame, unit_column = table.frame, f"{column[:-1]}U"
    theirs, ours = text_of(table, unit_column), _units(table)
    written, value = (pd.to_numeric(text_of(table, n), "coerce") for n in (column, "AVAL"))
    both, agree = written.notna() & value.notna(), np.isclose(written, value, _ROUNDING, 0)
    keys = pd.DataFrame({"code": frame["PARAMCD"], "theirs": theirs, "ours": ours})
    for code, their, our in keys.loc[needed].drop_duplicates().itertuples(index=False):
        alike = (keys["code"] == code) & (ours == our)
        alike &= theirs == their if their else True
        named_apart = bool(their and our) and fold(their) != fold(our)
        shown = (alike & both & (value != 0)).to_numpy()
        if agree[shown].mean() <= 0.5 if shown.any() else named_apart:
            rows = needed[alike[needed]]
            sign = (
                f"{unit_column} is {their!r}, while AVAL is in {our!r}"
                if named_apart
                else "its numbers differ from those of AVAL in other rows"
            )
            raise DataError(
                f"Column {column!r} has {listing(frame[column][rows], 3)} for parameter {code!r} "
                f"where AVAL is blank, in {table.name_rows(rows)} (subjects "
                f"{listing(frame[ID][rows])}). That limit cannot be used, because {sign}. Convert "
                "it to the unit of AVAL, and write it in AVAL with its sign, as in '<5'."
            )


def _in_brackets(table: Table) -> pd.Series:
    return text_of(table, "PARAM").str.extract(_BRACKET)[0].fillna("").str.strip()


def _units(table: Table) -> pd.Series:
    """The unit of each AVAL, or else empty text."""
    stated = text_of(table, "AVALU")
    return stated.where(stated != "", _in_brackets(table))


def _conversion(table: Table, code: str, given: Any) -> Conversion | None:
    """The user's rule for a parameter's units, with its column as the findings spell it."""
    if isinstance(given, Mapping):
        given = given.get(match_column(code, given) or match_column("AVAL", given))
    if given is None:
        return None
    rule = Conversion.of(given)
    return Conversion(find_column(rule.column, table.frame.columns, "given in units"), rule.steps)


def _label(table: Table, mine: pd.Series, code: str, rule: Conversion | None) -> str:
    """A parameter's name with its unit. Several units are refused, unless they are converted."""
    own = table.take(np.flatnonzero(mine))
    name, stated, bracket = text_of(own, "PARAM"), text_of(own, "AVALU"), _in_brackets(own)
    # With no unit anywhere else, it may be any part of the name.
    named = bracket.where((bracket != "") | (stated != ""), name)
    told_apart = text_of(own, rule.column) if rule else pd.Series("", name.index)
    for column, units in (("AVALU", stated), ("PARAM", named)):
        known = units[units != ""]
        spelled = known.map({unit: fold(unit) for unit in known.unique()})
        if (spelled.groupby(told_apart).nunique() > 1).any():
            rare = spelled.index[spelled == spelled.value_counts().index[-1]]
            raise DataError(
                f"Parameter {code!r} comes in several units or under several names, since {column} "
                f"has {listing(own.frame[column].dropna())}. The rarest is in "
                f"{own.name_rows(rare)} (subjects {listing(own.frame[ID][rare])}). Set "
                f"{units_offer(code, column, own.frame[column])}, with the factor that converts "
                "each, which is 1 if it needs no conversion."
            )
    if rule is not None:
        plain = told_apart.isin([u for u in told_apart.unique() if rule.leaves_alone(u)])
        if not plain.any():  # nothing says what they are converted to
            return re.sub(_BRACKET, "", max(name, default="")) or code
        name, stated = name[plain], stated[plain]
    label, unit = max(name, default="") or code, max(stated, default="")
    return f"{label} ({unit})" if unit not in label else label
