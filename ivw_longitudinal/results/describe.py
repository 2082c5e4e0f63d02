"""Components and settings as text."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from html import escape
from typing import Any

import numpy as np

# Notebooks would read a user's $ signs as mathematics.
PLAIN_TEXT = "tex2jax_ignore mathjax_ignore"


def describe(value: Any, depth: int = 0) -> str:
    """Text that reads like the call that made the value, with no memory addresses."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(describe(item, depth) for item in value)}]"
    if isinstance(value, np.generic):
        return repr(value.item())
    if callable(value) and isinstance(getattr(value, "__name__", None), str):
        return value.__name__
    if dataclasses.is_dataclass(value):
        settings = {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.repr}
    elif type(value).__repr__ is object.__repr__:
        own = getattr(value, "__dict__", {}).items() if depth < 3 else ()
        settings = {name.lstrip("_"): item for name, item in own if name != "variance"}
    else:
        return " ".join(repr(value).split())[:2000]
    arguments = ", ".join(f"{name}={describe(item, depth + 1)}" for name, item in settings.items())
    return f"{type(value).__name__}({arguments})"


def html_table(pairs: Mapping[str, Any], caption: str = "") -> str:
    """A table of names and values, escaped."""
    cell = ' style="text-align:left;vertical-align:top"'
    rows = "".join(
        f"<tr><th{cell}>{escape(str(name))}</th><td{cell}>{escape(str(value))}</td></tr>"
        for name, value in pairs.items()
    )
    title = f"<caption>{escape(caption)}</caption>" if caption else ""
    return f'<table class="{PLAIN_TEXT}">{title}{rows}</table>'
