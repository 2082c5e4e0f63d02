"""Opening fits of earlier stored formats, and those that lack later tables."""

import hashlib
import re
from collections.abc import Callable, Mapping
from dataclasses import asdict, fields
from typing import Any

import numpy as np
import xarray as xr

from .._utils.links import as_link
from ..errors import warn
from ..formulas.state import decode
from ..numerics import Array
from ..numerics.reduced_rank import unshrink
from ..numerics.solves import mix_rows
from ..parts.weighted import CENSORING, VISIT
from ..protocols import Curves
from .record import Cohort, Settings
from .support import seen_table

# Format 2 held long variables as pieces in a group of their own.
_PIECES, _LISTED = "pieces", "ivw_compact"
# Variables that were left out, since others of their table give them exactly.
_RECIPES: dict[str, Callable[[xr.Dataset], Array]] = {
    "residual": lambda t: t["observed"].values - t["fitted"].values,
    "linear_predictor": lambda t: mix_rows(t["coef"].values[None], t["covariate"].values)[0],
    "scaled_schoenfeld": lambda t: (
        t["coef"].values[:, None] + mix_rows(t["schoenfeld_scale"].values, t["schoenfeld"].values)
    ),
}
_DECODERS: dict[str, Callable[..., Array]] = {
    "runs": np.repeat,
    "steps": np.cumsum,
    "whole": lambda values: values.astype(np.int64),
    "codes": np.take,
}


def migrate(
    version: int, about: dict[str, Any], groups: dict[str, xr.Dataset]
) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    """A stored fit as the present release would have it."""
    if version == 1:
        about, groups = _from_1(about, groups)
    elif version == 2:
        groups = _from_2(groups)
    return about, groups | _lacking_tables(about, groups)


def checksum_1(group: xr.Dataset) -> str:
    """The digest of format 1, which covers only double-precision values."""
    digest = hashlib.sha256()
    for name in sorted(map(str, group.variables)):
        if group[name].dtype == np.float64:
            digest.update(np.ascontiguousarray(group[name].values, dtype="<f8").data)
    return digest.hexdigest()[:16]


def _from_1(
    about: dict[str, Any], groups: dict[str, xr.Dataset]
) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    """The same fit in the present format.

    Its one covariance, which holds any allowance for bias, stands as the sampling covariance.
    """
    parameters = groups["parameters"]
    if "covariance" in parameters:
        parameters = parameters.rename(covariance="sampling_covariance")

    def part(kind: Any) -> dict[str, Any]:
        return {field.name: about[field.name] for field in fields(kind) if field.name in about}

    return {
        "cohort": part(Cohort),
        "settings": part(Settings),
        "outcomes": [_outcome(outcome, groups, about["subjects"]) for outcome in about["outcomes"]],
        "factors": [
            asdict(factor) | {"lasting": False}  # which keeps its principal components
            for factor in (VISIT, CENSORING)
            if f"{factor.name}_model" in groups
        ],
        **{name: about[name] for name in ("weighted", "draws", "warnings")},
    }, {**groups, "parameters": parameters}


def _outcome(
    outcome: dict[str, Any], groups: dict[str, xr.Dataset], subjects: int
) -> dict[str, Any]:
    link = as_link(re.sub(r"np\.\w+\((.*?)\)", r"\1", outcome["link"]))
    if link.name in ("NegativeBinomial", "CDFLink"):
        warn(
            f"This fit was stored without the parameters of its {link.name} link. Unless they "
            "were the defaults, its residuals and anything on the response scale are wrong: "
            "fit it again."
        )
    if own := outcome["components"]:  # they were stored as the penalty had shrunk them
        table, coefficients = groups[f"residuals_{outcome['key']}"], np.array(own["coefficients"])
        functions = Curves(coefficients, own["breaks"], own["order"]).at(table["time"].values).T
        rows = table["residual"].values, table["subject_index"].values
        mixing = unshrink(functions, *rows, subjects, own["noise_variance"])
        outcome = {
            **outcome,
            "components": {**own, "coefficients": (mixing.T @ coefficients).tolist()},
        }
    return {**outcome, "link": asdict(link)}


def _from_2(groups: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """The groups, with each long variable back in its own."""
    result = {key: table.copy() for key, table in groups.items() if key != _PIECES}
    for table in result.values():
        listed = table.attrs.pop(_LISTED, {})
        # Recipes come last, since they read the others.
        for name, about in sorted(listed.items(), key=lambda item: item[1]["rows"] is None):
            if about["rows"] is None:
                values = _RECIPES[name](table)
            else:
                values = np.array([_vector(form, groups[_PIECES]) for form in about["rows"]])
                if len(about["dims"]) == 1:
                    values = values[0]
                elif about["turned"]:
                    values = values.T
            place = table.coords if about["coordinate"] else table
            place[name] = xr.Variable(about["dims"], values, about["attrs"])
    return result


def _vector(form: list[Any], pieces: xr.Dataset) -> Array:
    """A form is a piece's number, or a decoder's name and the forms of its arguments."""
    kind, *parts = form
    if kind == "plain":
        return pieces[f"piece_{parts[0]}"].values
    return _DECODERS[kind](*(_vector(part, pieces) for part in parts))


def _lacking_tables(about: dict[str, Any], groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """When each subject was seen, and their covariates, worked out from the residuals."""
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
