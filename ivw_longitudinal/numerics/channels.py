"""The kinds of evidence on a latent course: measured values, and events in time.

Given the normal mean and variance of its combination of the course, in each cell, a channel gives
its expected log likelihood F. Its `slope` is ∂F/∂mean, and its `precision` is -2 ∂F/∂variance.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import digamma, expit, gammaln, log_ndtr

from . import Array

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


class Evidence(NamedTuple):
    """F for each subject, and its derivatives, (cell, subject)."""

    value: Array
    slope: Array
    precision: Array


def expected_outcome(family: str, mean: Array, variance: Array) -> Array:
    """The expected value of the inverse link."""
    if family == "binomial":
        root = np.sqrt(variance)
        return sum(
            (w * expit(mean + x * root) for x, w in zip(_NODES, _WEIGHTS, strict=True)), 0 * mean
        )
    return np.exp(np.minimum(mean + variance / 2, 50)) if family == "poisson" else mean


def _counts(y: Array, eta: Array, root: Array, size: float) -> tuple[Array, ...]:
    """As `Values.rows`, for a negative binomial. Its gamma factor has a variance of 1 / `size`."""
    excess = eta + _NODES[:, None] * root - np.log(size)
    share, logs = expit(excess), _WEIGHTS @ np.logaddexp(0, excess)
    value = gammaln(y + size) - gammaln(size) + y * (eta - np.log(size)) - (y + size) * logs
    slope = y - (y + size) * (_WEIGHTS @ share)
    by_size = size * (digamma(y + size) - digamma(size) - logs) - slope
    return value, slope, (y + size) * (_WEIGHTS * _NODES @ share) / root, -2 * by_size


@dataclass(frozen=True)
class Values:
    """Measurements, whose fixed part is Σ x × basis × coefficient + offset.

    A Gaussian value is exact if `beyond` is 0, and otherwise known only to be above (1) or below
    (-1) what is recorded.
    """

    family: str
    subject: Array
    cell: Array
    y: Array
    beyond: Array
    x: Array
    basis: Array
    offset: Array
    shape: tuple[int, int]

    def fixed(self, coefficients: Array) -> Array:
        """Each row's fixed part, from (term, basis)."""
        return np.einsum("nt,nt->n", self.x, self.basis @ coefficients.T) + self.offset

    def in_cells(self, values: Array | None) -> Array:
        """Sums over the rows of each cell and subject."""
        place = self.cell * self.shape[1] + self.subject
        return 1.0 * np.bincount(place, values, self.shape[0] * self.shape[1]).reshape(self.shape)

    def rows(self, fixed: Array, noise: float, mean: Array, variance: Array) -> tuple[Array, ...]:
        """Each row's F, slope and precision, and its derivative in the log of the noise's SD."""
        eta, spread = fixed + mean[self.cell, self.subject], variance[self.cell, self.subject]
        if self.family == "poisson":
            return _counts(self.y, eta, np.sqrt(spread + 1e-12), noise**-2)
        if self.family == "binomial":
            root = np.sqrt(spread + 1e-12)
            at = eta + _NODES[:, None] * root
            chance = expit(at)
            value = self.y * eta - _WEIGHTS @ np.logaddexp(0, at)
            return value, self.y - _WEIGHTS @ chance, _WEIGHTS * _NODES @ chance / root, 0 * eta
        squares = ((self.y - eta) ** 2 + spread) / noise**2
        found = (
            -squares / 2 - np.log(noise),
            (self.y - eta) / noise**2,
            np.full(len(eta), noise**-2),
            squares - 1,
        )
        if len(rows := np.flatnonzero(self.beyond)):
            root, side = np.sqrt(spread[rows] + 1e-12), self.beyond[rows] / noise
            z = side * (eta[rows] - self.y[rows] + _NODES[:, None] * root)
            ratio = np.exp(-z * z / 2 - (tail := log_ndtr(z))) / np.sqrt(2 * np.pi)
            own = (
                _WEIGHTS @ tail,
                _WEIGHTS @ ratio * side,
                -(_WEIGHTS * _NODES) @ ratio * side / root,
                -_WEIGHTS @ (ratio * z),
            )
            for whole, part in zip(found, own, strict=True):
                whole[rows] = part
        return found

    def evidence(self, fixed: Array, noise: float, mean: Array, variance: Array) -> Evidence:
        """Summed over rows."""
        value, slope, precision, _ = self.rows(fixed, noise, mean, variance)
        return Evidence(
            np.bincount(self.subject, value, self.shape[1]),
            self.in_cells(slope),
            self.in_cells(precision),
        )

    def scores(
        self, fixed: Array, noise: float, mean: Array, variance: Array
    ) -> tuple[Array, Array]:
        """Each subject's derivatives in the coefficients, and in the log of the noise's SD."""
        _, slope, _, by_noise = self.rows(fixed, noise, mean, variance)
        offsets = self.subject.searchsorted(np.arange(self.shape[1] + 1))
        places, shape = np.arange(len(slope)), (self.shape[1], len(slope))
        sums = [csr_array((slope * x, places, offsets), shape) @ self.basis for x in self.x.T]
        return np.stack(sums, axis=1), np.bincount(self.subject, by_noise, self.shape[1])


@dataclass(frozen=True)
class Events:
    """A counting process with a log intensity of a fixed part in each cell, γᵀx and the course.

    The history x is constant on each interval, and `lengths` has the time that each interval spends
    in each cell of its subject. `counts` are the events in each cell, and `event` marks intervals.
    """

    subject: Array
    x: Array
    event: Array
    lengths: csr_array
    counts: Array

    def risk(self, coef: Array) -> tuple[Array, Array]:
        """Each interval's exp(γᵀx), and its integral over each cell."""
        risk = np.exp(np.minimum(self.x @ coef, 50))
        return risk, (self.lengths @ risk).reshape(self.counts.shape)

    def evidence(self, fixed: Array, exposure: Array, mean: Array, variance: Array) -> Evidence:
        """But for Σ γᵀx over the events, which the course does not affect."""
        eta = fixed + mean
        expected = exposure * np.exp(np.minimum(eta + variance / 2, 50))
        value = np.einsum("kn,kn->n", self.counts, eta) - expected.sum(axis=0)
        return Evidence(value, self.counts - expected, expected)

    def scores(self, risk: Array, exposure: Array, expected: Array) -> Array:
        """Each subject's derivatives in γ."""
        residual = self.event - risk * (self.lengths.T @ (expected / (exposure + 1e-300)).ravel())
        size = self.counts.shape[1]
        return np.reshape(
            [np.bincount(self.subject, residual * x, size) for x in self.x.T], (-1, size)
        ).T
