"""Rubin's rules, for fits on imputed data sets."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.linalg import block_diag
from scipy.special import ndtr

from .._utils.validation import resolve_seed
from ..diagnostics.verdict import TITLES
from ..errors import ModelError, listing, warn
from ..fit import Fit
from ..formulas.state import decode
from ..numerics import Array
from ..numerics.freedom import MAX_DF
from ..numerics.solves import square_root
from ..results.curves import OutcomeCurves
from ..results.record import Record, Table
from ..results.standardising import columns_of, pooled_profile, profile, profile_name
from .analysis import Analysis

# For a transform that learns from the data: what it learned, and a form that learns nothing.
_SPLINE = (
    "bs(x, knots=[55, 65], lower_bound=20, upper_bound=100), with knots and bounds of your own"
)
_FIXED_FORMS = (
    (r"^(bs|cr|cs|cc)\(", f"its knots, bounds or centring. Write a spline as {_SPLINE}"),
    (r"^poly\(", "its orthogonal polynomials. Add raw=True to it"),
    ("", "its centre or scale. Use numbers of your own, as in I((x - 50) / 10)"),
)


def pool(fits: Sequence[Fit | Analysis], seed: int | None = None) -> Fit:
    """Pool the fits of one model to several imputed data sets, by Rubin's rules.

    The estimate is the mean of the m estimates. Its variance is T = W + (1 + 1/m) B, where W is
    the mean of their variances and B the variance between them. With λ = (1 + 1/m) B / T, the
    share that is due to the missing values, the degrees of freedom ν follow from
    1/ν = λ² / (m - 1) + 1 / (ν₁ (1 - λ)), where ν₁ are those of the first fit. That is Barnard and
    Rubin's formula without its factor (ν₁ + 1) / (ν₁ + 3): identical fits keep ν₁.

    Parameters
    ----------
    fits : list of Fit or Analysis
        At least two, each with an uncertainty method. Results of `analyse` give their reported
        fits; if they report different estimators, the commonest is taken from all, with a warning.
    seed : int, optional
        For the draws.

    Returns
    -------
    Fit
        Its curves, tests, means and effects are pooled, with Barnard and Rubin's degrees of
        freedom. Its weights, residuals and checks are those of the first fit.

    References
    ----------
    Barnard, J. and Rubin, D. B. (1999). Small sample degrees of freedom with multiple imputation.
    *Biometrika* 86, 948–955.

    Rubin, D. B. (1987). *Multiple Imputation for Nonresponse in Surveys*. Wiley.

    Examples
    --------
    Baseline cholesterol is missing for 28 patients. Random donors stand in here for a proper
    imputation model.

    >>> pbc = ivw.load_dataset("pbcseq")
    >>> visits = pbc[["id", "day", "bili"]]
    >>> people = pbc.loc[pbc["day"] == 0, ["id", "futime", "chol"]]
    >>> def fit_imputed(seed):
    ...     donors = np.random.default_rng(seed).choice(people["chol"].dropna(), len(people))
    ...     filled = people.assign(chol=people["chol"].where(people["chol"].notna(), donors))
    ...     data = ivw.VisitData(visits, id="id", time="day", end="futime", subjects=filled)
    ...     return ivw.Model("log(bili) ~ log(chol)").fit(data, seed)
    >>> pooled = ivw.pool([fit_imputed(seed) for seed in range(5)], seed=1)
    >>> slope = pooled.at([365]).sel(term="log(chol)", time=365)
    >>> round(float(slope["estimate"]), 1), round(float(slope["se"]), 1)
    (1.1, 0.2)
    """
    given = list(fits.values() if isinstance(fits, dict) else fits) if np.iterable(fits) else []
    if len(given) < 2 or not all(isinstance(item, Fit | Analysis) for item in given):
        raise ModelError(
            "pool needs a list of at least two fits, or of results of analyse: one for each "
            "imputed data set."
        )
    chosen, cautions = _one_estimator(given)
    records = [fit._record for fit in chosen]
    if not all(record.draws for record in records):
        raise ModelError(
            "pool needs fits with standard errors, and so each with an uncertainty method. Fit "
            "them again without uncertainty=None."
        )
    first, count, seed = records[0], len(records), resolve_seed(seed)
    _check_alike(records)
    if any(isinstance(item, Analysis) for item in given):
        cautions += _failed_elsewhere(chosen)
    for message in cautions:
        warn(message)
    estimates, sampling, bias = zip(*(_on_basis(record, first) for record in records), strict=True)
    between = np.atleast_2d(np.cov(estimates, rowvar=False)) * (1 + 1 / count)
    estimate, total = np.mean(estimates, axis=0), np.mean(sampling, axis=0) + between
    references, freedom = first.parameters.references, first.parameters.reference_df
    if references is None or freedom is None:
        references, freedom = np.eye(len(estimate)), np.full(len(estimate), MAX_DF)
    lost = np.sum(references @ between * references, axis=1)
    lost /= np.maximum(np.sum(references @ total * references, axis=1), 1e-300)
    allowance = None if first.parameters.bias_covariance is None else np.mean(bias, axis=0)
    root = square_root(total + np.mean(bias, axis=0))
    parameters = replace(
        first.parameters,
        estimate=estimate,
        sampling_covariance=total,
        bias_covariance=allowance,
        draws=estimate + np.random.default_rng(seed).standard_normal((1000, len(root))) @ root.T,
        references=references,
        reference_df=1 / (lost**2 / (count - 1) + 1 / np.maximum(freedom * (1 - lost), 1)),
    )
    note = (
        f"Results were pooled over {count} imputed data sets. The weights and checks shown are "
        "those of the first data set."
    )
    pooled = replace(
        first,
        cohort=replace(first.cohort, notes=(*first.cohort.notes, note)),
        draws="parametric bootstrap draws",
        warnings=tuple(dict.fromkeys([*(m for r in records for m in r.warnings), *cautions])),
        parameters=parameters,
        pooled=count,
    )
    pooled = pooled.with_tables(unweighted=None, **_all_covariates(records), **_further(records))
    return Fit(pooled.with_tables(**_profiles(pooled, records)))


def _one_estimator(given: Sequence[Fit | Analysis]) -> tuple[list[Fit], list[str]]:
    """The fits to pool. Rubin's rules would count a change of estimator as imputation noise."""
    analyses = [item for item in given if isinstance(item, Analysis)]
    votes = Counter(analysis.choice for analysis in analyses)
    ranked = [name for name, _ in votes.most_common()]
    shared = [name for name in ranked if all(name in analysis.fits for analysis in analyses)]
    if analyses and not shared:
        raise ModelError(
            f"The analyses report different estimators ({listing(ranked)}), and none of those was "
            "fitted in all. Name one in estimators= for every analysis, and pool them again."
        )
    fits = [item.fits[shared[0]] if isinstance(item, Analysis) else item for item in given]
    if len(votes) < 2:
        return fits, []
    counts = ", ".join(f"{name} in {count}" for name, count in votes.most_common())
    return fits, [
        f"The analyses report different estimators ({counts}), so the {shared[0]} fit of each is "
        f"pooled. For another, write ivw.pool([a.fits[name] for a in analyses])."
    ]


