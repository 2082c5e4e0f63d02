"""The sites' equations on common terms, and their solution."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, cast

import numpy as np

from ..data.visit_data import VisitData
from ..errors import DataError, listing
from ..formulas.design import Design
from ..formulas.terms import Terms
from ..numerics import Array
from ..numerics.adaptive import light_penalty, smoother_for
from ..numerics.curvature import CurvaturePriors
from ..numerics.normal_equations import NormalEquations
from ..numerics.solves import SingularError, square_root
from ..numerics.spline_rows import SplineRows
from ..numerics.splines import SplineSpace
from ..numerics.working_covariance import variance_components
from ..outcome.curve_fit import CurveFitter
from ..protocols import FittedOutcome
from .coding import mapping
from .part import Part
from .plan import agreed_basis

_PRIOR_VISITS = 20  # in a period; with far fewer, a site's scale there is its overall one
_MOST_RESCALING = 3.0  # between periods of one site, which may have all but stopped measuring
_LEAST_EIGENVALUE = 0.01  # of the splines' correlations; evenly spread visits give about 0.1


def _total(arrays: Iterable[Array]) -> Array:
    return reduce(np.add, arrays)


def visit_scales(parts: Sequence[Part]) -> list[Array]:
    """A factor for each site's follow-up weights, under each spline.

    Estimated weights have a mean of 1 at every site, so one that measures twice as often would
    count twice. These factors give each site the weight of its time at risk, as a pooled visit
    model that was stratified by site would.
    """
    time, mass = np.transpose([part.sums["exposure"] for part in parts], (1, 0, 2))
    if not any(part.about["estimated"] for part in parts):
        return list(np.ones_like(mass))
    due = time * mass.sum(axis=0) / np.maximum(time.sum(axis=0), 1e-300)
    overall = due.sum(axis=1, keepdims=True) / np.maximum(mass.sum(axis=1, keepdims=True), 1e-300)
    overall[~mass.any(axis=1)] = 1
    local = (due / overall + _PRIOR_VISITS) / (mass + _PRIOR_VISITS)
    local[[not _fills_time(part) for part in parts]] = 1
    return list(overall * local.clip(1 / _MOST_RESCALING, _MOST_RESCALING))


def _fills_time(part: Part) -> bool:
    """Whether a site's visits tell each spline from its neighbours, as waves of visits do not.

    If not, a factor for each spline would give the sums a shape that no visits could have, and the
    smoother would take it for a signal without noise.
    """
    size = len(part.sums["seen"])
    gram = part.sums["gram"][1][:size, :size]
    used = gram.diagonal() > 0
    root = np.sqrt(gram.diagonal()[used])
    spectrum = np.linalg.eigvalsh(gram[np.ix_(used, used)] / np.outer(root, root))
    return bool((spectrum > _LEAST_EIGENVALUE).all())


class Site:
    """A part's sums, with its follow-up rescaled. Its first parameters are the column of ones'.

    `to_own` takes the combined model's parameters to the part's.
    """

    to_own: Array

    def __init__(self, part: Part, scale: Array, columns: Sequence[Any]):
        self.part, sums, self.size = part, part.sums, len(scale)
        varying, own = np.array(part.about["site_varying"]), part.about["site_columns"]
        self.terms = mapping(own, columns)
        places = np.flatnonzero(varying[:, None] | (np.arange(self.size) == 0))
        self.of_curves = np.kron(self.terms, np.eye(self.size))[places]
        # B-splines sum to one, so these parameters give each of the part's columns itself.
        self.flat = 1.0 * (places[:, None] // self.size == np.arange(len(own)))
        entry, later = (gram[: self.size, : self.size].sum(axis=1) for gram in sums["gram"])
        spread = np.where(varying[:, None], scale, np.average(scale, weights=later + 1e-300))
        self._scale, root = spread.ravel()[places], np.sqrt(spread.ravel()[places])
        self.gram = sums["gram"][0] + sums["gram"][1] * np.outer(root, root)
        shares = np.divide(later, entry + later, out=np.ones(self.size), where=entry + later > 0)
        shares = np.where(varying[:, None], shares, later.sum() / (entry + later).sum()).ravel()[
            places
        ]
        self._squared = np.outer(*[1 + (self._scale - 1) * shares] * 2)
        self.ones = self.flat[:, 0]
        self.weight = float(self.ones @ self.gram @ self.ones)

    def score(self, theta: Array) -> Array:
        """Σ weight × z × residual."""
        entry, later = self.part.sums["rhs"] - self.part.sums["gram"] @ (self.to_own @ theta)
        return entry + self._scale * later

    def variances(self, theta: Array) -> tuple[float, float]:
        """The mean square of its own residuals; and what those about `theta` have beyond that."""
        sums, own = self.part.sums, self.to_own @ theta
        gram, (total, within) = sums["gram"].sum(axis=0), sums["squares"].sum(axis=0)
        weight = self.ones @ gram @ self.ones
        beyond = total - own @ (2 * sums["rhs"].sum(axis=0) - gram @ own) - within
        return float(within / weight), max(float(beyond / weight), 0.0)

    def noise(self) -> Array:
        """The parts of the working covariance, as in `covariance_parts`."""
        independent, *lasting = self.part.sums["noise"] * self._squared
        return np.array([independent, self.gram, *lasting])

    def covariance(self, theta: Array | None) -> Array:
        """Of its score: about its own curves, or else about `theta`.

        The site did not know those. Their distance from its own is taken to be a shift in level.
        """
        sums, beyond = self.part.sums, 0.0 if theta is None else self.variances(theta)[1]
        return (sums["scores"] + beyond * sums["noise"][1]) * self._squared

    def common(self, matrix: Array) -> Array:
        """One of its matrices, in the combined model's parameters."""
        return self.to_own.T @ matrix @ self.to_own


