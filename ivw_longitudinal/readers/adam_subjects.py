"""Entry, end, arm, death and discontinuation, from an ADaM subject-level data set."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..data.clock import looks_like_date, read_time_columns
from ..errors import DataError
from ..files.names import find_column
from ..files.table import Table
from .common import as_list

ID = "USUBJID"
_ENTRIES, _ENDS = ("TRTSDT", "RANDDT"), ("EOSDT", "RFENDT", "LSTALVDT")
_ARMS = ("TRT01P", "TRT01A", "ARM")
_CONTROL = r"placebo|control|standard of care"


def text_of(table: Table, name: str) -> pd.Series:
    """A column as text, which is empty where the column is blank or absent."""
    if name not in table.frame:
        return pd.Series("", table.frame.index, dtype=object)
    column = table.frame[name].astype(object)
    return column.where(column.notna(), "").map(str).astype(object)


def is_yes(table: Table, name: str) -> pd.Series:
    """Whether a flag is set."""
    return text_of(table, name).str.upper() == "Y"


def _first(table: Table, names: tuple[str, ...]) -> str | None:
    return next((n for n in names if n in table.frame and table.frame[n].notna().any()), None)


def _arm(people: Table, name: str) -> pd.Categorical:
    """In the order of the arms' numbers, or else with the control first."""
    arm, number = text_of(people, name), people.frame.get(f"{name}N")
    if number is None or number.dtype.kind not in "iuf":
        number = ~arm.str.contains(_CONTROL, case=False)
    order = number[arm != ""].groupby(arm).min().sort_values(kind="stable").index
    return pd.Categorical.from_codes(order.get_indexer(arm), order)


def describe_subjects(
    people: Table, parameters: list[str], options: Mapping[str, Any]
) -> tuple[Table, dict[str, Any]]:
    """The subjects who entered, and the keywords of `VisitData` that their columns imply."""
    people.notes = [note for note in people.notes if not note.startswith("Column")]
    for name in (name for name in parameters if name in people.frame):
        people.frame = people.frame.rename(columns={name: f"{name}_ADSL"})
        people.notes.append(f"Column {name!r} of ADSL is renamed '{name}_ADSL'.")
    given = as_list(options.get("end"))
    entry, ends = options.get("entry") or _first(people, _ENTRIES), given
    if all(map(looks_like_date, given)):
        ends = [*as_list(_first(people, _ENDS)), *given]
    for role, found, usual in (("entry", entry, _ENTRIES), ("end", ends, _ENDS)):
        if not found:
            raise DataError(
                f"ADSL has none of {', '.join(usual)}. Set {role} to its column that holds the "
                f"date of each subject's {role}."
            )
    entry = find_column(entry, people.frame.columns, "of ADSL, given as entry")
    if (never := people.frame[entry].isna()).any():
        people.notes.append(
            f"{never.sum():,} subjects of ADSL are excluded because they have no {entry}."
        )
        people = people.take(np.flatnonzero(~never))
    frame, implied = people.frame, {"entry": entry, "end": ends}
    died = is_yes(people, "DTHFL")
    if _first(people, ("DTHDT",)):
        own = {n: frame[n] for n in dict.fromkeys(["DTHDT", *ends]) if n in list(frame)}
        dates = read_time_columns(own, options.get("dayfirst"), options.get("date_format"), {})
        died = dates["DTHDT"] <= pd.DataFrame(dates).min(axis=1)
        implied["end"] = list(dict.fromkeys([*ends, "DTHDT"]))
        if later := (frame["DTHDT"].notna() & ~died).sum():
            people.notes.append(f"{later:,} deaths come after the end of follow-up.")
        implied |= {"death": "DTHDT.notna()"} if died.any() else {}
    elif died.any():
        frame["died"], implied["death"] = died.astype(int), "died == 1"
    if arm := _first(people, _ARMS):
        frame["arm"], people.variable_labels["arm"] = _arm(people, arm), "Treatment"
        people.notes.append(f"Column 'arm' is {arm} of ADSL.")
    if "EOSSTT" in frame:
        left = text_of(people, "EOSSTT").str.upper() == "DISCONTINUED"
        frame["discontinued"] = (left & ~died & ~_after_cut_off(people, ends)).astype(int)
    people.notes.append(f"Follow-up runs from {entry} to {' or '.join(map(str, implied['end']))}.")
    return people, implied


def _after_cut_off(people: Table, ends: list[Any]) -> Any:
    """Who was still in the study at the date that closes the data."""
    dates = [end for end in ends if looks_like_date(end)]
    if not dates or "EOSDT" not in people.frame:
        return np.zeros(len(people.frame), dtype=bool)
    read = read_time_columns(
        {"EOSDT": people.frame["EOSDT"], "end": pd.Series(dates)}, None, None, {}
    )
    return read["EOSDT"] > read["end"].min()
