"""The joint uncertainty of all outcomes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from .._utils.describe import component_name
from ..data.visit_data import VisitData
from ..errors import ConvergenceError, DataError, ModelError, listing, warn
from ..numerics import Array
from ..numerics.solves import square_root
from ..numerics.splines import SplineSpace
from ..parts.declaration import Declaration, labelled
from ..parts.weighted import TREATMENT, Weighted
from ..protocols import Estimate, FittedOutcome, Spread, Uncertainty
from .influence import flat, held_fixed, influence, left_out, through_weights
from .stages import Stages, fit_stages

_NORMAL_DRAWS = 1000  # as many as the default bootstrap


@dataclass(frozen=True)
class Errors:
    """The sampling covariance, any allowance for smoothing bias, and draws that have both."""

    sampling: Array
    bias: Array | None
    draws: Array
    kind: str
    left_out: bool
    declaration: Declaration


def _data_order(fits: Sequence[FittedOutcome], unit: Array) -> Array:
    # Keys that no change of labels, row order or units can reorder.
    design = fits[0].design
    residual = design.y - design.offset - fits[0]._predicted
    return np.argsort(np.bincount(unit[design.subject], residual, unit.max() + 1), kind="stable")


def _resample(
    stages: Stages,
    data: VisitData,
    layout: list[tuple[list[str], SplineSpace]],
    learned: dict[tuple[str, str], Any],
    units: Array,
) -> Array:
    if data.clustered:
        members = np.argsort(data.cluster_index, kind="stable")
        groups = np.split(members, np.cumsum(np.bincount(data.cluster_index))[:-1])
        units = np.concatenate([groups[k] for k in units])
    sample = data.resample(units)
    sample._learned = learned
    parts = []
    fits = [result.fit for result in fit_stages(stages, sample)]
    for fit, (terms, space) in zip(fits, layout, strict=True):
        if fit.design.terms != terms:
            raise DataError("A category has no subject in the resample. Merge rare levels.")
        # The resample may have chosen other knots; project onto the original ones.
        parts.append(space.projection(lambda t, c=fit.curves: c.at(t).T).T.ravel())  # type: ignore[misc]
    return np.concatenate(parts)


def joint_estimate(stages: Stages, data: VisitData, results: Sequence[Weighted]) -> Estimate:
    """All outcomes as one vector, for an uncertainty method."""
    unit, fits = data.cluster_index, [result.fit for result in results]

    def each(work: Callable[[FittedOutcome], Array]) -> Array:
        return flat([work(fit) for fit in fits])

    layout = [(fit.design.terms, fit.curves.space) for fit in fits]
    learned = {(f.design.spec.formula, f.design.expression): f.design.spec.to_dict() for f in fits}
    return Estimate(
        parameters=each(lambda fit: np.asarray(fit.curves.coefficients)[None])[0],
        ids=data.clusters,
        refit=lambda multipliers: each(
            lambda fit: fit.refit(multipliers[:, unit] if data.clustered else multipliers)
        ),
        influence=lambda: each(lambda fit: influence(fit, unit)),
        leave_one_out=lambda: each(lambda fit: left_out(fit, data)),
        resample=partial(_resample, stages, data, layout, learned),
        order=lambda: _data_order(fits, unit),
        through_weights=lambda: np.hstack(
            [through_weights(r, stages.steps, data) for r in results]
        ),
        held_fixed=tuple(label for result in results for label in held_fixed(result)),
        treated=TREATMENT in stages.factors,
    )


def quantify(
    method: Uncertainty, estimate: Estimate, fits: Sequence[FittedOutcome], seed: int
) -> Errors:
    """Run an uncertainty method, and fill in the draws or the covariance that it does not give."""
    rng, size = np.random.default_rng(seed), len(estimate.parameters)
    spread = method.quantify(estimate, rng)
    _check_spread(spread, size, component_name(method))
    draws, covariance = spread.draws, spread.covariance
    about = spread.left_out, labelled(spread, component_name(method)).declaration
    if covariance is None:
        covariance = np.atleast_2d(np.cov(np.asarray(draws), rowvar=False))
    _warn_of_zero_errors(fits, covariance)
    biased = any(fit.bias_covariance is not None for fit in fits)
    bias = _joint_bias(fits, covariance) if biased else None
    if draws is not None:
        if bias is not None:
            draws = draws + rng.standard_normal(draws.shape) @ square_root(bias).T
        return Errors(covariance, bias, draws, "bootstrap draws", *about)
    root = square_root(covariance if bias is None else covariance + bias)
    draws = estimate.parameters + rng.standard_normal((_NORMAL_DRAWS, size)) @ root.T
    return Errors(covariance, bias, draws, "parametric bootstrap draws", *about)


def _warn_of_zero_errors(fits: Sequence[FittedOutcome], covariance: Array) -> None:
    edges = np.cumsum([np.size(fit.curves.coefficients) for fit in fits])[:-1]
    for fit, variance in zip(fits, np.split(covariance.diagonal(), edges), strict=True):
        se, terms = np.sqrt(abs(variance)), np.array(fit.design.terms)
        effect = se.reshape(len(terms), -1).max(axis=1) * abs(fit.design.x).max(axis=0)
        if not fit.declaration.smooth and (still := effect < 1e-9 * np.ptp(fit.design.y)).any():
            warn(
                f"The standard errors of {listing(terms[still])} are zero, because no refit moves "
                "them. That happens to a quantile of an outcome with few values, and to a "
                "coefficient that a penalty sets to zero. Do not report those intervals."
            )


def _joint_bias(fits: Sequence[FittedOutcome], covariance: Array) -> Array:
    """The outcomes' allowances for smoothing bias, as correlated as their estimates are."""
    blocks = [
        np.zeros((np.size(fit.curves.coefficients),) * 2)
        if fit.bias_covariance is None
        else fit.bias_covariance
        for fit in fits
    ]
    count, size = len(blocks), len(blocks[0])
    if count == 1 or any(len(block) != size for block in blocks):
        return block_diag(*blocks)
    se = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    scaled = (covariance / np.outer(se, se)).reshape(count, size, count, size)
    correlation = np.einsum("akbk->ab", scaled) / size
    np.fill_diagonal(correlation, 1)
    roots = np.vstack([square_root(block) for block in blocks])
    return roots @ roots.T * np.kron(correlation, np.ones((size, size)))


def _check_spread(spread: Any, size: int, name: str) -> None:
    if isinstance(spread, Spread):
        draws, covariance = spread.draws, spread.covariance
        given = [part for part in (draws, covariance) if part is not None]
        draws_fit = draws is None or (np.shape(draws)[1:] == (size,) and len(draws) > 1)
        if given and draws_fit and (covariance is None or np.shape(covariance) == (size, size)):
            if not all(np.isfinite(part).all() for part in given):
                raise ConvergenceError(f"{name} gave draws or a covariance that are not finite.")
            return
    raise ModelError(
        f"{name}.quantify must return an ivw.Spread with draws of shape (draws, {size}) or a "
        f"covariance of shape ({size}, {size})."
    )
