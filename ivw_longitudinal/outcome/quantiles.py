"""Median and centile curves. They use only what the package offers to any outcome model."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.linalg import block_diag
from scipy.special import ndtri

from ..data.visit_data import VisitData
from ..errors import DataError, ModelError, warn
from ..formulas.design import Design
from ..numerics import Array
from ..numerics.check_loss import minimise_check_loss
from ..protocols import Curves, Declaration, FittedOutcome, Weighting
from .basis import BSplines
from .varying import VaryingCoefficient

_DENSITY_ROUNDS = 3
_BRIDGE = 0.5  # the first fit's penalty: about the information in one value
_TROUGH = 1.3  # a density this many times as high on both sides of the quantile makes a trough
_ON_CURVE = 1e-5  # a residual this small, relative to the outcome's spread, is a tie with the fit
_FEW_BEYOND = 10  # subjects' worth of values; with fewer, a quantile is far from normal
_MANY_TIES = 0.1  # so many values at the quantile itself make it jump from one value to the next


@dataclass(frozen=True)
class QuantileCurves:
    """Weighted quantile regression with time-varying effects: median and centile curves.

    The model is that a share τ of the outcomes at time t lie below β(t)ᵀX. Values count only as
    being above or below the curve, so outliers and values beyond a limit of detection do no harm.
    The quantile of a log is the log of the quantile.

    A first fit minimises the weighted check loss exactly, with hardly any smoothing. It is then
    smoothed as in `VaryingCoefficient`, by way of its Bahadur representation: the working response
    is fit + ψ / f, with the weight w × f, where ψ = τ - 1(Y < fit) and f is the outcome's density
    at the quantile. Standard errors and refits come from that linear form. The density is a smooth
    function of time and the terms, from a kernel with Hall and Sheather's bandwidth.

    Parameters
    ----------
    formula, basis
        As in `VaryingCoefficient`.
    quantile : float or list of float
        Such as 0.9 for the 90th centile. Several are fitted as several outcomes, which
        `plot_centiles` draws as a chart.
    smoothing : {"auto", "cv", "gcv"}, float or list of float
        As in `VaryingCoefficient`. With 0, the result is that of plain quantile regression.

    References
    ----------
    Koenker, R. and Bassett, G. (1978). Regression quantiles. Econometrica 46, 33-50.

    Sun, X., Peng, L., Manatunga, A. and Marcus, M. (2016). Quantile regression analysis of censored
    longitudinal data with irregular outcome-dependent follow-up. Biometrics 72, 64-73.

    Hall, P. and Sheather, S. J. (1988). On the distribution of a studentized quantile. Journal of
    the Royal Statistical Society B 50, 381-391.

    Examples
    --------
    Bilirubin is very skewed. Its median at entry is 1.4 mg/dL, and its mean is 3.3.

    >>> data = ivw.VisitData(ivw.load_dataset("pbcseq"), id="id", time="day", end="futime")
    >>> fit = ivw.Model(ivw.QuantileCurves("bili ~ 1"), visits="last(log(bili))").fit(data, seed=1)
    >>> round(fit.means(times=[0])["estimate"].item())
    1
    """

    formula: str
    quantile: float | Sequence[float] = 0.5
    basis: BSplines = field(default_factory=BSplines)
    smoothing: str | float | Sequence[float] = "auto"

    def __post_init__(self) -> None:
        object.__setattr__(self, "smoothing", self._least_squares().smoothing)
        if np.ndim(self.quantile):
            object.__setattr__(self, "quantile", tuple(np.asarray(self.quantile).tolist()))
        names = {Declaration(quantity="quantile", quantile=q).estimates for q in self._levels()}
        if not names or len(names) < len(self._levels()):
            raise ModelError("quantile must be one level, or different ones, such as [0.1, 0.9].")

    def _levels(self) -> tuple[float, ...]:
        return self.quantile if isinstance(self.quantile, tuple) else (self.quantile,)  # type: ignore[return-value]

    def _least_squares(self) -> VaryingCoefficient:
        return VaryingCoefficient(self.formula, self.basis, self.smoothing)

    def fit(self, data: VisitData, weights: Weighting | None) -> list[FittedOutcome]:
        """Fit each quantile of each outcome."""
        values, fits = np.ones(data.n_visits) if weights is None else weights.values, []
        for design in Design.from_formula(self.formula, data):
            weight, y = values[design.rows], design.y - design.offset
            # A fit to the ranks finds the knots, and refuses terms that cannot be estimated.
            ranks = replace(design, y=1.0 * np.sort(y).searchsorted(y), offset=0 * y)
            shape = self._least_squares().fit_design(ranks, data, weight).curves
            for level in self._levels():
                fit = self._fit(design, data, weight / weight.mean(), shape, level)
                if len(self._levels()) > 1:
                    name = f"{fit.declaration.estimates} of {design.name}"
                    fit = replace(fit, design=replace(design, name=name))
                fits.append(fit)
        return fits

    def _fit(
        self, design: Design, data: VisitData, weight: Array, shape: Curves, level: float
    ) -> FittedOutcome:
        declaration = Declaration(
            "quantile regression",
            "Time-varying effects were modelled with penalised splines and estimated by quantile "
            "regression (Koenker and Bassett 1978), with standard errors from a kernel estimate of "
            "the outcome's density.",
            "quantile",
            level,
            among="followed",
            smooth=True,
        )
        what = f"the {declaration.estimates} of {design.name}"
        used, rough = weight > 0, isinstance(self.smoothing, str) or np.any(self.smoothing)
        fitted, scores = _first_fit(design, weight, shape, level, _BRIDGE * bool(rough))
        residual = design.y - fitted
        apart = abs(residual) > _ON_CURVE * _spread(design.y - np.median(design.y), 0)
        if (apart & used).sum() < _FEW_BEYOND:
            raise DataError(
                f"Nearly every value equals {what}, so it has no standard error. Analyse whether "
                f"the value is above a threshold, as in 'I({design.expression} > 0) ~ ...' with "
                "family='binomial'."
            )
        later = used & (design.time > design.time.min())
        if (~apart & later).sum() - shape.coefficients.size > _MANY_TIES * later.sum() > 0:
            warn(
                f"Many values equal {what} exactly. A quantile of an outcome with few distinct "
                "values moves in jumps, so its smoothed curve and its intervals are only rough."
            )
        subjects = len(np.unique(design.subject[used]))
        if subjects * min(level, 1 - level) < _FEW_BEYOND:
            warn(
                f"With {subjects} subjects, fewer than {_FEW_BEYOND} lie beyond {what} at any "
                "time. It may be biased toward the median, and its intervals may be too narrow."
            )
        width = _bandwidth(level, subjects)
        steps = np.clip(level + width * np.array([-3, -1, 1, 3]), 0, 1)
        below, around, above = np.diff(np.quantile(residual[used], steps)) / np.diff(steps)
        if around > _TROUGH * max(below, above) > 0:
            warn(
                f"Few values lie near {what}, which falls between two clusters of them. It is then "
                "unstable, and its intervals are too narrow. Choose another centile, or the mean."
            )
        density = _density(design, data, weight * apart, residual, width)
        basis = replace(
            self.basis, n_basis=None, order=shape.order, knots=shape.breaks[1:-1].tolist()
        )
        smoother = replace(self._least_squares(), basis=basis)
        fit = smoother.fit_design(
            replace(design, y=fitted + scores / density), data, weight * density
        )
        return replace(fit, design=design, declaration=declaration)


def _first_fit(
    design: Design, weight: Array, shape: Curves, level: float, smoothing: float
) -> tuple[Array, Array]:
    """The fitted values and rank scores, under a penalty that only bridges gaps between visits."""
    degree, breaks, y = shape.order - 1, shape.breaks, design.y - design.offset
    knots = np.concatenate([[breaks[0]] * degree, breaks, [breaks[-1]] * degree])
    splines = BSpline.design_matrix(design.time, knots, degree, extrapolate=True)
    size, columns, penalties = splines.shape[1], [], []
    free = "Intercept" in design.terms and design.varying[design.terms.index("Intercept")]
    middle = np.median(y) if free else 0.0
    # Second differences, at the splines' own spacing, so that a straight line is not penalised.
    places = np.convolve(knots[1:-1], np.ones(degree), "valid") if degree else breaks[1:]
    slopes = np.diff(np.eye(size), axis=0) / np.diff(places)[:, None]
    bends = np.diff(slopes, axis=0)
    bends /= np.linalg.norm(bends, axis=1, keepdims=True) / 6**0.5
    for x, varies, tied in zip(design.x.T, design.varying, design.from_zero, strict=True):
        x = x - (np.average(x, weights=weight) if free and np.ptp(x) else 0)
        x = (x / np.sqrt(np.average(x**2, weights=weight)))[:, None]
        block = splines.multiply(x).tocsc() if varies else sparse.csc_array(x)
        penalty = bends.T @ bends * smoothing
        kept = slice(int(tied), None)
        columns.append(block[:, kept])
        penalties.append(penalty[kept, kept] if varies else np.zeros((1, 1)))
    z, used = sparse.csr_array(sparse.hstack(columns)), weight > 0
    # Only the size of the penalty depends on the scale, and the residuals' own is found in turn.
    residual, fitted = y - middle, np.full(len(y), middle)
    tie = _ON_CURVE * _spread(residual, 0)
    for _ in range(2 if smoothing else 1):
        scale = _spread(residual[used], tie)
        theta, scores = minimise_check_loss(
            z[used], (y - middle)[used] / scale, weight[used], level, block_diag(*penalties)
        )
        fitted = middle + scale * (z @ theta)
        if _spread((residual := y - fitted)[used], tie) > scale / 2:
            break
    every = np.zeros(len(y))
    every[used] = scores
    return fitted + design.offset, every


def _spread(residual: Array, tie: float) -> float:
    """A standard deviation that neither outliers nor ties at zero disturb."""
    sizes = abs(residual)[abs(residual) > tie]
    return 1.5 * float(np.median(sizes)) if len(sizes) else 1.0


def _bandwidth(level: float, n: int) -> float:
    """Hall and Sheather's, as a probability on either side of the quantile."""
    z = ndtri(level)
    rule = (1.96**2 * 1.5 * np.exp(-z * z) / (2 * np.pi) / (2 * z * z + 1) / n) ** (1 / 3)
    return float(min(rule, 0.8 * min(level, 1 - level)))


def _density(
    design: Design, data: VisitData, weight: Array, residual: Array, width: float
) -> Array:
    """Each row's density at the quantile, by a log-linear regression of kernel values.

    The kernel is narrower where the density is higher, so the two are found in turn.
    """
    used = weight > 0
    size = int(min(5, len(np.unique(design.time[used]))))
    stiff = VaryingCoefficient("y ~ 1", BSplines(size, min(size, 4), "quantile"), 1e-4, "poisson")
    stiff = stiff if size > 1 else replace(stiff, basis=BSplines(1, 1))
    unit = width / np.quantile(abs(residual[used]), 2 * width)
    density = np.full(len(residual), unit)
    for _ in range(_DENSITY_ROUNDS):
        kernel = 0.75 * np.maximum(1 - (residual * density / width) ** 2, 0) / width
        # A share of the last estimate keeps a small group with no value in its window finite.
        values = replace(design, y=(0.9 * kernel + 0.1) * density / unit, offset=0 * residual)
        curves = stiff.fit_design(values, data, weight / density).curves
        density = unit * np.exp(curves.predict(design.x, design.time))
    return density
