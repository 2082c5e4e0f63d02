"""Running a model's stages: weights, then outcomes, then their joint uncertainty."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.linalg import block_diag

from .data.visit_data import VisitData
from .errors import ConvergenceError, DataError, ModelError, listing, warn
from .numerics import Array
from .numerics.solves import square_root
from .numerics.splines import SplineSpace
from .protocols import Estimate, FittedOutcome, Spread, Uncertainty, Weighting, as_weighting

if TYPE_CHECKING:
    from .model import Model

_NORMAL_DRAWS = 1000
_FEW_SUBJECTS = 10


@dataclass(frozen=True)
class Weights:
    """The final weighting, or None without any, and each factor and step on the way."""

    final: Weighting | None
    factors: dict[str, Weighting]
    steps: dict[str, Weighting]


def component_name(component: Any) -> str:
    """A function's name, or an object's class."""
    return str(getattr(component, "__name__", type(component).__name__)).strip("<>")


def weigh(model: Model, data: VisitData) -> Weights:
    """Multiply the visit and censoring weights, then apply the steps in order."""
    slots: dict[str, Any] = {"visit": model.visits, "censoring": model.censoring}
    factors = {
        slot: as_weighting(part.fit(data), data, component_name(part))
        for slot, part in slots.items()
        if part is not None
    }
    values, steps, unexplained = np.ones(data.n_visits), {}, []
    for factor in factors.values():
        values *= factor.values
    for position, step in enumerate(model.weights, 1):
        name, result = component_name(step), step(values.copy(), data)
        if not isinstance(result, Weighting):
            unexplained.append(name)
        steps[f"step_{position}_{name}"] = result = as_weighting(result, data, name)
        values = result.values
    parts = [*factors.values(), *steps.values()]
    if not parts:
        return Weights(None, factors, steps)
    targets = [part.target for part in parts if part.target is not None]
    final = Weighting(
        values,
        target=(lambda s, t: np.prod([f(s, t) for f in targets], axis=0)) if targets else None,
        covariates=tuple(name for part in parts for name in part.covariates),
        history=next((part.history for part in parts if part.history is not None), None),
        unexplained=tuple(unexplained),
    )
    return Weights(as_weighting(final, data, "The product of the weights"), factors, steps)


def fit_outcomes(model: Model, data: VisitData, weights: Weighting | None) -> list[FittedOutcome]:
    """Fit every outcome, and check that the results belong together."""
    fits: list[FittedOutcome] = []
    for outcome in model.outcomes:
        own = None if weights is None else replace(weights, values=weights.values.copy())
        result = outcome.fit(data, own)
        results = list(result) if isinstance(result, Sequence) else [result]
        if not results or not all(isinstance(fit, FittedOutcome) for fit in results):
            raise ModelError(f"{component_name(outcome)}.fit must return an ivw.FittedOutcome.")
        fits += results
    names = [fit.design.name for fit in fits]
    if len(set(names)) < len(names) or any(f.design.terms != fits[0].design.terms for f in fits):
        raise ModelError(
            "Outcomes fitted together need different names and the same terms, but these are "
            f"{'; '.join(f'{f.design.name} with {f.design.terms}' for f in fits)}. Fit them apart."
        )
    for fit in fits:
        _check_outcome(fit, data, weights)
    return fits


def _check_outcome(fit: FittedOutcome, data: VisitData, weights: Weighting | None) -> None:
    design, curves = fit.design, fit.curves
    shape = (len(design.terms), curves.space.size)
    if np.shape(curves.coefficients) != shape or not np.allclose(curves.space.span, data.span):
        raise ModelError(
            f"The curves of {design.name!r} must have coefficients of shape {shape}, and breaks "
            f"from {data.span[0]:g} to {data.span[1]:g}."
        )
    if not np.isfinite(curves.coefficients).all():
        raise ConvergenceError(f"The curves of {design.name!r} are not finite.")
    if weights is not None and (
        extra := [c for c in weights.covariates if c not in design.covariates]
    ):
        raise ModelError(
            f"The weights are stabilised by {listing(extra)}, which the model of {design.name} "
            "does not have as a covariate. That would bias the fit. Remove it from the numerator, "
            "or add it to the outcome formula."
        )


def warn_if_sparse(fit: FittedOutcome, data: VisitData) -> None:
    """Warn when few subjects are seen near either end of the span."""
    design, (low, high) = fit.design, data.span
    first = np.flatnonzero(np.diff(design.subject, prepend=-1))
    last = np.append(first[1:], len(design.subject)) - 1
    few = min(_FEW_SUBJECTS, -(-len(first) // 4))
    early, late = np.sort(design.time[first])[few - 1], np.sort(design.time[last])[-few]
    for side, time, length in (("before", early, early - low), ("after", late, high - late)):
        if length > (high - low) / 10:
            warn(
                f"Fewer than {few} subjects have {design.name} recorded {side} {data.time} = "
                f"{time:g}, though the curves run from {low:g} to {high:g}. So few remain at risk "
                f"at {'late' if side == 'after' else 'early'} times that the curves there are "
                "mostly extrapolation."
            )


def _flat(parts: Sequence[Array]) -> Array:
    flat = [np.asarray(part, dtype=float).reshape(len(part), -1) for part in parts]
    return flat[0] if len(flat) == 1 else np.hstack(flat)


def _perturbed(fit: FittedOutcome, n: int, multiplier: float) -> Array:
    """The coefficients when each subject in turn gets another multiplier."""
    step = max(1, 2_000_000 // n)
    return np.concatenate(
        [
            fit.refit(1 + (multiplier - 1) * np.eye(min(step, n - k), n, k))
            for k in range(0, n, step)
        ]
    )


def _influence(fit: FittedOutcome, n: int) -> Array:
    if fit.influence is not None:
        return fit.influence()
    return (_perturbed(fit, n, 1.001) - _perturbed(fit, n, 0.999)) / 0.002


def _data_order(fits: Sequence[FittedOutcome], n: int) -> Array:
    # Keys that no change of labels, row order or units can reorder.
    design = fits[0].design
    residual = design.y - design.offset - fits[0].curves.predict(design.x, design.time)
    return np.argsort(np.bincount(design.subject, residual, n), kind="stable")


def _resample(
    model: Model, data: VisitData, layout: list[tuple[list[str], SplineSpace]], subjects: Array
) -> Array:
    sample = data.resample(subjects)
    parts = []
    for fit, (terms, space) in zip(
        fit_outcomes(model, sample, weigh(model, sample).final), layout, strict=True
    ):
        if fit.design.terms != terms:
            raise DataError("A category has no subject in the resample. Merge rare levels.")
        # The resample may have chosen other knots; project onto the original ones.
        nodes, widths = space.quadrature(*space.span)
        basis = space.dense(nodes)
        weighted = basis.T * widths
        parts.append(np.linalg.solve(weighted @ basis, weighted @ fit.curves.at(nodes).T).T.ravel())
    return np.concatenate(parts)


def joint_estimate(model: Model, data: VisitData, fits: Sequence[FittedOutcome]) -> Estimate:
    """All outcomes as one vector, for an uncertainty method."""
    n = data.n_subjects

    def each(work: Callable[[FittedOutcome], Array]) -> Array:
        return _flat([work(fit) for fit in fits])

    layout = [(fit.design.terms, fit.curves.space) for fit in fits]
    return Estimate(
        parameters=each(lambda fit: np.asarray(fit.curves.coefficients)[None])[0],
        ids=data.ids,
        refit=lambda multipliers: each(lambda fit: fit.refit(multipliers)),
        influence=lambda: each(lambda fit: _influence(fit, n)),
        leave_one_out=lambda: each(
            lambda fit: fit.leave_one_out() if fit.leave_one_out else _perturbed(fit, n, 0)
        ),
        resample=partial(_resample, model.replace(uncertainty=None), data, layout),
        order=lambda: _data_order(fits, n),
    )


def quantify(
    method: Uncertainty, estimate: Estimate, fits: Sequence[FittedOutcome], seed: int
) -> tuple[Spread, str]:
    """Both draws and a covariance, with any allowance for smoothing bias, and the draws' kind."""
    rng, size = np.random.default_rng(seed), len(estimate.parameters)
    spread = method.quantify(estimate, rng)
    _check_spread(spread, size, component_name(method))
    draws, covariance = spread.draws, spread.covariance
    if covariance is None:
        covariance = np.atleast_2d(np.cov(np.asarray(draws), rowvar=False))
    if any(fit.bias_covariance is not None for fit in fits):
        bias = _joint_bias(fits, covariance)
        covariance = covariance + bias
        if draws is not None:
            draws = draws + rng.standard_normal(draws.shape) @ square_root(bias).T
    if draws is not None:
        return Spread(draws, covariance), "bootstrap draws"
    normal = rng.standard_normal((_NORMAL_DRAWS, size)) @ square_root(covariance).T
    return Spread(estimate.parameters + normal, covariance), "parametric bootstrap draws"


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
