"""Simulation studies: scenarios × models × replicates."""

import re
import zlib
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from itertools import product
from os import PathLike
from typing import Any

import numpy as np
import xarray as xr

from .._utils.describe import spell_out
from .._utils.parallel import parallel_map
from .._utils.validation import check_fraction, check_integer, resolve_seed
from .._version import __version__
from ..errors import IVWError, ModelError, warn
from ..fit import Fit
from ..model import Model
from ..numerics import Array
from .checkpoint import Checkpoint
from .cohort import simulate
from .scenario import Scenario

# The mean of each score is reported under the second name, on these dimensions.
_SCORES = {
    "ise": ("mise", ("term",)),
    "total_ise": ("total_mise", ()),
    "error": ("bias", ("term", "time")),
    "mean_error": ("mean_bias", ("term",)),
    "covered": ("pointwise_coverage", ("term", "time")),
    "share_covered": ("coverage", ("term",)),
    "band_covered": ("band_coverage", ("term",)),
    "zero": ("reject_zero", ("term",)),
    "constant": ("reject_constant", ("term",)),
    "covariance": ("covariance_mise", ()),
    "eigenfunction": ("eigenfunction_mise", ()),
    "eigenvalue": ("eigenvalue_mse", ()),
}


def run_study(
    scenarios: Mapping[str, Scenario],
    models: Mapping[str, Model | Callable[[Scenario], Model]],
    replicates: int = 200,
    *,
    seed: int | None = None,
    n_jobs: int | None = None,
    checkpoint: str | PathLike[str] | None = None,
    ci_prob: float = 0.95,
    fpca: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Fit every model to replicates of every scenario, and score them against the truth.

    All models see the same cohorts. A replicate's cohort depends only on the seed, its number
    and its scenario, so the answer is the same for any number of workers. Where subjects die, the
    truth is that among the living.

    Parameters
    ----------
    scenarios : dict of Scenario
        By name.
    models : dict
        By name: a `Model` of the scenario's terms, or a function from the scenario to one.
    replicates : int
        Per scenario.
    seed : int, optional
        Required with a checkpoint.
    n_jobs : int, optional
        As in `SubjectBootstrap`.
    checkpoint : path, optional
        A file of finished replicates. The same call resumes from it, also with more replicates.
    ci_prob : float
        The level of intervals and bands. Tests are at 1 - ci_prob.
    fpca : dict, optional
        Also score ``fit.fpca(**fpca)``; ``{}`` gives the defaults.

    Returns
    -------
    Dataset
        On (``scenario``, ``model``): ``mise``, ``total_mise``, ``bias``, ``mean_bias``,
        ``coverage``, ``pointwise_coverage``, ``band_coverage``, ``reject_zero`` and
        ``reject_constant``; with `fpca`, ``covariance_mise``, ``eigenfunction_mise`` and
        ``eigenvalue_mse``. Each has its Monte Carlo error as ``<name>_se``. ``failed`` counts
        the replicates left out, and a score with no replicate behind it is NaN.

    References
    ----------
    Morris, T. P., White, I. R. and Crowther, M. J. (2019). Using simulation studies to evaluate
    statistical methods. *Statistics in Medicine* 38, 2074–2102.

    Examples
    --------
    Weighting removes most of the bias in the control arm's mean. Use hundreds of replicates in
    earnest.

    >>> plain = ivw.Model("y ~ arm")
    >>> models = {"plain": plain, "weighted": plain.replace(visits="last(y) + arm")}
    >>> study = ivw.run_study({"clinic": ivw.Scenario(400, "memoryless")}, models, 5, seed=1)
    >>> study["mean_bias"].sel(scenario="clinic", term="Intercept").to_series().round(2).to_dict()
    {'plain': 0.28, 'weighted': -0.05}
    """
    check_integer("replicates", replicates, 2)
    check_fraction("ci_prob", ci_prob)
    for given, what in ((scenarios, "scenarios"), (models, "models")):
        if not (isinstance(given, Mapping) and given and all(isinstance(k, str) for k in given)):
            raise ModelError(f"{what} must be a dict with names as keys.")
    if not all(isinstance(scenario, Scenario) for scenario in scenarios.values()):
        raise ModelError("Each scenario must be an ivw.Scenario.")
    if len({scenario.end for scenario in scenarios.values()}) > 1:
        raise ModelError(
            "Scenarios that simulate health records have different terms from the other scenarios. "
            "Run them in separate studies."
        )
    if checkpoint is not None and seed is None:
        raise ModelError("A study with a checkpoint needs a seed, so that it can be resumed.")
    seed = resolve_seed(seed)
    plans = {
        name: {key: m if isinstance(m, Model) else m(scenario) for key, m in models.items()}
        for name, scenario in scenarios.items()
    }
    store = Checkpoint(
        checkpoint,
        {name: (scenarios[name], plan) for name, plan in plans.items()},
        {"seed": seed, "ci_prob": ci_prob, "fpca": spell_out(fpca)},
    )
    todo = [key for key in product(scenarios, range(replicates)) if key not in store.done]
    if todo and store.done and store.version != __version__:
        warn(
            f"The checkpoint was begun by release {store.version}, whose estimators may differ "
            f"from those of {__version__}. Its replicates are kept beside the new ones: to use "
            "one release throughout, choose another checkpoint."
        )
    tasks = [
        (scenarios[name], plans[name], [seed, zlib.crc32(name.encode()), r], ci_prob, fpca)
        for name, r in todo
    ]
    for result, key in zip(parallel_map(_replicate, tasks, n_jobs, "Study"), todo, strict=True):
        store.add(*key, result)
    cells = {
        (name, key): [store.done[name, r][key] for r in range(replicates)]
        for name, key in product(scenarios, models)
    }
    first = next(iter(scenarios.values()))
    labels = {"scenario": list(scenarios), "model": list(models)}
    study = _gather(cells, {**labels, "term": first.terms, "time": _grid(first)})
    truths = [scenario._true_beta(_grid(scenario)) for scenario in scenarios.values()]
    study["truth"] = ("scenario", "term", "time"), truths
    return study.assign_attrs(replicates=replicates, seed=str(seed), ci_prob=ci_prob)


def _replicate(
    scenario: Scenario, models: Mapping[str, Model], entropy: list[int], ci_prob: float, fpca: Any
) -> dict[str, Any]:
    """Each model's scores, or the reason why it failed."""
    cohort_seed, fit_seed = np.random.SeedSequence(entropy).generate_state(2, np.uint64).tolist()
    results: dict[str, Any] = {}
    data = None
    for name, model in models.items():
        try:
            data = data or simulate(scenario, seed=cohort_seed)
            fit = model.fit(data, fit_seed, times=_grid(scenario), ci_prob=ci_prob)
            results[name] = _score(fit, scenario, fpca)
        except Exception as error:  # one bad replicate must not lose the rest
            results[name] = str(error) if isinstance(error, IVWError) else repr(error)
    return results


def _grid(scenario: Scenario) -> Array:
    return np.linspace(0, scenario.end, 101)


def _score(fit: Fit, scenario: Scenario, fpca: Any) -> dict[str, Any]:
    grid, terms = _grid(scenario), scenario.terms
    integral = partial(np.trapezoid, x=grid)
    if len(fit.terms) != len(terms) or len(fit.outcomes) > 1:
        raise ModelError(f"A study's models must have one outcome and the terms {terms}.")
    # Terms may come in any order, and wrapped in constant(...).
    bare = [re.sub(r"^(constant|from_zero)\((.*)\)$", r"\2", term) for term in fit.terms]
    order = [bare.index(term) for term in terms]
    beta, curves = scenario._true_beta(grid), fit.coefficients
    error = curves["estimate"].values[order] - beta
    ise, mean_error = integral(error**2), integral(error) / scenario.end
    scores = {"error": error, "mean_error": mean_error, "ise": ise, "total_ise": ise.sum()}

    def covers(limits: xr.Dataset) -> Array:
        return (limits["lower"].values[order] <= beta) & (beta <= limits["upper"].values[order])

    if "se" in curves:
        covered, band = covers(curves), covers(fit.at(simultaneous=True)).all(axis=1)
        zero, constant = fit.tests()["p_value"].values[:, order] < 1 - curves.attrs["ci_prob"]
        scores |= {"covered": covered, "share_covered": covered.mean(axis=1), "zero": zero}
        scores |= {"constant": constant, "band_covered": band}
    if fpca is not None:
        found, truth = fit.fpca(times=grid, **fpca), scenario.truth(grid)
        first, true_first = found["eigenfunction"].values[0], truth["eigenfunction"].values[0]
        gap = (found["covariance"] - truth["covariance"]).values
        scores["covariance"] = integral(integral(gap**2))
        scores["eigenfunction"] = min(integral((first - s * true_first) ** 2) for s in (1, -1))
        scores["eigenvalue"] = float(found["eigenvalue"][0] - truth["eigenvalue"][0]) ** 2
    return {name: np.asarray(value).tolist() for name, value in scores.items()}


def _gather(cells: dict[tuple[str, str], list[Any]], labels: dict[str, Any]) -> xr.Dataset:
    """Each score's mean over the replicates, and its Monte Carlo error, SD / √replicates."""
    study = xr.Dataset(coords=labels)
    shape = study.sizes["scenario"], study.sizes["model"]
    failed = [Counter(r for r in results if isinstance(r, str)) for results in cells.values()]
    study["failed"] = ("scenario", "model"), np.reshape([f.total() for f in failed], shape)
    for ((scenario, model), results), reasons in zip(cells.items(), failed, strict=True):
        if reasons:
            warn(
                f"{reasons.total()} of {len(results)} replicates of {model!r} on {scenario!r} "
                f"failed, and are left out. The usual reason: {reasons.most_common(1)[0][0]}"
            )
    for score, (name, dims) in _SCORES.items():
        sizes = [study.sizes[dim] for dim in dims]
        summary = np.full((2, len(cells), *sizes), np.nan)
        for k, results in enumerate(cells.values()):
            found = [r[score] for r in results if isinstance(r, dict) and score in r]
            if len(values := np.array(found, float)) > 1:
                summary[:, k] = values.mean(axis=0), values.std(axis=0, ddof=1) / len(values) ** 0.5
        if not np.isnan(summary).all():
            for suffix, part in zip(("", "_se"), summary, strict=True):
                study[name + suffix] = ("scenario", "model", *dims), part.reshape(*shape, *sizes)
    return study
