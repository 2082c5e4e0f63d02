"""Fitting a cohort that is too large for one machine, a part at a time."""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import BrokenExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from .._utils.parallel import parallel_map
from .._utils.validation import check_fraction, resolve_seed
from ..data.visit_data import VisitData
from ..errors import ConvergenceError, IVWError, ModelError, collect_warnings, warn
from ..fit import Fit
from ..model import Model
from .combining import combine
from .contributing import contribute
from .part import Part
from .plan import Plan

_MOST_EXCHANGES, _MOST_RESTARTS = 12, 3
Reader = Callable[[], VisitData]


def _one(
    model: Model, name: str, reader: Reader, options: dict[str, Any]
) -> tuple[Part, list[str]]:
    try:
        with collect_warnings() as messages:
            if not isinstance(data := reader(), VisitData):
                raise ModelError(f"Its reader must return a VisitData, not {type(data).__name__}.")
            return contribute(model, data, name=name, min_cell=1, **options), messages
    except IVWError as error:
        raise type(error)(f"In {name!r}: {error}") from error


def _all_parts(tasks: list[tuple[Any, ...]], n_jobs: int | None) -> list[tuple[Part, list[str]]]:
    """Dask gives a lost worker's tasks to another. joblib's own pool has to be started again."""
    done: list[tuple[Part, list[str]]] = []
    for _ in range(_MOST_RESTARTS):
        try:
            for result in parallel_map(_one, tasks[len(done) :], n_jobs, "Parts"):
                done.append(result)
        except BrokenExecutor:
            continue
        return done
    raise ModelError(
        f"Workers were ended {_MOST_RESTARTS} times, the last time before {tasks[len(done)][1]!r} "
        "was done. They may have run out of memory. Use smaller parts, or fewer n_jobs."
    )


def fit_parts(
    model: Model,
    readers: Iterable[Reader] | Mapping[str, Reader],
    *,
    span: tuple[float, float],
    n_jobs: int | None = None,
    seed: int | np.random.Generator | None = None,
    ci_prob: float = 0.95,
) -> Fit:
    """Fit a cohort a part at a time, with `contribute` on each and then `combine`.

    Each worker reads its own part, and returns only its sums, so memory depends on the largest
    part. Nothing is withheld. For a family other than the Gaussian, the parts are read again until
    the linearisation is close. The result does not depend on the workers, or on losing one.

    Parameters
    ----------
    model, span
        As in `contribute`.
    readers : list or dict of callables
        Each takes no arguments and gives the `VisitData` of some subjects, with all of their
        visits. ``read_omop(..., parts=...)`` makes such a dict, whose keys name the parts.
    n_jobs : int, optional
        The number of workers, or -1 for all. Inside ``joblib.parallel_config("dask")`` they are
        those of the Dask cluster.
    seed, ci_prob
        As in `Model.fit`.

    Returns
    -------
    Fit

    Examples
    --------
    >>> from functools import partial
    >>> readers = [partial(ivw.simulate, 200, design="memoryless", seed=seed) for seed in (1, 2)]
    >>> fit = ivw.fit_parts(ivw.Model("y ~ arm", "last(y) + arm"), readers, span=(0, 1095), seed=1)
    >>> fit.sites()["subjects"].values
    array([200, 200])
    """
    Plan.of(model, span)
    check_fraction("ci_prob", ci_prob)
    named: Any = readers
    if not isinstance(readers, Mapping):
        listed = readers if isinstance(readers, Iterable) else ()
        named = {f"part {k}": reader for k, reader in enumerate(listed, 1)}
    if not named or not all(map(callable, named.values())):
        raise ModelError(
            "readers must be a list of functions that each return a VisitData, such as "
            "[functools.partial(ivw.read_visits, path, id='id', time='day', end='end') for path in "
            "paths]."
        )
    fit, seed = None, resolve_seed(seed)
    for _ in range(_MOST_EXCHANGES):
        options = {"span": span, "start": fit}
        results = _all_parts(
            [(model, str(name), reader, options) for name, reader in named.items()], n_jobs
        )
        with collect_warnings():
            fit = combine([part for part, _ in results], seed=seed, ci_prob=ci_prob)
        if fit.checks()["passed"].sel(check="site_exchanges"):
            break
    else:
        raise ConvergenceError(
            "The combined fit did not converge. Use fewer terms, or constant(...)."
        )
    said = [(part.name, messages) for part, messages in results if messages]
    first = [
        f"{len(said)} of the {len(results)} parts gave warnings. In {name!r}: {' '.join(messages)}"
        for name, messages in said[:1]
    ]
    for message in (*fit.warnings, *first):
        warn(message)
    return Fit(replace(fit._record, warnings=(*fit.warnings, *first)))
