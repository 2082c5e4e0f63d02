"""A visit model that builds its own terms."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ..data.visit_data import VisitData
from ..errors import ConvergenceError, ModelError, warn
from ..formulas.history import History, require_follow_up, unit_mean
from ..numerics import Array
from ..numerics.inference import effective_size
from ..numerics.ridge_cox import shrunken_cox
from ..numerics.risk_sets import RiskSets
from ..protocols import Weighting
from .calibration import calibrate, room_for_terms
from .features import Candidate, candidates
from .tilt import blaming_phi, check_tilt, tilt, warn_if_collapsed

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
        history = History.from_formula(
            " + ".join(dict.fromkeys(t for c in offered for t in c.terms)), data
        )
        log_tilt = tilt(self.current, self.phi, data, history)
        problem = _Problem(history, offered, None if log_tilt is None else np.exp(-log_tilt))
        with blaming_phi(self.current, self.phi):
            chosen = problem.solve(timing=False)
            if problem.imbalance("timing", chosen.weights) > _UNBALANCED:
                other = problem.solve(timing=True)
                chosen = (
                    other
                    if effective_size(other.weights) > effective_size(chosen.weights) / 2
                    else chosen
                )
            found, lost = problem.calibrated(chosen)
        if (unused := np.mean(found == 0)) > 0.5:
            raise ConvergenceError(
                "At most times no weights can make the visits stand for everyone at risk: some "
                "histories almost never lead to a visit. Name fewer columns, or use "
                "FunctionalMixed."
            )
        weights = np.zeros(data.n_visits)
        weights[history.visit[problem.events]] = found
        weights = unit_mean(weights, data)
        warn_if_collapsed(self, weights, data)
        words = f"AutoIntensity chose {'; '.join(chosen.table['term'].values) or 'no term'}"
        if lost:
            where = ", ".join(f"{start:g} to {stop:g}" for start, stop in lost)
            words += (
                f". The {(found == 0).sum():,} visits at {data.time} {where} supply history only: "
                "too few kinds of subject came then"
            )
            if unused > 0.1:
                warn(f"{words}. The curves there are interpolated.")
        return Weighting(
            weights, chosen.table.assign_attrs(counts=words), history=problem.for_checks(chosen)
        )


@dataclass(frozen=True)
class _Chosen:
    table: xr.Dataset
    log_risk: Array
    weights: Array  # per event


class _Problem:
    """The standardised candidates on one set of risk intervals."""

    def __init__(self, history: History, offered: list[Candidate], event_weight: Array | None):
        history = replace(history, x=np.asfortranarray(history.x))
        self.history, self.event_weight = history, event_weight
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
        variance = self.share @ x**2
        return x[:, variance > 1e-20] / np.sqrt(
            variance.max() if together else variance[variance > 1e-20]
        )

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
                    hinges = np.maximum((x.T - knots[:, None]) * np.sign(knots + 1e-300)[:, None], 0).T
                    yield f"a bend in {candidate.name}", self._standard(hinges, together=True), True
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
        x = np.vstack([np.zeros((0, len(self.share))), *(block[1].T for block in blocks)]).T
        log_risk, rows = np.zeros(len(x)), {}
        if len(owner):
            fit, kept, edf = shrunken_cox(self.sets, x, group, self.event_weight)
            for k in np.unique(owner[kept]):
                mine = owner[kept] == k
                part = blocks[k][1] @ fit.coef[mine]
                log_risk += part
                sign = np.sign(fit.coef[mine].sum()) if not blocks[k][0].startswith("a bend") else 1
                rows[blocks[k][0]] = sign * np.sqrt(self.share @ part**2), edf[mine].sum()
        weights = np.exp(log_risk.min() - log_risk[self.events])
        if self.event_weight is not None:
            weights *= self.event_weight[self.events]
        sizes = np.reshape(list(rows.values()), (-1, 2))
        table = xr.Dataset(
            {"per_sd": ("term", sizes[:, 0]), "edf": ("term", sizes[:, 1])},
            {"term": np.array(list(rows), dtype=str)},
        )
        return _Chosen(table, log_risk, weights)

    def imbalance(self, role: str, weights: Array) -> float:
        """The least excess of some terms at the weighted visits. Booked visits have a shortfall."""
        x = self._of(role)[self.sets.order]
        x[self.sets.idle] = 0
        at_risk = [self.sets.sum_at_risk(column, False) / self.sets.counts[1] for column in x.T]
        excess = [
            np.average(column[self.sets.events] - mean[self.sets.event_time], weights=weights)
            for column, mean in zip(x.T, at_risk, strict=True)
        ]
        return float(min(excess, default=0))

    def calibrated(self, chosen: _Chosen) -> tuple[Array, list[tuple[float, float]]]:
        """Balance the risk score, the last values that are numbers, and baseline terms, over time."""
        places = [ks[0] for c, ks in self.places.items() if c.role == "changing" and len(ks) == 1]
        x = self.history.x[:, places]
        numbers = [len(np.unique(column[self.events])) > 2 for column in x.T]
        x = np.column_stack([x[:, numbers][:, :3], chosen.log_risk])
        room = max(0, room_for_terms(len(self.events)) - x.shape[1])
        x = self._standard(np.column_stack([x, self._of("fixed")[:, : min(room, 4)]]))
        return calibrate(self.sets, x, chosen.weights) if x.shape[1] else (chosen.weights, [])

    def for_checks(self, chosen: _Chosen) -> History:
        """The history on which balance is judged: every value, and a term of each chosen extra."""
        used = chosen.table["term"].values.tolist()
        values = [k for c, ks in self.places.items() if c.role in ("fixed", "changing") for k in ks]
        extras = [
            ks[len(ks) // 2]
            for c, ks in self.places.items()
            if c.role == "extra" and c.name in used
        ]
        return self.history.only([*values, *extras][:_MOST_CHECKED])
