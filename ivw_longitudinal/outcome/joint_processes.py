"""The further processes of a joint model: visits, death and dropout, in cells of time."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..data.booking import too_regular
from ..data.endings import find_leavers
from ..data.visit_data import VisitData
from ..errors import DataError, ModelError, warn
from ..formulas.history import History, require_follow_up
from ..numerics import Array
from ..numerics.channels import Events, Values
from ..numerics.joint_likelihood import Parameters
from ..numerics.solves import runs_of, subject_offsets
from ..numerics.splines import SplineSpace

_LEAST_EVENTS = 10
_FIXED_GAPS = 0.05  # gaps that vary by less than this share can depend on nothing that matters
_BENDS = (0.1, 0.3, 0.5, 0.7, 0.9)  # quantiles, since bookings often follow thresholds


def cell_of(edges: Array, times: Array) -> Array:
    """The cell that holds each time. Cells are closed on the right."""
    slack = 1e-11 * (edges[-1] - edges[0])  # an edge may fall on a wave, to within rounding
    return np.clip(edges.searchsorted(times - slack) - 1, 0, len(edges) - 2)


def _rows_of(subject: Array, chosen: Array, n: int) -> tuple[Array, Array]:
    return runs_of(subject_offsets(subject, n), chosen)


@dataclass(frozen=True)
class Process:
    """Events on the intervals of a history, whose standardised columns are `x`."""

    name: str
    history: History
    event: Array
    x: Array
    spread: Array
    edges: Array
    n_subjects: int

    @classmethod
    def of(
        cls, name: str, history: History, event: Array, edges: Array, data: VisitData
    ) -> Process:
        """Refuse too few events."""
        if event.sum() < _LEAST_EVENTS:
            raise DataError(
                f"The joint model needs at least {_LEAST_EVENTS} events to model {name}, but the "
                f"data have {event.sum()}. Leave {name} out of it."
            )
        spread = np.where(np.ptp(history.x, axis=0) > 0, history.x.std(axis=0), np.inf)
        x = (history.x - history.x.mean(axis=0)) / spread
        return cls(name, history, event, x, spread, edges, data.n_subjects)

    def baseline(self) -> tuple[Array, Array]:
        """A basis for the log baseline, and its fixed part: for visits, each cell's crude rate.

        That follows a schedule's waves, which no smooth baseline could.
        """
        history, edges, count = self.history, self.edges, int(self.event.sum())
        size = int(np.clip(count**0.3, 2, 6))
        times = np.quantile(history.stop[self.event], np.linspace(0, 1, max(size - 2, 2))[1:-1])
        space = SplineSpace(np.unique([edges[0], *times, edges[-1]]), min(size, 4))
        ends = (np.sort(part) for part in (history.start, history.stop))
        passed = [
            edges * (k := t.searchsorted(edges)) - np.append(0, np.cumsum(t))[k] for t in ends
        ]
        time, events = (
            np.diff(passed[0] - passed[1]),
            np.bincount(cell_of(edges, history.stop[self.event]), minlength=len(edges) - 1),
        )
        overall = count / time.sum()
        crude = (
            (events + 0.5) / (np.maximum(time, 0) + 0.5 / overall)
            if self.name == "visits"
            else np.full(len(time), overall)
        )
        return space.dense((edges[1:] + edges[:-1]) / 2), np.log(crude)

    def declare(self, parameters: Parameters) -> None:
        """Add its own parameters."""
        parameters.add(f"{self.name} baseline", np.zeros(self.baseline()[0].shape[1]), 10)
        parameters.add(f"{self.name} terms", np.zeros(self.x.shape[1]), 5)

    def channel(self, chosen: Array) -> Events | Values:
        """For some subjects."""
        rows, subject = _rows_of(self.history.subject, chosen, self.n_subjects)
        start, stop, edges, n = (
            self.history.start[rows],
            self.history.stop[rows],
            self.edges,
            len(chosen),
        )
        last = cell_of(edges, stop)
        first = np.minimum(cell_of(edges, np.nextafter(start, np.inf)), last)
        sizes = last - first + 1
        interval = np.repeat(np.arange(len(rows)), sizes)
        cell = np.arange(sizes.sum()) - (np.cumsum(sizes) - sizes - first)[interval]
        length = np.minimum(stop[interval], edges[cell + 1]) - np.maximum(
            start[interval], edges[cell]
        )
        shape, event = (len(edges) - 1, n), self.event[rows]
        lengths = csr_array(
            (np.maximum(length, 0), (cell * n + subject[interval], interval)),
            (shape[0] * n, len(rows)),
        )
        counts = np.bincount(last * n + subject, event, shape[0] * n).reshape(shape)
        return Events(subject, self.x[rows], 1.0 * event, lengths, counts)


class Booked(Process):
    """Visits that are booked: the log of each gap is normal, given what was known at its start.

    An intensity would have to rise and fall with the time since the last visit, and its misfit
    would pass for dependence on the current value. The sign is reversed, so that more means sooner.
    """

    @cached_property
    def _gaps(self) -> tuple[Array, Array, Array, Array]:
        """Each one's subject, minus its log, whether it is unfinished, and its terms."""
        history = self.history
        ends = np.flatnonzero(self.event | history.final)
        starts = np.append(0, ends[:-1] + 1)
        x, u = self.x[starts], (history.start[starts] - self.edges[0]) / np.ptp(self.edges) * 2 - 1
        many = [column for column in x.T if len(np.unique(column[:500])) > 20][:2]
        bends = [np.maximum(c - knot, 0) for c in many for knot in np.quantile(c, _BENDS)]
        further = np.column_stack(
            [*bends, u, u**2, np.diff(history.subject[starts], prepend=-1) > 0]
        )
        terms = np.column_stack([x, further - further.mean(axis=0), np.ones(len(x))])
        gaps = history.stop[ends] - history.start[starts]
        # Relative to their mean, so that the priors do not depend on the unit of time.
        return history.subject[ends], -np.log(gaps / gaps.mean()), ~self.event[ends], terms

    def declare(self, parameters: Parameters) -> None:
        """Add its own parameters, from least squares."""
        _, y, unfinished, x = self._gaps
        gram = x[~unfinished].T @ x[~unfinished] + 1e-3 * np.eye(x.shape[1])
        coef = np.linalg.solve(gram, x[~unfinished].T @ y[~unfinished])
        parameters.add("visits terms", coef, 5)
        parameters.add("visits noise", np.log(np.std((y - x @ coef)[~unfinished]) + 0.02), 0.5)

    def channel(self, chosen: Array) -> Values:
        """For some subjects."""
        owner, y, unfinished, x = self._gaps
        rows, subject = _rows_of(owner, chosen, self.n_subjects)
        zeros, shape = np.zeros(len(rows), dtype=int), (len(self.edges) - 1, len(chosen))
        return Values(
            "gaussian",
            subject,
            zeros,
            y[rows],
            -1 * unfinished[rows],
            x[rows],
            np.ones((len(rows), 1)),
            zeros,
            shape,
        )


def processes(model: Any, edges: Array, data: VisitData) -> list[Process]:
    """Those that a `JointModel` asks for."""
    found = []
    if model.visits is not None:
        require_follow_up(data)
        history, kind = (
            History.from_formula(model.visits, data),
            Booked if too_regular(data) else Process,
        )
        if kind is Booked and np.std(np.log(data.gaps[data.gaps > 0])) < _FIXED_GAPS:
            warn("Visits follow one fixed schedule, so the joint model leaves their timing out.")
        else:
            found.append(kind.of("visits", history, history.visit >= 0, edges, data))
    if model.death is not None and data.settings["death"] is None:
        raise ModelError(
            "A joint model of death needs to know who died. Say so in the data, as in "
            "ivw.VisitData(..., death='status == 2')."
        )
    for name in (name for name in ("death", "dropout") if getattr(model, name) is not None):
        left = data.died
        if name == "dropout":
            named = (
                data.end < data.span[1]
                if model.event is None
                else find_leavers(model.event, data).left
            )
            left = named & ~data.cut_short & ~data.died
        history = History.from_formula(getattr(model, name), data, closed=True)
        found.append(Process.of(name, history, history.final & left[history.subject], edges, data))
    return found
