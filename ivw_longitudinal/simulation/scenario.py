"""What to simulate, and its truth."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._utils.describe import given_settings
from .._utils.validation import check_choice, check_integer, check_positive, check_times, is_number
from ..errors import ModelError, listing
from ..fpca.components import decompose
from ..numerics import Array
from .designs import Records, read_design
from .features import DAYS, drug_effect
from .records import usual_curves
from .truth import AMONG, departures

# The paper's values, as are the numbers of its curves and components below.
END = 10.0
NOISE_VARIANCE = 0.2
_RANGES = {"association": (0, 1), "dropout": (0, 10), "auxiliary": (-2, 2), "phi": (-1, 1)}


@dataclass(frozen=True)
class Scenario:
    """A synthetic cohort: of the paper's kind, or of clinic records.

    The first is followed from time 0 to 10. Its outcome is
    y = β₁(t) + β₂(t) x1 + β₃(t) x2 + b(t) + ε. The visit intensity is
    λ₀(t) exp(association × last y + 0.3 x1 + 0.1 x2), with the last y taken as 0 at first.

    Parameters
    ----------
    n : int
        The number of subjects.
    design : str
        ``"paper"`` has quadratic curves, and b(t) of period 1. ``"smooth"`` has a sine, a bump and
        a constant, and period 10. The others are records of two arms over 1,095 days, and take
        only `association` and `curves` (two of them). Their visits come at a rate set by the last
        value (``"memoryless"``); are ``"booked"`` from it, or by a ``"threshold"`` of it; follow
        recorded ``"flares"``; are common but the test is not always ``"ordered"``; follow a latent
        ``"frailty"``, or that and the last value ``"combined"``; follow the ``"current"`` true
        value; or are memoryless in 30 ``"sites"`` that are treated whole.

        Features are joined to a pattern by ``+``, as in ``"threshold+urgent+stays"``. Without a
        pattern, visits are booked. The features are ``"urgent"`` visits, which follow the current
        value in both arms, or in one with ``"urgent_in_controls"``; hospital ``"stays"``;
        ``"deaths"`` and dropout; deaths after a ``"terminal"`` decline; and one of ``"drug"``,
        ``"gradual_drug"``, ``"inert_drug"``, ``"stopped_drug"`` and ``"random_drug"``.
    association : float
        How strongly visits depend on the last outcome, from 0 to 1.
    time_dependent : bool
        Let x1 drift, as x1 + 0.5 u sin(2πt/10) with u standard normal for each subject. Visits
        depend on its last recorded value.
    baseline : {"constant", "varying"}
        λ₀(t) is 1, or 1 + 0.6 sin(2πt/10).
    baseline_visit : bool
        See everyone at time 0.
    schedule : float, optional
        Offer visits only at multiples of this. Each is attended with probability
        min(1, 0.3 √intensity).
    errors : {"normal", "skewed"}
        The scores of b(t) and ε are normal, or centred gammas with skewness 1 and 2.
    dropout : float
        The hazard of dropping out is dropout × exp(0.7 × last y). The column ``dropped`` marks it.
    auxiliary : float
        Visits also depend, through exp(auxiliary × z), on a recorded baseline variable z that
        is the first score of b(t) and is not in the outcome model.
    phi : float
        Visits also depend on the current outcome, through exp(phi × y(t)).
    family : {"gaussian", "binomial", "poisson", "gamma"}
        Other than Gaussian, the curves give the mean through a logit or log link, b(t) + ε
        gives the dependence, and visits depend on log(1 + last y).
    curves : callable, optional
        Your own β: times to an array (3, time).
    components : callable, optional
        Your own b(t): times to an array (component, time), each with a standard score.

    References
    ----------
    Gu, Y., Xu, Y. and Sang, P. Varying coefficient model for longitudinal data with informative
    observation times.

    Examples
    --------
    >>> scenario = ivw.Scenario(300, design="flares")
    >>> scenario.outcome_formula, scenario.visit_formula
    ('y ~ arm', 'last(y) + arm + last(flare)')

    The true effect of treatment after one year, and after three:

    >>> scenario.truth([365, 1095])["beta"].sel(term="arm").values.round(2)
    array([-0.38, -0.49])

    Those with high values die sooner, so the living have a lower mean than everyone would have:

    >>> scenario = ivw.Scenario(300, design="booked+deaths")
    >>> gap = scenario.truth(1095, among="alive") - scenario.truth(1095, among="everyone")
    >>> round(gap["beta"].sel(term="Intercept").item(), 1)
    -0.2
    """

    n: int = 200
    design: str = "paper"
    association: float = 1.0
    time_dependent: bool = False
    baseline: str = "constant"
    baseline_visit: bool = False
    schedule: float | None = None
    errors: str = "normal"
    dropout: float = 0.0
    auxiliary: float = 0.0
    phi: float = 0.0
    family: str = "gaussian"
    curves: Callable[[Array], ArrayLike] | None = None
    components: Callable[[Array], ArrayLike] | None = None

    def __post_init__(self) -> None:
        check_integer("n", self.n, 2)
        extra = given_settings(self).keys() - {"n", "design", "association", "curves"}
        if self._records and extra:
            raise ModelError(f"design={self.design!r} takes no {listing(sorted(extra))}.")
        check_choice("baseline", self.baseline, ("constant", "varying"))
        check_choice("errors", self.errors, ("normal", "skewed"))
        check_choice("family", self.family, ("gaussian", "binomial", "poisson", "gamma"))
        check_positive("schedule", self.schedule)
        for name, (low, high) in _RANGES.items():
            if not (is_number(value := getattr(self, name)) and low <= value <= high):
                raise ModelError(f"{name} must lie between {low} and {high}, not {value!r}.")
        if (self.phi or self.family != "gaussian") and self.errors != "normal":
            raise ModelError("phi, and families other than the Gaussian, need errors='normal'.")
        if self.phi and (self.family != "gaussian" or self.schedule or self.time_dependent):
            raise ModelError("phi needs a Gaussian outcome, no schedule and fixed covariates.")
        if self.schedule and self.baseline != "constant":
            raise ModelError("A schedule takes the place of the baseline intensity. Set only one.")

    @property
    def _records(self) -> Records | None:
        return read_design(self.design)

    @property
    def terms(self) -> list[str]:
        """The labels of the true curves."""
        return ["Intercept", "arm"] if self._records else ["Intercept", "x1", "x2"]

    @property
    def end(self) -> float:
        """The end of follow-up."""
        return float(DAYS) if self._records else END

    @property
    def outcome_formula(self) -> str:
        """The true outcome model."""
        return "y ~ " + " + ".join(self.terms[1:])

    @property
    def visit_formula(self) -> str:
        """The true visit model; for records, the usual one, which need not be right."""
        if self._records:
            flares = self._records.pattern == "flares"
            return "last(y) + arm + last(flare)" if flares else "last(y) + arm"
        last = "last(y, initial=0)" if self.family == "gaussian" else "last(log1p(y), initial=0)"
        x1 = "last(x1, initial=0)" if self.time_dependent else "x1"
        return f"{last} + {x1} + x2 + z" if self.auxiliary else f"{last} + {x1} + x2"

    @property
    def dropout_condition(self) -> str | None:
        """What is true of the subjects who dropped out, or None if the design has no dropout."""
        if self._records:
            return "status == 1" if self._records.deaths else None
        return "dropped == 1" if self.dropout else None

    def _beta(self, t: Array) -> Array:
        if self.curves is not None:
            return np.asarray(self.curves(t), dtype=float)
        if self._records:
            return usual_curves(t)
        u = t / END
        if self.design == "paper":
            return np.array([u * u, (1 - u) ** 2, 4 * u * (1 - u)])
        return np.array(
            [0.3 + 0.5 * np.sin(2 * np.pi * u), 0.8 * np.exp(-((t - 4) ** 2) / 3), 0.4 + 0 * t]
        )

    def _functions(self, t: Array) -> Array:
        if self.components is not None:
            return np.asarray(self.components(t), dtype=float)
        angle = t * (2 * np.pi if self.design == "paper" else 2 * np.pi / END)
        return np.array([0.8**0.5 * np.sin(angle), 0.4**0.5 * np.cos(angle)])

    def _true_beta(self, t: Array, among: str = "alive", treated: bool = True) -> Array:
        """The curves that were given, and what the features of clinic records do to them."""
        if (design := self._records) is None:
            return self._beta(t)
        days = np.arange(DAYS + 1.0)
        design = design if treated else replace(design, drug=None)
        moved = departures(design, self._beta(days), self.association, among)
        return self._beta(t) + np.array([np.interp(t, days, row) for row in moved])

    def truth(self, times: ArrayLike | None = None, among: str | None = None) -> xr.Dataset:
        """Give the true curves and covariance.

        With stays, deaths or a drug, the curves come from a large simulated cohort. That takes a
        few seconds the first time, and their averages have a Monte Carlo error under 0.003.

        Parameters
        ----------
        times : array, optional
            By default 101 times over follow-up.
        among : {"alive", "everyone", "followed"}, optional
            Whom the curves describe: those alive at each time, had nobody dropped out; everyone,
            had nobody left, declined or died; or those still followed. The default is "alive" if
            the design has deaths, and otherwise "everyone".

        Returns
        -------
        Dataset
            ``beta`` on (``term``, ``time``), which includes time in hospital and on a drug. For the
            paper's kind, if Gaussian, also ``covariance``, ``eigenvalue``, ``eigenfunction``
            (orthonormal on 0 to 10) and ``noise_variance``. With a drug, also the cohort's
            ``mean``, which is halfway between the arms; the ``untreated_mean`` and
            ``untreated_beta``, had nobody taken the drug; and the ``drug_effect`` while on it, on
            ``since_start``, which takes the values of `times`, with 0 for just after the start.
        """
        grid = check_times(np.linspace(0, self.end, 101) if times is None else times, (0, self.end))
        design = self._records
        if among is None:
            among = "alive" if design and design.mortal else "everyone"
        check_choice("among", among, AMONG)
        if among == "followed" and self.dropout:
            raise ModelError(
                f"With design={self.design!r} and dropout, the truth among those still followed is "
                "not known. Use among='everyone', or a design of clinic records such as 'deaths'."
            )
        beta = self._true_beta(grid, among)
        truth = xr.Dataset(
            {"beta": (("term", "time"), beta)}, {"term": self.terms, "time": grid}, {"among": among}
        )
        if design and design.drug:
            untreated = self._true_beta(grid, among, treated=False)
            return truth.assign(
                mean=("time", beta[0] + beta[1] / 2),
                untreated_mean=("time", untreated[0] + untreated[1] / 2),
                untreated_beta=(("term", "time"), untreated),
                drug_effect=("since_start", drug_effect(design.drug, grid)),
            ).assign_coords(since_start=grid)
        if self.family != "gaussian" or design:
            return truth
        fine = np.linspace(0, END, 201)
        at_fine, functions = self._functions(fine), self._functions(grid)
        parts = decompose(at_fine.T @ at_fine, fine, 1.0, None)
        mixing = np.linalg.lstsq(at_fine.T, parts["eigenfunction"].values.T, rcond=None)[0]
        return truth.assign(
            covariance=(("time", "time2"), functions.T @ functions),
            eigenvalue=parts["eigenvalue"],
            eigenfunction=(("component", "time"), mixing.T @ functions),
            noise_variance=NOISE_VARIANCE,
        ).assign_coords(time2=grid)
