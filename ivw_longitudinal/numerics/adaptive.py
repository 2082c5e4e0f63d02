"""Adaptive smoothing, which allows for how precisely the data fix each direction.

The normal equations G θ = b are taken as data, with a working covariance Σ for b, as in the
generalised method of moments. Under a normal prior with precision S, the estimate solves G Σ⁻¹ (b -
G θ) = S θ. So G Σ⁻¹ G is the information and G Σ⁻¹ b the score at zero.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from . import Array
from .curvature import CurvaturePriors
from .normal_equations import NormalEquations
from .penalised import Solution
from .solves import invert, solve_each
from .working_covariance import regularised_inverse, working_covariance

_SWEEPS = 2  # of backfitting; the first takes the other curves as straight lines
# The allowance for bias is 6 b² r² / (r² + 4²), for a pilot's bias b whose square is r times its
# variance. Both numbers were tuned on the simulation designs of docs/evidence/smoothing.md.
_BIAS_MULTIPLE, _BIAS_THRESHOLD = 6.0, 4.0
# b² is averaged over this share of the coefficients, so that bands are smooth.
_BIAS_BANDWIDTH = 0.06
# A draw is solved afresh if it lies this many times its first-order step away from that step.
_STRAY = 2.0


@dataclass(frozen=True)
class Prior:
    """The mixed-model form θ = columns × u: u is standard normal if `penalised`, else fixed."""

    columns: Array
    penalised: Array

    @classmethod
    def of(cls, free: list[Array], roots: list[Array]) -> Prior:
        """Build it from each term's unpenalised columns and the root of its prior covariance."""
        blocks = [np.hstack(parts) for parts in zip(free, roots, strict=True)]
        penalised = [np.arange(b.shape[1]) >= f.shape[1] for b, f in zip(blocks, free, strict=True)]
        return cls(block_diag(*blocks), np.concatenate(penalised))

    def covariance(self, information: Array) -> Array:
        """The posterior covariance of u."""
        matrix = self.columns.T @ information @ self.columns + np.diag(self.penalised * 1.0)
        scale = np.sqrt(abs(np.outer(matrix.diagonal(), matrix.diagonal())))
        free = np.ix_(~self.penalised, ~self.penalised)
        invert(matrix[free] + matrix[free].T)  # raises if the fixed effects are not identified
        return np.linalg.inv(matrix / scale) / scale


@dataclass(frozen=True)
class Smoother:
    """The prior, a rougher one for a pilot, the working covariance Σ, and the G it was found for.

    `precisions` are Σ⁻¹, and what it would be were the rows independent.
    """

    prior: Prior
    pilot: Prior
    covariance: Array
    gram: Array
    precisions: tuple[Array, Array]


def light_penalty(equations: NormalEquations, polynomial: Array) -> Array:
    """That of a P-spline (Eilers and Marx 1996) that does little more than bridge gaps."""
    detrend = np.eye(len(polynomial)) - polynomial @ np.linalg.pinv(polynomial)
    differences = np.diff(detrend, polynomial.shape[1], axis=0)
    penalty = np.zeros_like(equations.gram)
    for index in equations.parameter_of[equations.varying]:
        diagonal = equations.gram.diagonal()[index]
        typical = np.median(diagonal) + 1e-3 * diagonal.mean()
        penalty[np.ix_(index, index)] = differences.T @ differences * typical / 10
    return penalty


def _pilot_fit(equations: NormalEquations, polynomial: Array) -> tuple[Array, Array]:
    """A lightly penalised fit, and its weighted residuals."""
    penalty = light_penalty(equations, polynomial)
    theta = equations.invert(penalty) @ equations.rhs
    # The bias of that fit under a strong signal would pass for noise. So a far rougher fit is used
    # if it explains a third of the residual sum of squares and there are 10 rows a parameter.
    rougher = equations.invert(penalty / 1e4) @ equations.rhs
    residuals, change = equations.residuals(theta), rougher - theta
    used = equations.weight > 0
    rss = residuals[used] @ (residuals[used] / equations.weight[used])
    small_sample = equations.size > used.sum() / 10
    if not small_sample and change @ equations.gram @ change > rss / 3:
        return rougher, equations.residuals(rougher)
    return theta, residuals


