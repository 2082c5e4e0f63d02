"""Evaluating the Python expressions inside a formula."""

import re
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, stateful_transform

from ..errors import IVWError, ModelError, listing
from .coding import codes, spelled
from .formulaic_internals import evaluate_with_state
from .operators import arithmetic, as_number, choose, logic


@stateful_transform
def _learned(value: Any, place: int, _state: Any = None) -> Any:
    """A summary of the fitted rows, which new rows do not change."""
    if isinstance(value, pd.Series):
        value = value.to_numpy()
    return _state.setdefault("value", value)


@stateful_transform
def _relevel(values: pd.Series, reference: Any, _state: Any = None) -> pd.Series:
    """A category with one level first. As in R, a number may be named by its text."""
    values = values.astype("category")
    levels = values.cat.categories.tolist()
    first = [v for v in levels if reference in (v, f"{v:g}" if isinstance(v, int | float) else v)]
    if not _state.setdefault("found", bool(first)):
        raise ModelError(f"There is no level {reference!r}. The levels are {listing(levels, 20)}.")
    return values.cat.reorder_categories(first + [v for v in levels if v not in first])


def _since_start(on: pd.Series, since: pd.Series, breaks: list[float], beside: bool) -> pd.Series:
    """The time on a treatment, or its band. `beside` the treatment, the first is no band."""
    treated = as_number(on) != 0
    if not breaks:
        return since * treated
    labels = ["untreated", *band_labels(breaks)]
    band = (1 + np.searchsorted(breaks, since)) * np.asarray(treated)
    if beside:
        labels, band = [f"untreated or {labels[1]}", *labels[2:]], np.maximum(band - 1, 0)
    return pd.Series(pd.Categorical.from_codes(band, labels), since.index)


def band_labels(breaks: list[float]) -> list[str]:
    """Names for the bands that some breaks make."""
    inner = [f"{low:g} to {high:g}" for low, high in pairwise(breaks)]
    labels = [f"up to {breaks[0]:g}", *inner, f"over {breaks[-1]:g}"]
    return labels if len(set(labels)) == len(labels) else [*map(str, breaks), "over"]


FUNCTIONS: dict[str, Any] = {"log1p": np.log1p, "expm1": np.expm1, "sqrt": np.sqrt}
FUNCTIONS |= {"abs": abs, "round": round}
FUNCTIONS |= {"_learned": _learned, "_codes": codes, "_arithmetic": arithmetic, "_logic": logic}
FUNCTIONS |= {"ifelse": choose, "pmin": np.minimum, "pmax": np.maximum, "floor": np.floor}
FUNCTIONS |= {"as_numeric": as_number, "as_double": as_number, "ceiling": np.ceil}
FUNCTIONS |= {"_spelled": spelled, "_relevel": _relevel, "_since_start": _since_start}
FUNCTIONS["as_integer"] = lambda values: np.trunc(as_number(values))
CALLABLE = {**TRANSFORMS, **FUNCTIONS}


def guarded(work: Callable[[], Any], text: str, aliases: Mapping[str, Any]) -> Any:
    """Run a user's expression, and explain a failure in their own words."""
    try:
        with np.errstate(all="ignore"):
            return work()
    except IVWError, MemoryError:
        raise
    except Exception as error:
        if isinstance(error.__cause__, IVWError):  # as formulaic wraps ours
            raise error.__cause__ from None
        reason = re.sub(r"_[vh]\d+_", lambda m: str(aliases.get(m[0], m[0])), str(error))
        reason = reason.splitlines()[0].rstrip(". ") if reason else repr(error)
        raise ModelError(
            f"{text!r} cannot be evaluated: {reason}. "
            "Check that its columns hold numbers where numbers are needed."
        ) from error


def evaluate(
    code: str,
    frame: pd.DataFrame,
    text: str,
    aliases: Mapping[str, Any],
    state: dict[str, Any] | None = None,
) -> pd.Series:
    """Evaluate a rewritten expression that gives one value per row.

    What its transforms learn is kept in `state`, and used again if it is there already.
    """
    names = {**CALLABLE, **{alias: frame[alias] for alias in frame.columns}}
    value, is_category = guarded(lambda: evaluate_with_state(code, names, state), text, aliases)
    if isinstance(value, dict) or np.ndim(value) > 1:
        raise ModelError(f"{text!r} gives several columns where one is needed.")
    series = pd.Series(value, index=frame.index)
    return series.astype("category") if is_category else series


def as_category(column: pd.Series) -> pd.Series:
    """Text as a category with only the levels in use; anything else as it is."""
    if column.dtype.kind in "iufbMm":
        return column
    column = column.astype("category")
    if not all(isinstance(level, str | int | float) for level in column.cat.categories.tolist()):
        column = column.cat.rename_categories(str)  # so that intervals and dates can be stored
    return column.cat.remove_unused_categories()
