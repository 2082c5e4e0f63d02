"""The models that `analyse` builds from the data and an outcome formula."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from ..data.booking import too_regular
from ..data.schedules import own_schedules
from ..data.visit_data import VisitData
from ..diagnostics.frailty_doubts import too_many_unseen
from ..errors import IVWError, ModelError, collect_warnings, listing
from ..files.names import find_column, quoted
from ..formulas.design import Design
from ..formulas.event_columns import event_columns
from ..formulas.features import candidates, plain_term
from ..formulas.rewriter import SINCE
from ..formulas.syntax import right_side
from ..formulas.terms import Terms, responses
from ..model import Model
from ..outcome.augmented import Augmented
from ..outcome.basis import BSplines, distinct_times
from ..outcome.families import resolve_family
from ..outcome.frailty import SharedFrailty
from ..outcome.mixed import FunctionalMixed
from ..outcome.varying import VaryingCoefficient
from ..protocols import HasFormula
from ..results.groups import MOST_GROUPS
from ..selection.censoring import CoxCensoring
from ..selection.measurement import Measurement
from ..selection.propensity import Propensity
from ..visits.auto import AutoIntensity
from .changing import Changing
from .joint import joint_models
from .preparing import endings
from .reuse import Fitted

ESTIMATORS = ("unweighted", "weighted", "augmented", "mixed", "joint", "frailty", "g_estimation")
USUAL = ESTIMATORS[:5]
# A term of a weight model without a penalty needs this many events.
_EVENTS_EACH = 10
_MOST_WINDOWS = 18  # bounds the size of a visit model that has no penalty
_MOST_SPLINE_TERMS = 8  # enough to follow a threshold in the chance of leaving
_WORKING_BASIS = 8  # a fixed, small basis spares the prediction a search, and need not be right
_EXTRA_TERM_LEVEL = (
    0.01  # strict, since each needless bend or interaction adds noise to the weights
)


@dataclass(frozen=True)
class Plan:
    """The models by name, and what was decided on the way."""

    models: dict[str, Model]
    design: Design
    notes: list[str]
    booked: str  # the sign that visits are, if any
    unseen: str  # how many are never measured, if that is many
    feedback: bool = False  # whether a treatment changes, and needs g-estimation
    fuller_joint: Any = None  # the joint model's outcome model, with more history


def _history_terms(
    columns: Sequence[Any], own: Sequence[Any], data: VisitData, detrend: bool
) -> list[str]:
    """Last values, baseline columns, and what has ever happened; the outcome's own first."""
    found = []
    for column in columns:
        offered = candidates([column], data, detrend)
        values = [c.terms[0] for c in offered if c.role in ("fixed", "changing")]
        flags = [c.terms[0] for c in offered if c.kind == "unrecorded"]
        ever = [c.terms[0] for c in offered if c.kind == "ever"]
        found.append((column not in own, values + flags if values else ever))
    return list(dict.fromkeys(t for _, terms in sorted(found, key=lambda f: f[0]) for t in terms))


