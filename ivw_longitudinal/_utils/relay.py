"""Carrying a task's warnings and its error back from another process."""

import os
import pickle
import platform
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np


@dataclass
class Report:
    """How a task ended, and each distinct warning with its file and line."""

    value: Any = None
    error: BaseException | None = None
    trace: str = ""
    warned: dict[tuple[str, str, int], Warning] = field(default_factory=dict)


_report: ContextVar[Report | None] = ContextVar("report", default=None)


def _name(kind: type) -> tuple[str, str]:
    return kind.__module__, kind.__qualname__


class _ByName(type):
    """Stands for a class of warnings in a filter, so that a worker need not import it."""

    def __subclasscheck__(cls, other: type) -> bool:
        return _name(cls) in map(_name, other.__mro__)


def _portable(error: BaseException, plain: type[BaseException]) -> Any:
    """Itself if it survives pickling, or else its words. A Dask job hangs on one that does not."""
    from joblib import wrap_non_picklable_objects

    try:
        pickle.loads(pickle.dumps(wrap_non_picklable_objects(error, keep_wrapper=False)))
    except Exception:
        return plain(f"{type(error).__name__}: {error}")
    return error


def _keep(
    show: Callable[..., None], message: Any, kind: type, file: str, line: int, *rest: Any
) -> None:
    if (report := _report.get()) is None:
        show(message, kind, file, line, *rest)
    elif (key := (str(message), file, line)) not in report.warned:
        report.warned[key] = _portable(message, UserWarning)


class _Listener:
    """Holds the filters while any task runs: they belong to the process, and Dask's has threads."""

    def __init__(self) -> None:
        self._lock, self._undo, self._tasks = threading.Lock(), ExitStack(), 0

    @contextmanager
    def under(self, filters: list[tuple[Any, ...]]) -> Iterator[None]:
        with self._lock:
            if not self._tasks:
                self._undo.enter_context(warnings.catch_warnings())
                warnings.showwarning = partial(_keep, warnings.showwarning)
                warnings.filters[:] = [  # type: ignore[index]
                    (action, text, _ByName(name, (Warning,), {"__module__": home}), module, line)
                    for action, text, (home, name), module, line in filters
                ]
            self._tasks += 1
        try:
            yield
        finally:
            with self._lock:
                self._tasks -= 1
                if not self._tasks:
                    self._undo.close()


_listener = _Listener()


class Caller:
    """How the calling process treats warnings, for its tasks to do the same wherever they run."""

    def __init__(self) -> None:
        self._process = platform.node(), os.getpid()
        self._filters = [
            (action, text, _name(kind), module, line)
            for action, text, kinds, module, line in warnings.filters
            for kind in (kinds if isinstance(kinds, tuple) else [kinds])
        ]
        self._numpy: Any = {k: v for k, v in np.geterr().items() if v not in ("call", "log")}

    def run(self, task: Callable[..., Any], *arguments: Any) -> Report:
        """Do a task. In the calling process it warns and raises as usual."""
        with np.errstate(**self._numpy):
            if self._process == (platform.node(), os.getpid()):
                return Report(task(*arguments))
            token = _report.set(report := Report())
            try:
                with _listener.under(self._filters):
                    report.value = task(*arguments)
            except Exception as error:
                report.error = _portable(error, RuntimeError)
                report.trace = traceback.format_exc()
            finally:
                _report.reset(token)
            return report
