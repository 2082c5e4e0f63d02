"""Components and settings as text."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

# Picks, from a dataclass's fields, the settings to show.
Chooser = Callable[[Any], dict[str, Any]]


def all_settings(value: Any) -> dict[str, Any]:
    """A dataclass's settings."""
    return {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.repr}


def given_settings(value: Any) -> dict[str, Any]:
    """A dataclass's settings, less those at their defaults."""
    defaults = {
        f.name: describe(f.default_factory() if callable(f.default_factory) else f.default)
        for f in dataclasses.fields(value)
    }
    return {k: item for k, item in all_settings(value).items() if describe(item) != defaults[k]}


def describe(value: Any, choose: Chooser = all_settings, depth: int = 0) -> str:
    """Text that reads like the call that made the value, with no memory addresses."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(describe(item, choose, depth) for item in value)}]"
    if isinstance(value, np.generic):
        return repr(value.item())
    if callable(value) and isinstance(getattr(value, "__name__", None), str):
        return value.__name__
    if dataclasses.is_dataclass(value):
        settings = choose(value)
    elif type(value).__repr__ is object.__repr__:
        own = getattr(value, "__dict__", {}).items() if depth < 3 else ()
        settings = {name.lstrip("_"): item for name, item in own if name != "variance"}
    else:
        return " ".join(repr(value).split())[:2000]
    arguments = (f"{name}={describe(item, choose, depth + 1)}" for name, item in settings.items())
    return f"{type(value).__name__}({', '.join(arguments)})"
