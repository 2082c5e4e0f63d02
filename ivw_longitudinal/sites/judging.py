"""The checks of a combined fit: the sites' own, and those that only the whole allows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from ..diagnostics import thresholds as limit
from ..diagnostics.verdict import Verdict
from ..errors import listing
from ..results.record import Record
from .differences import ALL_TERMS, shift_by_site
from .part import Part
from .summing import Combined


def sites_verdicts(parts: Mapping[str, Part]) -> dict[str, Verdict]:
    """Of many sites some fail by chance, so a check fails only if they hold enough subjects."""
    total, found = sum(part.about["counts"]["subjects"] for part in parts.values()), {}
    for check in dict.fromkeys(name for part in parts.values() for name in part.about["checks"]):
        results = {n: p.about["checks"].get(check, ("not run", "")) for n, p in parts.items()}
        ran = [name for name, (status, _) in results.items() if status != "not run"]
        failed = [name for name in ran if results[name][0] == "failed"]
        share = sum(parts[name].about["counts"]["subjects"] for name in failed) / total
        if not ran:
            found[check] = Verdict(None, "No site could run this check.")
        elif not failed:
            found[check] = Verdict(
                True, f"It passed at all {len(ran)} sites that ran it, of {len(parts)}.", 0.0
            )
        else:
            said = f"It failed at {listing(failed)}, with {share:.0%} of the subjects."
            remedy = results[failed[0]][1] or (
                "Each of those sites was told why, and what to do, when it made its part. Ask it "
                "to mend the cause and to send a new part."
            )
            passed = share <= limit.FAILING_SITES_SHARE and check != "values"
            found[check] = Verdict(
                passed, said + " That is too few to matter much." * passed, share, remedy
            )
    return found


def _outcome_sd(found: Combined) -> float:
    sites = found.sites.values()
    variances = [site.variances(found.theta)[0] for site in sites]
    return float(np.sqrt(np.average(variances, weights=[site.weight for site in sites]))) + 1e-300


def site_mix(found: Combined, differences: xr.Dataset) -> Verdict:
    """That sites differ biases the curves only if their mix changes with a term or with time."""
    if len(found.sites) < 2:
        return Verdict(None, "There is only one site.")
    p, moves = (
        differences["p_value"].sel(test=ALL_TERMS).item(),
        shift_by_site(found) / _outcome_sd(found),
    )
    said = f"p = {p:.2g}" if p >= 0.001 else "p < 0.001"
    if p >= limit.SITES_LEVEL:
        return Verdict(True, f"The sites' curves do not clearly differ ({said}).", moves)
    text = (
        f"The sites' curves differ ({said}), so the combined ones are their average. Giving each "
        f"site its own level would move them by {moves:.2f} standard deviations."
    )
    remedy = (
        "The sites also differ in their covariates or their length of follow-up, so part of each "
        "effect or trend is a difference between sites. Give each site's data a column with its "
        "name, and add constant(C(site, levels=[...])) to the formula, with all the names listed."
    )
    return Verdict(moves <= limit.SITE_MIX_SD, text, moves, remedy)


def scales(found: Combined, about: Mapping[str, Any]) -> Verdict:
    """A unit that no site declares shows as a jump in the scale of a quantity, or of time."""
    sites, odd = list(found.sites.values()), []
    if len(sites) < 2:
        return Verdict(None, "There is only one site.")
    sizes = {}
    if about["model"]["family"] == "Gaussian":
        sums = [(s.part.sums, s.ones @ s.part.sums["gram"].sum(axis=0) @ s.ones) for s in sites]
        sizes[about["outcome"][0]] = [
            (s.ones @ own["rhs"].sum(axis=0) / w, own["squares"][:, 0].sum() / w)
            for s, (own, w) in zip(sites, sums, strict=True)
        ]
    for j, term in enumerate(found.fit.design.terms):
        columns = [(site, site.flat @ site.terms[:, j]) for site in sites]
        moments = [(s.ones @ s.gram @ x / s.weight, x @ s.gram @ x / s.weight) for s, x in columns]
        if (
            not any(abs(mean - square) < 1e-9 for mean, square in moments)
            and len(about["columns"][j][1]) == 1
        ):
            sizes[term] = moments
    weights = np.array([site.weight for site in sites])
    for name, moments in sizes.items():
        mean, square = np.transpose(moments)
        sd = np.sqrt(np.maximum(square - mean**2, 1e-12 * square + 1e-300))
        usual = np.argsort(sd)[np.cumsum(weights[np.argsort(sd)]).searchsorted(weights.sum() / 2)]
        jump, widening = (
            np.log(np.maximum(abs(v), 1e-300) / max(abs(v[usual]), 1e-300)) for v in (mean, sd)
        )
        # Another unit multiplies the mean and the spread alike.
        alike = (abs(jump) > np.log(limit.JUMP_RATIO)) & (abs(jump - widening) < abs(jump) / 2)
        apart = abs(jump) > limit.GROUP_JUMP_SD * sd[usual] / max(abs(mean[usual]), 1e-300)
        marked = (alike & apart) | (abs(widening) > np.log(limit.SITE_SPREAD_RATIO))
        marked &= (sd > 2e-6 * np.sqrt(square)) & (sd[usual] > 2e-6 * np.sqrt(square[usual]))
        odd += [f"{name} at {site!r}" for site in np.array(list(found.sites))[marked].tolist()]
    followed = np.array([site.part.sums["at_risk"] for site in sites])
    brief = followed[:, 0].astype(bool) & ~followed[:, 1:].any(axis=1) & followed[:, 1:].any()
    odd += [f"time at {site!r}" for site in np.array(list(found.sites))[brief].tolist()]
    if not odd:
        return Verdict(True, "Every site's values are on much the same scale.")
    return Verdict(
        False,
        f"These are on another scale than at the other sites: {', '.join(odd)}.",
        len(odd),
        "If the unit differs, convert it at that site, with units= or unit= on the data.",
    )


def agreement_table(found: Combined, record: Record, seen: Any) -> xr.Dataset:
    """As from `check_fit`. Its windows are the splines, and its means are on the link's scale."""
    space, sites = found.fit.curves.space, list(found.sites.values())
    first, link = slice(space.size), record.only.link
    mass, fitted, score, variance = (
        np.sum(part, axis=0)
        for part in zip(
            *(
                (
                    (s.gram @ s.ones)[first],
                    (s.gram @ s.to_own @ found.theta)[first],
                    s.score(found.theta)[first],
                    s.covariance(found.theta).diagonal()[first],
                )
                for s in sites
            ),
            strict=True,
        )
    )
    used, spread = (mass > 0) & (seen >= limit.FEW_IN_GROUP), _outcome_sd(found)
    fitted, departure, se = (part[used] / mass[used] for part in (fitted, score, np.sqrt(variance)))
    flagged = abs(departure) > np.maximum(
        -ndtri(limit.LACK_OF_FIT_LEVEL / 2 / space.size) * se, limit.LACK_OF_FIT_SD * spread
    )
    grid, observed = np.linspace(*space.span, 161), link.inverse(fitted + departure)
    values = {
        "observed": observed,
        "fitted": link.inverse(fitted),
        "se": abs(link.inverse(fitted + se) - link.inverse(fitted - se)) / 2,
        "effective_size": seen[used],
        "flagged": flagged,
    }
    curve = link.inverse(found.mean @ found.fit.curves.at(grid))
    return xr.Dataset(
        {k: ("mean", v) for k, v in values.items()} | {"curve": (("group", "time"), [curve])},
        {
            "mean_group": ("mean", ["all"] * len(se)),
            "mean_time": ("mean", space.centres[used]),
            "group": ["all"],
            "time": grid,
        },
        {
            "outcome": record.only.name,
            "by": "",
            "time_label": record.time_label,
            "residual_sd": spread,
        },
    )
