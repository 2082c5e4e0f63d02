"""Weights solved for balance, after Yiu and Su."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from .._utils.validation import MAX_PARAMETERS, check_integer, check_limit
from ..data.visit_data import VisitData
from ..diagnostics.scheduled_windows import find_windows
from ..errors import ConvergenceError, DataError, listing, warn
from ..formulas.history import History, require_follow_up
from ..formulas.terms import check_formula
from ..numerics.entropy_balancing import entropy_balance
from ..numerics.risk_sets import RiskSets
from ..numerics.solves import dependent_columns
from ..numerics.spline_rows import SplineRows
from ..numerics.splines import SplineSpace
from ..numerics.subject_terms import SubjectTerms
from ..protocols import Declaration, Weighting
from .tilt import blaming_phi, check_tilt, warn_if_collapsed
from .waves import WAVE_SHARE

_DECLARATION = Declaration(
    "balancing weights",
    "To allow for informative visit times, visits were given log-linear balancing weights, chosen "
    "so that the subjects' history at the weighted visits exactly matched their history over all "
    "follow-up time (Yiu and Su 2025).",
    among="followed",
)


@dataclass(frozen=True)
class BalancingWeights:
    """Entropy balancing: log-linear weights under which visits match the time at risk exactly.

    For a constant and each term, times each B-spline in time, the weighted sum over follow-up
    visits equals the integral over everyone's time at risk. The weights are then scaled to
    mean 1, and entry visits get 1 or 0 as in `CoxIntensity`.

    Parameters
    ----------
    formula : str
        The functions of history to balance, as in `CoxIntensity`.
    n_basis : int
        The number of B-splines in time, on equal knots. They are cubic from 4 up.
    current : str, optional
        An expression of the visit's own values, for a sensitivity analysis.
    phi : float
        The intensity is multiplied by exp(phi × current), with phi fixed.

    References
    ----------
    Yiu and Su (2025). Accommodating informative visit times for analysing irregular longitudinal
    data: a sensitivity analysis approach with balancing weights estimators. Journal of the Royal
    Statistical Society C.

    Hainmueller (2012). Entropy balancing for causal effects. Political Analysis 20, 25-46.

    Examples
    --------
    >>> data = ivw.simulate(200, design="memoryless", seed=1)
    >>> fit = ivw.Model("y ~ arm", ivw.BalancingWeights("last(y) + arm")).fit(data)
    >>> imbalance = fit.check_weights()["overall_imbalance"].sel(weighting="weighted")
    >>> bool(abs(imbalance).max() < 0.01)
    True
    """

    formula: str
    n_basis: int = 4
    current: str | None = None
    phi: float = 0.0

    def __post_init__(self) -> None:
        check_formula(self.formula, response=False)
        check_integer("n_basis", self.n_basis, 1)
        check_tilt(self.current, self.phi)

    def tilted(self, current: str, phi: float) -> BalancingWeights:
        """Give this model with its intensity multiplied by exp(phi × current)."""
        return replace(self, current=current, phi=phi)

    def fit(self, data: VisitData) -> Weighting:
        """Solve for the weights."""
        require_follow_up(data)
        history = History.from_formula(self.formula, data)
        terms, event = ["Intercept", *history.terms], history.visit >= 0
        remedy = "Lower n_basis or drop terms."
        check_limit(
            "The number of basis functions times the number of terms",
            self.n_basis * len(terms),
            MAX_PARAMETERS,
            remedy,
        )
        order = min(4, self.n_basis)
        space = SplineSpace(np.linspace(*data.span, self.n_basis - order + 2), order)

        centre, spread = history.x.mean(axis=0), history.x.std(axis=0)
        spread[spread <= 1e-13 * abs(centre)] = np.inf
        x = np.column_stack([np.ones(len(event)), (history.x - centre) / spread])
        if dependent := dependent_columns(x.T @ x / len(x)):
            raise DataError(
                f"Terms {listing(terms[j] for j in dependent)} are constant or collinear. Drop one."
            )
        at_risk = space.integrate(history.start, history.stop, x).T
        rate = event.sum() / at_risk[0].sum()
        rows = SplineRows(space, history.stop[event], history.subject[event], data.n_subjects)
        z = SubjectTerms.of_curves(rows, x[event], np.ones(len(terms), dtype=bool)).matrix
        z = z.toarray() if self.n_basis <= 4 * order else z  # then sparse products are slower
        log_intensity = history.tilt(self.current, self.phi, data)
        start = np.exp(-log_intensity[event])
        with blaming_phi(self.current, self.phi):
            solved = entropy_balance(z, start, at_risk.ravel() / at_risk[0].sum())
            if solved is None or not solved.exact:
                raise ConvergenceError(
                    "No positive weights can balance these terms: at some times, subjects with "
                    "certain histories are under follow-up but are never seen. Lower n_basis, drop "
                    "terms, or use CoxIntensity."
                )
        theta = -solved.coefficients
        log_intensity[event] += z @ theta
        rate *= np.exp(-log_intensity[event]).mean()
        weights = history.inverse_weights(log_intensity, data)
        warn_if_collapsed(self, weights, data)
        _warn_of_waves(history, data)

        grid = np.linspace(*data.span, 201)
        curves = theta.reshape(len(terms), -1) @ space.dense(grid).T
        curves[1:] /= spread[:, None]
        curves[0] += np.log(rate) - centre @ curves[1:]
        table = xr.Dataset(
            {
                "coef": (("term", "time"), curves[1:]),
                "mean_coef": ("term", curves[1:].mean(axis=1)),
                "log_baseline_intensity": ("time", curves[0]),
            },
            {"term": np.array(history.terms, dtype=str), "time": grid},
        )
        return Weighting(weights, table, history=history, declaration=_DECLARATION, phi=self.phi)


def _warn_of_waves(history: History, data: VisitData) -> None:
    times = data.times[~data.is_baseline]
    inside = sum(((times >= start) & (times <= stop)).sum() for start, stop in find_windows(data))
    tied = RiskSets(history.start, history.stop, history.visit >= 0).tied_share()
    if history.terms and (tied > 3 * WAVE_SHARE or inside > len(times) / 3):
        warn(
            "Visits take place at a few scheduled times, so they cannot represent the follow-up "
            "time in between. Balancing weights can then leave more bias than no weights at all. "
            "Use CoxIntensity, which allows for scheduled visit times."
        )