def choose_smoother(
    equations: NormalEquations, derivative: int, tied: Array, bulk: float
) -> Smoother:
    """Find the working covariance from a pilot's residuals, and then the priors."""
    family = CurvaturePriors(equations.rows.space, derivative, bulk)
    theta, residuals = _pilot_fit(equations, family.polynomial)
    return smoother_for(
        equations, family, tied, *working_covariance(equations, theta, residuals, bulk)
    )


def smoother_for(
    equations: NormalEquations,
    family: CurvaturePriors,
    tied: Array,
    working: Array,
    independent: Array,
) -> Smoother:
    """Average over each term's priors in turn, with the other terms integrated out."""
    precisions = regularised_inverse(working), regularised_inverse(independent)
    instruments, varying = equations.gram @ precisions[0], np.flatnonzero(equations.varying)
    information, score = instruments @ equations.gram, instruments @ equations.rhs
    free = [
        family.polynomial[:, 1 if zero else 0 :] if varies else np.ones((1, 1))
        for varies, zero in zip(equations.varying, tied, strict=True)
    ]
    roots = [np.zeros((len(part), 0)) for part in free]
    rougher = list(roots)
    for _ in range(_SWEEPS if len(varying) > 1 else 1):
        prior = Prior.of(free, roots)
        covariance, cross = prior.covariance(information), information @ prior.columns
        mean, projection = covariance @ (score @ prior.columns), cross @ covariance
        edges = np.cumsum([0, *(f.shape[1] + r.shape[1] for f, r in zip(free, roots, strict=True))])
        for j in varying:
            # The term's likelihood with the others integrated out, from the one joint inverse.
            thetas, effects = slice(*equations.starts[j : j + 2]), slice(*edges[j : j + 2])
            add_back = projection[thetas, effects] @ np.linalg.inv(covariance[effects, effects])
            partial = information[thetas, thetas] - projection[thetas] @ cross[thetas].T
            partial += add_back @ projection[thetas, effects].T
            partial_score = score[thetas] - cross[thetas] @ mean + add_back @ mean[effects]
            roots[j], rougher[j] = family.average((partial + partial.T) / 2, partial_score, free[j])
    priors = Prior.of(free, roots), Prior.of(free, rougher)
    return Smoother(*priors, working, equations.gram, precisions)


