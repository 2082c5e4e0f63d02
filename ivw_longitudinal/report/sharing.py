"""A record without its subject-level data."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from .._utils.wording import joined
from ..diagnostics.checks import checks
from ..diagnostics.lack_of_fit import check_fit
from ..errors import ModelError, warn
from ..results.groups import term_groups
from ..results.observed import LEAST_IN_CELL
from ..results.old_settings import shareable_slots
from ..results.overview import overview
from ..results.record import Record, Tables
from ..results.support import counts_at, supported_span
from .answer import Answer
from .cohort import for_sharing
from .redaction import Redaction
from .words import Words

# Anything on another dimension is left out, since a component of the user's may list subjects.
_SAFE = {
    "term",
    "visit_term",
    "time",
    "test",
    "level",
    "weighting",
    "probability",
    "stratum",
    "outcome",
    "spread_axis",
    "course",
    "row",
    "decision",
    "predictor",
    "changed",
    "chance",
}


def without_names(record: Record, subjects: bool = True) -> Record:
    """The record, with no subject named in its text; nor, without `subjects`, any value quoted."""
    shown = replace(record.settings, model=shareable_slots(record.settings))
    return Redaction.of([record], subjects).record(replace(record, settings=shown))


def warn_of_rare_groups(record: Record) -> None:
    """A curve is the mean of its group, so no fit can hide the values of a very small one."""
    rare = []
    for one in map(record.select, record.names):
        if (visits := one.tables.get(f"residuals_{one.only.key}")) is None:
            continue
        used = visits["weight"].values > 0
        subject = pd.Series(visits["subject_index"].values[used])
        uses = one.only.term_columns or [(term,) for term in one.terms]  # older fits have none
        for columns, group in term_groups(visits["covariate"].values[used], uses).items():
            if subject.groupby(group).nunique().min() < LEAST_IN_CELL:
                rare.append(" with ".join(map(repr, columns)) or "the whole cohort")
    if rare:
        warn(
            f"Some groups by {joined(dict.fromkeys(rare))} have fewer than {LEAST_IN_CELL} "
            "subjects. Even with subjects=False, the curves and means of such a group come close "
            "to its members' own values. Before you share the file, merge rare categories or leave "
            "those subjects out, and fit again."
        )


def _with_scalar_attrs(table: xr.Dataset) -> xr.Dataset:
    """A component's Dataset, without the lists and lookup tables among its attributes."""
    table = table.copy()
    parts: list[xr.Dataset | xr.Variable] = [table, *table.variables.values()]
    for part in parts:
        part.attrs = {
            key: value for key, value in part.attrs.items() if value is None or np.isscalar(value)
        }
    return table


def _well_attended(checks: xr.Dataset, record: Record) -> xr.Dataset:
    """The periods in which enough subjects came. The means of any other are their own values."""
    if (visits := record.tables.get("weights")) is None:  # it was stored without them already
        return checks.isel(time=checks["effective_size"].values >= LEAST_IN_CELL)
    later = ~visits["is_baseline"].values & (visits["weight"].values > 0)
    period = checks["stop"].values.searchsorted(visits["time"].values[later])
    counts = pd.Series(visits["subject"].values[later]).groupby(period).nunique()
    return checks.isel(time=counts.index[counts >= LEAST_IN_CELL].to_numpy())


def without_subjects(record: Record) -> Record:
    """Keep the curves, the models' tables and the checks; and counts in place of the subjects."""
    record, tables = without_names(record, subjects=False), {}
    for name, table in record.tables.every().items():
        if not re.match(r"(subjects|weights|residuals|covariates|seen|survivors)(_|$)", name):
            tables[name] = table
        if re.fullmatch(r"(\w+_model|\w+_checks|step)(_\w+)?", name):
            tables[name] = _with_scalar_attrs(table)
    if "counts" not in tables:  # or else it was stored without them, perhaps by an older release
        tables = {name: t.drop_dims(set(t.dims) - _SAFE) for name, t in tables.items()}
        tables |= _in_place_of_subjects(record)
    for name in [name for name in tables if name.startswith("weight_checks")]:
        tables[name] = _well_attended(tables[name], record)
    return replace(record, tables=Tables(tables))


def _in_place_of_subjects(record: Record) -> dict[str, xr.Dataset]:
    tables = {}
    times = np.union1d(np.linspace(*record.cohort.span, 401), record.parameters.grid)
    counts = {name: ("time", values) for name, values in counts_at(record, times).items()}
    tables["counts"], tables["overview"] = xr.Dataset(counts, {"time": times}), overview(record)
    tables["support"] = xr.Dataset(
        dict(zip(("start", "stop"), supported_span(record), strict=True))
    )
    for one in map(record.select, record.names):
        means = check_fit(one)
        tables[f"checks_{one.only.key}"] = checks(one)
        with suppress(ModelError):  # a formula that takes no new rows has no means
            if (groups := for_sharing(Answer.of(one, Words(record)))) is not None:
                tables[f"groups_{one.only.key}"] = groups
        enough = means["effective_size"].values >= LEAST_IN_CELL
        tables[f"agreement_{one.only.key}"] = means.isel(mean=enough)
    return tables
