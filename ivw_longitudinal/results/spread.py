"""The sampling error of a standardised mean that comes from the cohort's covariates.

The mean m̄ of n subjects' predictions mᵢ would differ in another cohort, even with the curves known.
Its variance is Σ Sₖ² / (n (n - nₖ)), where Sₖ = Σ (mᵢ - m̄) over the nₖ subjects of cluster k. That
is Bell and McCaffrey's (2002) variance of a mean, and is var(mᵢ) / n without clusters. It adds to
the variance from the curves, whose errors have a mean of zero whatever the covariates.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..numerics import Array

CELLS = 2_000_000  # the most values that are worked on at once


@dataclass(frozen=True)
class Sample:
    """The distinct rows of covariates, with the `share` of the subjects that has each.

    The variance of a mean is the sum of the squares of `sums` times the distinct rows' deviations.
    """

    share: Array
    sums: sparse.csr_array

    @classmethod
    def of(cls, row: Array, cluster: Array | None, sets: int) -> Sample:
        """Build it from each subject's distinct row and cluster, in some imputed data sets.

        The variance is then the mean of the sets' own. No cluster may lie in two sets.
        """
        counts, n = np.bincount(row), len(row) / sets
        if cluster is None:
            row = cluster = np.arange(len(counts))
            scale = np.sqrt(counts / (sets * n * max(n - 1, 1)))
        else:
            scale = 1 / np.sqrt(sets * n * np.maximum(n - np.bincount(cluster)[cluster], 1))
        return cls(counts / counts.sum(), sparse.csr_array((scale, (cluster, row))))

    def factor(self, values: Callable[[Array], Array], tolerance: float) -> Array:
        """F, (quantity, axis), such that F Fᵀ is the covariance of some quantities' means.

        `values` gives them for some distinct rows, (row, quantity). The axes are the principal
        components of their correlations, so no subject has one. Those whose variance is below
        `tolerance` times the first's are left out.
        """
        # Measured from one row, a quantity that is the same for everyone is exactly zero.
        origin = values(np.zeros(1, dtype=int))[0]
        step = max(1, CELLS // len(origin))

        def totals(weights: sparse.csr_array, centre: Array | float) -> Array:
            used = np.unique(weights.indices)
            pieces = (used[k : k + step] for k in range(0, len(used), step))
            parts = (weights[:, rows] @ (values(rows) - origin - centre) for rows in pieces)
            return sum(parts, np.zeros((1, len(origin))))

        centre = totals(sparse.csr_array(self.share[None]), 0.0)
        covariance = np.zeros((len(origin), len(origin)))
        for start in range(0, self.sums.shape[0], step):
            terms = totals(self.sums[start : start + step], centre)
            covariance += terms.T @ terms
        scale = np.sqrt(covariance.diagonal())
        safe = np.where(scale > 0, scale, 1)
        variances, axes = np.linalg.eigh(covariance / np.outer(safe, safe))
        kept = variances >= tolerance * variances[-1] if scale.any() else [-1]
        return scale[:, None] * axes[:, kept] * np.sqrt(variances[kept])
