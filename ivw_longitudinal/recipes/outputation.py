"""Multiple outputation, after Pullenayegum (2016): weights for a model that takes none."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr

from .._utils.parallel import map_seeds
from .._utils.validation import check_draws, resolve_seed
from ..data.visit_data import VisitData
from ..errors import ConvergenceError, ModelError, listing, warn
from ..fit import Fit
from ..numerics import Array
from ..numerics.inference import normal_quantile
from ..protocols import as_weighting
from ..results.curves import intervals
from ..results.labels import dataset

_TASKS = 20  # each task carries a copy of the data


def outputate(
    estimator: Callable[[pd.DataFrame], Any],
    data: VisitData,
    weights: Any,
    repeats: int = 100,
    *,
    seed: int | None = None,
    ci_prob: float = 0.95,
    n_jobs: int | None = None,
) -> xr.Dataset:
    """Average an unweighted estimator over random subsets of the visits that undo their selection.

    Each visit is kept with a chance of its weight over the largest. Over M repeats the variance is
    W - (1 - 1/M) B: the mean W of the estimator's own, less the variance B between the repeats.
    Where that is under three of its Monte Carlo errors, an upper bound takes its place, with a
    warning: two such errors more, and at most W + B / M.

    Parameters
    ----------
    estimator : callable
        Takes some rows of ``data.frame``. Gives a statsmodels result (with ``params`` and
        ``bse``, or for a mixed model ``fe_params`` and ``bse_fe``), or a pair: the estimates, and
        their standard errors. Those must allow for the correlation within subjects.
    data : VisitData
        The visits.
    weights : Fit or array
        A weighted fit of these data, or a weight for each visit.
    repeats : int
        The number of subsets.
    seed, ci_prob
        As in `Model.fit`.
    n_jobs : int, optional
        As in `SubjectBootstrap`.

    Returns
    -------
    Dataset
        On ``term``: ``estimate``, ``se``, ``lower``, ``upper``, ``p_value``; the estimate's
        ``monte_carlo_se``; and whether the error is only a ``bound``.

    References
    ----------
    Follmann, D., Proschan, M. and Leifer, E. (2003). Multiple outputation: inference for complex
    clustered data by averaging analyses from independent data. *Biometrics* 59, 420–429.

    Pullenayegum, E. M. (2016). Multiple outputation for the analysis of longitudinal data subject
    to irregular observation. *Statistics in Medicine* 35, 1800–1818.

    Examples
    --------
    A mixed model, which takes no weights. Use 100 repeats or more in earnest.

    >>> import statsmodels.formula.api as smf
    >>> def mixed_model(frame):
    ...     return smf.mixedlm("y ~ arm", frame, groups="id").fit()
    >>> data = ivw.simulate(60, design="memoryless", association=0.5, seed=1)
    >>> visits = ivw.CoxIntensity("last(y) + arm", baseline=False)
    >>> fit = ivw.Model("y ~ arm", visits=visits).fit(data, seed=1)
    >>> found = ivw.outputate(mixed_model, data, fit, repeats=10, seed=1)
    >>> found[["estimate", "se"]].to_dataframe().round(2)
               estimate    se
    term
    Intercept      0.28  0.11
    arm           -0.54  0.16
    """
    check_draws(repeats)
    z, chance = normal_quantile(ci_prob), _chances(weights, data)
    seeds = np.random.default_rng(resolve_seed(seed)).integers(2**63, size=repeats)
    repeat = partial(_repeat, estimator, data.frame, data.order, chance)
    estimates, errors, terms = _gather(map_seeds(repeat, seeds, _TASKS, n_jobs, "Outputation"))
    count, within = len(estimates), np.mean(errors**2, axis=0)
    between = estimates.var(axis=0, ddof=1)
    variance = within - between * (1 - 1 / count)
    squares = errors**2 - (estimates - estimates.mean(axis=0)) ** 2
    doubt = np.maximum(squares.std(axis=0, ddof=1), between) / np.sqrt(count)
    if (bound := variance < 3 * doubt).any():
        upper = np.minimum(np.maximum(variance, 0) + 2 * doubt, within + between / count)
        variance = np.where(bound, upper, variance)
        warn(
            f"After {count:,} repeats, the variance of {listing(np.array(terms)[bound])} is too "
            "small to separate from Monte Carlo error, so an upper bound is reported. Raise "
            "repeats; and if a few weights are far above the rest, use CoxIntensity(..., "
            "baseline=False) or Truncate."
        )
    estimate, se = estimates.mean(axis=0), np.sqrt(variance)
    values = intervals(estimate, se, z) | {
        "p_value": 2 * ndtr(-np.divide(abs(estimate), se, out=0 * se, where=se > 0)),
        "monte_carlo_se": np.sqrt(between / count),
        "bound": bound,
    }
    about = {"ci_prob": ci_prob, "repeats": count, "share_kept": float(chance.mean())}
    return dataset(values, ("term",), {"term": terms}, **about)


def _chances(weights: Any, data: VisitData) -> Array:
    if isinstance(weights, Fit):
        table = weights.weights
        if not np.array_equal(table["time"].values, data.times):
            raise ModelError(
                "weights is a fit of other data. Give the VisitData that it was fitted to."
            )
        if not weights._record.weighted:
            raise ModelError(
                "Multiple outputation samples visits according to their weights, but that fit has "
                "none. Use Model(formula, visits=...)."
            )
        weights = table["weight"].values
    values = as_weighting(weights, data, "weights").values
    if (share := values.mean() / values.max()) < 0.02:
        warn(
            "The largest weight is so far above the rest that each random subset keeps only "
            f"{share:.1%} of the visits. Use CoxIntensity(..., baseline=False), Stabilize or "
            "Truncate."
        )
    return values / values.max()


def _repeat(
    estimator: Any, frame: pd.DataFrame, order: Array, chance: Array, rng: np.random.Generator
) -> pd.DataFrame | str:
    """A subset's estimates and errors, or what went wrong."""
    kept = order[rng.random(len(order)) < chance[order]]
    try:
        result = estimator(frame.iloc[kept].reset_index(drop=True))
    except Exception as error:  # a subset may lack a level, and each library has its own errors
        return str(error) or repr(error)
    # The documented attributes of statsmodels' results. Its wrappers forward them on demand,
    # which a runtime Protocol does not see.
    match result:
        case object(converged=converged) if not converged:
            return "it did not converge"
        case object(fe_params=estimates, bse_fe=se):  # variances have no usual errors
            result = estimates, se
        case object(params=estimates, bse=se):
            result = estimates, se
    if not (
        isinstance(result, tuple)
        and len(result) == 2
        and np.ndim(result[1]) < 2
        and np.size(result[1]) == len(pd.Series(result[0]))
    ):
        raise ModelError(
            "The estimator must give a fitted statsmodels result, or a pair: the estimates and "
            f"their standard errors. It gave {type(result).__name__}."
        )
    table = pd.DataFrame({"estimate": pd.Series(result[0], dtype=float)})
    errors = pd.Series(result[1], dtype=float)
    table["se"] = errors if set(errors.index) == set(table.index) else errors.to_numpy()
    finite = np.isfinite(table.to_numpy()).all()
    return table if finite else "it gave values that are not finite"


def _gather(runs: list[Any]) -> tuple[Array, Array, list[str]]:
    """The repeats that gave every term."""
    tables = [run for run in runs if isinstance(run, pd.DataFrame)]
    terms = max((table.index for table in tables), key=len, default=pd.Index([]))
    tables = [table.loc[terms] for table in tables if set(table.index) == set(terms)]
    if len(tables) < len(runs):
        reason = next((run for run in runs if isinstance(run, str)), "a term was missing")
        failed = len(runs) - len(tables)
        message = f"The estimator failed on {failed} of {len(runs)} subsets: {reason}."
        if not tables:
            raise ConvergenceError(
                f"{message} Check that it runs on data.frame. With n_jobs, import within it any "
                "name that only a formula string uses. If it fails only on subsets, simplify it, "
                "or cap the weights with Truncate."
            )
        if len(tables) < max(2, len(runs) / 2):
            raise ConvergenceError(f"{message} Simplify it, or cap the weights with Truncate.")
        warn(f"{message} Those subsets are left out.")
    values = np.array([table.to_numpy() for table in tables])
    return values[..., 0], values[..., 1], [str(term) for term in terms]
