"""Reducing one site's records to sums."""

import hashlib
import re
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from .._utils.parallel import single_threaded
from .._utils.validation import check_integer
from .._version import __version__
from ..data.units import named_as_unit, of_another_column, unit_levels
from ..data.visit_data import VisitData
from ..errors import DataError, warn, without_ids
from ..fit import Fit
from ..formulas.design import Design, build_design
from ..formulas.terms import Terms, responses
from ..model import Model
from ..numerics import Array
from ..outcome.families import check_domain, resolve_family
from ..report.sharing import without_names
from ..results.support import holes
from ..visits.known import KnownWeights
from .coding import columns_of, on_rows, usual_coding
from .exchange import from_start
from .moments import Subjects, shared_covariates, site_moments
from .part import Part, disguises
from .plan import Plan
from .site_fit import fit_site, linear_predictor
from .sums import ONE, exposure, site_sums
from .withholding import rounded, shareable, subjects_under

COUNT_TIMES = 41
# These speak of the amount of data, or of the curves, and are made again when parts are combined.
_OF_THE_WHOLE = ("thin_support",)


def contribute(
    model: Model,
    data: VisitData,
    *,
    span: tuple[float, float],
    name: str | None = None,
    min_cell: int = 5,
    start: Fit | None = None,
    seed: int = 0,
) -> Part:
    """Reduce one site's records to sums, which `combine` adds to those of other sites.

    The site fits its own weight models and runs the checks. The part then holds the unpenalised
    estimating equations on knots that depend only on `model` and `span`, and what the standard
    errors and the smoother need. It holds no subject's values, and does not grow with the cohort.

    Parameters
    ----------
    model : Model
        Its outcome must be a formula or a `VaryingCoefficient`, and the same at every site. The
        weight models may differ. Terms of their formulas that are constant at this site are left
        out, and so is a model of dropout or death if there is none here.
    data : VisitData
        This site's visits. No subject, and no cluster, may be at two sites.
    span : tuple of float
        The first and last time of the whole study. It must hold all of this site's follow-up.
    name : str, optional
        The site's name, for messages and plots.
    min_cell : int
        Values are withheld from the sums, with a warning, where a category or a period of it has
        fewer subjects than this. Periods with events in fewer subjects are pooled, and sums that
        differ by fewer get random weights. Counts over time are rounded to multiples of it. With
        1, none of that is done, and the checks' messages are kept too.
    start : Fit, optional
        For a second exchange, the fit that the first gave. Residuals are then taken from its
        curves, which matters for a family other than the Gaussian.
    seed : int
        For the checks that use random numbers, and for any random weights. Use the same one in
        every exchange.

    Returns
    -------
    Part

    References
    ----------
    Luo, C. and others (2022). DLMM as a lossless one-shot algorithm for collaborative multi-site
    distributed linear mixed models. Nature Communications 13, 1678.

    Examples
    --------
    >>> model = ivw.Model("y ~ arm", visits="last(y) + arm")
    >>> data = ivw.simulate(200, design="memoryless", seed=1)
    >>> part = ivw.contribute(model, data, span=(0, 1095), name="North")
    >>> print(part)  # doctest: +ELLIPSIS
    The part from North, for y ~ arm
    It describes 200 subjects and ...
    """
    plan = Plan.of(model, span)
    check_integer("min_cell", min_cell, 1)
    if not isinstance(data, VisitData):
        raise DataError(f"contribute needs a VisitData, not {type(data).__name__}.")
    low, high = plan.space.span
    if data.span[0] < low or data.span[1] > high:
        raise DataError(
            f"This site's follow-up runs from {data.span[0]:g} to {data.span[1]:g}, which is "
            f"beyond the span of {low:g} to {high:g}. Check the unit of time, or set "
            f"window=({low:g}, {high:g}) on the data."
        )
    ((label, expression),) = responses(plan.outcome.formula).items()
    with single_threaded():
        design = build_design(label, expression, plan.outcome.formula, data, every_level=True)
        check_domain(family := resolve_family(plan.outcome.family), design, data)
        usual_coding(design, data)  # its refusals come before the work
        fit, whole = fit_site(model, design, data, seed)
        weight, baseline = fit.weights["weight"].values[design.rows], data.is_baseline[design.rows]
        subjects, fingerprints = Subjects(design, data), _fingerprints(design)
        shared = shareable(design, weight, baseline, subjects, plan.space, min_cell, seed)
        kept, lost = shared.rows, (weight > 0) & ~shared.rows
        _report_withheld(design, weight, kept, min_cell, data)
        counts = _counts(design, weight, kept, min_cell, data) | {
            "pooled": int(np.sum(kept & (shared.time != design.time))),
            "blurred": int(np.sum(kept & (shared.weight != weight))),
        }
        for message in disguises(counts, min_cell):
            warn(message)
        design = replace(design, time=shared.time)
        seen = subjects_under(plan.space, design, kept, np.zeros(len(kept), dtype=int))[0]
        design = on_rows(design, ~lost, data)
        weight, baseline = shared.weight[~lost], shared.baseline[~lost]
        about = _about(model, plan, design, usual_coding(design, data), fit, data)
        about |= {
            "name": None if name is None else str(name),
            "min_cell": min_cell,
            "counts": counts,
            **fingerprints,
            "checks": _checks(fit, whole, min_cell),
        }
        covariates = shared_covariates(design, data, shared.subjects)
        if start is None:
            eta, sums = linear_predictor(fit, design, weight, family), dict[str, Array]()
        else:
            eta, sums = from_start(start, about["model"], design, covariates)
        sums |= site_sums(design, weight, baseline, eta, family, plan.space, data)
        moments = list(site_moments(design, data, covariates, min_cell))
    about["moments"], times = [said for said, _ in moments], np.linspace(low, high, COUNT_TIMES)
    followed = np.sort(data.entry).searchsorted(times, "right") - np.sort(data.end).searchsorted(
        times
    )
    sums |= {
        "seen": rounded(seen, min_cell),
        "at_risk": rounded(followed, min_cell).clip(max=data.n_subjects),
    }
    sums["exposure"] = exposure(fit, plan.space, data)
    return Part(about, sums | {f"moments {k}": values for k, (_, values) in enumerate(moments)})


