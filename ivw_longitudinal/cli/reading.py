"""From the command's flags to the data."""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import ivw_longitudinal as ivw

from . import values
from .options import READING

_FORM = ("encoding", "sep", "decimal", "sheet")


def read(options: argparse.Namespace, outputs: Sequence[Path]) -> ivw.VisitData:
    """With the reader that the flags call for. No input may be one of the `outputs`."""
    from ..data.datasets import DATASETS, dataset_path

    def located(name: str) -> Any:
        path = dataset_path(name) if name in DATASETS and not Path(name).is_file() else name
        if os.path.realpath(os.path.expanduser(path)) in map(os.path.realpath, outputs):
            raise ivw.StorageError(f"The results would replace {str(path)!r}. Change --out.")
        return path

    path = located(options.file)
    given = {name: value for name in READING if (value := vars(options)[name]) is not None}
    for name in given.keys() & {"missing", "limits", "units", "valid"}:
        given[name] = getattr(values, name)(given[name])
    if options.subjects:
        given["subjects"] = [located(name) for name in options.subjects]
    for name in given.keys() & {"stays", "periods"}:
        first, *columns = given[name]
        given[name] = (located(first), *columns) if columns else first
    if given.get("periods") == "none":
        given["periods"] = None
    if options.all_visits:
        given["planned"] = None
    if options.measurements:
        return _omop(path, options, given, located)
    if options.events:
        times = options.events_time or [None]
        if len(times) not in (1, len(options.events)):
            raise ivw.ModelError("Give --events-time one column, or one for each of --events.")
        given["events"] = [
            (located(name), times[k % len(times)]) for k, name in enumerate(options.events)
        ]
    if options.adsl:
        return ivw.read_adam(path, located(options.adsl), options.parameters, **given)
    return ivw.read_visits(path, **given)


def _omop(
    path: Any, options: argparse.Namespace, given: dict[str, Any], located: Any
) -> ivw.VisitData:
    if form := [f"--{name}" for name in _FORM if name in given]:
        raise ivw.ModelError(f"The form of OMOP files is detected, so leave out {', '.join(form)}.")
    cohort = options.cohort
    return ivw.read_omop(
        path,
        values.concepts(options.measurements, "--measurements"),
        cohort and (int(cohort) if cohort.isdigit() else located(cohort)),
        values.concepts(given.pop("events", ()), "--events"),
        schema=options.schema,
        **given,
    )
