"""How `AutoIntensity` chooses among its candidate terms."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from ..data.booking import too_regular
from ..data.visit_data import VisitData
from ..diagnostics.thresholds import IMBALANCE_SD
from ..formulas.features import Candidate
from ..formulas.history import History, narrow_columns
from ..numerics import Array
from ..numerics.columns import Columns
from ..numerics.inference import effective_size
from ..numerics.regression import residualise
from ..numerics.ridge_cox import ridge_cox
from ..numerics.risk_sets import RiskSets
from .calibration import deviations_at_events, room_for_terms, unevenness

_MOST_CHECKED = 16  # terms in the check of balance, which bounds its work and its plot

# A term, and the position of one of its columns.
_Place = tuple[str, int]


@dataclass(frozen=True)
class Chosen:
    """The model. Its arrays have a row for each follow-up visit, by stratum and then time."""

    table: xr.Dataset
    visits: Array  # their positions in the data
    weights: Array
    deviations: Array  # of each chosen part of the log risk
    to_balance: Array
    checked: list[_Place]
    strata: Array | None  # of the subjects

    def history(self, data: VisitData) -> History:
        """The history on which balance is judged."""
        terms = dict.fromkeys(term for term, _ in self.checked)
        history = History.from_formula(" + ".join(terms) or "1", data)
        groups = dict(zip(terms, history.groups.values(), strict=True))
        return history.only([groups[term][k] for term, k in self.checked])


def choose(
    offered: list[Candidate], further: dict[str, Array], strata: Array, data: VisitData
) -> Chosen:
    """Fit without the recent visits, and again with them if balance needs it.

    `further` has each subject's values of some more baseline terms, and `strata` their groups.
    """
    problem = _Problem(offered, further, strata, data)
    fit = problem.solve(timing=False)
    if problem.imbalance("timing", fit.weights) > IMBALANCE_SD:
        other = problem.solve(timing=True)
        if effective_size(other.weights) > effective_size(fit.weights) / 2:
            fit = other
    checked = problem.for_checks(fit, bool(too_regular(data)))
    return Chosen(
        fit.table,
        problem.visits,
        fit.weights,
        fit.deviations,
        problem.to_balance(fit),
        checked,
        problem.strata,
    )


@dataclass(frozen=True)
class _Fit:
    table: xr.Dataset
    log_risk: Array
    weights: Array
    deviations: Array
    used: list[Candidate]


class _Block(NamedTuple):
    """Columns that are kept or left together."""

    name: str
    x: Columns
    source: Candidate
    shrunk: bool = True
    signed: bool = True  # a bend has no direction


def _hinge(x: Array, knot: float, rising: bool, rows: slice) -> Array:
    return np.maximum(x[rows], knot) if rising else -np.minimum(x[rows], knot)


def _product(x: Columns, fixed: Columns, j: int, rows: slice) -> Array:
    return x.piece(0, rows) * fixed.piece(j, rows)


class _Problem:
    """The candidates on one set of risk intervals, in the order of the risk sets.

    Bends, products and standardised values are computed as they are needed: with events there are
    several intervals to a visit and dozens of columns, which would not fit in memory.
    """

    def __init__(
        self, offered: list[Candidate], further: dict[str, Array], strata: Array, data: VisitData
    ):
        terms = list(dict.fromkeys(term for c in offered for term in c.terms))
        intervals, columns = narrow_columns(terms, data)
        start, stop, visit = intervals.start, intervals.stop, intervals.visit
        subject = intervals.subject
        del intervals
        for flag in (columns[c.terms[0]][0] for c in offered if c.kind == "unrecorded"):
            # If nobody without a value ever comes, no weight can make others stand for them.
            if not flag[visit >= 0].any():
                never = np.bincount(subject, flag == 0, data.n_subjects) == 0
                strata = np.where(never, strata.max() + 1, strata)
        self.strata = strata if strata.any() else None
        within = None if self.strata is None else strata[subject]
        self.sets = sets = RiskSets(start, stop, visit >= 0, within)
        self.visits = visit[sets.order[sets.events]]
        self.share = (stop - start)[sets.order] / np.sum(stop - start)
        self.values = {
            (term, k): column[sets.order]
            for term in terms
            for k, column in enumerate(columns.pop(term))
            if float(column.max()) - column.min() > 1e-12 * abs(column[0])
        }
        self.places = {c: [p for p in self.values if p[0] in c.terms] for c in offered}
        if further:
            self._add_baseline_terms(further, subject[sets.order])
        self.fixed = self._of("fixed")

    def _add_baseline_terms(self, further: dict[str, Array], subject: Array) -> None:
        """Add those terms that the baseline columns do not already hold, as one candidate."""
        who, first = np.unique(subject, return_index=True)
        held = [
            self.values[p][first] for c, ps in self.places.items() if c.role == "fixed" for p in ps
        ]
        places = []
        for label, values in further.items():
            (left,) = residualise([values[who]], [np.ones(len(who)), *held])
            if left.std() > 1e-3 * values[who].std() > 0:
                held.append(values[who])
                places.append((label, -1))
                self.values[places[-1]] = values[subject]
        name = places[0][0] if len(places) == 1 else "interactions and transforms of covariates"
        self.places[Candidate(name, (), "fixed", "further")] = places

    def _standard(self, x: Columns, together: bool = False) -> Columns:
        centre, spread = x.moments(self.share)
        varies = np.flatnonzero(spread > 1e-10)
        scale = spread.max() if together else spread[varies]
        return x.only(varies).rescaled(centre[varies], scale)

    def _held(self, arrays: list[Array]) -> Columns:
        return self._standard(Columns.of([x.__getitem__ for x in arrays], len(self.share)))

    def _of(self, role: str) -> Columns:
        return self._held(
            [self.values[p] for c, ps in self.places.items() if c.role == role for p in ps]
        )

    def _blocks(self, timing: bool) -> Iterator[_Block]:
        """Each candidate; and for a number, its bends and its products with baseline terms."""
        for candidate, places in self.places.items():
            if not places or (candidate.role == "timing" and not timing):
                continue
            x = self._held([self.values[p] for p in places])
            value = candidate.role in ("fixed", "changing")
            yield _Block(candidate.name, x, candidate, shrunk=not value or len(places) > 4)
            if not value or len(x) != 1:
                continue
            raw, count = self.values[places[0]], 12 if candidate.role == "changing" else 4
            if not candidate.kind and len(bends := self._bends(raw, x.centre[0], count)):
                bends = self._standard(bends, together=True)
                yield _Block(f"a bend in {candidate.name}", bends, candidate, signed=False)
            if candidate.role == "changing" and 0 < len(self.fixed) <= 6:
                products = [partial(_product, x, self.fixed, j) for j in range(len(self.fixed))]
                name = f"{candidate.name} by baseline covariates"
                yield _Block(name, self._standard(Columns.of(products, x.count)), candidate)

    def _bends(self, x: Array, centre: float, count: int) -> Columns:
        seen, shares = np.append(x[self.sets.events], x), np.arange(1, count + 1) / (count + 1)
        knots = np.unique(np.quantile(seen, shares, method="lower", overwrite_input=True))
        # Each hinge opens toward its nearer end, which keeps them clear of the line.
        inner = knots[(knots > x.min()) & (knots < x.max())]
        return Columns.of([partial(_hinge, x, knot, knot >= centre) for knot in inner], len(x))

    def solve(self, timing: bool) -> _Fit:
        """Fit the model, with or without the recent visits."""
        blocks, events = list(self._blocks(timing)), self.sets.events
        owner = np.repeat(np.arange(len(blocks)), [len(block.x) for block in blocks])
        group = np.where([blocks[k].shrunk for k in owner], owner, -1).astype(int)
        log_risk, rows, deviations = np.zeros(len(self.share)), {}, [np.zeros((len(events), 0))]
        used: dict[Candidate, float] = {}
        if len(owner):
            x = Columns.joined([block.x for block in blocks])
            kept, coef, edf = ridge_cox(self.sets, x, group)
            for k in np.unique(owner[kept]):
                mine = owner[kept] == k
                part = coef[mine] @ blocks[k].x
                log_risk += part
                deviations.append(deviations_at_events(self.sets, self._held([part])))
                sign = np.sign(coef[mine].sum()) if blocks[k].signed else 1
                rows[blocks[k].name] = sign * np.sqrt(self.share @ part**2), edf[mine].sum()
                source = blocks[k].source
                used[source] = max(used.get(source, 0), abs(rows[blocks[k].name][0]))
        weights = np.exp(log_risk.min() - log_risk[events])
        sizes = np.reshape(list(rows.values()), (-1, 2))
        largest = max([used[c] for c in used if c.role in ("changing", "extra")], default=0.0)
        table = xr.Dataset(
            {"per_sd": ("term", sizes[:, 0]), "edf": ("term", sizes[:, 1])},
            {"term": np.array(list(rows), dtype=str)},
            {"history_per_sd": largest},
        )
        return _Fit(table, log_risk, weights, np.hstack(deviations), list(used))

    def imbalance(self, role: str, weights: Array) -> float:
        """The least excess of some terms at the weighted visits. Booked visits have a shortfall."""
        excess = weights @ deviations_at_events(self.sets, self._of(role)) / weights.sum()
        return float(min(excess, default=0))

    def to_balance(self, fit: _Fit) -> Array:
        """The events' deviations in the risk score, numeric last values and baseline terms.

        Where two groups come at different rates, the first of those is balanced within each.
        """
        sets, fixed = self.sets, self.fixed
        last = [
            self.values[ps[0]]
            for c, ps in self.places.items()
            if c.role == "changing" and len(ps) == 1
        ]
        numbers = [x for x in last if len(np.unique(x[sets.events])) > 2]
        x = self._held([*numbers[:3], fit.log_risk])
        deviations, rates = deviations_at_events(sets, x), np.zeros(len(fixed))
        for j, column in enumerate(fixed):
            if len(levels := np.unique(column[sets.events])) == 2 and abs(levels).max() < 3:
                rates[j] = abs(column[sets.events].mean())
        if len(x) and rates.max(initial=0) > IMBALANCE_SD:
            group = fixed.piece(int(rates.argmax()), slice(None)) > 0
            within = [
                deviations_at_events(sets, x.only([0]), members) for members in (group, ~group)
            ]
            deviations = np.hstack([*within, deviations[:, 1:]])
        # A baseline term whose effect on visiting changes over time is balanced, room or not.
        own = deviations_at_events(sets, fixed.only(range(min(len(fixed), _MOST_CHECKED))))
        time = sets.times[sets.event_time]
        uneven = np.array([unevenness(column[:, None], time, fit.weights) for column in own.T])
        room = room_for_terms(len(sets.events)) - deviations.shape[1]
        count = min(4, max(room, np.sum(uneven > IMBALANCE_SD / 2)))
        return np.hstack([deviations, own[:, np.sort(np.argsort(-uneven, kind="stable")[:count])]])

    def for_checks(self, fit: _Fit, booked: bool) -> list[_Place]:
        """Every value, and a term of each chosen extra."""
        # Under booking, having no record yet tells who is due, which no weights can balance.
        used = [c for c in fit.used if not (booked and c.kind == "unrecorded")]
        kept = [c for c in self.places if c.role in ("fixed", "changing") and c.kind != "further"]
        values = [p for c in kept for p in self.places[c]]
        extras = [
            ps[len(ps) // 2] for c, ps in self.places.items() if c.role == "extra" and c in used
        ]
        return [*values, *extras][:_MOST_CHECKED]
