"""Tables that an older stored fit lacks, worked out from its residuals."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import xarray as xr

from ..formulas.state import decode
from .support import seen_table


def lacking_tables(about: dict[str, Any], groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """When each subject was seen, and their covariates."""
    found, subjects = {}, about["cohort"]["subjects"]
    for outcome in about["outcomes"]:
        key = outcome["key"]
        if f"seen_{key}" in groups or (table := groups.get(f"residuals_{key}")) is None:
            continue
        used = table.isel(visit=table["weight"].values > 0)
        found[f"seen_{key}"] = seen_table(
            used["subject_index"].values, used["time"].values, subjects
        )
        if (covariates := _covariates(outcome, table, subjects)) is not None:
            found[f"covariates_{key}"] = covariates
    return found


def _covariates(outcome: dict[str, Any], table: xr.Dataset, subjects: int) -> xr.Dataset | None:
    """Each subject's columns, if every one is a plain term or category of the formula."""
    order = np.lexsort((table["time"].values, table["subject_index"].values))
    subject, x = table["subject_index"].values[order], table["covariate"].values[order]
    first = np.flatnonzero(np.diff(subject, prepend=-1))
    labels = [re.sub(r"^constant\((.*)\)", r"\1", term) for term in outcome["terms"]]
    columns = {}
    for name in decode(outcome["formula"]["columns"]):
        attrs: dict[str, Any] = {}
        values = x[:, labels.index(name)] if name in labels else None
        for levels in map(decode, outcome["formula"]["levels"].values()):
            dummies = [f"{name}[T.{level}]" for level in levels[1:]]
            if values is None and set(dummies) <= set(labels):
                values = x[:, [*map(labels.index, dummies)]] @ np.arange(1, len(levels))
                attrs["levels"] = list(levels)
        if values is None:
            return None
        own = np.full(subjects, np.nan)
        own[subject[first]] = values[first]
        changes = bool((own[subject] != values).any())
        columns[str(name)] = ("subject_index", own, {"changes": changes, **attrs})
    return xr.Dataset(columns)
