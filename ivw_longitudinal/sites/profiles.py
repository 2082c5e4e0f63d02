"""A combined fit's standardised means, from the moments of the sites' covariates."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.linalg import block_diag

from ..formulas.state import decode
from ..numerics import Array
from ..numerics.solves import square_root
from ..results.curves import OutcomeCurves
from ..results.groups import MOST_GROUPS, plain_level
from ..results.record import Record
from ..results.standardising import (
    columns_of,
    in_formula_order,
    is_flat,
    profile_grid,
    profile_name,
)
from .coding import mapping
from .part import Part

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
_QUARTILE = 0.6745


def _usual_levels(found: Sequence[dict[str, Any]]) -> list[Any]:
    """All that any site has; or for a measurement, the quartiles of a normal distribution."""
    lines = [said for said in found if said["kind"] == "line"]
    levels = list(
        dict.fromkeys(v for said in found if said["kind"] == "levels" for v in said["levels"])
    )
    if not lines or (
        levels
        and len(levels) <= MOST_GROUPS
        and sum(s["subjects"] for s in lines) < sum(s["subjects"] for s in found) / 2
    ):
        return sorted(levels, key=lambda v: (isinstance(v, str), v))
    (means, above), sizes = (
        np.transpose([s["levels"] for s in lines]),
        [s["subjects"] for s in lines],
    )
    mean = np.average(means, weights=sizes)
    sd = np.sqrt(np.average((above - means) ** 2 + (means - mean) ** 2, weights=sizes))
    quartiles = mean + _QUARTILE * sd * np.array([-1, 0, 1])
    return [*map(plain_level, quartiles.round(1 - int(np.floor(np.log10(sd)))))]


def _at_level(part: Part, said: dict[str, Any], level: Any, columns: Sequence[Any]) -> Array | None:
    """The matrix that takes a site's moments' rows to the terms and offset at one level."""
    own, known = part.about["site_columns"][not part.about["has_intercept"] :], said["levels"]
    shares = 1.0 * np.array([level == value for value in known])
    if said["kind"] == "line":
        shares = np.array([known[1] - level, level - known[0]]) / (known[1] - known[0])
    elif not shares.any():  # the site lacks it, so another level's columns stand for its own
        level, known = (
            (int(level) if isinstance(level, bool) else level),
            [int(v) if isinstance(v, bool) else v for v in known],
        )
        alias = f"_v{decode(part.about['coding']['columns']).index(said['by'])}_"
        using = {factor for _, factors in own for factor in factors if alias in factor}
        if not all(f.endswith("]") and f.count("_v") == 1 for f in using) or not any(
            f.endswith(f"[{known[0]}]") for f in using
        ):
            return None
        swap = {
            f: f.removesuffix(f"[{known[0]}]") + f"[{level}]"
            for f in using
            if f.endswith(f"[{known[0]}]")
        }
        own, shares[0] = [(term, [swap.get(f, f) for f in factors]) for term, factors in own], 1
    return np.vstack(
        [np.zeros(len(columns) + 1), np.kron(shares[:, None], block_diag(mapping(own, columns), 1))]
    )


def profiles(
    record: Record, parts: Sequence[Part], columns: Sequence[Any]
) -> Iterator[tuple[str | None, dict[str, xr.Dataset]]]:
    """As `profile` gives them, for each column whose levels nearly all subjects can be given."""
    for by in (None, *columns_of(record)):
        given = [
            (p, said, p.sums[f"moments {k}"])
            for p in parts
            for k, said in enumerate(p.about["moments"])
            if said["by"] == by
        ]
        if not given:
            continue
        levels, sites = _usual_levels([said for _, said, _ in given]), []
        levels = levels if by is None else in_formula_order(record, by, levels)
        for part, said, moments in given:
            maps = [_at_level(part, said, level, columns) for level in levels]
            if all(matrix is not None for matrix in maps):
                joint = np.hstack(maps)  # type: ignore[arg-type]
                mean = moments[0] @ joint
                sites.append(
                    (said["subjects"], mean, joint.T @ moments @ joint - np.outer(mean, mean))
                )
        if sum(n for n, *_ in sites) > 0.9 * sum(
            part.about["counts"]["measured"] for part in parts
        ):
            table = _profile(record, sites, len(levels))
            held = {name: value for _, said, _ in given[:1] for name, value in said["held"].items()}
            grouping = (
                by
                if given[0][1]["kind"] == "levels"
                and not given[0][1].get("changes")
                and 1 < len(levels) <= MOST_GROUPS
                else None
            )
            yield grouping, {profile_name(record, by): table.assign_attrs(levels=levels, held=held)}


def _profile(record: Record, sites: Sequence[tuple[int, Array, Array]], count: int) -> xr.Dataset:
    """Exact under the identity link. Otherwise a site's linear predictors are taken as normal."""
    grid, link, (sizes, means, covariances) = (
        profile_grid(record),
        record.only.link,
        map(np.array, zip(*sites, strict=True)),
    )
    beta = np.column_stack(
        [OutcomeCurves(record.only, record.parameters).curves.at(grid).T, np.ones(len(grid))]
    )
    shares, width = sizes / sizes.sum(), beta.shape[1]
    apart = means - shares @ means
    total = np.tensordot(shares, covariances, 1) + apart.T * shares @ apart
    root = square_root(total / max(sizes.sum() - 1, 1)).reshape(count, width, -1)
    own = np.einsum("klalb->klab", covariances.reshape(len(sizes), count, width, count, width))
    means, pull = means.reshape(len(sizes), count, 1, width), beta @ own
    sd = np.sqrt(np.maximum(np.sum(pull * beta, axis=-1), 1e-300))[..., None]
    eta, chances = np.sum(means * beta, axis=-1)[..., None] + sd * _NODES, _WEIGHTS / _WEIGHTS.sum()
    step = 1e-6 * (1 + abs(eta))
    slope = (
        np.ones_like(eta)
        if is_flat(record)
        else (link.inverse(eta + step) - link.inverse(eta - step)) / (2 * step)
    )
    # Given its linear predictor, a subject's terms have the mean of a normal regression.
    along = (
        0
        if is_flat(record)
        else (slope @ (chances * _NODES))[..., None] * pull / np.maximum(sd, 1e-8)
    )
    mean_slope: Array = slope @ chances
    by_site: Array = mean_slope[..., None] * means + along
    slopes = np.tensordot(shares, by_site, 1)[..., :-1]
    rest = np.tensordot(shares, link.inverse(eta) @ chances, 1) - np.sum(
        slopes * beta[:, :-1], axis=-1
    )
    if is_flat(record):
        spread = root[:, :-1], root[:, [-1] * len(grid)]
    else:
        spread = (
            0 * root[:, :-1],
            np.tensordot(shares, mean_slope, 1)[..., None] * (beta @ root),
        )
    variables = {
        "slopes": (("level", "time", "term"), slopes),
        "rest": (("level", "time"), rest),
        "spread_slopes": (("level", "term", "spread_axis"), spread[0]),
        "spread_rest": (("level", "time", "spread_axis"), spread[1]),
    }
    return xr.Dataset(variables, {"time": grid})
