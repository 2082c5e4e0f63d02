"""One outcome's curves with their covariance, and every linear summary of them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._utils.validation import is_number
from ..errors import ModelError, listing
from ..numerics import Array
from ..numerics.freedom import MAX_DF, interpolate_df
from ..numerics.inference import band_multiplier, normal_quantile, t_quantile
from ..numerics.solves import square_root
from ..protocols import Curves
from .record import Outcome, Parameters

_BAND_POINTS = 400


def intervals(estimate: Array, se: Array | None, multiplier: Any) -> dict[str, Array]:
    """The estimate, with its error and limits if there are any."""
    if se is None:
        return {"estimate": estimate}
    half = multiplier * se
    return {"estimate": estimate, "se": se, "lower": estimate - half, "upper": estimate + half}


def transformed(values: dict[str, Array], function: Callable[[Array], Array]) -> dict[str, Array]:
    """Map an estimate and its limits by a monotone function, and its error by the delta method."""
    with np.errstate(all="ignore"):
        result = {"estimate": function(values["estimate"])}
        if "se" in values:
            step = 1e-4 * values["se"]
            rise = function(values["estimate"] + step) - function(values["estimate"] - step)
            ends = function(values["lower"]), function(values["upper"])
            result |= {
                "se": abs(rise) / 2e-4,
                "lower": np.minimum(*ends),
                "upper": np.maximum(*ends),
            }
    if any(np.isnan(part).any() for part in result.values()):
        raise ModelError("The link has no inverse at some of these values. Use scale='link'.")
    return result


class OutcomeCurves:
    """An outcome's stored description, with its part of the parameters."""

    def __init__(self, outcome: Outcome, parameters: Parameters):
        self.outcome, self.name, self.terms = outcome, outcome.name, list(outcome.terms)
        shape = len(self.terms), len(outcome.breaks) + outcome.order - 2
        self.part = slice(outcome.start, outcome.start + shape[0] * shape[1])
        coefficients = parameters.estimate[self.part].reshape(shape)
        self.curves = Curves(coefficients, np.array(outcome.breaks), outcome.order)
        self.space, self.shape = self.curves.space, shape
        self.parameters = parameters
        self.covariance: Array | None = None
        if parameters.covariance is not None:
            self.covariance = parameters.covariance[self.part, self.part]

    def places(self, term: int) -> slice:
        """Where a term's coefficients lie among all the parameters."""
        start = self.part.start + term * self.shape[1]
        return slice(start, start + self.shape[1])

    def require_covariance(self) -> Array:
        """The covariance, which a fit with uncertainty=None lacks."""
        if self.covariance is None:
            raise ModelError(
                "This fit has no standard errors, because it was made with uncertainty=None. Fit "
                "it again with an uncertainty method."
            )
        return self.covariance

    def freedom(self, contrasts: Array, variance: Array | None = None) -> Array | None:
        """The degrees of freedom of some contrasts, or None if their intervals are normal.

        Any part of their `variance` beyond the sampling variance counts as known.
        """
        parameters = self.parameters
        references, freedom = parameters.references, parameters.reference_df
        if references is None or freedom is None or parameters.sampling_covariance is None:
            return None
        mine = references[:, self.part].any(axis=1)
        sampling = parameters.sampling_covariance[self.part, self.part]
        found = interpolate_df(contrasts, references[mine, self.part], freedom[mine], sampling)
        if variance is not None:
            own = np.sum(contrasts @ sampling * contrasts, axis=1)
            found *= np.clip(variance / np.maximum(own, 1e-300 + 1e-3 * variance), 1, None) ** 2
        return np.minimum(found, MAX_DF)

    def multiplier(
        self,
        contrasts: Array,
        variance: Array,
        level: float,
        band: Array | None = None,
        other: tuple[Array, int] | None = None,
    ) -> Array:
        """The multiples of the errors in some intervals; with a `band`'s factor, all at once.

        `other` is a part of the `variance` that is estimated apart from the curves, and its degrees
        of freedom ν. By Satterthwaite's formula it adds (its share)² / ν to 1 / freedom.
        """
        z = normal_quantile(level) if band is None else band_multiplier(band, level)
        freedom = self.freedom(contrasts, variance)
        if freedom is not None and other is not None:
            freedom = 1 / (1 / freedom + (other[0] / np.maximum(variance, 1e-300)) ** 2 / other[1])
        return np.broadcast_to(t_quantile(z, freedom), len(contrasts))

    def _curve(self, mix: Array) -> tuple[Array, Array | None]:
        """The spline coefficients of a combination of terms, and their covariance."""
        if self.covariance is None:
            return mix @ self.curves.coefficients, None
        used = np.flatnonzero(mix)
        blocks = self.covariance.reshape(*self.shape, *self.shape)[used][:, :, used]
        covariance = np.einsum("a,aibj,b->ij", mix[used], blocks, mix[used])
        return mix @ self.curves.coefficients, covariance

    def linear(
        self, mixes: Array, basis: Array, ci_prob: float, band: Array | None = None
    ) -> dict[str, Array]:
        """Combinations of terms (rows of `mixes`) under functionals (rows of `basis`).

        With `band`, a fine grid of the same functionals, the limits hold for all at once.
        """
        if band is not None:
            self.require_covariance()
        estimates, errors, multipliers = [], [], []
        for mix in mixes:
            coefficients, covariance = self._curve(mix)
            estimates.append(basis @ coefficients)
            if covariance is not None:
                variance = np.maximum(np.sum((basis @ covariance) * basis, axis=1), 0)
                along = None if band is None else band @ square_root(covariance)
                errors.append(np.sqrt(variance))
                multipliers.append(self.multiplier(np.kron(mix, basis), variance, ci_prob, along))
        return intervals(
            np.array(estimates), np.array(errors) if errors else None, np.array(multipliers)
        )

    def fine_basis(self, times: Array) -> Array:
        """The basis on a fine grid over the range of some times."""
        return self.space.dense(np.linspace(times.min(), times.max(), _BAND_POINTS))

    def mean_basis(self, start: float, stop: float) -> Array:
        """The basis averaged over a window."""
        nodes, weights = self.space.quadrature(start, stop)
        return (weights @ self.space.dense(nodes) / (stop - start))[None]

    def mix(self, terms: Mapping[str, float] | str) -> Array:
        """The row that takes a combination of terms."""
        terms = {terms: 1.0} if isinstance(terms, str) else terms
        if not isinstance(terms, Mapping) or not terms or not all(map(is_number, terms.values())):
            raise ModelError(
                f"Give a term, or terms with multipliers, such as {{{self.terms[-1]!r}: 1}}."
            )
        if unknown := [name for name in terms if name not in self.terms]:
            raise ModelError(
                f"There is no term {listing(unknown)}. The terms are {listing(self.terms, 30)}."
            )
        return np.array([[terms.get(name, 0.0) for name in self.terms]], dtype=float)

    def on_response_scale(self, values: dict[str, Array]) -> dict[str, Array]:
        """The intercept as a mean, and the other terms as odds or rate ratios."""
        link = str(self.outcome.link)
        if link == "Identity":
            return values
        if link not in ("Logit", "Log") and self.terms != ["Intercept"]:
            raise ModelError(
                f"Under the {link} link a term has no effect of its own on the response scale. "
                "Use fit.predict for given covariates."
            )
        is_intercept = np.array([[name == "Intercept"] for name in self.terms])
        inverse = self.outcome.link.inverse
        return transformed(values, lambda eta: np.where(is_intercept, inverse(eta), np.exp(eta)))

    def predict(self, x: Array, time: Array, offset: Array, ci_prob: float) -> dict[str, Array]:
        """The linear predictor of some rows."""
        se, multiplier = None, np.empty(len(x))
        if self.covariance is not None:
            se, step = np.empty(len(x)), max(1, 1_000_000 // len(self.covariance))
            for start in range(0, len(x), step):
                rows = slice(start, start + step)
                z = (x[rows, :, None] * self.space.dense(time[rows])[:, None]).reshape(
                    len(x[rows]), -1
                )
                se[rows] = np.sqrt(np.maximum(np.sum((z @ self.covariance) * z, axis=1), 0))
                multiplier[rows] = self.multiplier(z, se[rows] ** 2, ci_prob)
        return intervals(self.curves.predict(x, time) + offset, se, multiplier)