def _recent_events(columns: Sequence[Any], data: VisitData) -> list[str]:
    """Some windows after each kind of event, so that an episode is not taken for a frailty."""
    kinds = [c.terms for c in candidates(columns, data) if c.kind == "recent"]
    step = max(2, -(-sum(map(len, kinds)) // _MOST_WINDOWS))
    return [term for terms in kinds for term in terms[len(terms) // 2 % step :: step]]


def _fullest(
    make: Callable[[str], Any], terms: Sequence[str], events: int, data: VisitData
) -> tuple[Fitted, list[str]]:
    """A weight model with as many of the terms as its events can bear; and the terms left out."""
    most = max(1, events // _EVENTS_EACH)
    with suppress(IVWError):
        return Fitted(make(" + ".join(terms[:most]) or "1"), data), [*terms[most:]]
    kept: list[str] = []
    found = None
    for term in terms:
        if len(kept) < most:
            with suppress(IVWError):  # it separates the events, or repeats other terms
                found = Fitted(make(" + ".join([*kept, term])), data)
                kept.append(term)
    return found or Fitted(make("1"), data), [term for term in terms if term not in kept]


def _with_clear(
    make: Callable[[str], Any], found: Fitted, extras: Sequence[str], data: VisitData
) -> Fitted:
    """The model, with each further term that it clearly needs."""
    for extra in extras:
        with suppress(IVWError):
            larger = Fitted(make(f"{found.model.formula} + {extra}"), data)
            old, new = found.weighting.dataset, larger.weighting.dataset
            assert old is not None and new is not None
            p = new["p_value"].drop_sel(term=old["term"].values, errors="ignore").values
            if len(p) > 1 and "loglik" in new.attrs:  # a spline's terms mean nothing one by one
                p = chdtrc([len(p)], max(2 * (new.attrs["loglik"] - old.attrs["loglik"]), 0))
            if len(p) and p.min() * len(p) < _EXTRA_TERM_LEVEL:
                found = larger
    return found


def _numbers(columns: Iterable[Any], data: VisitData) -> dict[str, pd.Series]:
    """The baseline columns that are numbers, by their names in a formula."""
    fixed = (c for c in columns if c in data.frame and data._rows.is_constant(c))
    values = {quoted(c): data.subject_column(c, checked=False) for c in fixed}
    return {name: column for name, column in values.items() if column.dtype.kind in "iuf"}


def _further_history(design: Design, terms: Sequence[str], data: VisitData) -> list[str]:
    """The outcome's last value may matter differently in each group, and may bend."""
    fixed = [c for c in design.covariates if data._rows.is_constant(c) and quoted(c) in terms]
    groups = [
        c for c in fixed if 1 < data.subject_column(c, checked=False).nunique() <= MOST_GROUPS
    ]
    own = [name for name in design.spec.response_columns if name not in (data.id, data.time)]
    if not any(c.role == "changing" for c in candidates(own[:1], data)):
        return []
    bend = [f"I({terms[0]} ** 2)"] if distinct_times(design.y, 11) > 10 else []
    return [*(f"{terms[0]}:{quoted(c)}" for c in groups[:3]), *bend]


def _scheduled_apart(design: Design, data: VisitData) -> Any:
    """A column whose groups each have their own curve and their own times of visit, or None."""
    for name in design.covariates:
        terms = (design.spec.groups.get(t) for t in (quoted(name), f"C({quoted(name)})", name))
        columns = next((found for found in terms if found), None)
        if columns and design.varying[columns].all() and data._rows.is_constant(name):
            group, levels = pd.factorize(data.subject_column(name, checked=False))
            if len(levels) == len(columns) + 1 and group.min() == 0 and own_schedules(group, data):
                return name
    return None


def _left_out(model: str, terms: Sequence[str]) -> list[str]:
    words = listing([plain_term(term) for term in terms], 8)
    return (
        [
            f"The model of {model} omits {words}, because the data have too few events to estimate "
            "more terms reliably."
        ]
        if terms
        else []
    )


def _measurement(
    design: Design, terms: list[str], data: VisitData
) -> tuple[Measurement | None, list[str]]:
    later, recorded = (~data.is_baseline).sum(), (~data.is_baseline[design.rows]).sum()
    lost = sum(design.left_out.get(f"missing {c}", 0) for c in design.spec.response_columns)
    rarer = min(lost, later - recorded, recorded)
    if rarer < max(2 * _EVENTS_EACH, later / 100):
        return None, []
    make = partial(Measurement, outcome=design.expression)
    found: Fitted | None = None
    if rarer > 30 * _EVENTS_EACH:  # enough to let the last value and time bend
        bends = [quoted(data.time), *terms[: int(distinct_times(design.y, 11) > 10)]]
        most = rarer // _EVENTS_EACH - 6
        splines = [f"cr({term}, df=3, constraints='center')" for term in reversed(bends)]
        formula = " + ".join([*splines, *(term for term in terms[:most] if term not in bends)])
        with suppress(IVWError):
            found, rest = Fitted(make(formula), data), terms[most:]
    if found is None:
        found, rest = _fullest(make, terms, rarer, data)
    if not rest:
        found = _with_clear(make, found, _further_history(design, terms, data), data)
    return Measurement(found.model.formula), rest


def _leaving(
    event: str, design: Design, terms: list[str], detrended: list[str], data: VisitData
) -> tuple[Fitted, list[str]]:
    """The model of dropout or of death, and the terms left out."""
    left = Fitted(CoxCensoring("1", event), data).weighting.dataset
    assert left is not None
    make = partial(CoxCensoring, event=event, stabilize=True)
    found, rest = _fullest(make, detrended, int(left.attrs["events"]), data)
    further = [] if rest else _further_history(design, detrended, data)
    # People may leave when the value itself passes some level, whatever the trend.
    freedom = min(int(left.attrs["events"]) // (4 * _EVENTS_EACH), _MOST_SPLINE_TERMS)
    if further and freedom >= 3 and distinct_times(design.y, 21) > 20:
        further.insert(-1, f"cr({terms[0]}, df={freedom}, constraints='center')")
    return _with_clear(make, found, further, data), rest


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
            f"The treatment model needs confounders. Say what {name!r} depends on, as in "
            f"treatment='{quoted(name)} ~ age + sex'. If it was randomised, leave treatment out."
        )
    numbers = _numbers(others, data)
    bends = [f"I({term} ** 2)" for term, values in numbers.items() if values.nunique() > 2]
    pairs = [f"{a}:{b}" for a, b in combinations(list(numbers)[:4], 2)]
    found = Fitted(Propensity(f"{quoted(name)} ~ {' + '.join(map(quoted, others))}"), data)
    return str(_with_clear(Propensity, found, bends + pairs, data).model.formula)


def build(
    data: VisitData,
    formula: str,
    dropout: str | None,
    treatment: str | None,
    history: Sequence[Any],
    family: Any,
    visits: Any,
    estimators: Mapping[str, Any],
    checks: Any,
) -> Plan:
    """Choose the weight models, and pair them with each estimator."""
    with collect_warnings():
        design, *more = Design.from_formula(formula, data)
    if more:
        raise ModelError("analyse takes one outcome at a time. Call it once for each outcome.")
    notes, extra = [], [find_column(c, data.columns, "given in history") for c in history]
    if family is None and np.isin(design.y, (0, 1)).all():
        family = "binomial"
        notes.append(
            f"{design.name} takes only the values 0 and 1, so it is analysed as a binary outcome, "
            "with a logistic model."
        )
    changing = Changing.of(design, treatment, extra, data)
    confounders: list[Any] = changing.history if changing else []
    treatment = None if changing and changing.named else treatment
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
    columns = [
        name
        for name in named
        if name not in (data.id, data.time)
        and not (name in data._derived and str(name).endswith(SINCE))
    ]
    with collect_warnings():
        terms, detrended = (_history_terms(columns, own, data, flag) for flag in (False, True))
    measured, rest = _measurement(design, terms, data)
    notes += _left_out("missing outcomes", rest)
    slots: dict[str, Any] = {"measured": measured, "treatment": treatment}
    slots["among"], leaving = data.among, endings(data, dropout, notes)
    for slot, (event, seen) in leaving.items():
        slots[slot], rest = _leaving(event, design, terms, detrended, seen)
        notes += _left_out(slot.replace("censoring", "dropout"), rest)
    kind = {} if family is None else {"family": family}
    outcome = VaryingCoefficient(formula, **kind)
    plain = all(term in ("1", *design.covariates) for term in design.spec.groups)
    further_terms = None if plain else right_side(formula).strip()
    automatic = AutoIntensity(columns, terms=further_terms, within=_scheduled_apart(design, data))
    weighted = Model(outcome, automatic if visits is None else visits, **slots)
    working = BSplines(_WORKING_BASIS) if distinct_times(design.time, 20) >= 20 else None
    # Bursts would draw the search for a covariance toward ever finer bases, to no purpose.
    coarse = working if data._own("stays") is not None else None
    models = {
        "unweighted": Model(outcome, among=data.among),
        "weighted": weighted,
        "augmented": weighted.replace(outcome=Augmented(formula, covariance_basis=working, **kind)),
    }
    if resolve_family(family) is None:
        recorded = (
            " + ".join(
                [*terms, *_recent_events(columns, data)][
                    : max(1, (~data.is_baseline).sum() // (5 * _EVENTS_EACH))
                ]
            )
            or "1"
        )
        models["frailty"] = Model(SharedFrailty(formula, recorded), **slots)
        if treatment is None:
            models["mixed"] = Model(
                FunctionalMixed(formula, covariance_basis=coarse),
                censoring=slots.get("censoring") if data.among == "alive" else None,
                among=data.among,
            )
        else:
            notes.append("The mixed model was not fitted, because it cannot use treatment weights.")
    joints = (
        []
        if treatment
        else joint_models(formula, design, family, terms, _recent_events(columns, data), data)
    )
    if joints:
        dropout_weights = slots.get("censoring") if data.among == "alive" else None
        models["joint"] = Model(joints[0], censoring=dropout_weights, among=data.among)
    if changing:
        if changing.confounded and not changing.named:
            notes.append(
                f"{changing.column} changes during follow-up, and was analysed as a treatment. If "
                "it is a symptom or a test result, leave it out of the formula, since adjusting "
                "for it biases the other effects."
            )
        if changing.confounded and resolve_family(family) is not None:
            notes.append("G-estimation gives a difference in means or risks, whatever the family.")
        del models["augmented"]  # it needs covariates that stay the same
        models["g_estimation"] = weighted.replace(outcome=changing.outcome(formula))
    for name, given in estimators.items():
        models[name] = given if isinstance(given, Model) else weighted.replace(outcome=given)
        if measured and not isinstance(given, Model | HasFormula | str):  # it names no outcome
            models[name] = models[name].replace(measured=measured.for_outcome(design.expression))
    checks = weighted.replace(checks=checks).checks
    models = {name: m.replace(checks=(*m.checks, *checks)) for name, m in models.items()}
    return Plan(
        models,
        design,
        notes,
        too_regular(data),
        too_many_unseen(design, data),
        bool(changing and changing.confounded),
        joints[1] if len(joints) > 1 else None,
    )