def _failed_elsewhere(fits: Sequence[Fit]) -> list[str]:
    """A pooled fit shows the checks of the first fit, which must not hide the others' failures."""
    statuses = (fit.checks()["status"].to_series() for fit in fits)
    first, *rest = (list(status.index[status == "failed"]) for status in statuses)
    counts = Counter(name for failed in rest for name in failed if name not in first)
    return [
        f"The check “{TITLES.get(name, name)}” fails on {count} of the {len(fits)} imputed data "
        "sets, but not on the first, whose checks are the ones shown. Read the checks of the other "
        "data sets too."
        for name, count in counts.items()
    ]


def _learned_differently(record: Record, first: Record) -> str | None:
    """The first transform that has learned other values than in the first fit, and a remedy."""
    for own, wanted in zip(record.outcomes, first.outcomes, strict=True):
        for side in ("transforms", "response"):
            mine, theirs = (
                dict(o.formula.get(side, {"pairs": []})["pairs"]) for o in (own, wanted)
            )
            for code in (code for code in mine | theirs if mine.get(code) != theirs.get(code)):
                text, columns = f"the outcome {own.name}", decode(own.formula["columns"])
                if side == "transforms":
                    text = re.sub(r"^_learned\((.*), \d+\)$", r"\1", code)
                    for k, name in enumerate(columns):
                        text = text.replace(f"_v{k}_", str(name))
                what = next(words for start, words in _FIXED_FORMS if re.search(start, code))
                if re.search(r"constraints=.center.", code):
                    what = (
                        "the centring of constraints='center', even if its knots are fixed. Write "
                        f"a spline as {_SPLINE}"
                    )
                return (
                    f"The terms differ in meaning between the fits, because {text} depends on each "
                    f"data set for {what}."
                )
    return None


