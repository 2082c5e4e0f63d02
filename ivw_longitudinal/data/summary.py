"""A cohort's follow-up and visits, by group."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from .._utils.layout import Section, Summary
from .._utils.validation import check_limit
from ..errors import DataError
from ..numerics import Array
from .irregularity import Visits, irregularity

_SETS, _SCHEDULED_SETS = 50, 10


def _quartiles(values: Array) -> str:
    if not len(values):
        return ""
    return "{:.4g} ({:.4g} to {:.4g})".format(*np.quantile(values, [0.5, 0.25, 0.75]))


def _column(visits: Visits, measured: dict[Any, Array], schedule: Any) -> dict[str, str]:
    n, length = len(visits.entry), visits.end - visits.entry
    counts = np.bincount(visits.subject, minlength=n)
    cells = {
        "Subjects": f"{n:,}",
        "  never seen": f"{(counts == 0).sum():,}",
        **{f"  never measured: {name}": f"{(~ever).sum():,}" for name, ever in measured.items()},
        "Visits": f"{len(visits.time):,}",
        "Follow-up": _quartiles(length),
        "Visits each": _quartiles(counts),
        "Gaps": _quartiles(np.diff(visits.time)[np.diff(visits.subject) == 0]),
    }
    sets = _SETS if schedule is None else _SCHEDULED_SETS
    for followed in (False, True) if np.ptp(visits.end) or np.ptp(visits.entry) else (False,):
        with suppress(DataError):
            found = irregularity(visits, sets, schedule, followed)
            name = "  among those followed" if followed else "Irregularity: area (index)"
            cells[name] = f"{float(found['area']):.3f} ({float(found['index']):.1f})"
    return cells


def summarise_data(data: Any, visits: Visits, by: Any, schedule: Any) -> Summary:
    """The table, and how the data were read."""
    n, groups = data.n_subjects, {}
    if by is not None:
        codes, levels = pd.factorize(data.subject_column(by), sort=True)
        check_limit(f"The number of levels of {by!r}", len(levels), 20, "Cut it into groups first.")
        names = [f"{v:g}" if isinstance(v, float) else v for v in levels] + ["missing"]
        groups = {f"{by} = {names[k]}": codes == k for k in [*range(len(levels)), -1] if k in codes}
    measured: dict[Any, Array] = {}
    for name, column in data.frame.items():
        if column.isna().any() and len(measured) < 10 and not data._rows.is_constant(name):
            ever = np.bincount(data.subject_index, column.notna(), n) > 0
            measured |= {} if ever[data.subject_index].all() else {name: ever}
    columns = {
        label: _column(visits.of(members), {k: v[members] for k, v in measured.items()}, schedule)
        for label, members in {**groups, "All": np.ones(n, dtype=bool)}.items()
    }
    sections: dict[str, Section] = {
        "Follow-up and visits": pd.DataFrame(columns, list(columns["All"])).fillna(""),
        "Notes": [
            f"Time is measured as {data.time_label!r}. Cells with a range give the median and "
            "quartiles.",
            "The irregularity area is 0 (index 0) if all subjects are seen at the same times, and "
            "0.25 (index 100) if visits come at random. As in the R package IrregLong, the first "
            "irregularity row counts subjects whose follow-up has ended as having no visits.",
            *(f"Left out: {count:,} {reason}." for reason, count in data.left_out.items()),
            *data.notes,
        ],
        "Warnings": list(data.warnings),
    }
    return Summary(sections, "Visits")
