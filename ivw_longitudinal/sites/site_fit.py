"""A site's own fit, which gives its weights, its checks and its residuals."""

from collections.abc import Sequence
from dataclasses import is_dataclass, replace
from typing import Any

import numpy as np

from ..data.endings import find_leavers
from ..data.visit_data import VisitData
from ..errors import ConvergenceError, DataError, collect_warnings, warn
from ..fit import Fit
from ..formulas.design import Design
from ..formulas.history import History
from ..formulas.terms import Terms
from ..model import Model
from ..numerics import Array
from ..outcome.basis import BSplines
from ..outcome.varying import VaryingCoefficient
from ..selection.censoring import CoxCensoring
from ..selection.propensity import Propensity

_WEIGHT_SLOTS = ("visits", "censoring", "death", "measured")
_LEAST_LEAVERS = 5  # with fewer, any term may separate them from the rest
_SHRINKAGE = 10  # events for each term, at which the site's own curves count by half


def _without(formula: str, data: VisitData, history: bool) -> str:
    """The formula, less the factors that have only one value at this site."""
    left, tilde, _ = ("", "", "") if history else formula.partition("~")

    def terms() -> Terms:
        return Terms(formula, data.columns, data.value_labels, history=history)

    for name in list(terms().rewriter.columns.values()):
        if name in data.frame and _single(data, name):
            kept = " + ".join(terms().terms_without(name)) or "1"
            formula = f"{left}{tilde} {kept}".strip()
    if history and "n_events(" in formula:  # some may never happen here
        each = terms().terms_without(None)
        kept = " + ".join(term for term in each if "n_events(" not in term or _varies(term, data))
        formula = kept or "1"
    return formula


def _varies(term: str, data: VisitData) -> bool:
    with collect_warnings():
        return bool(np.ptp(History.from_formula(term, data).x, axis=0).any())


def _single(data: VisitData, name: Any) -> bool:
    values = data.frame[name]
    return values.iloc[:1000].nunique() < 2 and values.nunique() < 2


def _for_few_leavers(model: CoxCensoring, data: VisitData, slot: str) -> CoxCensoring | None:
    """A small site may have nobody who leaves, or too few for the model's terms."""
    with collect_warnings():
        left = find_leavers(model.event, data, needed=False).left & ~data.cut_short
    count = int(np.sum(left & ~data.died if (slot, data.among) == ("censoring", "alive") else left))
    if count >= _LEAST_LEAVERS:
        return model
    what = "has no terms" if count else "is left out. If that is unexpected, check the coding"
    warn(f"At this site {model.event!r} is true for {count} subjects, so its model {what}.")
    return replace(model, formula="1", strata=None) if count else None


def fit_site(model: Model, design: Design, data: VisitData, seed: int) -> tuple[Fit, bool]:
    """The fit; and whether it has the whole outcome model, which a small site may not bear."""
    slots: dict[str, Any] = {"uncertainty": None}
    for slot in _WEIGHT_SLOTS:
        part: Any = getattr(model, slot)
        if is_dataclass(part) and isinstance(formula := getattr(part, "formula", None), str):
            slots[slot] = replace(part, formula=_without(formula, data, True))  # type: ignore[type-var]
        if isinstance(slots.get(slot), CoxCensoring):
            slots[slot] = _for_few_leavers(slots[slot], data._asking(model.among), slot)
    if isinstance(model.treatment, Propensity):
        slots["treatment"] = replace(
            model.treatment, formula=_without(model.treatment.formula, data, False)
        )
    (outcome,) = model.outcomes
    formula = _without(outcome.formula, data, False)
    own = VaryingCoefficient(formula, family=outcome.family)
    lines = replace(own, basis=BSplines(1, 1), smoothing=0)
    simpler: Sequence[Any] = (
        lines,
        VaryingCoefficient(f"{design.expression} ~ 1", BSplines(1, 1), 0),
    )
    try:
        return model.replace(outcome=own, **slots).fit(data, seed), True
    except (DataError, ConvergenceError) as error:
        for outcome in simpler:
            try:
                with collect_warnings():
                    return model.replace(outcome=outcome, **slots).fit(data, seed), False
            except DataError, ConvergenceError:
                continue
        raise error


def linear_predictor(fit: Fit, design: Design, weight: Array, family: Any) -> Array:
    """The site's own at the design's rows, less the offset.

    Under a link it is drawn toward the site's mean, since a linearisation about an extreme fit,
    such as few events give, is a poor start.
    """
    table = fit._record.residuals
    visit = fit._data.rows[design.rows]  # type: ignore[union-attr]
    mean = table["fitted"].values[table.indexes["visit"].get_indexer(visit)]
    if family is None:
        return mean - design.offset
    overall = (np.average(design.y, weights=weight) * len(mean) + 0.5 * (np.ptp(design.y) == 0)) / (
        len(mean) + (np.ptp(design.y) == 0)
    )
    information = len(mean) * family.weights(np.array([overall]))[0]
    mean += (overall - mean) / (1 + information / (_SHRINKAGE * design.x.shape[1]))
    return np.asarray(family.link(mean)) - design.offset
