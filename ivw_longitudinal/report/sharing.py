"""A record without its subject-level data."""

import ast
import re
from contextlib import suppress
from dataclasses import replace

import numpy as np
import xarray as xr

from ..diagnostics.checks import checks
from ..diagnostics.lack_of_fit import check_fit
from ..errors import ModelError, without_ids
from ..results.old_settings import shareable_slots
from ..results.overview import overview
from ..results.record import Record, Tables
from ..results.support import counts_at, supported_span
from .answer import Answer
from .cohort import for_sharing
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
_LEAST_IN_MEAN = 5


def without_names(record: Record) -> Record:
    """The record, with no subject named in its warnings, notes or settings."""
    cohort, settings = record.cohort, record.settings
    where = str(ast.literal_eval(settings.data.get("where", "''")))
    names = "|".join(map(re.escape, {cohort.id, *cohort.id.split("/")}))  # ids may be nested
    by_id = re.search(rf"(?<!\w)({names})(?!\w)", where)

    def clean(text: str) -> str:
        return without_ids(text.replace(where, "a rule on ids") if by_id else text)

    data = settings.data | ({"where": "'a rule on ids'"} if by_id else {})
    left_out = {clean(reason): count for reason, count in cohort.left_out.items()}
    return replace(
        record,
        cohort=replace(cohort, notes=tuple(map(clean, cohort.notes)), left_out=left_out),
        settings=replace(settings, data=data, model=shareable_slots(settings)),
        warnings=tuple(map(clean, record.warnings)),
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


def without_subjects(record: Record) -> Record:
    """Keep the curves, the models' tables and the checks; and counts in place of the subjects."""
    tables = {}
    for name, table in record.tables.every().items():
        if not re.match(r"(subjects|weights|residuals|covariates|seen|survivors)(_|$)", name):
            tables[name] = table
        if re.fullmatch(r"(\w+_model|\w+_checks|step)(_\w+)?", name):
            tables[name] = _with_scalar_attrs(table)
    if "counts" not in tables:  # or else it was stored without them, perhaps by an older release
        tables = {name: t.drop_dims(set(t.dims) - _SAFE) for name, t in tables.items()}
        tables |= _in_place_of_subjects(record)
    return replace(without_names(record), tables=Tables(tables))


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
        enough = means["effective_size"].values >= _LEAST_IN_MEAN
        tables[f"agreement_{one.only.key}"] = means.isel(mean=enough)
    return tables
