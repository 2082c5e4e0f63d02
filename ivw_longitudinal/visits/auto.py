"""A visit model that builds its own terms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..data.visit_data import VisitData
from ..errors import ConvergenceError, ModelError, warn
from ..formulas.features import candidates
from ..formulas.history import History, require_follow_up, unit_mean
from ..numerics import Array
from ..protocols import Weighting
from .calibration import balanced, calibrate
from .choosing import Chosen, choose
from .tilt import blaming_phi, check_tilt, tilt, warn_of_collapse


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
        chosen = choose(candidates(self.columns, data), data)
        return _Solved(data, chosen.history(data), chosen).tilted(self.current, self.phi)


@dataclass(frozen=True)
class _Solved:
    """The chosen model, and the history on which its balance is judged."""

    data: VisitData
    history: History
    chosen: Chosen

    def _calibrated(self, weights: Array) -> tuple[Array, list[tuple[float, float]]]:
        found, lost = calibrate(
            self.chosen.to_balance, self.data.times[self.chosen.visits], weights
        )
        if np.mean(found == 0) > 0.5:
            raise ConvergenceError(
                "At most times no weights can make the visits stand for everyone at risk: some "
                "histories almost never lead to a visit then. Name fewer columns, or use "
                "FunctionalMixed."
            )
        return found, lost

    def _at_visits(self, found: Array) -> Array:
        weights = np.zeros(self.data.n_visits)
        weights[self.chosen.visits] = found
        return unit_mean(weights, self.data)

    def tilted(self, current: str | None, phi: float) -> Weighting:
        """The weights. Under a tilt the same terms are kept, and brought to the same balance."""
        data, (found, lost) = self.data, self._calibrated(self.chosen.weights)
        if (log_tilt := tilt(current, phi, data, self.history)) is not None:
            before, parts = self._at_visits(found), self.chosen.gaps
            parts = parts - found @ parts / found.sum()
            found = found * np.exp(-self.history.at_visits(log_tilt, data, 0)[self.chosen.visits])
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
