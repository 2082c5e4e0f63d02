"""Each site's own curves, and tests of whether they differ."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy.linalg import block_diag
from scipy.special import chdtrc

from ..numerics import Array
from ..numerics.working_covariance import variance_components
from .summing import Combined, Site

ALL_TERMS = "all terms"
_TIMES = 41
_STIFFNESS = (
    3.0  # of a site's departure, in units of its data under one spline; chosen, not derived
)


def _inverse(matrix: Array) -> tuple[Array, int]:
    """A generalised inverse that the terms' units do not affect, and the rank."""
    scale = np.sqrt(np.maximum(matrix.diagonal(), 1e-12 * matrix.diagonal().max() + 1e-300))
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    kept, vectors = values > 1e-9 * max(values[-1], 1e-300), vectors / scale[:, None]
    return vectors[:, kept] / values[kept] @ vectors[:, kept].T, int(kept.sum())


def _steady_covariances(sites: Sequence[Site]) -> list[Array]:
    """Of the sites' scores. A small site's own is noisy, so it borrows the form of all sites'."""
    noises = [site.common(site.noise()) * site.variances(0 * site.to_own[0])[0] for site in sites]
    observed = [site.common(site.covariance(None)) for site in sites]
    variances = variance_components(np.sum(noises, axis=0), np.sum(observed, axis=0), 0.0)
    counts, size = [site.part.about["counts"]["units"] for site in sites], len(observed[0])
    return [
        (n * own + 5 * size * np.tensordot(variances, noise, 1))
        / (n + 5 * size)
        * n
        / max(n - 2, 1)
        for n, own, noise in zip(counts, observed, noises, strict=True)
    ]


def _cochran(
    estimates: Sequence[Array], precisions: Sequence[Array], df: int
) -> tuple[float, int, float]:
    """Cochran's Q about the precision-weighted mean, whose rank comes off the `df`."""
    if len(estimates) < 2:
        return 0.0, 0, 1.0
    inverse, rank = _inverse(np.sum(precisions, axis=0))
    mean = inverse @ np.einsum("kab,kb->a", precisions, estimates)
    q = float(np.einsum("ka,kab,kb", estimates - mean, precisions, estimates - mean))
    return q, df - rank, float(chdtrc(df - rank, q)) if df > rank else 1.0


def site_differences(found: Combined) -> xr.Dataset:
    """A site's curves are the combined ones plus a stiff fit to its residuals.

    The tests compare each term's level and linear trend, which even a small site can estimate.
    """
    design, space = found.fit.design, found.fit.curves.space
    sites, times = list(found.sites.values()), np.linspace(*space.span, _TIMES)
    trend = (space.centres - space.centres.mean()) / (np.ptp(space.centres) or 1)
    blocks = [
        np.vander(trend, min(2, space.size), True) if v else np.ones((1, 1)) for v in design.varying
    ]
    lines, owner = (
        block_diag(*blocks),
        np.repeat(np.arange(len(blocks)), [b.shape[1] for b in blocks]),
    )
    at_times = np.kron(np.eye(len(blocks)), space.dense(times)) @ found.to_curves
    bends = block_diag(*(np.diff(np.eye(len(b)), 2, axis=0) for b in blocks))
    curves, tests, covariances = [], [], _steady_covariances(sites)
    for site, covariance in zip(sites, covariances, strict=True):
        gram, score = site.common(site.gram), site.score(found.theta) @ site.to_own
        gain = _inverse(gram + _STIFFNESS * site.weight / space.size * bends.T @ bends)[0]
        mass = site.gram[: space.size, : space.size].sum(axis=1)
        known = np.outer(
            _estimable(site, len(blocks)), space.dense(times) @ (mass > 0) > 0.99
        ).ravel()
        spread = at_times @ gain
        variance = np.einsum("ij,ij->i", spread @ covariance, spread).clip(0)
        own = at_times @ found.theta + spread @ score, np.sqrt(variance)
        curves.append(np.where(known, own, np.nan).reshape(2, len(blocks), -1))
        information = lines.T @ gram @ lines
        inverse, rank = _inverse(information)
        noise = lines.T @ covariance @ lines
        solved = abs(inverse @ information - np.eye(len(inverse))).max(axis=1) < 1e-4
        tests.append(
            (
                inverse @ (score @ lines),
                inverse @ noise @ inverse,
                solved,
                information @ _inverse(noise)[0] @ information,
                rank,
            )
        )
    rows = []
    for own in (owner == j for j in range(len(blocks))):
        able = [
            (d[own], _inverse(v[np.ix_(own, own)])[0])
            for d, v, solved, *_ in tests
            if solved[own].all()
        ]
        rows.append(
            _cochran([d for d, _ in able], [w for _, w in able], len(able) * int(own.sum()))
        )
    rows.append(_cochran([t[0] for t in tests], [t[3] for t in tests], sum(t[4] for t in tests)))
    estimate, se = np.transpose(curves, (1, 0, 2, 3))
    variables = {
        "estimate": (("site", "term", "time"), estimate),
        "se": (("site", "term", "time"), se),
    }
    results = dict(zip(("chisq", "df", "p_value"), zip(*rows, strict=True), strict=True))
    counts = {
        k: [site.part.about["counts"][k] for site in sites]
        for k in ("subjects", "values", "withheld")
    }
    return xr.Dataset(
        variables
        | {k: ("test", list(v)) for k, v in results.items()}
        | {k: ("site", v) for k, v in counts.items()},
        {
            "site": list(found.sites),
            "term": design.terms,
            "time": times,
            "test": [*design.terms, ALL_TERMS],
        },
    )


def _estimable(site: Site, count: int) -> Array:
    """Which terms the site can tell apart: not a level that it lacks, nor all against one."""
    columns = site.flat @ site.terms
    gram = columns.T @ site.gram @ columns
    sizes = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    gram = gram / np.outer(sizes, sizes)
    return abs(np.linalg.pinv(gram, 1e-11) @ gram - np.eye(count)).max(axis=1) < 1e-4


def shift_by_site(found: Combined) -> float:
    """How far the curves would move if each site had a level of its own, as a root mean square.

    They move if sites differ in their outcomes, and also in their covariates or their follow-up.
    """
    sites = list(found.sites.values())
    cross, weights = (
        np.array([s.ones @ s.gram @ s.to_own for s in sites]),
        np.array([s.weight for s in sites]),
    )
    residuals = np.array([site.ones @ site.score(found.theta) for site in sites])
    # The levels average zero, so that the curves stay those of the whole cohort.
    matrix = (
        np.diag(weights) - cross @ found.gain @ cross.T + np.outer(weights, weights) / weights.sum()
    )
    root = np.sqrt(weights)
    levels = np.linalg.pinv(matrix / np.outer(root, root), 1e-3) @ (residuals / root) / root
    change = found.gain @ (levels @ cross)
    return float(np.sqrt(max(change @ found.equations.gram @ change, 0)))
