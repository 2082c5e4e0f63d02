"""Which columns of the events tables could be reasons for coming."""

from typing import Any

from ..data.visit_data import VisitData


def event_columns(data: VisitData) -> list[Any]:
    """The columns that only events record, but for keys, free text and dates."""
    found = (
        name
        for records in data.records
        for name in records.offered
        if name not in data._rows.table.problems and records.rows.table.frame[name].notna().any()
    )
    return list(dict.fromkeys(found))
