"""The joint uncertainty of all outcomes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ..data.visit_data import VisitData
from ..errors import ConvergenceError, DataError, ModelError
from ..numerics import Array
from ..numerics.solves import square_root, sum_by
from ..numerics.splines import SplineSpace
from ..protocols import Estimate, FittedOutcome, Spread, Uncertainty
from ..results.record import TREATMENT
from .stages import Stages, Weighted, component_name, fit_stages

_NORMAL_DRAWS = 1000


@dataclass(frozen=True)
class Errors:
    """The sampling covariance, any allowance for smoothing bias, and draws that have both."""

    sampling: Array
    bias: Array | None
    draws: Array
    kind: str
    left_out: bool = False


def _flat(parts: Sequence[Array]) -> Array:
    flat = [np.asarray(part, dtype=float).reshape(len(part), -1) for part in parts]
    return flat[0] if len(flat) == 1 else np.hstack(flat)


def _perturbed(fit: FittedOutcome, unit: Array, multiplier: float) -> Array:
    """The coefficients when each unit in turn gets another multiplier."""
    step, n = max(1, 2_000_000 // len(unit)), unit.max() + 1
    return np.concatenate(
        [
            fit.refit(1 + (multiplier - 1) * np.eye(min(step, n - k), n, k)[:, unit])
            for k in range(0, n, step)
        ]
    )


def _influence(fit: FittedOutcome, unit: Array) -> Array:
    if fit.influence is not None:
        return sum_by(unit, _flat([fit.influence()]))
    return (_perturbed(fit, unit, 1.001) - _perturbed(fit, unit, 0.999)) / 0.002


def _left_out(fit: FittedOutcome, data: VisitData) -> Array:
    if fit.leave_one_out and not data.clustered:
        return fit.leave_one_out()
    unit = data.cluster_index
    return fit.leave_out(unit) if fit.leave_out else _perturbed(fit, unit, 0)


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


def _through_weights(result: Weighted, data: VisitData) -> Array:
    """Each unit's influence on the coefficients by way of the weight models' own."""
    fit, weights, unit = result.fit, result.weights, data.cluster_index
    total = np.zeros((len(data.clusters), np.size(fit.curves.coefficients)))
    for factor, part in weights.factors.items():
        if part.estimation is None:
            continue
        slopes, influence = part.estimation()
        if fit.weight_slopes is not None:
            for step in weights.steps.values():
                slopes = slopes if step.capped is None else slopes * ~step.capped[:, None]
            response = fit.weight_slopes(slopes[fit.design.rows]).reshape(-1, total.shape[1])
        elif factor == TREATMENT:  # it scales whole subjects, which any outcome model can follow
            own = np.zeros((data.n_subjects, slopes.shape[1]))
            own[data.subject_index] = slopes
            response = own.T @ _flat([_influence(fit, np.arange(data.n_subjects))])
        else:
            continue
        total += sum_by(unit, influence) @ response
    return total


def joint_estimate(stages: Stages, data: VisitData, results: Sequence[Weighted]) -> Estimate:
    """All outcomes as one vector, for an uncertainty method."""
    unit, fits = data.cluster_index, [result.fit for result in results]

    def each(work: Callable[[FittedOutcome], Array]) -> Array:
        return _flat([work(fit) for fit in fits])

    layout = [(fit.design.terms, fit.curves.space) for fit in fits]
    learned = {(f.design.spec.formula, f.design.name): f.design.spec.to_dict() for f in fits}
    return Estimate(
        parameters=each(lambda fit: np.asarray(fit.curves.coefficients)[None])[0],
        ids=data.clusters,
        refit=lambda multipliers: each(
            lambda fit: fit.refit(multipliers[:, unit] if data.clustered else multipliers)
        ),
        influence=lambda: each(lambda fit: _influence(fit, unit)),
        leave_one_out=lambda: each(lambda fit: _left_out(fit, data)),
        resample=partial(_resample, stages, data, layout, learned),
        order=lambda: _data_order(fits, unit),
        through_weights=lambda: np.hstack([_through_weights(result, data) for result in results]),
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
    if covariance is None:
        covariance = np.atleast_2d(np.cov(np.asarray(draws), rowvar=False))
    biased = any(fit.bias_covariance is not None for fit in fits)
    bias = _joint_bias(fits, covariance) if biased else None
    if draws is not None:
        if bias is not None:
            draws = draws + rng.standard_normal(draws.shape) @ square_root(bias).T
        return Errors(covariance, bias, draws, "bootstrap draws", spread.left_out)
    root = square_root(covariance if bias is None else covariance + bias)
    draws = estimate.parameters + rng.standard_normal((_NORMAL_DRAWS, size)) @ root.T
    return Errors(covariance, bias, draws, "parametric bootstrap draws", spread.left_out)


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
