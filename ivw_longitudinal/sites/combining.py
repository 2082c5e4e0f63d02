"""One fit from several sites' sums."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import xarray as xr

from .._utils.links import Link
from .._utils.parallel import single_threaded
from .._utils.validation import check_fraction, resolve_seed
from .._utils.wording import at_time
from ..diagnostics import thin_support
from ..diagnostics import thresholds as limit
from ..diagnostics.checks import CHECKS, verdict_table
from ..diagnostics.verdict import Verdict
from ..errors import collect_warnings, listing, warn
from ..fit import Fit
from ..numerics import Array
from ..numerics.solves import square_root
from ..outcome.varying import DECLARATION
from ..parts.declaration import Declaration
from ..parts.weighted import Factor
from ..pipeline.recording import versions
from ..results.record import Cohort, Outcome, Parameters, Record, Settings, Tables
from ..results.support import least_subjects
from .differences import site_differences
from .exchange import as_text, convergence, with_sites_means
from .judging import agreement_table, scales, site_mix, sites_verdicts
from .matching import check_agreement, named_parts
from .part import Part
from .plan import agreed_basis
from .profiles import profiles
from .summing import Combined, solve

_DRAWS = 1000
_ERRORS = Declaration(
    "the sandwich estimator, from each site's sums, with the weights taken as known"
)


def combine(
    parts: Iterable[Part | str | PathLike[str]] | Mapping[str, Part | str | PathLike[str]],
    *,
    seed: int | np.random.Generator | None = None,
    ci_prob: float = 0.95,
) -> Fit:
    """Add the sites' estimating equations, and smooth once.

    The result is a `Fit` without subject-level data. It describes all the sites' subjects together:
    if the weights were estimated, each site counts by its time at risk, however often it measures.
    `Fit.sites` and `Fit.test_sites` show whether the sites differ.

    For a Gaussian outcome, one exchange gives the solution of the pooled equations. Standard errors
    are the sandwich's, from each site's residuals about its own curves. For another family, each
    exchange is one step of Fisher scoring. The first gives only approximate curves and means, and a
    check fails until ``contribute(..., start=fit)`` has been repeated enough: usually once or
    twice.

    Parameters
    ----------
    parts : list or dict
        What `contribute` gave at each site, or the files that those were saved in. A dict's keys
        name the sites.
    seed, ci_prob
        As in `Model.fit`.

    Returns
    -------
    Fit

    References
    ----------
    Lin, N. and Xi, R. (2011). Aggregated estimating equation estimation. Statistics and Its
    Interface 4, 73-83.

    Cochran, W. G. (1954). The combination of estimates from different experiments. Biometrics 10,
    101-129.

    Examples
    --------
    >>> model = ivw.Model("y ~ arm", visits="last(y) + arm")
    >>> sites = [ivw.simulate(200, design="memoryless", seed=seed) for seed in (1, 2, 3)]
    >>> fit = ivw.combine([ivw.contribute(model, data, span=(0, 1095)) for data in sites], seed=1)
    >>> fit.sites()["subjects"].values
    array([200, 200, 200])
    """
    check_fraction("ci_prob", ci_prob)
    named, seed = named_parts(parts), resolve_seed(seed)
    about, each = check_agreement(named), list(named.values())
    seen = np.sum([part.sums["seen"] for part in each], axis=0)
    counts = {k: sum(part.about["counts"].get(k, 0) for part in each) for k in about["counts"]}
    tables = _count_tables(each, about, counts, seen)
    with single_threaded(), collect_warnings() as messages:
        found = solve(named, about, float(tables["support"]["stop"]))
        record = _record(found, about, counts, seen, Tables(tables), seed, ci_prob)
        differences, groupings = site_differences(found), list[str]()
        for grouping, table in profiles(record, each, about["columns"]):
            table = {name: with_sites_means(name, own, each) for name, own in table.items()}
            tables, groupings = tables | table, [*groupings, *filter(None, [grouping])]
        tables["sites"] = differences.assign_attrs(
            by=next(iter(groupings), ""),
            agreed=as_text(about["model"]),
            columns=about["columns"],
        )
        tables["agreement_0"], tables["outcome_model_0"] = (
            agreement_table(found, record, seen),
            found.fit.dataset,
        )
        record = record.with_tables(**tables)
        verdicts = sites_verdicts(named) | {
            "thin_support": _support(record, found, seen),
            "site_scales": scales(found, about),
            "site_mix": site_mix(found, differences),
            "site_exchanges": convergence(record, each),
        }
        if (own := CHECKS["lack_of_fit"].verdict(record)).passed is False or verdicts[
            "lack_of_fit"
        ].passed is not False:
            verdicts["lack_of_fit"] = own
        _warn_of_losses(found, counts)
        for name in ("site_scales", "site_mix", "site_exchanges"):
            if verdicts[name].passed is False:
                warn(f"{verdicts[name].message} {verdicts[name].remedy}")
    for message in messages:
        warn(message)
    return Fit(
        replace(record, warnings=tuple(messages)).with_tables(checks_0=verdict_table(verdicts))
    )


def _count_tables(
    parts: list[Part], about: dict[str, Any], counts: dict[str, Any], seen: Array
) -> dict[str, Any]:
    """What a fit without subject-level data has in their place."""
    space, at_risk = (
        agreed_basis(about["model"])[1],
        np.sum([p.sums["at_risk"] for p in parts], axis=0),
    )
    times, total = np.linspace(*space.span, len(at_risk)), counts["subjects"]
    enough = np.flatnonzero(seen >= min(least_subjects(counts["measured"]), seen.max()))[[0, -1]]
    # A spline reaches beyond its centre, but its subjects may all lie on the near side.
    ends = np.where(enough == [0, space.size - 1], space.span, space.centres[enough])
    start, stop = ends if ends[0] < ends[1] else space.span
    attrs = {key: counts[key] / total for key in ("left_early", "left_alive", "entered_late")}
    attrs |= {"died": counts["died"], "effective_size": counts["effective_size"]}
    contributing = np.where(
        times <= stop,
        np.minimum(at_risk, counts["measured"]),
        np.minimum(at_risk, np.interp(times, space.centres, seen)),
    )
    return {
        "counts": xr.Dataset(
            {
                "at_risk": ("time", at_risk.astype(int)),
                "contributing": ("time", contributing.astype(int)),
            },
            {"time": times},
        ),
        "support": xr.Dataset({"start": start, "stop": stop}),
        "overview": xr.Dataset(
            attrs=attrs | {"contributing": {about["outcome"][0]: counts["measured"]}}
        ),
    }


def _record(
    found: Combined,
    about: dict[str, Any],
    counts: dict[str, Any],
    seen: Array,
    tables: Tables,
    seed: int,
    ci_prob: float,
) -> Record:
    fit, agreed, abouts = (
        found.fit,
        about["model"],
        [site.part.about for site in found.sites.values()],
    )
    design, space, link = fit.design, fit.curves.space, agreed["link"]
    unused = counts["visits"] - counts["values"] - counts["withheld"]
    left_out = {
        "missing, or with a weight of zero": unused,
        "withheld in small cells": counts["withheld"],
    }
    outcome = Outcome(
        key=0,
        start=0,
        name=design.name,
        expression=design.expression,
        terms=tuple(design.terms),
        varying=tuple((design.varying & (space.size > 1)).tolist()),
        breaks=tuple(space.breaks.tolist()),
        order=space.order,
        link=Link(**link | {"arguments": tuple(link["arguments"])}),
        formula=about["coding"],
        visits=counts["values"],
        left_out={reason: n for reason, n in left_out.items() if n},
        components=None,
        declaration=DECLARATION,
        term_columns=tuple(map(tuple, about["term_columns"])),
    )
    estimate, bias = fit.curves.coefficients.ravel(), fit.bias_covariance
    root = square_root(found.covariance + (0 if bias is None else bias))
    draws = estimate + np.random.default_rng(seed).standard_normal((_DRAWS, len(root))) @ root.T
    # Near each time, the subjects who are seen then are shared among the terms.
    places = np.unique(np.linspace(0, space.size - 1, 7).astype(int))
    references = np.kron(np.eye(len(design.terms)), np.eye(space.size)[places])
    freedom = np.tile(
        np.minimum(seen[places] / len(design.terms), counts["units"]) - 1, len(design.terms)
    )
    grid, clustered = np.linspace(*space.span, 101), any(own["clustered"] for own in abouts)
    weighted = max(abouts, key=lambda own: (own["weighted"], len(own["factors"])))
    models = {
        slot: " or ".join(dict.fromkeys(own["weights"][slot] for own in abouts))
        for slot in about["weights"]
    }
    early = counts["rows_read"] - counts["visits"]
    return Record(
        cohort=Cohort(
            "subject",
            about["time"],
            about["time_label"],
            space.span,
            counts["subjects"],
            counts["visits"],
            counts["baseline_visits"],
            {"left out or joined as the sites read their records": early} if early > 0 else {},
            (f"The sums of {len(abouts)} sites were combined: {listing(found.sites, 30)}.",),
            counts["units"] if clustered else None,
            counts["rows_read"],
            labels=about["labels"],
        ),
        settings=Settings(
            {}, {"outcome": agreed["formula"], **models}, seed, ci_prob, dict(versions())
        ),
        outcomes=(outcome,),
        factors=tuple(Factor(**factor) for factor in weighted["factors"]),
        weighted=weighted["weighted"],
        draws="parametric bootstrap draws",
        warnings=(),
        parameters=Parameters(
            estimate,
            grid,
            found.covariance,
            bias,
            draws,
            references,
            freedom.clip(2),
            fit.unsmoothing,
        ),
        tables=tables,
        weight_parts=tuple(Declaration(**part) for part in weighted["declarations"]),
        uncertainty=_ERRORS,
        phi=about["phi"],
        asked=weighted["among"][1],
        sites=len(abouts),
    )


def _support(record: Record, found: Combined, seen: Array) -> Verdict:
    """As for any fit; but a hole shows as a spline with no visits, and a rare level by weight."""
    space, verdict = found.fit.curves.space, thin_support.judge(record)
    first, last = np.flatnonzero(seen)[[0, -1]] if seen.any() else (0, 0)
    followed = record.tables.need("counts", "counts")["at_risk"].interp(time=space.centres).values
    empty = np.flatnonzero((seen < np.minimum(limit.FEW_IN_GROUP, followed / 20))[first:last])
    # The time between the waves of a schedule is no hole, and only the sites can tell.
    if len(empty) and any(site.part.about["holes"] for site in found.sites.values()):
        when = at_time(record.cohort.time, space.centres[first + empty[len(empty) // 2]])
        said = (
            f"{record.only.name} is hardly ever recorded near {when}, so the curves there are only "
            "interpolated."
        )
        return Verdict(
            False,
            said,
            verdict.value,
            "Do not report a mean or an average that includes those times.",
        )
    x = found.fit.design.x
    marks = np.isclose(x.mean(axis=0), (x**2).mean(axis=0)) & (x.std(axis=0) > 1e-9)
    share = np.minimum(x.mean(axis=0), 1 - x.mean(axis=0))
    if (rare := marks & (share * record.cohort.subjects < limit.FEW_IN_GROUP)).any():
        said = f"Few subjects in all are in the categories {listing(np.array(record.terms)[rare])}."
        return Verdict(False, said, verdict.value, "Merge rare categories, or drop the term.")
    return verdict


def _warn_of_losses(found: Combined, counts: dict[str, Any]) -> None:
    if (
        share := counts["withheld"] / (counts["withheld"] + counts["values"])
    ) > limit.WITHHELD_SHARE:
        names = [
            name for name, site in found.sites.items() if site.part.about["counts"]["withheld"]
        ]
        warn(
            f"{share:.0%} of the values were withheld in small cells, by {listing(names)}. The "
            "results describe the rest, and are biased if those differ, as when a site withholds "
            "a group because it has few events. To keep more, use fewer groups or a smaller "
            "n_basis."
        )
    pooled = {
        name: site.part.about["counts"].get("pooled", 0) for name, site in found.sites.items()
    }
    if (share := sum(pooled.values()) / counts["values"]) > limit.WITHHELD_SHARE:
        warn(
            f"Because events were few, {share:.0%} of the values were given the mean time of a "
            f"longer period, by {listing(name for name in pooled if pooled[name])}. Bends in the "
            "curves are flattened, and their ends are less certain than the whole records would "
            "make them."
        )
