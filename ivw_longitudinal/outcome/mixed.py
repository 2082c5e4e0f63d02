"""The functional mixed model."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._utils.validation import MAX_PARAMETERS, check_integer, check_limit
from ..data.visit_data import VisitData
from ..errors import DataError, ModelError, warn
from ..formulas.design import Design
from ..numerics import Array
from ..numerics.mixed import MixedProblem, fit_covariance
from ..numerics.reduced_rank import blup, subject_cross_products
from ..numerics.splines import SplineSpace
from ..parts.declaration import PAST_OUTCOMES
from ..protocols import Curves, Declaration, FittedOutcome, Weighting
from .basis import BSplines, candidate_spaces, default_size, distinct_times
from .curve_fit import CurveFitter, check_curve_settings
from .survivors import among_survivors

# The covariance's default bases; chosen, not derived. The subjects' curves in the design of Gu, Xu
# and Sang have ten periods, and need the second.
_SIZES = (10, 48, 96)

_DECLARATION = Declaration(
    "a functional mixed model",
    "Time-varying effects were modelled with penalised splines in a functional mixed model, in "
    "which each subject has a random curve with a reduced-rank covariance (James, Hastie and Sugar "
    "2000). Estimation by likelihood remains valid when visits depend on earlier values of the "
    "outcome.",
    quantity="mean",
    among="everyone",
    smooth=True,
    allows_for=(PAST_OUTCOMES,),
)


@dataclass(frozen=True)
class FunctionalMixed:
    """The model Y = β(t)ᵀX + b(t) + ε, by penalised likelihood with a reduced-rank covariance.

    It takes no weights: when visits depend only on earlier values of this outcome and on the
    model's covariates, the visit process drops out of the likelihood. The price is that the
    covariance model must be about right. Intervals are robust to its being wrong, but the
    estimate is not.

    The curves describe the cohort had nobody left. If the `Model` asks for the mean among those
    followed or alive, those subjects' predicted curves are averaged, with any censoring weights.

    Parameters
    ----------
    formula, basis
        As in `VaryingCoefficient`.
    smoothing : {"auto", "cv"}, float or list of float
        As in `VaryingCoefficient`.
    rank : int, optional
        The number of components of b(t). By default chosen by BIC.
    covariance_basis : BSplines, optional
        The splines for b(t). By default 10, 48 or 96 cubic ones, chosen by BIC.

    References
    ----------
    James, G. M., Hastie, T. J. and Sugar, C. A. (2000). Principal component models for sparse
    functional data. Biometrika 87, 587-602.

    Kurland, B. F. and Heagerty, P. J. (2005). Directly parameterized regression conditioning on
    being alive: analysis of longitudinal data truncated by deaths. Biostatistics 6, 241-258.

    Examples
    --------
    >>> data = ivw.simulate(200, design="smooth", seed=1)  # the effect of x2 is 0.4 throughout
    >>> fit = ivw.Model(ivw.FunctionalMixed("y ~ x1 + x2", rank=2)).fit(data, seed=1)
    >>> round(fit.average(0, 10)["estimate"].sel(term="x2").item(), 1)
    0.4
    """

    formula: str
    basis: BSplines = field(default_factory=BSplines)
    smoothing: str | float | Sequence[float] = "auto"
    rank: int | None = None
    covariance_basis: BSplines | None = None

    def __post_init__(self) -> None:
        check_mixed_settings(self)

    def fit(self, data: VisitData, weights: Weighting | None) -> list[FittedOutcome]:
        """Fit each outcome of the formula."""
        if weights is not None and not (data.among == "alive" and for_dropout(weights, data)):
            raise ModelError(
                "FunctionalMixed takes no weights. Its likelihood already allows for visits that "
                "depend on earlier outcomes, so weighting would correct twice and bias it. Leave "
                "out visits, censoring and weights, or use Augmented, which combines the two."
            )
        designs = Design.from_formula(self.formula, data)
        for design in designs:
            first = design.y[design.time == data.span[0]]
            if len(first) >= 10 and not np.ptp(first):
                warn(
                    f"{design.name} is {first[0]:g} for every subject at the start, as a change "
                    "from baseline would be. The mixed model assumes the same residual variance at "
                    "every visit, which is not true of those visits, so its confidence intervals "
                    "may be too narrow. Model the measured values instead of the change. For a "
                    "randomised treatment, put its term inside from_zero(...)."
                )
        fits = [fit_mixed(self, design, data) for design in designs]
        if data.among in (None, "everyone") or (np.ptp(data.end) == np.ptp(data.entry) == 0):
            return fits
        return [among_survivors(fit, data, weights) for fit in fits]


def for_dropout(weights: Weighting, data: VisitData) -> bool:
    """Whether some weights do nothing but change whom the time at risk stands for."""
    later = ~data.is_baseline
    return weights.target is not None and np.allclose(
        weights.values[later], weights.target(data.subject_index[later], data.times[later])
    )


def check_mixed_settings(model: Any) -> None:
    """Check the settings that `FunctionalMixed` and `Augmented` share."""
    check_curve_settings(model, ("auto", "cv"))
    if model.rank is not None:
        check_integer("rank", model.rank, 1)
        check_limit("The rank", model.rank, MAX_PARAMETERS // _SIZES[-1], "Lower it.")
    if not isinstance(model.covariance_basis, BSplines | None):
        raise ModelError(
            f"covariance_basis must be ivw.BSplines(...), not {model.covariance_basis!r}."
        )


def _covariance_spaces(
    model: Any, design: Design, data: VisitData, bulk: float | None
) -> list[SplineSpace]:
    basis = model.covariance_basis
    if basis is None:
        distinct = distinct_times(design.time, _SIZES[-1])
        basis = BSplines(sorted({min(size, distinct) for size in _SIZES}), min(4, distinct))
    spaces = candidate_spaces(basis, data.span, design.time, _SIZES[0], model.rank or 10, bulk)
    spaces = [space for space in spaces if space.size >= (model.rank or 1)]
    if not spaces:
        raise ModelError(f"rank={model.rank} exceeds the size of the covariance basis. Lower it.")
    return spaces


def fit_mixed(model: Any, design: Design, data: VisitData) -> FittedOutcome:
    """Fit one outcome under the settings of `model`."""
    counts = np.bincount(design.subject)
    if (counts > 1).sum() < 5:
        raise DataError(
            f"Fewer than 5 subjects have {design.name!r} recorded twice, so its covariance over "
            "time cannot be estimated. Use VaryingCoefficient."
        )
    fitter = CurveFitter(design, data, 1 / counts[design.subject], model.basis, model.smoothing)
    y, auto = design.y - design.offset, model.smoothing == "auto"
    first, bulk = fitter.spaces[-1], fitter.bulk if auto else None
    if auto and model.basis == BSplines():  # the covariance needs a less detailed mean
        size = default_size(design.n_subjects)
        first = candidate_spaces(model.basis, data.span, design.time, size, 1, bulk)[0]
    problem = MixedProblem(fitter.rows_on(first), fitter.x, design.varying, y)
    with fitter.explaining_singularity():
        scale = float(problem.initial_residual().std())
        if not scale > 1e-9 * abs(y).max():
            raise DataError(
                f"The terms fit {design.name!r} exactly, so no variation is left for the mixed "
                "model to describe."
            )
        problem, ladder = replace(problem, y=y / scale), model.covariance_basis is None
        spaces = _covariance_spaces(model, design, data, bulk)
        space, loadings = fit_covariance(problem, spaces, model.rank, ladder)
        problems = (replace(problem, rows=fitter.rows_on(s)) for s in fitter.spaces)
        smoothed = fitter.best(each.equations(space, loadings) for each in problems)
    components = Curves(loadings.gamma.T * scale, space.breaks, space.order)
    noise, rank = loadings.noise * scale**2, loadings.gamma.shape[1]
    residual = y - scale * smoothed.solution.equations.fitted(smoothed.solution.theta)
    times = smoothed.solution.equations.rows.space.centres
    return fitter.result(
        smoothed,
        scale,
        _mean_random_level(design, residual, components, noise, times) if auto else 0.0,
        components=components,
        noise_variance=noise,
        declaration=_DECLARATION,
        attrs={"rank": rank, "covariance_basis": space.size, "noise_variance": noise},
    )


def _mean_random_level(
    design: Design, residual: Array, components: Curves, noise: float, times: Array
) -> Array:
    """The regression of the subjects' BLUP levels on their baseline terms, (term, time).

    Generalised least squares puts any lack of fit where subjects differ most, which is usually
    their level. Adding this to the curves moves it back. Without lack of fit it averages zero. It
    is shared out over time as the subjects' spread is, so where they all start alike, none goes.
    """
    functions = components.at(design.time).T
    sums = subject_cross_products(functions, residual, design.subject, design.n_subjects)
    level = blup(*sums, noise)[0] @ functions.mean(axis=0)
    present, first, member = np.unique(design.subject, return_index=True, return_inverse=True)
    own: Array = design.x[first]
    fixed: Array = (design.x == own[member]).all(axis=0) & ~design.spec.tied
    shift: Array = np.zeros((len(fixed), 1))
    if fixed.any():
        x = own[:, fixed]
        size = abs(x).max(axis=0)
        slopes = np.linalg.lstsq(x / size, level[present])[0]
        shift[fixed, 0] = slopes / size
    spread = np.linalg.norm(components.at(times), axis=0)
    spread /= np.linalg.norm(functions, axis=1).mean() + 1e-300
    return shift * np.where(design.varying[:, None], spread, 1)
