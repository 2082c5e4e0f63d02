"""What the command may do because the process is its own."""

from __future__ import annotations

import gc
import multiprocessing
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

Works = Sequence[Callable[[], Any]]
Each = Callable[[Works], list[Any]]


@contextmanager
def quick_start_and_exit() -> Iterator[None]:
    """Spare the libraries' many objects from the collector, and xarray from loading Dask."""
    sys.modules.setdefault("dask", None)  # type: ignore[arg-type]
    gc.set_threshold(100_000)
    yield
    gc.freeze()


def load_matplotlib() -> None:
    """Before a fork, it is loaded once for both processes."""
    import matplotlib.backends.backend_agg
    import matplotlib.figure  # noqa: F401


def in_turn(works: Works) -> list[Any]:
    """The result of each work."""
    return [work() for work in works]


def on_two_cores(works: Works) -> list[Any]:
    """The same, shared with a forked copy of this process where forking is safe."""
    if sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2:
        return in_turn(works)
    try:
        context = multiprocessing.get_context("fork")
        taken, (receiver, sender) = context.Value("i", 0), context.Pipe(duplex=False)

        def share() -> dict[int, Any]:
            results: dict[int, Any] = {}
            while True:
                with taken.get_lock():
                    k, taken.value = taken.value, taken.value + 1
                if k >= len(works):
                    return results
                results[k] = works[k]()

        def help_out() -> None:
            with suppress(BaseException):  # what it leaves undone is done, and fails, below
                sender.send(share())

        helper = context.Process(target=help_out, daemon=True)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # of the libraries' idle threads
            helper.start()
    except OSError:  # no shared memory, or no room for a process
        return in_turn(works)
    sender.close()
    done = share()
    with suppress(EOFError, OSError):
        done |= receiver.recv()
    return [done[k] if k in done else work() for k, work in enumerate(works)]
