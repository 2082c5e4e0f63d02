"""Checks of settings, and the size limits."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from ..errors import ModelError, listing

MAX_PARAMETERS = 2_000
MAX_LEVELS = 200
MAX_GRID = 10_000
MAX_SURFACE_GRID = 1_000
MAX_DRAWS = 100_000
MAX_CELLS = 250_000_000


def check_limit(what: str, size: int, limit: int, remedy: str) -> None:
    """Refuse a size past its limit, before anything is allocated for it."""
    if size > limit:
        raise ModelError(f"{what} is {size:,}, which exceeds the limit of {limit:,}. {remedy}")


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse a value that is not among the choices."""
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise ModelError(f"{name}={value!r} is not valid. Choose from {listing(choices, 20)}.")


def check_integer(name: str, value: Any, least: int) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def is_number(value: Any) -> bool:
    """Whether the value is one finite number."""
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def check_positive(name: str, value: Any) -> None:
    """Refuse anything but None or a positive number."""
    if value is not None and not (is_number(value) and value > 0):
        raise ModelError(f"{name} must be a positive number, not {value!r}.")


def check_flag(name: str, value: Any) -> None:
    """Refuse anything but True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ModelError(f"{name} must be True or False, not {value!r}.")


def check_fraction(name: str, value: Any, *, allow_one: bool = False) -> None:
    """Refuse a number outside (0, 1), or (0, 1]."""
    if not (is_number(value) and (0 < value < 1 or (allow_one and value == 1))):
        raise ModelError(f"{name} must lie between 0 and 1, such as 0.95, not {value!r}.")


def check_draws(draws: Any) -> None:
    """Refuse too few or too many draws."""
    check_integer("draws", draws, 2)
    check_limit("The number of draws", draws, MAX_DRAWS, "Ask for fewer.")


def check_times(times: Any, span: tuple[float, float], limit: int | None = MAX_GRID) -> np.ndarray:
    """Return times as an array of floats that lie within the span."""
    if limit is not None and hasattr(times, "__len__") and getattr(times, "ndim", 1) > 0:
        check_limit("The grid size", len(times), limit, "Ask for fewer times.")
    values = np.atleast_1d(np.asarray(times))
    if values.dtype.kind not in "iuf" or values.ndim != 1 or not values.size:
        raise ModelError(
            f"Times must be one or more numbers within the fitted time range, {span[0]:g} to "
            f"{span[1]:g}."
        )
    values = values.astype(float)
    slack = 1e-12 * max(abs(span[0]), abs(span[1]))
    outside = ~((values >= span[0] - slack) & (values <= span[1] + slack))
    if outside.any():
        raise ModelError(
            f"Times {listing(values[outside])} lie outside the fitted time range, {span[0]:g} to "
            f"{span[1]:g}. The curves are not extrapolated: choose times within the range."
        )
    return np.clip(values, *span)


def resolve_seed(seed: Any) -> int:
    """Turn a seed, a generator or None into a whole number that can be recorded."""
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**53))
    check_integer("seed", seed, 0)
    return int(seed)
