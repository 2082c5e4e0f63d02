"""The decisions to start and stop a treatment, and the chance of each given the past."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit

from ..data.visit_data import VisitData
from ..errors import ConvergenceError, DataError
from ..formulas.design import Design
from ..formulas.features import plain_term
from ..formulas.history import History
from ..formulas.intervals import moments
from ..formulas.past import visit_times
from ..formulas.recent import time_trends
from ..formulas.treatments import Course
from ..numerics import Array
from ..numerics.logistic import fit_mean

KINDS = ("start", "stop")
LEAST_CHANGES = 10  # of one kind, for them to be used
_EACH = 10  # changes for each bend in the chance of one
_RIDGE = 0.1  # on standardised terms; it keeps the fit finite where a rule decides
_BINS = np.linspace(0, 1, 21)


def _standard(x: Array) -> Array:
    spread = x.std(axis=0)
    return (x - x.mean(axis=0)) / np.where(spread > 1e-9 * abs(x).max(axis=0), spread, np.inf)


def _logistic(x: Array, changed: Array) -> tuple[Array, Array, Array]:
    """The coefficients of standardised columns, their errors, and the chances."""
    z = np.column_stack([_standard(x), np.ones(len(x))])
    ridge = np.diag([*[_RIDGE] * x.shape[1], 1e-8])
    if (coef := fit_mean(z, 1.0 * changed, np.ones(len(z)), ridge)) is None:
        raise ConvergenceError(
            "The model of who starts or stops did not converge. Give fewer confounders."
        )
    chance = expit(z @ coef)
    covariance = np.linalg.inv((z.T * chance * (1 - chance)) @ z + ridge)
    return coef[:-1], np.sqrt(covariance.diagonal())[:-1], chance


@dataclass(frozen=True)
class Decisions:
    """The visits at which one kind of change could have been made, sorted by subject and time.

    `history` is what was known after each, with the outcome's last value first. The first of its
    columns have `names`.
    """

    kind: str
    subject: Array
    time: Array
    changed: Array
    history: Array
    names: list[str]
    chance: Array

    def table(self) -> xr.Dataset:
        """Who changes: each named term's log odds ratio per SD, and the spread of the chances."""
        coef, se, _ = _logistic(self.history[:, : len(self.names)], self.changed)
        counts = [np.histogram(self.chance[self.changed == did], _BINS)[0] for did in (False, True)]
        found = {
            "decision_coef": ("predictor", coef),
            "decision_se": ("predictor", se),
            "decision_counts": (("changed", "chance"), counts),
            "last_value": (
                "changed",
                [self.history[self.changed == did, 0].mean() for did in (False, True)],
            ),
        }
        coords = {
            "predictor": self.names,
            "changed": [0, 1],
            "chance": (_BINS[1:] + _BINS[:-1]) / 2,
        }
        return xr.Dataset(found, coords).expand_dims(decision=[self.kind])


def _known(design: Design, confounders: str | None, data: VisitData) -> History:
    start = f"initial={np.median(design.y):.15g}"
    y = f"I({design.expression})" if ":" in design.expression else design.expression
    own = f"last({y}, {start}) + mean_so_far({y}, {start}) + last({y}, {start}, lag=2)"
    return History.from_formula(f"{own} + {confounders or 1}", data, closed=True)


def find_decisions(
    design: Design,
    fixed: dict[str, Array],
    course: Course,
    confounders: str | None,
    data: VisitData,
) -> list[Decisions]:
    """The starts and the stops, if there are enough. `fixed` has the subjects' baseline terms.

    A change belongs to the last visit before it, of any kind.
    """
    visits, known = visit_times(data), _known(design, confounders, data)
    subject, time = visits.subject, visits.time
    on, since = course.at(subject, time)
    same = np.diff(subject, append=-1) == 0
    earlier = np.roll(same, 1)
    count = pd.Series(subject).groupby(subject).cumcount().to_numpy()
    exposure = pd.Series(1.0 * on).groupby(subject).cumsum().to_numpy()
    measured = np.isin(moments(subject, time), moments(design.subject, design.time))
    interval = known.at_times(subject, np.nextafter(time, np.inf))
    gap = np.diff(time, prepend=0) * earlier
    further = [~earlier, measured, exposure > 0, exposure / (count + 1), np.roll(on, 1) & earlier]
    further += [np.log1p(part / (gap.mean() or 1)) for part in (since, gap)]
    named = np.column_stack([known.x[interval], *(part[subject] for part in fixed.values())])
    names = [f"{word} {design.name}" for word in ("latest", "average", "previous")]
    names += [*map(plain_term, known.terms[3:]), *fixed]
    recorded = course.known(subject, time)
    usable = (
        same
        & recorded
        & np.roll(recorded, -1)
        & (time >= data.entry[subject])
        & np.isfinite(named).all(axis=1)
    )
    found = []
    for state, kind in enumerate(KINDS):
        rows = np.flatnonzero(usable & (on == state))
        changed = on[rows + 1] != state
        if (events := min(int(changed.sum()), int((~changed).sum()))) < LEAST_CHANGES:
            continue
        last = named[rows, 0]
        # Knots go where the changes are, so that a threshold for treating can be followed.
        bends = min(events // (3 * _EACH), 5)
        knots = np.unique(np.quantile(last[changed], np.arange(bends) / max(bends, 1) + 0.05))
        parts = [
            *named[rows].T,
            *(part[rows] for part in further),
            *np.maximum(last - knots[:, None], 0),
        ]
        if bends:
            trends = time_trends(time[rows], last[:, None])
            squares = _standard(named[rows, 1:]).T ** 2
            parts += [
                *trends[:3],
                trends[-1],
                *squares[: events // _EACH - len(parts) if events > _EACH * len(parts) else 0],
            ]
        history = np.column_stack(parts).astype(float)
        chance = _logistic(history, changed)[2]
        found.append(Decisions(kind, subject[rows], time[rows], changed, history, names, chance))
    if not found:
        raise DataError(
            f"Fewer than {LEAST_CHANGES} starts or stops of {course.name!r} fall between two "
            "visits, so g-estimation has too little to go on. If the treatment was settled at "
            "entry, use treatment weights."
        )
    return found
