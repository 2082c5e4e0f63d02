"""Correcting the augmentation term of `Augmented` for dropout."""

import numpy as np

from ..data.visit_data import VisitData
from ..numerics import Array
from .quadrature import QuadratureNodes

# Some subjects, and the leverages and residuals whose products are their parts in a drift.
_Drift = tuple[Array, Array, Array]


class DropoutCorrection:
    """The drift in the mean of the subjects' scores (their BLUPs) that is due to who leaves.

    From node to node it is the regression of the scores on the covariates and entry among those who
    stay, less that among all. It averages zero if the censoring weights are right or dropout is
    random. If instead the prediction is right, the scores are martingales, so removing the drift
    gives the mean had nobody left.
    """

    def __init__(
        self, nodes: QuadratureNodes, data: VisitData, x: Array, scores: Array, final: Array
    ):
        """`scores` are those at each node, and `final` each subject's after all its visits."""
        self.nodes, self.x = nodes, x
        entry = (data.entry - data.entry.mean()) / (data.entry.std() or 1.0)
        self.covariates = np.column_stack([x, np.ones(len(x)), entry])
        stays = nodes.step + 1 < nodes.last[nodes.subject]
        later = np.where(stays[:, None], np.roll(scores, -1, axis=0), final[nodes.subject])
        later_target = np.roll(nodes.target, -1) * stays
        # Whoever has had the full length of follow-up has not dropped out.
        length = data.end - data.entry
        counted = stays | (length < length.max() * (1 - 1e-3))[nodes.subject]
        self.order = np.argsort(nodes.step, kind="stable")
        self.edges = nodes.step[self.order].searchsorted(np.arange(len(nodes.times) + 1))
        # The drift after each node, and that from entry to the first node, by the node reached.
        self.drifts: dict[int, _Drift] = {}
        self.entry_drifts: dict[int, _Drift] = {}
        for step in range(len(nodes.times) - 1):
            rows = self._at(step)[counted[self._at(step)]]
            weights = nodes.target[rows], later_target[rows]
            if drift := self._drift(nodes.subject[rows], *weights, later[rows]):
                self.drifts[step + 1] = drift
        arrival, arrived = final.copy(), np.zeros(len(x))
        rows = np.flatnonzero(nodes.step == nodes.first[nodes.subject])
        arrival[nodes.subject[rows]] = scores[rows]
        arrived[nodes.subject[rows]] = nodes.target[rows]
        for step in np.unique(nodes.first[arrived > 0]):
            who = np.flatnonzero((nodes.first == step) & np.isfinite(x).all(axis=1))
            if drift := self._drift(who, nodes.at_entry[who], arrived[who], arrival[who]):
                self.entry_drifts[step] = drift

    def _drift(self, who: Array, before: Array, after: Array, scores: Array) -> _Drift | None:
        if not after.any() or np.allclose(before * after.sum(), after * before.sum(), 1e-9, 0):
            return None
        covariates = self.covariates[who]
        of_all, of_stayers = (_least_squares_map(covariates, w) for w in (before, after))
        return who, of_stayers - of_all, scores - covariates @ (of_all.T @ scores)

    def _at(self, step: int) -> Array:
        return self.order[self.edges[step] : self.edges[step + 1]]

    def corrections(self, functions: Array, basis: Array, slope: Array) -> Array:
        """Each subject's part in removing the drift from Σ mass × x ⊗ B × prediction.

        `functions` and `basis` are the components and the splines at the nodes' times, and `slope`
        is the derivative of each node's part in its subject's curve. The result is (subject, term ×
        basis).
        """
        nodes, (n, terms) = self.nodes, self.x.shape
        mass = nodes.mass * slope
        result = np.zeros((n, terms * basis.shape[1]))
        if not (self.drifts or self.entry_drifts):
            return result
        # By the first node of those whom it reaches: (covariate, component, term, basis).
        starts, group = np.unique(nodes.first, return_inverse=True)
        sizes = self.covariates.shape[1], functions.shape[1], terms, basis.shape[1]
        sensitivity = np.zeros((len(starts), *sizes))
        for step in reversed(range(len(nodes.times))):
            rows = self._at(step)
            who = nodes.subject[rows]
            shape = np.outer(functions[step], basis[step])
            for g in np.unique(group[who]):
                members, own_rows = who[group[who] == g], rows[group[who] == g]
                cross = (self.covariates[members].T * mass[own_rows]) @ self.x[members]
                sensitivity[g] += np.einsum("ad,kb->akdb", cross, shape)
            affected = (self.drifts, starts < step), (self.entry_drifts, starts == step)
            for drifts, groups in affected:
                if step in drifts:
                    subjects, leverage, residual = drifts[step]
                    parts = (leverage[:, :, None] * residual[:, None]).reshape(len(subjects), -1)
                    slopes = sensitivity[groups].sum(axis=0).reshape(parts.shape[1], -1)
                    result[subjects] -= parts @ slopes
        return result


def _least_squares_map(covariates: Array, weight: Array) -> Array:
    """W X (Xᵀ W X)⁻¹, whose transpose takes values to their regression coefficients."""
    weighted = covariates * weight[:, None]
    return weighted @ np.linalg.pinv(weighted.T @ covariates, 1e-8, hermitian=True)
