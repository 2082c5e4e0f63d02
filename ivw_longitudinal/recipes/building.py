"""The models that `analyse` builds from the data and an outcome formula."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..data.visit_data import VisitData
from ..errors import IVWError, ModelError, collect_warnings
from ..files.names import find_column, quoted
from ..formulas.design import Design
from ..formulas.features import candidates, event_columns
from ..formulas.syntax import right_side
from ..formulas.terms import Terms, responses
from ..model import Model
from ..outcome.augmented import Augmented
from ..outcome.basis import BSplines, distinct_times
from ..outcome.families import resolve_family
from ..outcome.frailty import SharedFrailty
from ..outcome.frailty_doubts import too_many_unseen, too_regular
from ..outcome.mixed import FunctionalMixed
from ..outcome.varying import VaryingCoefficient
from ..visits.auto import AutoIntensity
from ..visits.censoring import CoxCensoring
from ..visits.measurement import Measurement
from .reuse import Fitted

# A term of a weight model without a penalty needs this many events.
_EVENTS_EACH = 10
_WORKING_BASIS = 8


@dataclass(frozen=True)
class Plan:
    """The models by name, and what was decided on the way."""

    models: dict[str, Model]
    notes: list[str]
    against_frailty: str  # why that model could not be trusted here, if so


def _history_terms(columns: Sequence[Any], own: Sequence[Any], data: VisitData) -> list[str]:
    """Last values, baseline columns, and what has ever happened; the outcome's own first."""
    found = []
    for column in columns:
        offered = candidates([column], data)
        values = [c.terms[0] for c in offered if c.role in ("fixed", "changing")]
        flags = [c.terms[0] for c in offered if c.name.endswith("not yet recorded")]
        ever = [c.terms[0] for c in offered if c.name.endswith(" so far")]
        found.append((column not in own, values + flags if values else ever))
    return list(dict.fromkeys(t for _, terms in sorted(found, key=lambda f: f[0]) for t in terms))


def _first_that_fits(models: Iterable[Any], data: VisitData) -> Fitted:
    """The first of some ever simpler weight models that can be fitted."""
    failure = None
    for model in models:
        try:
            return Fitted(model, data)
        except IVWError as error:
            failure = error
    assert failure is not None
    raise failure


def _simpler(terms: Sequence[str], events: int) -> list[str]:
    most = max(1, min(len(terms), events // _EVENTS_EACH))
    counts = sorted({most, min(most, 4), min(most, 2), 1}, reverse=True)
    return [" + ".join(terms[:count]) or "1" for count in counts]


def _measurement(design: Design, terms: list[str], data: VisitData) -> Measurement | None:
    later, recorded = (~data.is_baseline).sum(), (~data.is_baseline[design.rows]).sum()
    lost = sum(design.left_out.get(f"missing {c}", 0) for c in design.spec.response_columns)
    rarer = min(lost, later - recorded, recorded)
    if rarer < max(2 * _EVENTS_EACH, later / 100):
        return None
    formulas = _simpler(terms, rarer)
    if rarer > 30 * _EVENTS_EACH:  # enough to let the last value and time bend
        bends = [quoted(data.time), *terms[: int(distinct_times(design.y, 11) > 10)]]
        rest = [term for term in terms[: rarer // _EVENTS_EACH - 6] if term not in bends]
        splines = [f"cr({term}, df=3, constraints='center')" for term in reversed(bends)]
        formulas.insert(0, " + ".join([*splines, *rest]))
    found = _first_that_fits((Measurement(f, design.expression) for f in formulas), data)
    return Measurement(found.model.formula)


def _treatment_formula(treatment: str, design: Design, extra: list[Any], data: VisitData) -> str:
    if not isinstance(treatment, str):
        raise ModelError(f"treatment must be a formula, such as 'arm ~ age', not {treatment!r}.")
    if "~" in treatment:
        return treatment
    name = find_column(treatment, data.frame.columns, "given as treatment")
    columns = dict.fromkeys([*design.covariates, *extra])
    others = [c for c in columns if c != name and c in data.frame and data._rows.is_constant(c)]
    if not others:
        raise ModelError(
            f"Say what {name!r} depends on, as in treatment='{quoted(name)} ~ age + sex'. If it "
            "was randomised, leave treatment out."
        )
    return f"{quoted(name)} ~ {' + '.join(map(quoted, others))}"


def build(
    data: VisitData,
    formula: str,
    dropout: str | None,
    treatment: str | None,
    history: Sequence[Any],
    family: Any,
) -> Plan:
    """Choose the weight models, and pair them with each estimator."""
    with collect_warnings():
        design, *more = Design.from_formula(formula, data)
    if more:
        raise ModelError("analyse takes one outcome at a time. Call it for each.")
    notes, extra = [], [find_column(c, data.columns, "given in history") for c in history]
    if family is None and np.isin(design.y, (0, 1)).all():
        family = "binomial"
        notes.append(f"{design.name} is 0 or 1, so it is fitted as binomial.")
    confounders: list[Any] = []
    if treatment is not None:
        treatment = _treatment_formula(treatment, design, extra, data)
        spec = Terms(right_side(treatment), data.frame.columns, data.value_labels, history=True)
        confounders = list(spec.rewriter.columns.values())
        if (
            name := next(iter(responses(treatment)))
        ) in data.frame and name not in design.covariates:
            raise ModelError(f"The treatment {name!r} must be a term of the outcome formula.")
    own = design.spec.response_columns
    named = dict.fromkeys([*own, *design.covariates, *extra, *confounders, *event_columns(data)])
    columns = [name for name in named if name not in (data.id, data.time)]
    with collect_warnings():
        terms = _history_terms(columns, own, data)
    slots: dict[str, Any] = {"measured": _measurement(design, terms, data), "treatment": treatment}
    if dropout is not None:
        left = _first_that_fits([CoxCensoring("1", dropout)], data).weighting.dataset
        assert left is not None
        formulas = _simpler(terms, int(left.attrs["events"]))
        slots["censoring"] = _first_that_fits(
            (CoxCensoring(f, dropout, True) for f in formulas), data
        )
    kind = {} if family is None else {"family": family}
    outcome = VaryingCoefficient(formula, **kind)
    weighted = Model(outcome, AutoIntensity(columns), **slots)
    working = BSplines(_WORKING_BASIS) if distinct_times(design.time, 20) >= 20 else None
    models = {
        "unweighted": Model(outcome),
        "weighted": weighted,
        "augmented": weighted.replace(outcome=Augmented(formula, covariance_basis=working, **kind)),
    }
    if resolve_family(family) is None:
        visits = _simpler(terms, int((~data.is_baseline).sum()) // 5)[0]
        models["frailty"] = Model(SharedFrailty(formula, visits), **slots)
        if treatment is None:
            models["mixed"] = Model(FunctionalMixed(formula))
    return Plan(models, notes, too_regular(data) or too_many_unseen(design, data))
