"""Each subject's influence on the curves, directly and by way of the weight models."""

from collections.abc import Sequence

import numpy as np

from ..data.visit_data import VisitData
from ..errors import collect_warnings, warn
from ..numerics import Array
from ..numerics.solves import sum_by
from ..parts.uncertainty import NotSmoothError
from ..parts.weighted import TREATMENT, Factor, Weighted, Weights
from ..protocols import FittedOutcome, Weighting, WeightStep, as_weighting

_STEP = 0.001  # of a multiplier, for a central difference
_ROUGH = 0.1  # least squares reaches 0.07, when one subject alone fixes a coefficient
_CELLS = 2_000_000  # multipliers in one call of refit


def flat(parts: Sequence[Array]) -> Array:
    """Arrays of (row, ...) side by side, as one matrix."""
    rows = [np.asarray(part, dtype=float).reshape(len(part), -1) for part in parts]
    return rows[0] if len(rows) == 1 else np.hstack(rows)


def roughness(fit: FittedOutcome) -> float:
    """How far the curves are from being differentiable in the multipliers.

    Along a few directions, the slope over a step as small as `influence` takes is compared with the
    slope over a large one. The result is the largest relative difference of any coefficient. A
    quantile does not move at all over the small step, or else jumps, so it gives 1 or more.
    """
    n = fit.design.n_subjects
    signs, small = np.random.default_rng(0).choice([-1.0, 1.0], (6, n)), _STEP / np.sqrt(n)
    near, far = (
        flat([fit.refit(1 + step * signs) - fit.refit(1 - step * signs)]) / step
        for step in (small, 0.25)
    )
    rounding = 1e-12 * abs(np.asarray(fit.curves.coefficients)).max() / small
    miss, size = np.linalg.norm([near - far, far], axis=1)
    relative = np.maximum(miss - rounding, 0) / np.maximum(size, 1e-300)
    return float(relative.max()) if size.any() and np.isfinite(relative).all() else np.inf


def _perturbed(fit: FittedOutcome, unit: Array, *multipliers: float) -> list[Array]:
    """The coefficients when each unit in turn gets another multiplier."""
    declared = fit.declaration.smooth
    if not (roughness(fit) <= _ROUGH if declared is None else declared):
        raise NotSmoothError(
            f"The curves of {fit.declaration.label} do not change smoothly with the subjects' "
            "weights, so standard errors from the sandwich estimator or a jackknife would be "
            "wrong. This happens with a quantile or a trimmed mean, and with a solver that stops "
            "early. Use uncertainty=ivw.MultiplierBootstrap() or ivw.SubjectBootstrap()."
        )
    size, n = max(1, _CELLS // len(unit)), unit.max() + 1
    return [
        np.concatenate(
            [
                fit.refit(1 + (multiplier - 1) * np.eye(min(size, n - k), n, k)[:, unit])
                for k in range(0, n, size)
            ]
        )
        for multiplier in multipliers
    ]


def influence(fit: FittedOutcome, unit: Array) -> Array:
    """The empirical influence function: the coefficients' derivative in each unit's multiplier."""
    if fit.influence is not None:
        return sum_by(unit, flat([fit.influence()]))
    above, below = _perturbed(fit, unit, 1 + _STEP, 1 - _STEP)
    return (above - below) / (2 * _STEP)


def left_out(fit: FittedOutcome, data: VisitData) -> Array:
    """The coefficients without each subject, or cluster."""
    if fit.leave_one_out and not data.clustered:
        return fit.leave_one_out()
    unit = data.cluster_index
    return fit.leave_out(unit) if fit.leave_out else _perturbed(fit, unit, 0)[0]


def _follows(fit: FittedOutcome, factor: Factor, part: Weighting) -> bool:
    # Treatment weights scale whole subjects, which the refit of any outcome model can follow.
    return part.estimation is not None and (fit.weight_slopes is not None or factor == TREATMENT)


def held_fixed(result: Weighted) -> list[str]:
    """The labels of the weight models whose estimation `through_weights` cannot allow for."""
    parts = result.weights.factors.items()
    return [p.declaration.label for factor, p in parts if not _follows(result.fit, factor, p)]


def through_weights(result: Weighted, steps: Sequence[WeightStep], data: VisitData) -> Array:
    """Each unit's influence on the coefficients θ by way of the weight models' coefficients γ.

    By the chain rule it is (its influence on γ) × ∂log w/∂γ × ∂θ/∂log w, as in stacked estimating
    equations (Stefanski and Boos 2002).
    """
    fit = result.fit
    total = np.zeros((len(data.clusters), np.size(fit.curves.coefficients)))
    for factor, part in result.weights.factors.items():
        if part.estimation is None or not _follows(fit, factor, part):
            continue
        slopes: Array | None
        slopes, on_gamma = part.estimation()
        se = np.linalg.norm(on_gamma, axis=0)
        if (slopes := _through_steps(slopes, se, steps, result.weights, data)) is None:
            return 0 * total
        if fit.weight_slopes is not None:
            response = fit.weight_slopes(slopes[fit.design.rows]).reshape(-1, total.shape[1])
        else:
            subject, weight = fit.design.subject, result.row_weights
            share = weight / np.maximum(np.bincount(subject, weight), 1e-300)[subject]
            own = [
                np.bincount(subject, share * s[fit.design.rows], data.n_subjects) for s in slopes.T
            ]
            response = own @ flat([influence(fit, np.arange(data.n_subjects))])
        total += sum_by(data.cluster_index, on_gamma) @ response
    return total


def _through_steps(
    slopes: Array, se: Array, steps: Sequence[WeightStep], weights: Weights, data: VisitData
) -> Array | None:
    """∂log w/∂γ after the steps; or None, with a warning, if that is unknown."""
    before = np.prod([part.values for part in weights.factors.values()], axis=0)
    for step, after in zip(steps, weights.steps.values(), strict=True):
        if after.capped is not None:
            slopes = slopes * ~after.capped[:, None]
        elif (changes := _differences(step, before, slopes * se, after, data)) is not None:
            slopes = changes / np.where(se > 0, se, 1)
        else:
            warn(
                f"The step {after.declaration.label} sets weights to zero, or changes each weight "
                "according to the others. The standard errors therefore treat the weights as "
                "known, and do not allow for their estimation. To allow for it, use "
                "SubjectBootstrap, which refits every model."
            )
            return None
        before = after.values
    return slopes


def _differences(
    step: WeightStep, before: Array, moves: Array, after: Weighting, data: VisitData
) -> Array | None:
    """A step's central differences in the log weights, if it works on each weight by itself.

    Each of the `moves` is a standard error of one coefficient. That is the scale that matters, and
    it evens out a step that rounds or caps.
    """
    kept = after.values > 0

    def change(move: Array) -> Array:
        with collect_warnings():
            found = as_weighting(step(before * np.exp(move), data), data, after.declaration.label)
        if ((found.values > 0) != kept).any():
            return np.full(len(kept), np.nan)
        return np.log(np.divide(found.values, after.values, out=np.ones(len(kept)), where=kept))

    # A cap at a quantile has a sampling error of its own. It shows when half the weights are raised
    # and the rest change by more than a common factor.
    raised = data.subject_index % 2 == 0
    others = change(1.0 * raised)[kept & ~raised]
    changes = np.array([(change(move) - change(-move)) / 2 for move in moves.T]).T
    if np.isnan(changes).any() or (len(others) and not np.ptp(others) < 1e-9):
        return None
    return changes.reshape(moves.shape)