def _check_alike(records: Sequence[Record]) -> None:
    def meaning(record: Record) -> list[Any]:
        return [(o.name, o.terms, o.link, o.declaration.estimates) for o in record.outcomes]

    first = records[0]
    for record in records:
        if record.pooled > 1:
            raise ModelError("One fit is pooled already. Pool all the original fits in one call.")
        if meaning(record) != meaning(first):
            raise ModelError(
                "Fits to pool need the same outcomes, terms, link and quantity. Fit one model to "
                "each data set, and see that each has every level of its categories."
            )
        if record.cohort.subjects != first.cohort.subjects:
            raise ModelError(
                f"Fits to pool need the same subjects, but these have {first.cohort.subjects:,} "
                f"and {record.cohort.subjects:,}. Rubin's rules are for imputed copies of one "
                "cohort."
            )
        if record.factors != first.factors:
            raise ModelError(
                "Fits to pool need the same kinds of weights. Fit one model to each data set; that "
                "of an analysis is analysis.models[analysis.choice]."
            )
        if not np.allclose(record.cohort.span, first.cohort.span):
            raise ModelError(
                "Fits to pool need the same time range. Give each data set the same window."
            )
        if difference := _learned_differently(record, first):
            raise ModelError(difference)


def _on_basis(record: Record, first: Record) -> tuple[Array, Array, Array]:
    """The estimate and its two covariances, on the first fit's knots."""
    blocks = []
    for own, wanted in zip(record.outcomes, first.outcomes, strict=True):
        space = OutcomeCurves(wanted, first.parameters).space
        change = np.eye(space.size)
        if (own.breaks, own.order) != (wanted.breaks, wanted.order):
            change = space.projection(OutcomeCurves(own, record.parameters).space.dense)
        blocks.append(np.kron(np.eye(len(own.terms)), change))
    change, parameters = block_diag(*blocks), record.parameters
    sampling, bias = (
        change @ (np.zeros((change.shape[1],) * 2) if part is None else part) @ change.T
        for part in (parameters.sampling_covariance, parameters.bias_covariance)
    )
    return change @ parameters.estimate, sampling, bias


def _all_covariates(records: Sequence[Record]) -> dict[str, Table]:
    tables: dict[str, Table] = {}
    for name in (f"covariates_{outcome.key}" for outcome in records[0].outcomes):
        found = [table for r in records if (table := r.tables.get(name)) is not None]
        if len(found) == len(records):
            tables[f"{name}_pooled"] = xr.concat(found, "subject_index") if found[0] else found[0]
    return tables


def _further(records: Sequence[Record]) -> dict[str, Table]:
    """Rubin's rules for the courses of g-estimation and the associations of a joint model."""
    tables: dict[str, Table] = {}
    for name in (f"outcome_model_{outcome.key}" for outcome in records[0].outcomes):
        found = [record.tables.get(name) or xr.Dataset() for record in records]
        for value, error in (("course_estimate", "course_se"), ("association", "association_se")):
            if all(
                value in table and table[value].shape == found[0][value].shape for table in found
            ):
                estimates, errors = (
                    np.array([table[k].values for table in found]) for k in (value, error)
                )
                between = estimates.var(axis=0, ddof=1) * (1 + 1 / len(found))
                mean, se, dims = (
                    estimates.mean(axis=0),
                    np.sqrt(np.mean(errors**2, axis=0) + between),
                    found[0][value].dims,
                )
                pooled = {value: (dims, mean), error: (dims, se)}
                for p in (
                    {"association_p", "p_value"} & {*found[0]} if value == "association" else ()
                ):
                    pooled[p] = dims, 2 * ndtr(-abs(mean) / (se + 1e-300))
                tables[name] = found[0].assign(pooled)
    return tables


def _profiles(pooled: Record, records: Sequence[Record]) -> dict[str, Table]:
    """Means are standardised over all the data sets; without subjects, where their levels agree."""
    tables: dict[str, Table] = {}
    for one in map(pooled.select, pooled.names):
        for by in (None, *columns_of(one)):
            name = profile_name(one, by)
            if pooled.tables.get(f"covariates_{one.only.key}_pooled") is not None:
                tables[name] = profile(one, by)
                continue
            found = [table for r in records if (table := r.tables.get(name)) is not None]
            tables[name] = pooled_profile(found) if len(found) == len(records) else None
    return tables