def _fingerprints(design: Design) -> dict[str, str]:
    """Of all the values, withheld or not, so that no choice of `min_cell` changes them.

    Parts of every release have the first. Sites with one schedule and a yes-or-no outcome can share
    it by chance, so the second keeps each value with its time.
    """
    y, time = np.sort(design.y), np.sort(design.time)
    paired = design.y[np.lexsort((design.y, design.time))]
    return {
        name: hashlib.sha256(np.concatenate([values, time]).tobytes()).hexdigest()[:12]
        for name, values in (("fingerprint", y), ("paired_fingerprint", paired))
    }


def _report_withheld(
    design: Design, weight: Array, kept: Array, least: int, data: VisitData
) -> None:
    if not kept.any():
        raise DataError(
            f"Every value of {design.name} at this site is in a group or period with fewer than "
            f"{least} subjects, or fewer than {least} who have the event, so nothing can be "
            "shared. Use fewer terms or a smaller n_basis, join this site's records to another's, "
            "or lower min_cell if its rules allow."
        )
    if (lost := (weight > 0) & ~kept).any():
        warn(
            f"{lost.sum():,} of {len(kept):,} values of {design.name} are withheld, because their "
            f"group or period has fewer than {least} subjects at this site, or fewer than {least} "
            f"who have the event: {data.name_visits(design.rows[lost])}. To keep more, use "
            "fewer groups or fewer splines at every site, as in VaryingCoefficient(formula, "
            "BSplines(n_basis=6)), or lower min_cell if this site's rules allow."
        )


def _site_columns(design: Design) -> list[tuple[str, list[str]]]:
    """The design's columns, after the column of ones."""
    return [(ONE, []), *(column for column in columns_of(design.spec) if column[0] != ONE)]


