"""Maximising a joint model's bound, and each subject's influence on the result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._utils.parallel import with_progress
from ..errors import ConvergenceError
from . import Array
from .joint_likelihood import Block, Solved

_MAX_STEPS = 150
_CLOSE = 0.01  # the squared distance from the maximum, in standard errors, that counts as none
_PROBE = 0.05  # the step of a finite difference, in standard errors

Summary = Callable[[Block, Solved], Array]


@dataclass(frozen=True)
class JointFit:
    """The estimate, and each subject's influence on it, in the order of the blocks.

    `slopes` is the derivative in each parameter of a summary that is summed over subjects.
    """

    theta: Array
    influence: Array
    slopes: Array
    covariance: Array  # under the model

    def shortfall(self, part: slice) -> Array:
        """What some parameters' sandwich covariance lacks, where the model's is the larger."""
        root = np.linalg.cholesky(self.covariance[part, part])
        whitened = np.linalg.solve(root, self.influence[:, part].T)
        ratios, axes = np.linalg.eigh(whitened @ whitened.T)
        return (root @ axes * np.maximum(1 - ratios, 0)) @ (root @ axes).T


def _failure() -> ConvergenceError:
    return ConvergenceError(
        "The joint model did not converge. Leave out a part of the latent course, as in "
        "latent=['level', 'slope'], or a process, or some of their terms."
    )


def _evaluate(
    blocks: Sequence[Block], theta: Array, tolerance: float, least: float = -np.inf
) -> tuple[float, Array]:
    """The penalised bound, and the scores. The posteriors are kept if it exceeds `least`."""
    known = blocks[0].structure.parameters
    value, scores, moments = -np.sum(((theta - known.start) / known.spread) ** 2) / 2, [], []
    for block in blocks:
        found = block.solve(theta, tolerance)
        value += found.value
        scores.append(found.scores)
        moments.append(found.moments)
        if len(blocks) > 1:  # then the steps are short, and a second copy would not fit in memory
            block.moments = {
                n: (m.astype(np.float32), v.astype(np.float32))
                for n, (m, v) in moments.pop().items()
            }
    if value > least and moments:
        blocks[0].moments = moments[0]
    return float(value), np.concatenate(scores)


def _ascend(
    blocks: Sequence[Block], theta: Array, information: Array | None, close: float
) -> tuple[Array, Array]:
    """BFGS, from the outer product of the scores if no `information` is known. Also gives those."""
    known, rough = blocks[0].structure.parameters, 4 * (information is None)
    prior, tolerance = known.spread**-2.0, 0.05 if rough else 2e-3
    value, scores = _evaluate(blocks, theta, tolerance)
    for count in with_progress(range(_MAX_STEPS), _MAX_STEPS, "Joint model"):
        gradient = scores.sum(axis=0) - prior * (theta - known.start)
        if information is None or count < rough:
            centred = scores - scores.mean(axis=0)
            information = centred.T @ centred + np.diag(prior + 1e-3 * np.sum(centred**2, axis=0))
        step = np.linalg.solve(information, gradient)
        if not np.isfinite(distance := float(step @ gradient)):
            break
        if distance < close:
            return theta, scores
        step /= max(abs(step).max(), 1)
        tolerance = float(np.clip(np.sqrt(distance / len(scores)) / 30, 1e-4, 0.05))
        for _ in range(12):
            trial, moved = _evaluate(blocks, theta + step, tolerance, value)
            if trial > value - close:
                break
            step /= 3
        else:
            if distance < 100 * close:  # the bound's own error hides what is left
                return theta, scores
            value, scores = _evaluate(blocks, theta, 1e-5)
            information = None
            continue
        change, pulled = (scores - moved).sum(axis=0) + prior * step, information @ step
        # Powell's damping keeps the information positive definite.
        if change @ step < 0.2 * (curvature := step @ pulled):
            change += (
                (pulled - change) * (0.2 * curvature - change @ step) / (curvature - change @ step)
            )
        information = (
            information
            + np.outer(change, change) / (change @ step)
            - np.outer(pulled, pulled) / curvature
        )
        theta, value, scores = theta + step, trial, moved
    raise _failure()


def _derivatives(block: Block, theta: Array, summary: Summary) -> tuple[Array, Array]:
    """The information, and the summary's slopes, with every posterior following the parameters."""
    base = block.solve(theta, 1e-8)
    block.moments, rows, slopes = base.moments, [], []
    before, sizes = summary(block, base), _PROBE / np.sqrt(np.sum(base.scores**2, axis=0) + 100)
    for size, step in zip(sizes, np.diag(sizes), strict=True):
        found = block.solve(theta + step, size / 30)
        rows.append((base.scores - found.scores).sum(axis=0) / size)
        slopes.append((summary(block, found) - before) / size)
    return (np.array(rows) + np.transpose(rows)) / 2, np.array(slopes)


def _positive(information: Array, prior: Array) -> Array:
    """Add the prior. A direction of no information may come out slightly negative."""
    scale = np.sqrt(abs(information.diagonal()) + prior)
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    return (vectors * abs(values)) @ vectors.T * np.outer(scale, scale) + np.diag(prior)


def fit_joint_model(blocks: Sequence[Block], summary: Summary) -> JointFit:
    """Each block must be like the whole cohort. The first gives the start and the derivatives."""
    known = blocks[0].structure.parameters
    with np.errstate(all="ignore"):
        theta, scores = _ascend(blocks[:1], known.start, None, _CLOSE if len(blocks) == 1 else 1.0)
        share = len(scores) / sum(len(block.subjects) for block in blocks)
        found = [_derivatives(blocks[0], theta, summary)]
        if len(blocks) > 1:
            start = _positive(found[0][0] / share, known.spread**-2.0)
            theta, scores = _ascend(blocks, theta, start, 10 * _CLOSE)
            # Two blocks estimate the derivatives to a few per cent.
            found.append(_derivatives(blocks[1], theta, summary))
        share = sum(len(block.subjects) for block in blocks[:2]) / len(scores)
        information, slopes = (np.sum(part, axis=0) / share for part in zip(*found, strict=True))
    if not (np.isfinite(information).all() and np.isfinite(slopes).all()):
        raise _failure()
    inverse = np.linalg.inv(_positive(information, known.spread**-2.0))
    return JointFit(theta, (scores - scores.mean(axis=0)) @ inverse, slopes, inverse)
