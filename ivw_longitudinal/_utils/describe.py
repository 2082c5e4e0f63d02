"""Components and settings as text."""

import dataclasses
import inspect
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import numpy as np

# Picks, from a dataclass's fields, the settings to show.
Chooser = Callable[[Any], dict[str, Any]]

_ABSENT = object()
_DEEPEST = 3  # components may refer to one another in a circle
_LONGEST_TEXT = 200  # room for a formula; longer text is more likely to be data


def all_settings(value: Any) -> dict[str, Any]:
    """A dataclass's settings."""
    return {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.repr}


def given_settings(value: Any) -> dict[str, Any]:
    """A dataclass's settings, less those at their defaults."""
    defaults = {
        f.name: spell_out(f.default_factory() if callable(f.default_factory) else f.default)
        for f in dataclasses.fields(value)
    }
    return {k: item for k, item in all_settings(value).items() if spell_out(item) != defaults[k]}


def is_built_in(value: Any) -> bool:
    """Whether the value's class is one of this package's."""
    return type(value).__module__.startswith("ivw_longitudinal.")


def component_name(component: Any) -> str:
    """A function's name, or an object's class."""
    return (_function_name(component) or type(component).__name__).strip("<>")


def describe(value: Any, choose: Chooser = all_settings, depth: int = 0, home: str = "") -> str:
    """A component, or a list of them, as text that is fit for a report.

    Built-in components take no data, so all their settings are shown. One of the user's may hold
    anything: it shows its name and its plain arguments, and its own repr is never used. `home`
    goes before each built-in name.
    """
    if type(value) in (list, tuple):
        return f"[{', '.join(describe(item, choose, depth, home) for item in value)}]"
    if is_built_in(value):
        if not dataclasses.is_dataclass(value):
            return repr(value)
        shown = {k: describe(v, choose, depth, home) for k, v in choose(value).items()}
        return home + _call(type(value), shown)
    if isinstance(value, str):
        return as_typed(value)
    if _is_plain(value) or (isinstance(value, Collection) and not _is_component(value)):
        return spell_out(value)  # a setting of a built-in component
    if name := _function_name(value):
        return name

    def held(item: Any) -> str:
        if _is_component(item):
            return describe(item, choose, depth + 1, home) if depth < _DEEPEST else "..."
        return text if _is_plain(item) and len(text := spell_out(item)) <= _LONGEST_TEXT else "..."

    if isinstance(value, partial):
        named = [name for name in _parameters(value.func) if name in value.keywords]
        keywords = (f"{name}={held(value.keywords[name])}" for name in named)
        return f"partial({', '.join([held(value.func), *keywords])})"
    return _call(type(value), {name: held(item) for name, item in _arguments(value).items()})


def as_typed(value: Any) -> str:
    """A setting as text. One that is text already is kept whole, with all its spaces."""
    return repr(str(value)) if isinstance(value, str) else spell_out(value)


def spell_out(value: Any, choose: Chooser = all_settings, depth: int = 0) -> str:
    """All that a value holds, with no memory addresses, so that two can be told apart.

    For a component this may include subjects' data. Stored checkpoints rely on the exact text.
    """
    if isinstance(value, list | tuple):
        return f"[{', '.join(spell_out(item, choose, depth) for item in value)}]"
    if isinstance(value, np.generic):
        return repr(value.item())
    if name := _function_name(value):
        return name
    if dataclasses.is_dataclass(value):
        settings = choose(value)
    elif type(value).__repr__ is object.__repr__:
        own = getattr(value, "__dict__", {}).items() if depth < _DEEPEST else ()
        settings = {name.lstrip("_"): item for name, item in own if name != "variance"}
    else:
        return " ".join(repr(value).split())[:2000]
    return _call(type(value), {k: spell_out(v, choose, depth + 1) for k, v in settings.items()})


def _is_plain(value: Any) -> bool:
    is_numpys = isinstance(value, np.number | np.bool_ | np.str_)
    return value is None or is_numpys or type(value) in (bool, int, float, str)


def _is_component(value: Any) -> bool:
    methods = (value, *(_attribute(value, name) for name in ("fit", "quantify")))
    return any(map(callable, methods))


def _function_name(value: Any) -> str | None:
    name = getattr(value, "__name__", None) if callable(value) else None
    return name if isinstance(name, str) else None


def _arguments(value: Any) -> dict[str, Any]:
    """The constructor's arguments that an object keeps under the same names.

    Its other attributes are what it has derived or learned, and so are no settings.
    """
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    hidden = {field.name for field in fields if not field.repr}
    public = (n for n in _parameters(type(value)) if n not in hidden and not n.startswith("_"))
    return {name: item for name in public if (item := _attribute(value, name)) is not _ABSENT}


def _parameters(function: Any) -> list[str]:
    try:
        return list(inspect.signature(function).parameters)
    except TypeError, ValueError:  # it is not written in Python
        return []


def _attribute(value: Any, name: str) -> Any:
    try:
        return getattr(value, name)
    except Exception:  # a user's property may raise anything, and that must not stop a fit
        return _ABSENT


def _call(kind: type, arguments: dict[str, str]) -> str:
    return f"{kind.__name__}({', '.join(f'{name}={text}' for name, text in arguments.items())})"