class AdaptiveSolution(Solution):
    """The estimate under a smoother. Its methods hold the smoother fixed."""

    tolerance = 1e-4
    costly_solves = True

    def __init__(self, equations: NormalEquations, smoother: Smoother):
        self.smoother, prior = smoother, smoother.prior
        self._instruments = smoother.gram @ smoother.precisions[0]
        self._information = self._instruments @ equations.gram
        self._free = prior.columns[:, ~prior.penalised]
        gain, posterior, self._residual_maker = self._gain_for(equations.gram, smoother.gram)
        # Were θ = columns × u, the bias of the estimate would be this times u.
        self._bias = self._residual_maker @ (-posterior * prior.penalised)
        super().__init__(equations, gain, gain @ equations.rhs)

    def _gain_for(self, gram: Array, slope: Array) -> tuple[Array, Array, Array]:
        """The gain, the posterior covariance of θ with u, and the projection off the free lines."""
        prior, (inverse, independent) = self.smoother.prior, self.smoother.precisions
        instruments = slope @ inverse
        posterior = prior.columns @ prior.covariance(instruments @ gram)
        # The free lines are fitted as if rows were independent. The whole of Σ⁻¹ plays down heavy
        # subjects and carries leavers forward, which would undo weights and change the estimand.
        projected = self._free.T @ (slope @ independent)
        free_gain = self._free @ np.linalg.solve(projected @ gram @ self._free, projected)
        residual_maker = np.eye(len(gram)) - free_gain @ gram
        gain = residual_maker @ (posterior @ (prior.columns.T @ instruments)) + free_gain
        return gain, posterior, residual_maker

    def _singular(self, grams: Array) -> Array:
        # Only what the prior leaves free can become singular.
        free, reference = self._free, self._free.T @ self.equations.gram @ self._free
        zeros = np.zeros((len(grams), free.shape[1]))
        return np.isnan(solve_each(free.T @ grams @ free, zeros, reference).sum(axis=1))

    def _solve(self, grams: Array, scores: Array) -> Array:
        gram, solved = self.equations.gram, ~self._singular(grams)
        grams -= gram
        matrices = self.gain @ (grams if solved.all() else grams[solved])
        np.einsum("nkk->nk", matrices)[...] += 1
        change = np.full_like(scores, np.nan)
        steps = scores[solved] @ self.gain.T
        change[solved] = np.linalg.solve(matrices, steps[..., None])[..., 0]
        return change

    def _draw(self, grams: Array, scores: Array) -> Array:
        """Solve; a draw that strays far from its first-order step gets its own G Σ⁻¹.

        With that held fixed the system is unsymmetric, and may pass through singularity where a
        draw loses a thin tail. With the draw's own it is positive definite.
        """

        def size(steps: Array) -> Array:
            return np.sum(steps @ self.equations.gram * steps, axis=-1)

        change, linear = self._solve(grams.copy(), scores), scores @ self.gain.T
        for k in np.flatnonzero(size(change - linear) > _STRAY**2 * size(linear)):
            with suppress(np.linalg.LinAlgError):
                refitted = self._gain_for(grams[k], grams[k])[0] @ scores[k]
                # In a tiny cohort the draw's own free lines may be nearly singular.
                if size(refitted) < size(change[k]):
                    change[k] = refitted
        return change

    def bias_covariance(self) -> Array:
        """The squared bias that the prior expects, and more where a rougher pilot disagrees.

        The first part is that of Bayesian intervals for splines (Wahba 1990). The second takes the
        pilot for the truth, and is damped where its bias is within its own sampling error.
        """
        equations, pilot = self.equations, self.smoother.pilot
        space, gram = equations.rows.space, equations.gram
        posterior = pilot.columns @ pilot.covariance(self._information)
        pilot_gain = posterior @ (pilot.columns.T @ self._instruments)
        bias_map = pilot_gain - self.gain @ gram @ pilot_gain
        # Neighbouring coefficients are averaged, so that the allowance is smooth in time.
        lag = np.subtract.outer(*[np.linspace(0, 1, space.size)] * 2)
        # The pilot is read where there are visits: between waves it may swing freely.
        times = np.unique(equations.rows.time[equations.noise > 0])
        nearest = times[((times[1:] + times[:-1]) / 2).searchsorted(space.centres)]
        values, kernel = space.dense(nearest), np.exp(-0.5 * (lag / _BIAS_BANDWIDTH) ** 2)
        extra = np.zeros_like(gram)
        for index in equations.parameter_of[equations.varying]:
            bias = values @ bias_map[index]
            variance = np.sum(bias @ self.smoother.covariance * bias, axis=1)
            mass = kernel / (variance + np.median(variance) + 1e-300)
            mass /= mass.sum(axis=1, keepdims=True)
            squared_bias = mass @ (bias @ equations.rhs) ** 2
            ratio_squared = np.minimum(squared_bias / (mass @ variance + 1e-300), 1e6) ** 2
            damping = ratio_squared / (ratio_squared + _BIAS_THRESHOLD**2)
            sd = np.sqrt(_BIAS_MULTIPLE * squared_bias * damping)
            sd *= self.smoother.prior.columns[index].any(axis=1)
            extra[np.ix_(index, index)] = np.outer(sd, sd) * np.sqrt(np.sqrt(kernel))
        return self._bias @ self._bias.T + self._residual_maker @ extra @ self._residual_maker.T