@dataclass(frozen=True)
class Combined:
    """The fit, with `to_curves` from its parameters to its flattened coefficients."""

    sites: dict[str, Site]
    fit: FittedOutcome
    equations: NormalEquations
    theta: Array
    gain: Array
    to_curves: Array
    covariance: Array
    mean: Array  # of the terms


def _stand_in(about: dict[str, Any], sites: Sequence[Site], space: SplineSpace) -> Design:
    """A few made-up rows whose terms have the cohort's weighted means and covariances.

    They let the curves be scaled, penalised and labelled by the code that does so for real rows.
    """
    total, spec = sum(site.weight for site in sites), Terms.from_dict(about["coding"])
    columns = [site.flat @ site.terms for site in sites]
    mean = _total(s.ones @ s.gram @ x for s, x in zip(sites, columns, strict=True)) / total
    centred = [x - np.outer(s.ones, mean) for s, x in zip(sites, columns, strict=True)]
    covariance = _total(x.T @ s.gram @ x for s, x in zip(sites, centred, strict=True)) / total
    still = covariance.diagonal() <= 1e-13 * mean**2
    root = square_root(covariance * np.outer(~still, ~still)).T * len(mean) ** 0.5 * ~still
    x = mean + np.vstack([root, -root])
    spec.varying, spec.tied, spec.groups = (
        np.array(about["varying"]),
        np.array(about["from_zero"]),
        about["groups"],
    )
    rows, zeros, (name, expression) = np.arange(len(x)), np.zeros(len(x)), about["outcome"]
    return Design(
        name, rows, rows, zeros + space.span[0], zeros, x, zeros, len(x), {}, expression, spec
    )


def _visited(sites: Sequence[Site], space: SplineSpace) -> Array:
    """The mean time of the visits under each spline that has any."""
    gram = _total(site.gram[: space.size, : space.size] for site in sites)
    knots = np.linalg.lstsq(space.dense(t := np.linspace(*space.span, 10 * space.size)), t)[0]
    used = np.sum(gram, axis=1) > 0
    return np.sort((gram @ knots)[used] / np.sum(gram, axis=1)[used]).clip(*space.span)


