"""How much bias is left by recorded history that the weights do not balance."""

from contextlib import suppress

import numpy as np
import xarray as xr

from ..data.booking import as_booked
from ..data.visit_data import VisitData
from ..errors import IVWError, collect_warnings
from ..formulas.design import Design, subject_means
from ..formulas.event_columns import event_columns
from ..formulas.features import candidates, nearness_of_death, plain_term
from ..formulas.history import narrow_columns
from ..formulas.intervals import Intervals
from ..numerics import Array
from ..numerics.regression import regress
from ..parts.declaration import FRAILTY, PAST_OUTCOMES
from ..parts.weighted import VISIT, Weighted
from ..results.record import Record
from ..results.standardising import columns_of
from . import thresholds as limit
from .at_risk import AtRisk
from .verdict import EXACT_FIT, TILTED, Verdict

_VISITS_EACH = 20  # for each term of the regression, so that it does not fit noise
_RIDGE = 1e-4  # a trace, since the windows of recent events are nearly collinear


def _history(
    design: Design, data: VisitData, with_last: bool
) -> tuple[Intervals, list[Array], list[str]] | None:
    """The outcome's last value and the recorded events, with the record behind each column."""
    names = {}
    if with_last:
        last = f"last({design.expression}, initial={np.median(design.y):.6g}, detrend=True)"
        names[last] = f"last({design.expression})"
    offered = [c for c in candidates(event_columns(data), data, detrend=True) if c.role != "timing"]
    if data.among == "everyone" and not with_last:  # such a model need not describe the dying
        offered = [c for c in offered if c not in nearness_of_death(data)]
    names |= {term: term for c in offered for term in c.terms[:: 1 + len(offered) // 10]}
    if not names:
        return None
    fixed = [name for name in design.covariates if data._rows.is_constant(name)]
    known = [name for name in fixed if data.subject_column(name, checked=False).notna().all()]
    intervals, groups = narrow_columns(list(names), data, known)
    values = [column for group in groups.values() for column in group]
    return intervals, values, [names[term] for term, group in groups.items() for _ in group]


def measure(result: Weighted, data: VisitData) -> xr.Dataset | str:
    """The residual that the history predicts, at the weighted visits less among those at risk.

    If r(H) is the regression of the residuals on the history H, the bias that H leaves in the mean
    is the weighted mean of r(H) at the visits less its mean over the time at risk.
    """
    fit, design, final = result.fit, result.fit.design, result.weights.final
    if final is not None and final.phi:
        return TILTED
    later = ~data.is_baseline[design.rows]
    weight = result.row_weights[later]
    with_last = not {PAST_OUTCOMES, FRAILTY} & {*fit.declaration.allows_for}
    if np.count_nonzero(weight) <= 5 * _VISITS_EACH:
        return f"This check needs more than {5 * _VISITS_EACH} follow-up visits."
    try:
        with collect_warnings():
            found = _history(design, as_booked(data), with_last)
    except IVWError:  # an outcome of the user's own making, or events that clash
        return (
            "This check needs the subjects' earlier results and events at each visit, which cannot "
            "be computed from the data."
        )
    if found is None:
        return (
            "The outcome model already allows for visits that depend on earlier values of the "
            "outcome, and the data record no events to test."
        )
    if len(found[1]) * _VISITS_EACH > len(weight):
        return "There are too few visits to test so many kinds of event."
    (history, values, names), subject, time = found, design.subject[later], design.time[later]
    residual = (design.y - fit._fitted - (0 if fit.own_part is None else fit.own_part))[later]
    spread = np.sqrt(np.average(residual**2, weights=weight))
    if not spread > 1e-9 * abs(design.y).max():
        return EXACT_FIT
    interval = np.zeros(data.n_visits + 1, dtype=int)
    interval[history.visit] = np.arange(len(history.visit))
    interval = interval[design.rows[later]]
    # The terms are taken as each subject's mean, since they are needed between visits too.
    terms = fit._adjusting
    means, seen = subject_means(terms)
    own = np.where(seen, means.T, terms.x.mean(axis=0)[:, None])
    with suppress(IVWError):
        known = terms.by_subject(data).T
        own = np.where(np.isnan(known), own, known)
    u, x = (time - time.mean()) / (time.std() or 1.0), [column[interval] for column in values]
    centre = x[0].mean()
    bend = [abs(x[0] - centre)] if with_last else []
    (coef,) = regress([residual], [*x, *bend, *own[:, subject], u, u * u], weight, _RIDGE)
    score = (coef[len(x) + len(bend) : -2] @ own)[history.subject]
    for b, column in zip(coef, values, strict=False):
        score += b * column
    if with_last:
        score += coef[len(x)] * abs(values[0] - centre)
    mass = np.bincount(interval, weight / weight.sum(), len(score))
    balance = AtRisk(history, mass > 0, mass, final, data)
    by_unit = (
        np.bincount(data.cluster_index[history.subject], balance.contributions(score)) / spread
    )
    shares = [
        b * balance.contributions(column).sum() for b, column in zip(coef, values, strict=False)
    ]
    term = names[int(np.argmax(np.sign(by_unit.sum()) * np.array(shares)))]
    se = np.linalg.norm(by_unit - by_unit.mean())
    return xr.Dataset(
        {"bias": by_unit.sum(), "se": se, "residual_sd": spread}, attrs={"term": term}
    )


def judge(record: Record, table: xr.Dataset) -> Verdict:
    """Judge that bias."""
    bias, outcome = float(table["bias"]), record.only
    if abs(bias) <= max(limit.BIAS_SD, limit.VISIT_MODEL_Z * float(table["se"])):
        found = (
            "There is no clear sign of remaining bias from visits that depend on earlier results "
            f"or recorded events. The estimated bias is {abs(bias):.2f} standard deviations."
        )
        return Verdict(True, found, abs(bias))
    remedy = (
        "Weight the visits by a visit model that includes this variable. For example, set "
        "visits=ivw.AutoIntensity([...])."
    )
    if VISIT in record.factors or FRAILTY in outcome.declaration.allows_for:
        remedy = (
            "Add this variable to the visit model, or give it a non-linear form there. "
            "AutoIntensity(...) does both automatically."
        )
    remedy = record.declared(VISIT).advice.get("visit_model", remedy)
    for why in reversed([f"missing {name}" for name in columns_of(record)]):
        if outcome.left_out.get(why, 0) > outcome.visits / 20:
            remedy = (
                f"Many visits are excluded because of {why}. Fill in those values, or use multiple "
                "imputation and pool the fits."
            )
    found = (
        "The timing of visits depends on the subjects' recorded history, mostly on "
        f"{plain_term(table.attrs['term'])}, in a way that this fit does not fully correct. That "
        f"leaves a bias of about {bias * float(table['residual_sd']):+.2g} in {outcome.name} "
        f"({bias:+.2f} standard deviations)."
    )
    return Verdict(False, found, abs(bias), remedy)
