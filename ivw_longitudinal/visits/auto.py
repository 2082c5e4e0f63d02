"""A visit model that builds its own terms."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ..data.booking import too_regular
from ..data.visit_data import VisitData
from ..errors import ConvergenceError, ModelError, warn
from ..formulas.features import Candidate, candidates, formula_of
from ..formulas.history import History, require_follow_up, unit_mean
from ..numerics import Array
from ..numerics.inference import effective_size
from ..numerics.ridge_cox import shrunken_cox
from ..numerics.risk_sets import RiskSets
from ..protocols import Weighting
from .calibration import balanced, calibrate, gaps_at_events, room_for_terms
from .tilt import blaming_phi, check_tilt, tilt, warn_of_collapse

_MOST_CHECKED = 16
_UNBALANCED = 0.1  # standard deviations


@dataclass(frozen=True)
class AutoIntensity:
    """Weight visits by a penalised intensity model, built from the history of some columns.

    It tries each column's last value, with bends, its running mean and recent events, and keeps
    what the data support. Recent visits count only if balance needs them, so booked visits do no
    harm. The weights are then tilted until they balance the last values in each stretch of time. A
    stretch in which that cannot be done supplies history only. ``fit.visit_model`` says what was
    chosen.

    Parameters
    ----------
    columns : list of str
        Of the visits, subjects or events: the outcome, and whatever else brings people in.
    current, phi
        As in `CoxIntensity`.
    """

    columns: Sequence[Any]
    current: str | None = None
    phi: float = 0.0

    def __post_init__(self) -> None:
        columns = (self.columns,) if isinstance(self.columns, str) else self.columns
        if not np.iterable(columns) or not len(columns):
            raise ModelError(
                f"columns must be a list of names, such as ['y', 'age'], not {columns!r}."
            )
        object.__setattr__(self, "columns", tuple(columns))
        check_tilt(self.current, self.phi)

    def tilted(self, current: str, phi: float) -> AutoIntensity:
        """Give this model with its intensity multiplied by exp(phi × current)."""
        return replace(self, current=current, phi=phi)

    def fit(self, data: VisitData) -> Weighting:
        """Choose the terms, fit the model and give the weights."""
        require_follow_up(data)
        offered = candidates(self.columns, data)
        problem = _Problem(History.from_formula(formula_of(offered), data), offered)
        chosen = problem.solve(timing=False)
        if problem.imbalance("timing", chosen.weights) > _UNBALANCED:
            other = problem.solve(timing=True)
            if effective_size(other.weights) > effective_size(chosen.weights) / 2:
                chosen = other
        solved = _Solved(
            data,
            problem.for_checks(chosen, bool(too_regular(data))),
            problem.events,
            chosen,
            problem.to_balance(chosen),
        )
        return solved.tilted(self.current, self.phi)


@dataclass(frozen=True)
class _Solved:
    """The chosen model, at the intervals that end in `events`, and what is to be balanced there."""

    data: VisitData
    history: History
    events: Array
    chosen: _Chosen
    gaps: Array

    def _calibrated(self, weights: Array) -> tuple[Array, list[tuple[float, float]]]:
        found, lost = calibrate(self.gaps, self.history.stop[self.events], weights)
        if np.mean(found == 0) > 0.5:
            raise ConvergenceError(
                "At most times no weights can make the visits stand for everyone at risk: some "
                "histories almost never lead to a visit then. Name fewer columns, or use "
                "FunctionalMixed."
            )
        return found, lost

    def _at_visits(self, found: Array) -> Array:
        weights = np.zeros(self.data.n_visits)
        weights[self.history.visit[self.events]] = found
        return unit_mean(weights, self.data)

    def tilted(self, current: str | None, phi: float) -> Weighting:
        """The weights. Under a tilt the same terms are kept, and brought to the same balance."""
        data, (found, lost) = self.data, self._calibrated(self.chosen.weights)
        if (log_tilt := tilt(current, phi, data, self.history)) is not None:
            before, parts = self._at_visits(found), self.chosen.gaps
            parts = parts - found @ parts / found.sum()
            found = found * np.exp(-log_tilt[self.events])
            with blaming_phi(current, phi):
                again = balanced(parts, found) if parts.size else found
                found, lost = self._calibrated(found if again is None else again)
            warn_of_collapse(current, phi, self._at_visits(found), before, data)
        table = self.chosen.table
        words = f"AutoIntensity chose {'; '.join(table['term'].values) or 'no term'}"
        if lost:
            where = ", ".join(f"{start:g} to {stop:g}" for start, stop in lost[:6])
            where += " and elsewhere" * (len(lost) > 6)
            words += (
                f". The {(found == 0).sum():,} visits at {data.time} {where} supply history only: "
                "too few kinds of subject came then"
            )
            longest = max(stop - start for start, stop in lost) / (data.span[1] - data.span[0])
            if max(np.mean(found == 0), 1.5 * longest) > 0.1:
                warn(f"{words}. The curves there are interpolated. Compare with FunctionalMixed.")
        table = table.assign_attrs(counts=words)
        return Weighting(self._at_visits(found), table, history=self.history, tilt=self.tilted)


@dataclass(frozen=True)
class _Chosen:
    table: xr.Dataset
    log_risk: Array
    weights: Array  # per event
    gaps: Array  # of each chosen part of the log risk, per event


class _Problem:
    """The standardised candidates on one set of risk intervals."""

    def __init__(self, history: History, offered: list[Candidate]):
        history = replace(history, x=np.asfortranarray(history.x))
        self.history = history
        self.sets = RiskSets(history.start, history.stop, history.visit >= 0)
        self.events = self.sets.order[self.sets.events]
        self.share = (history.stop - history.start) / np.sum(history.stop - history.start)
        groups = dict(
            zip(
                dict.fromkeys(t for c in offered for t in c.terms),
                history.groups.values(),
                strict=True,
            )
        )
        varies = [np.ptp(column) > 1e-12 * abs(column[0]) for column in history.x.T]
        self.places = {c: [k for t in c.terms for k in groups[t] if varies[k]] for c in offered}

    def _standard(self, x: Array, together: bool = False) -> Array:
        x = x - self.share @ x
        variance = np.array([self.share @ column**2 for column in x.T])
        if not (varies := variance > 1e-20).all():
            x = x[:, varies]
        x /= np.sqrt(variance.max() if together else variance[varies])
        return x

    def _of(self, *roles: str) -> Array:
        places = [k for c, ks in self.places.items() if c.role in roles for k in ks]
        return self._standard(self.history.x[:, places])

    def _blocks(self, timing: bool) -> Iterator[tuple[str, Array, bool]]:
        """Each group's name and columns, and whether it is shrunk."""
        fixed = self._of("fixed")
        for candidate, places in self.places.items():
            if not places or (candidate.role == "timing" and not timing):
                continue
            x, value = (
                self._standard(self.history.x[:, places]),
                candidate.role in ("fixed", "changing"),
            )
            yield candidate.name, x, not value or len(places) > 4
            if value and len(places) == 1:
                count = 12 if candidate.role == "changing" else 4
                seen = np.append(x[self.events, 0], x[:, 0])
                knots = np.unique(
                    np.quantile(seen, np.arange(1, count + 1) / (count + 1), method="lower")
                )
                if len(knots := knots[(knots > x.min()) & (knots < x.max())]):
                    # Each hinge opens toward its nearer end, which keeps them clear of the line.
                    hinges = x.T - knots[:, None]
                    hinges *= np.sign(knots + 1e-300)[:, None]
                    hinges = self._standard(np.maximum(hinges, 0, out=hinges).T, together=True)
                    yield f"a bend in {candidate.name}", hinges, True
                if candidate.role == "changing" and 0 < fixed.shape[1] <= 6:
                    yield (
                        f"{candidate.name} by baseline covariates",
                        self._standard(x * fixed),
                        True,
                    )

    def solve(self, timing: bool) -> _Chosen:
        """Fit the model, with or without the recent visits."""
        blocks = list(self._blocks(timing))
        owner = np.array([k for k, block in enumerate(blocks) for _ in block[1].T], dtype=int)
        group = np.where([blocks[k][2] for k in owner], owner, -1).astype(int)
        x = [column for block in blocks for column in block[1].T]
        log_risk, rows, gaps = np.zeros(len(self.share)), {}, [np.zeros((len(self.events), 0))]
        if len(owner):
            fit, kept, edf = shrunken_cox(self.sets, x, group)
            for k in np.unique(owner[kept]):
                mine = owner[kept] == k
                part = blocks[k][1] @ fit.coef[mine]
                log_risk += part
                gaps.append(gaps_at_events(self.sets, self._standard(part[:, None])))
                sign = np.sign(fit.coef[mine].sum()) if not blocks[k][0].startswith("a bend") else 1
                rows[blocks[k][0]] = sign * np.sqrt(self.share @ part**2), edf[mine].sum()
        weights = np.exp(log_risk.min() - log_risk[self.events])
        sizes = np.reshape(list(rows.values()), (-1, 2))
        table = xr.Dataset(
            {"per_sd": ("term", sizes[:, 0]), "edf": ("term", sizes[:, 1])},
            {"term": np.array(list(rows), dtype=str)},
        )
        return _Chosen(table, log_risk, weights, np.hstack(gaps))

    def imbalance(self, role: str, weights: Array) -> float:
        """The least excess of some terms at the weighted visits. Booked visits have a shortfall."""
        excess = weights @ gaps_at_events(self.sets, self._of(role)) / weights.sum()
        return float(min(excess, default=0))

    def to_balance(self, chosen: _Chosen) -> Array:
        """The events' gaps in the risk score, the last values that are numbers, and baseline terms.

        Where two groups come at different rates, the first of those is balanced within each.
        """
        places = [ks[0] for c, ks in self.places.items() if c.role == "changing" and len(ks) == 1]
        x = self.history.x[:, places]
        numbers = [len(np.unique(column[self.events])) > 2 for column in x.T]
        x = self._standard(np.column_stack([x[:, numbers][:, :3], chosen.log_risk]))
        fixed, gaps = self._of("fixed"), gaps_at_events(self.sets, x)
        rates = abs(fixed[self.events].mean(axis=0))
        rates *= [
            len(np.unique(column[self.events])) == 2 and abs(column[0]) < 3 for column in fixed.T
        ]
        if x.size and rates.max(initial=0) > _UNBALANCED:
            group = fixed[:, rates.argmax()] > 0
            within = [gaps_at_events(self.sets, x[:, :1], members) for members in (group, ~group)]
            gaps = np.hstack([*within, gaps[:, 1:]])
        room = int(np.clip(room_for_terms(len(self.events)) - gaps.shape[1], 0, 4))
        return np.hstack([gaps, gaps_at_events(self.sets, fixed[:, :room])])

    def for_checks(self, chosen: _Chosen, booked: bool) -> History:
        """The history on which balance is judged: every value, and a term of each chosen extra."""
        used = chosen.table["term"].values.tolist()
        if booked:  # that then tells who is due, which no weights can balance
            used = [name for name in used if not name.endswith("not yet recorded")]
        values = [k for c, ks in self.places.items() if c.role in ("fixed", "changing") for k in ks]
        extras = [
            ks[len(ks) // 2]
            for c, ks in self.places.items()
            if c.role == "extra" and c.name in used
        ]
        return self.history.only([*values, *extras][:_MOST_CHECKED])