def solve(parts: Mapping[str, Part], about: dict[str, Any], bulk: float) -> Combined:
    """Add the equations, and smooth once. The data mostly lie before the time `bulk`."""
    (basis, space), smoothing = agreed_basis(about["model"]), about["model"]["smoothing"]
    scales = visit_scales(list(parts.values()))
    sites = {
        n: Site(p, s, about["columns"]) for (n, p), s in zip(parts.items(), scales, strict=True)
    }
    each = list(sites.values())
    design, total = _stand_in(about, each, space), sum(site.weight for site in each)
    smoothing = tuple(smoothing) if isinstance(smoothing, list) else smoothing
    fitter = CurveFitter(design, cast(VisitData, None), design.y + 1, basis, smoothing)
    times = _visited(each, space)
    rows, even = (
        SplineRows(space, times, np.zeros(len(times), int), 1),
        np.full(len(times), 1 / len(times)),
    )
    equations = NormalEquations(
        rows, np.ones((len(times), len(design.terms))), design.varying, even, even
    )
    to_curves = np.kron(fitter.scaled(np.eye(len(design.terms))), np.eye(space.size))
    to_curves = to_curves @ np.eye(equations.size)[equations.parameter_of.ravel()]
    for site in each:
        site.to_own = site.of_curves @ to_curves
    equations.gram = _total(site.common(site.gram) for site in each) / total
    family = (
        CurvaturePriors(space, min(basis.derivative, space.order - 1), bulk)
        if space.order > 1
        else None
    )
    try:
        pilot = _pilot(equations, each, total, family)
        if smoothing == "auto" and family is not None and design.varying.any():
            noise = _total(site.common(site.noise()) for site in each) / total**2
            observed = _total(site.common(site.covariance(pilot)) for site in each) / total**2
            noise[1] = equations.gram
            variances = variance_components(noise, observed, 1e-24 * np.max(pilot**2))
            working = np.tensordot(variances, noise, 1)
            smoothed = fitter.solve_with(
                smoother_for(equations, family, design.spec.tied, working, noise[0]), equations
            )
        else:
            fitter.smoothing = 0.0 if smoothing == "auto" else smoothing
            smoothed = fitter.smooth(equations)
    except SingularError as error:
        raise DataError(
            f"The curves of {listing(design.terms[j] for j in error.terms) or 'some terms'} cannot "
            "be estimated from these parts: over some period they have too few visits, or are "
            "collinear. Use a shorter span, a smaller n_basis, a penalty, or constant(...)."
        ) from None
    solution = smoothed.solution
    middle = _total(site.common(site.covariance(solution.theta)) for site in each) / total**2
    solution.scores = square_root(middle).T  # rows with the same outer product as the subjects'
    fit = fitter.result(smoothed)
    assert fit.influence is not None
    influence = fit.influence().reshape(len(middle), -1)
    return Combined(
        sites,
        fit,
        equations,
        solution.theta,
        solution.gain / total,
        to_curves,
        influence.T @ influence,
        design.x.mean(axis=0),
    )


def _pilot(equations: NormalEquations, sites: Sequence[Site], total: float, family: Any) -> Array:
    """A lightly penalised solution, about which it sets the right-hand side.

    A rescaled score is not quite that of the rescaled, symmetric G; but near this point it is.
    """
    polynomial = np.ones((equations.rows.space.size, 1)) if family is None else family.polynomial
    gain, theta = equations.invert(light_penalty(equations, polynomial)), np.zeros(equations.size)
    for _ in range(4):
        score = sum(site.score(theta) @ site.to_own for site in sites) / total
        equations.rhs = equations.gram @ theta + score
        theta = gain @ equations.rhs
    return theta