def _about(
    model: Model, plan: Plan, design: Design, spec: Terms, fit: Fit, data: VisitData
) -> dict[str, Any]:
    record = without_names(fit._record)
    own = [column[0] != ONE for column in columns_of(design.spec)]
    names = [str(name) for name in (*spec.response_columns, *design.covariates)]
    return {
        "model": plan.agreed(),
        "span": plan.space.span,
        "outcome": [design.name, design.expression],
        "time": str(data.time),
        "time_label": data.time_label,
        "time_unit": data.settings["unit"] or data.settings["recorded_in"],
        "units": {
            name: unit
            for name in names
            if (unit := _unit_of(name, data, name in map(str, spec.response_columns)))
        },
        "labels": {name: label for name, label in data.variable_labels.items() if name in names},
        "coding": spec.to_dict(),
        "columns": columns_of(spec),
        "varying": spec.varying.tolist(),
        "from_zero": spec.tied.tolist(),
        "groups": spec.groups,
        "term_columns": spec.term_columns,
        "site_columns": _site_columns(design),
        "site_terms": np.array(design.terms)[own].tolist(),
        "site_varying": [True, *design.varying[own].tolist()],
        "has_intercept": not all(own),
        "weights": {
            k: v
            for k, v in record.settings.model.items()
            if k not in ("outcome", "uncertainty", "checks")
        },
        "factors": [asdict(factor) for factor in record.factors],
        "declarations": [asdict(replace(part, advice={})) for part in record.weight_parts],
        "estimated": model.visits is not None and not isinstance(model.visits, KnownWeights),
        "weighted": record.weighted,
        "among": [
            record.among if len(record.factors) == len(model._stages().factors) else None,
            record.asked,
        ],
        "holes": bool(holes(record)),
        "phi": record.phi,
        "clustered": data.clustered,
        "version": __version__,
    }


def _unit_of(name: str, data: VisitData, measured: bool) -> str | None:
    """As its label says; or for the outcome, as a column of units does."""
    if found := re.search(r"\(([^()]+)\)$", data.variable_labels.get(name, "")):
        return found[1]
    for column in data.frame.columns if measured else ():
        if named_as_unit(column) and not of_another_column(column, name, data.frame):
            units = unit_levels(data.frame[column].drop_duplicates()).dropna().unique()
            if len(units) == 1 and data.settings["units"] is None:
                return str(units[0])
    return None


def _checks(fit: Fit, whole: bool, least: int) -> dict[str, tuple[str, str]]:
    """A message may quote a value or a small count, so it is kept only if nothing is withheld."""
    table = fit.checks().drop_sel(check=[*_OF_THE_WHOLE]).to_dataframe()
    for message in table["message"][(table["status"] == "failed") & whole]:
        if not any(said in message for said in fit.warnings):
            warn(message)
    return {
        str(name): (
            row["status"] if whole else "not run",
            without_ids(row["message"]) if least == 1 and whole else "",
        )
        for name, row in table.iterrows()
    }


def _counts(
    design: Design, weight: Array, kept: Array, least: int, data: VisitData
) -> dict[str, Any]:
    early, used = data.end < data.span[1], weight[kept]
    few = {
        "died": data.died,
        "left_early": early,
        "left_alive": early & ~data.died,
        "entered_late": data.entry > data.span[0],
    }
    measured = len(np.unique(design.subject[kept]))
    return {
        "subjects": data.n_subjects,
        "measured": data.n_subjects - int(rounded(data.n_subjects - measured, least)),
        "units": len(data.clusters),
        "visits": data.n_visits,
        "baseline_visits": min(int(rounded(int(data.is_baseline.sum()), least)), data.n_subjects),
        "rows_read": data._rows_read,
        "values": int(kept.sum()),
        "withheld": int(np.sum((weight > 0) & ~kept)),
        "effective_size": float(used.sum() ** 2 / (used @ used)),
        **{
            name: min(int(rounded(int(marked.sum()), least)), data.n_subjects)
            for name, marked in few.items()
        },
    }
