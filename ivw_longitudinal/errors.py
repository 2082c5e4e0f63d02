"""The package's errors and warnings."""

from __future__ import annotations

import inspect
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from pathlib import Path
from typing import Any


class IVWError(Exception):
    """Base class of every error that the package raises on purpose."""


class DataError(IVWError, ValueError):
    """The data cannot be used as they are."""


class ModelError(IVWError, ValueError):
    """A formula, a setting or a pairing of components is not valid."""


class ConvergenceError(IVWError, RuntimeError):
    """An estimate does not exist, or was not reached."""


class StorageError(IVWError, ValueError):
    """A stored fit or study cannot be written or opened."""


class IVWWarning(UserWarning):
    """The result stands, with a reason for caution."""


# Per thread and per call, unlike warnings.catch_warnings.
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


def warn(message: str) -> None:
    """Warn at the user's own line, or add to the enclosing `collect_warnings`."""
    collected = _collected.get()
    if collected is not None:
        if message not in collected:
            collected.append(message)
        return
    package, frame, level = str(Path(__file__).parent), inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, IVWWarning, stacklevel=level)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Gather the messages given to `warn`, without showing them."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def listing(items: Iterable[Any], most: int = 5) -> str:
    """Name the first few distinct items, and count the rest."""
    distinct = dict.fromkeys(items)
    shown = (
        repr(str(item)) if isinstance(item, str) else str(item) for item in islice(distinct, most)
    )
    rest = len(distinct) - most
    return ", ".join(shown) + (f" and {rest:,} more" if rest > 0 else "")


_ITEM = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|-?\d(?:[\w:+-]|\.\d| \d\d:)*)"""
_LIST = rf"{_ITEM}(?:, {_ITEM})*(?: and [\d,]+ more)?"


def without_ids(message: str) -> str:
    """A message without the subjects and rows that it lists."""
    message = re.sub(rf" \(subjects {_LIST}\)|(?<=subjects) \({_LIST}\)", "", message)
    message = re.sub(rf"\b(subjects|rows|lines|clusters) {_LIST}", r"some \1", message)
    return re.sub(rf"\bSubjects {_LIST}", "Some subjects", message)
