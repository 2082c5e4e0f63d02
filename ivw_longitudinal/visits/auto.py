"""A visit model that builds its own terms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._utils.wording import joined, time_range
from ..data.booking import as_booked
from ..data.visit_data import VisitData
from ..errors import ConvergenceError, ModelError, warn
from ..files.names import find_column, quoted
from ..formulas.features import baseline_terms, candidates
from ..formulas.history import History, require_follow_up, unit_mean
from ..formulas.terms import check_formula
from ..formulas.values import subject_strata
from ..numerics import Array
from ..numerics.entropy_balancing import entropy_balance
from ..protocols import Declaration, Weighting
from .calibration import calibrate
from .choosing import Chosen, choose
from .tilt import blaming_phi, check_tilt, warn_of_collapse
from .wards import with_wards

_DECLARATION = Declaration(
    "a penalised proportional intensity model",
    "To allow for informative visit times, each visit was weighted by the inverse of the subject's "
    "estimated visit rate (inverse-intensity weighting; Lin, Scharfstein and Rosenheck 2004). The "
    "rate was estimated from a penalised proportional intensity model, whose terms were selected "
    "from the data. Within successive periods of follow-up, the weights were then calibrated by "
    "entropy balancing (Hainmueller 2012), so that the weighted visits resembled all subjects "
    "under follow-up.",
    among="followed",
    advice={
        "balance": (
            "Look for mistyped times or values, or analyse a shorter follow-up period. Use "
            "plot_balance to see when the difference arises."
        ),
        "placebo": (
            "Report an estimator that needs no visit weights, such as the mixed model. Fit it with "
            "FunctionalMixed(formula)."
        ),
        "visit_model": (
            "Compare the results with those of the mixed model, which needs no visit model. Fit it "
            "with FunctionalMixed(formula)."
        ),
    },
)


@dataclass(frozen=True)
class AutoIntensity:
    """Weight visits by a penalised intensity model, built from the history of some columns.

    It tries each column's last value, with bends, its running mean and recent events, and keeps
    what the data support. Values are taken less their trend in time, so that growth is not mistaken
    for a reason to come. Recent visits count only if balance needs them, so booked visits do no
    harm. The weights are then calibrated by entropy balancing, so that in each period of time the
    visits have the same last values as those at risk. Where no such weights exist, the visits
    supply history only. A test in hospital stands for its own part of its stay.
    ``fit.visit_model`` says what was chosen, and its attribute
    ``history_per_sd`` is the largest log rate ratio per standard deviation of a value or event.

    Parameters
    ----------
    columns : list of str
        Of the visits, subjects or events: the outcome, and whatever else brings people in.
    current, phi
        As in `CoxIntensity`.
    terms : str, optional
        The right side of the outcome formula, such as ``"arm * age"``. Its interactions and
        transforms of baseline columns then enter the model too.
    within : str, optional
        A baseline column whose groups have different schedules, such as the arms of a trial. Each
        group's visits then stand for that group alone, so the outcome formula must give each group
        its own curve.

    References
    ----------
    Lin, Scharfstein and Rosenheck (2004). Analysis of longitudinal data with irregular,
    outcome-dependent follow-up. Journal of the Royal Statistical Society B 66, 791-813.

    Hainmueller (2012). Entropy balancing for causal effects. Political Analysis 20, 25-46.

    Examples
    --------
    >>> data = ivw.VisitData(ivw.load_dataset("pbcseq"), id="id", time="day", end="futime")
    >>> fit = ivw.Model("log(bili) ~ sex", ivw.AutoIntensity(["bili", "albumin"])).fit(data)
    >>> fit.checks()["status"].sel(check="visit_model").item()
    'passed'
    """

    columns: Sequence[Any]
    current: str | None = None
    phi: float = 0.0
    terms: str | None = None
    within: str | None = None

    def __post_init__(self) -> None:
        columns = (self.columns,) if isinstance(self.columns, str) else self.columns
        if not np.iterable(columns) or not len(columns):
            raise ModelError(
                f"columns must be a list of names, such as ['y', 'age'], not {columns!r}."
            )
        object.__setattr__(self, "columns", tuple(columns))
        check_tilt(self.current, self.phi)
        if self.terms is not None:
            check_formula(self.terms, response=False)

    def tilted(self, current: str, phi: float) -> AutoIntensity:
        """Give this model with its intensity multiplied by exp(phi × current)."""
        return replace(self, current=current, phi=phi)

    def fit(self, data: VisitData) -> Weighting:
        """Choose the terms, fit the model and give the weights."""
        require_follow_up(data)
        if (home := data._at_home()) is not None:
            return with_wards(self.fit(home[0]), home[1], data)
        data, known = as_booked(data), data.columns
        columns = [name for name in self.columns if name in data.columns or name not in known]
        further = {} if self.terms is None else baseline_terms(self.terms, data)
        groups: tuple[Any, ...] = ()
        strata = np.zeros(data.n_subjects, dtype=int)
        if self.within is not None:
            groups = (find_column(self.within, data.frame.columns, "given as within"),)
            strata = subject_strata(quoted(groups[0]), data)[0]
        chosen = choose(candidates(columns, data, detrend=True), further, strata, data)
        return _Solved(data, chosen.history(data), chosen, groups).tilted(self.current, self.phi)


@dataclass(frozen=True)
class _Solved:
    """The chosen model, and the history on which its balance is judged."""

    data: VisitData
    history: History
    chosen: Chosen
    groups: tuple[Any, ...]

    def _calibrated(self, weights: Array) -> tuple[Array, list[tuple[float, float]]]:
        chosen, found, lost = self.chosen, np.zeros(len(weights)), []
        time, subject = self.data.times[chosen.visits], self.data.subject_index[chosen.visits]
        stratum = np.zeros(len(time)) if chosen.strata is None else chosen.strata[subject]
        edges = [0, *(np.flatnonzero(np.diff(stratum)) + 1), len(time)]
        for rows in map(slice, edges[:-1], edges[1:], strict=True):
            found[rows], periods = calibrate(chosen.to_balance[rows], time[rows], weights[rows])
            lost += periods
        if np.mean(found == 0) > 0.5:
            raise ConvergenceError(
                "For most of follow-up, no weights can make the visits representative of all "
                "subjects under follow-up, because subjects with certain histories are almost "
                "never seen. Give the visit model fewer columns, or use FunctionalMixed."
            )
        return found, lost

    def _at_visits(self, found: Array) -> Array:
        weights = np.zeros(self.data.n_visits)
        weights[self.chosen.visits] = found
        return unit_mean(weights, self.data)

    def _uncalibrated(self, found: Array) -> Array | None:
        """The model's own weights for the visits that calibration gave none, at a mean of 1."""
        if not (lost := found == 0).any():
            return None
        weights = np.zeros(self.data.n_visits)
        weights[self.chosen.visits[lost]] = self.chosen.weights[lost] / self.chosen.weights.mean()
        return weights

    def tilted(self, current: str | None, phi: float) -> Weighting:
        """The weights. Under a tilt the same terms are kept, and brought to the same balance."""
        data, (found, lost) = self.data, self._calibrated(self.chosen.weights)
        if phi:
            log_tilt = self.history.tilt(current, phi, data)
            before, parts = self._at_visits(found), self.chosen.deviations
            parts = parts - found @ parts / found.sum()
            found = found * np.exp(-self.history.at_visits(log_tilt, data, 0)[self.chosen.visits])
            with blaming_phi(current, phi):
                again = entropy_balance(parts, found) if parts.size else None
                found, lost = self._calibrated(found if again is None else again.weights)
            warn_of_collapse(current, phi, self._at_visits(found), before, data)
        table = self.chosen.table
        words = f"Terms selected from the data: {'; '.join(table['term'].values) or 'none'}"
        if lost:
            periods = [time_range(data.time, start, stop) for start, stop in lost[:6]]
            where = joined([*periods, "at other times"] if len(lost) > 6 else periods)
            unused = (
                f"The {(found == 0).sum():,} visits {where} are used only as history for the visit "
                "model, because the subjects seen then were too unlike the cohort for any weights "
                "to correct"
            )
            words += f". {unused}"
            longest = max(stop - start for start, stop in lost) / (data.span[1] - data.span[0])
            if max(np.mean(found == 0), 1.5 * longest) > 0.1:
                warn(
                    f"{unused}. The weighted estimator interpolates its curves there, whereas the "
                    "augmented (doubly robust) estimator still uses those visits."
                )
        table = table.assign_attrs(counts=words)
        return Weighting(
            self._at_visits(found),
            table,
            covariates=self.groups,
            history=self.history,
            strata=self.chosen.strata,
            tilt=self.tilted,
            declaration=_DECLARATION,
            phi=phi,
            uncalibrated=self._uncalibrated(found),
        )
