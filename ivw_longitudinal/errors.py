"""The package's errors and warnings."""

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
    """Base class of every error that the package raises on purpose.

    Examples
    --------
    >>> try:
    ...     ivw.load("no_such_fit.nc")
    ... except ivw.IVWError as error:
    ...     print(type(error).__name__)
    StorageError
    """


class DataError(IVWError, ValueError):
    """The data cannot be used as they are.

    Examples
    --------
    >>> ivw.VisitData(ivw.load_dataset("pbcseq"), id="id", time="days", end="futime")
    Traceback (most recent call last):
        ...
    ivw_longitudinal.errors.DataError: There is no column 'days' (the visit time). Did you mean ...
    """


class ModelError(IVWError, ValueError):
    """A formula, a setting or a pairing of components is not valid.

    Examples
    --------
    >>> ivw.Model("y ~ arm + (1 | id)").fit(ivw.simulate(50, design="booked", seed=1))
    Traceback (most recent call last):
        ...
    ivw_longitudinal.errors.ModelError: 'arm + (1 | id)' has a random effect. Leave it out: ...
    """


class ConvergenceError(IVWError, RuntimeError):
    """An estimate does not exist, or was not reached.

    Examples
    --------
    Nobody in the control arm has the outcome, so its log odds do not exist:

    >>> outcome = ivw.VaryingCoefficient("I(arm * y > 0) ~ arm", family="binomial")
    >>> ivw.Model(outcome).fit(ivw.simulate(50, design="booked", seed=1))
    Traceback (most recent call last):
        ...
    ivw_longitudinal.errors.ConvergenceError: The Binomial model of 'I(arm * y > 0)' did not ...
    """


class StorageError(IVWError, ValueError):
    """A stored fit or study cannot be written or opened.

    Examples
    --------
    >>> ivw.load("no_such_fit.nc")
    Traceback (most recent call last):
        ...
    ivw_longitudinal.errors.StorageError: There is no file 'no_such_fit.nc'.
    """


class IVWWarning(UserWarning):
    """The result stands, with a reason for caution.

    Examples
    --------
    To stop at any caution, here that no end of follow-up is given:

    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=ivw.IVWWarning):
    ...     ivw.VisitData(ivw.load_dataset("pbcseq"), id="id", time="day")
    Traceback (most recent call last):
        ...
    ivw_longitudinal.errors.IVWWarning: No end of follow-up was given, so each subject's last ...
    """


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
