"""The generalised method of moments (Hansen 1982), for equations that are linear."""

from dataclasses import dataclass

import numpy as np

from . import Array
from .solves import invert, sum_by


@dataclass(frozen=True)
class LinearGMM:
    """The ψ that brings Σᵢ (aᵢ - Bᵢ ψ) nearest to zero, in the metric of `weight`.

    `a` is (subject, moment), and `b` is (subject, moment, parameter).
    """

    a: Array
    b: Array
    weight: Array

    @classmethod
    def two_step(cls, a: Array, b: Array, scale: Array, units: int) -> LinearGMM:
        """Weigh the moments first by 1 / `scale`², and then by their inverse covariance.

        The correlations are shrunk, the more so the fewer `units` there are for each moment.
        """
        scores = cls(a, b, np.diag(scale**-2.0)).scores
        covariance, shrinkage = scores.T @ scores, min(1, 3 * a.shape[1] / units)
        covariance *= 1 - shrinkage * (1 - np.eye(len(covariance)))
        return cls(a, b, invert(covariance)[0])

    @property
    def _projection(self) -> Array:
        return self.b.sum(axis=0).T @ self.weight

    @property
    def estimate(self) -> Array:
        """ψ. It raises a SingularError if the moments do not determine it."""
        return self._gain @ self.a.sum(axis=0)

    @property
    def _gain(self) -> Array:
        return invert(self._projection @ self.b.sum(axis=0))[0] @ self._projection

    @property
    def scores(self) -> Array:
        """Each subject's aᵢ - Bᵢ ψ."""
        return self.a - self.b @ self.estimate

    def influence(self) -> Array:
        """The slope of ψ in each subject's multiplier, for this combination of the moments."""
        return self.scores @ self._gain.T

    def _solve(self, a: Array, b: Array) -> Array:
        left, right = self._projection @ b, a @ self._projection.T
        singular = (
            np.linalg.cond(
                left / np.sqrt(np.outer(*[np.diag(self._projection @ self.b.sum(axis=0))] * 2))
            )
            > 1e10
        )
        left[singular] = np.eye(left.shape[1])
        return np.where(singular[:, None], np.nan, np.linalg.solve(left, right[..., None])[..., 0])

    def reweighted(self, multipliers: Array) -> Array:
        """ψ under each row of subjects' multipliers; NaN where it is not determined."""
        return self._solve(multipliers @ self.a, np.tensordot(multipliers, self.b, 1))

    def leave_out(self, cluster: Array) -> Array:
        """ψ without each cluster."""
        b = sum_by(cluster, self.b.reshape(len(cluster), -1)).reshape(-1, *self.b.shape[1:])
        return self._solve(self.a.sum(axis=0) - sum_by(cluster, self.a), self.b.sum(axis=0) - b)

    def overidentification(self, cluster: Array) -> tuple[float, int]:
        """Hansen's test that every moment is zero: its statistic and degrees of freedom."""
        scores, size = sum_by(cluster, self.scores), self.a.shape[1]
        left = scores @ (np.eye(size) - self.b.sum(axis=0) @ self._gain).T
        left /= np.linalg.norm(self.scores, axis=0)
        solution, _, rank, _ = np.linalg.lstsq(left, np.ones(len(left)), rcond=1e-6)
        return float(np.sum(left @ solution)), min(int(rank), size - self.b.shape[2])
