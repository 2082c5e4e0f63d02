"""The bootstrap of whole subjects."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._utils.parallel import map_seeds
from .._utils.validation import check_draws
from ..errors import IVWError
from ..numerics import Array
from ..protocols import Declaration, Estimate, Spread
from .failures import keep_solved

_TASKS = 50  # each task carries a copy of the data


@dataclass(frozen=True)
class SubjectBootstrap:
    """Resample subjects and refit every stage: visit model, weights, penalties and curves.

    A subject drawn twice counts as two.

    Parameters
    ----------
    draws : int
        The number of refits.
    n_jobs : int, optional
        Worker processes, or -1 for all. Inside ``joblib.parallel_config(backend="dask")`` the
        cluster does the work. The result does not depend on it.

    References
    ----------
    Field and Welsh (2007). Bootstrapping clustered data. Journal of the Royal Statistical Society B
    69, 369-390.

    Examples
    --------
    >>> data = ivw.VisitData(ivw.load_dataset("pbcseq"), id="id", time="day", end="futime")
    >>> bootstrap = ivw.SubjectBootstrap(draws=10)  # use 200 or more for real work
    >>> model = ivw.Model("log(bili) ~ sex", "last(log(bili))", uncertainty=bootstrap)
    >>> model.fit(data, seed=1).draws.sizes["draw"]
    10
    """

    draws: int = 200
    n_jobs: int | None = None

    def __post_init__(self) -> None:
        check_draws(self.draws)

    def quantify(self, estimate: Estimate, rng: np.random.Generator) -> Spread:
        """Give the draws."""
        refit = partial(_refit, estimate.resample, estimate.order())
        seeds = rng.integers(2**63, size=self.draws)
        results = map_seeds(refit, seeds, _TASKS, self.n_jobs, "Bootstrap")
        reasons = Counter(result for result in results if isinstance(result, str))
        lost = np.full(len(estimate.parameters), np.nan)
        draws = np.array([lost if isinstance(result, str) else result for result in results])
        usual = max(reasons, key=reasons.__getitem__, default="")
        why = f"could not be fitted. The usual reason: {usual}"
        declaration = Declaration(
            f"a bootstrap that refitted every model in each of {self.draws:,} resamples"
        )
        return Spread(draws=keep_solved(draws, why), declaration=declaration)


def _refit(
    resample: Callable[[Array], Array], order: Array, rng: np.random.Generator
) -> Array | str:
    try:
        return resample(order[rng.integers(len(order), size=len(order))])
    except IVWError as error:
        return str(error)
