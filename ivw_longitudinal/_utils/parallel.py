"""Long work: progress bars, and tasks spread over joblib's workers."""

import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from functools import cache
from typing import Any

import numpy as np
from numpy.random import Generator

from ..errors import ModelError, collect_warnings
from .relay import Caller

_PATIENCE = 1  # seconds

_inside_task: ContextVar[bool] = ContextVar("inside_task", default=False)


def _watched() -> bool:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    in_terminal = sys.stderr is not None and sys.stderr.isatty()
    return (in_notebook or in_terminal) and not _inside_task.get()


def stage(label: str) -> AbstractContextManager[Any]:
    """Say in a terminal what is being done, above any bars, until it is."""
    if not _watched():
        return nullcontext()
    from tqdm import tqdm

    return tqdm(desc=label, bar_format="{desc}...", leave=False)  # type: ignore[no-any-return]


def with_progress[T](items: Iterable[T], total: int | None, label: str) -> Iterable[T]:
    """Show a bar in a terminal or notebook, once the work has taken a second.

    Without a `total`, as for a search that stops when it has converged, it counts the steps.
    """
    if total in (0, 1) or not _watched():
        return items
    from tqdm import tqdm

    return tqdm(iter(items), total=total, desc=label, delay=_PATIENCE, leave=False)


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy's BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def single_threaded() -> AbstractContextManager[Any]:
    """Hold BLAS to one thread for a while.

    The matrices here are small or thin, and NumPy's and SciPy's thread pools fight over the
    cores. One thread is faster, and rounds the same way on every worker.
    """
    return _thread_pools().limit(limits=1, user_api="blas")


def workers_ending_with_caller() -> AbstractContextManager[Any]:
    """Use local workers that end with this process. joblib's own outlive one that is killed."""
    from joblib import parallel_config

    if os.name != "posix":  # elsewhere a process cannot tell so simply that its parent has gone
        return nullcontext()
    return parallel_config("loky", initializer=_end_with, initargs=(os.getpid(),))


def _end_with(parent: int) -> None:
    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)  # sys.exit would end only this thread

    threading.Thread(target=watch, daemon=True).start()


def _run_task[T](function: Callable[..., T], arguments: tuple[Any, ...]) -> T:
    token = _inside_task.set(True)
    try:
        with single_threaded(), collect_warnings():
            return function(*arguments)
    finally:
        _inside_task.reset(token)


def parallel_map[T](
    function: Callable[..., T], tasks: Sequence[tuple[Any, ...]], n_jobs: int | None, label: str
) -> Iterator[T]:
    """Yield `function(*task)` in order, on the active joblib backend, Dask's included.

    As in a serial run, the first task in order to fail raises, and warnings reach the caller.
    """
    from joblib import Parallel, delayed

    if n_jobs is not None and (not isinstance(n_jobs, int) or n_jobs == 0):
        raise ModelError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
    if not tasks:
        return
    run = delayed(Caller().run)
    reports = Parallel(n_jobs=n_jobs, return_as="generator")(
        run(_run_task, function, task) for task in tasks
    )
    warned: dict[tuple[str, str, int], Warning] = {}
    try:
        for report in with_progress(reports, len(tasks), label):
            warned |= report.warned
            if report.error is not None:
                report.error.__cause__ = RuntimeError(f"In a worker:\n{report.trace}")
                reports.throw(report.error)  # which stops the other tasks
            yield report.value
    finally:
        for (_, file, line), message in warned.items():  # the workers have applied the filters
            warnings.showwarning(message, type(message), file, line)


def map_seeds[T](
    work: Callable[[Generator], T], seeds: np.ndarray, tasks: int, n_jobs: int | None, label: str
) -> list[T]:
    """Do some work with each seed's generator in turn. `tasks` bounds the number of tasks."""
    shares = [(work, share) for share in np.array_split(seeds, min(tasks, len(seeds)))]
    return [result for part in parallel_map(_with_each, shares, n_jobs, label) for result in part]


def _with_each[T](work: Callable[[Generator], T], seeds: np.ndarray) -> list[T]:
    return [work(np.random.default_rng(seed)) for seed in seeds]
