"""The second stage of `JointModel`: averaging the subjects' predicted courses."""

import numpy as np
import xarray as xr

from ..numerics import Array
from ..numerics.channels import Values, expected_outcome
from ..numerics.joint_likelihood import OUTCOME, Block, Solved
from ..numerics.solves import runs_of, subject_offsets
from ..protocols import Weighting
from .curve_fit import CurveFitter
from .families import Observations
from .joint_processes import cell_of
from .joint_stage import Stage


class Courses:
    """The second stage's rows: each subject's predicted value in each cell in which they count.

    Cells weigh what their visits do. If the first stage's mean is the coarser, the visits'
    residuals are added, which restores its detail.
    """

    def __init__(self, stage: Stage, fitter: CurveFitter, weights: Weighting | None):
        self.stage, self.fitter, self.weights = stage, fitter, weights
        data, design, times = fitter.data, fitter.design, stage.times
        self._masses: dict[int, Array] = {}
        self.restoring = stage.space is not fitter.spaces[-1]
        self.offset = (
            np.nan_to_num(design.offset_by_subject(data))
            if design.offset.any()
            else np.zeros(data.n_subjects)
        )
        slack = 1e-11 * np.ptp(stage.edges)  # so that rounding does not decide a tie
        entered = np.sort(data.entry).searchsorted(stage.edges[1:] - slack)
        followed = entered - np.sort(data.end).searchsorted(stage.edges[:-1] + slack)
        visits = np.bincount(cell_of(stage.edges, design.time), minlength=len(times))
        self.rate = visits / np.maximum(followed, 1) / len(design.y)

    def _mass(self, block: Block, solved: Solved) -> Array:
        data, edges, times = self.fitter.data, self.stage.edges[:, None], self.stage.times[:, None]
        entry, end = data.entry[block.subjects], data.end[block.subjects]
        stop = edges[1:] if data.among in (None, "everyone") else np.minimum(end, edges[1:])
        share = np.clip((stop - np.maximum(entry, edges[:-1])) / np.diff(edges, axis=0), 0, 1)
        if data.among == "alive" and "dropout" in solved.evidence:
            hazard = solved.evidence["dropout"].precision
            share *= np.exp(np.cumsum(hazard, axis=0) - hazard / 2)
        elif self.weights is not None and self.weights.target is not None:
            subject = np.tile(block.subjects, len(times))
            share *= self.weights.target(subject, times.clip(entry, end).ravel()).reshape(
                share.shape
            )
        return share * self.rate[:, None]

    def _predicted(self, block: Block, solved: Solved) -> tuple[Array, Array, Array]:
        """The course's mean and variance on the scale of the link, and the expected outcome."""
        stage, (mean, variance), values = (
            self.stage,
            solved.moments[OUTCOME],
            block.channels[OUTCOME],
        )
        assert isinstance(values, Values)
        mean = (solved.fixed + mean) * stage.scale + stage.centre + self.offset[block.subjects]
        variance = variance * stage.scale**2
        return mean, variance, expected_outcome(values.family, mean, variance)

    def _totals(self, block: Block, solved: Solved, mass: Array) -> Array:
        totals = mass * self._predicted(block, solved)[2]
        if self.restoring:
            totals += (
                solved.evidence[OUTCOME].slope * self._unit(solved) / len(self.fitter.design.y)
            )
        return totals

    def _unit(self, solved: Solved) -> float:
        """What takes the slope of a visit's log likelihood to its residual."""
        gaussian = getattr(self.stage.blocks[0].channels[OUTCOME], "family", "") == "gaussian"
        return self.stage.scale * (solved.noise**2 if gaussian else 1.0)

    def summary(self, block: Block, solved: Solved) -> Array:
        """The part of the second stage's score that moves with the first, (cell, term)."""
        if id(block) not in self._masses:  # like other weights for dropout, they are taken as known
            self._masses[id(block)] = self._mass(block, solved)
        totals = self._totals(block, solved, self._masses[id(block)])
        return totals @ block.x if block.x.ndim == 2 else np.einsum("kn,knt->kt", totals, block.x)

    def observations(self, theta: Array) -> tuple[Observations, Array, Array, Array, xr.Dataset]:
        """The rows, with their subjects and cells; the visits' predictions; and the courses."""
        design, stage, n = self.fitter.design, self.stage, self.fitter.data.n_subjects
        mass, total, counts = np.zeros((3, n, len(stage.times)))
        own = np.full((2, n, len(stage.times)), np.nan, dtype=np.float32)
        x = np.zeros(
            (n, *(() if stage.blocks[0].x.ndim == 2 else (len(stage.times),)), len(design.terms))
        )
        at_visits, offsets = np.zeros(len(design.y)), subject_offsets(design.subject, n)
        for block in stage.blocks:
            solved, who, values = block.solve(theta, 2e-3), block.subjects, block.channels[OUTCOME]
            assert isinstance(values, Values)
            mass[who], counts[who], x[who] = (
                self._mass(block, solved).T,
                values.in_cells(None).T,
                np.moveaxis(block.x, -2, 0),
            )
            total[who] = self._totals(block, solved, mass[who].T).T
            mean, variance, _ = self._predicted(block, solved)
            own[:, who] = mean.T, np.sqrt(variance).T
            slope = values.rows(solved.at_values, solved.noise, *solved.moments[OUTCOME])[1]
            rows = runs_of(offsets, who)[0]
            at_visits[rows] = design.y[rows] - slope * self._unit(solved)
            block.moments = {}
        subject, cell = np.nonzero((mass > 0) | (counts > 0))
        size, mass = len(design.y), mass[subject, cell]
        found = Observations(
            x=x[subject] if x.ndim == 2 else x[subject, cell],
            offset=self.offset[subject],
            mass=mass,
            total=total[subject, cell],
            noise=counts[subject, cell] / size**2,
            expected_noise=mass / size,
            all_visits=False,
        )
        dims = "subject_index", "cell"
        table = xr.Dataset(
            {"own_course": (dims, own[0]), "own_course_se": (dims, own[1])}, {"cell": stage.times}
        )
        return found, subject, cell, at_visits, table
