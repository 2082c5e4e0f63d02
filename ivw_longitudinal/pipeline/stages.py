"""The weights, then the outcomes."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._utils.describe import component_name
from ..data.visit_data import VisitData
from ..diagnostics.effective_size import warn_if_dominated
from ..errors import ConvergenceError, ModelError, listing, warn
from ..formulas.design import Design
from ..formulas.syntax import right_side
from ..formulas.terms import responses
from ..numerics import Array
from ..parts.declaration import labelled
from ..parts.weighted import CENSORING, DEATH, VISIT, Factor, Weighted, Weights
from ..protocols import (
    FittedOutcome,
    HasFormula,
    OutcomeModel,
    PerOutcome,
    VisitModel,
    Weighting,
    WeightStep,
    as_weighting,
)
from ..weights.numerators import holds_column


@dataclass(frozen=True)
class Stages:
    """The components that make an estimate."""

    outcomes: Sequence[OutcomeModel]
    factors: Mapping[Factor, VisitModel]
    steps: Sequence[WeightStep]

    def given_to(self, factor: Factor, data: VisitData) -> VisitData:
        """Where deaths have a model of their own, that of dropout need only restore the living."""
        return data._asking("alive") if factor == CENSORING and DEATH in self.factors else data


def _apart(stages: Stages) -> Iterator[Stages]:
    """The stages; or, if a factor is fitted to each outcome in turn, those of each outcome."""
    own = {f: model for f, model in stages.factors.items() if isinstance(model, PerOutcome)}
    for outcome in stages.outcomes if own else ():
        if not (isinstance(outcome, HasFormula) and isinstance(formula := outcome.formula, str)):
            yield replace(stages, outcomes=[outcome])
            continue
        expressions = responses(formula).values()
        for expression in expressions:
            one = outcome
            if len(expressions) > 1:
                one = copy.copy(outcome)
                object.__setattr__(one, "formula", f"{expression} ~{right_side(formula)}")
            bound = {factor: model.for_outcome(expression) for factor, model in own.items()}
            yield Stages([one], {**stages.factors, **bound}, stages.steps)
    if not own:
        yield stages


def fit_stages(stages: Stages, data: VisitData) -> list[Weighted]:
    """Weigh the visits and fit every outcome."""
    shared = {
        factor: as_weighting(model.fit(stages.given_to(factor, data)), data, component_name(model))
        for factor, model in stages.factors.items()
        if not isinstance(model, PerOutcome)
    }
    results = []
    for part in _apart(stages):
        weights = _weigh(part, data, shared)
        if weights.final is not None:
            warn_if_dominated(weights.final.values, data)
        again = partial(_final_weights, part)
        results += [
            Weighted(fit, weights, again) for fit in fit_outcomes(part, data, weights.final)
        ]
    _check_together([result.fit for result in results])
    return results


def _weigh(stages: Stages, data: VisitData, known: Mapping[Factor, Weighting]) -> Weights:
    """Multiply the factors, then apply the steps in order."""
    values, factors, steps, unexplained = np.ones(data.n_visits), {}, {}, []
    for factor, model in stages.factors.items():
        factors[factor] = known.get(factor) or as_weighting(
            model.fit(stages.given_to(factor, data)), data, component_name(model)
        )
        values *= factors[factor].values
        if factor.lasting and factors[factor].target is None:
            unexplained.append(component_name(model))
    for position, step in enumerate(stages.steps, 1):
        name, result = component_name(step), step(values.copy(), data)
        if not isinstance(result, Weighting):
            unexplained.append(name)
        steps[f"step_{position}_{name}"] = result = as_weighting(result, data, name)
        values = result.values
    parts = [*factors.values(), *steps.values()]
    if not parts:
        return Weights(None, factors, steps)
    targets = [part.target for part in parts if part.target is not None]
    final = Weighting(
        values,
        target=(lambda s, t: np.prod([f(s, t) for f in targets], axis=0)) if targets else None,
        covariates=tuple(name for part in parts for name in part.covariates),
        history=next((part.history for part in parts if part.history is not None), None),
        unexplained=tuple(unexplained),
        uncalibrated=_uncalibrated(factors),
        strata=next((part.strata for part in parts if part.strata is not None), None),
        phi=max((part.phi for part in parts), key=abs),
    )
    return Weights(as_weighting(final, data, "The product of the weights"), factors, steps)


def _final_weights(stages: Stages, data: VisitData) -> Array:
    final = _weigh(stages, data, {}).final
    return np.ones(data.n_visits) if final is None else final.values


def _uncalibrated(factors: Mapping[Factor, Weighting]) -> Array | None:
    if VISIT not in factors or (own := factors[VISIT].uncalibrated) is None:
        return None
    return np.prod([own, *(part.values for f, part in factors.items() if f != VISIT)], axis=0)


def review_weights(weights: Weights, design: Design, data: VisitData) -> None:
    """Let each factor and step judge the final weights, and their pairing with an outcome."""
    if weights.final is None:
        return
    for part in weights.parts:
        if part.review is not None:
            part.review(weights.final.values, design)
        elif lost := [c for c in part.covariates if not holds_column(design, c, data)]:
            warn(
                f"The weights are stabilised by {listing(lost)}, but the model of {design.name} "
                "includes that only in a coarser form, such as categories. Unless the weights use "
                "the same form, this undoes part of the weighting. Add the column itself to the "
                "outcome formula."
            )


def fit_outcomes(stages: Stages, data: VisitData, weights: Weighting | None) -> list[FittedOutcome]:
    """Fit every outcome."""
    fits: list[FittedOutcome] = []
    for outcome in stages.outcomes:
        own = None if weights is None else replace(weights, values=weights.values.copy())
        result = outcome.fit(data, own)
        results = list(result) if isinstance(result, Sequence) else [result]
        if not results or not all(isinstance(fit, FittedOutcome) for fit in results):
            raise ModelError(f"{component_name(outcome)}.fit must return an ivw.FittedOutcome.")
        for fit in results:
            plain = outcome if fit.unweighted is None else fit.unweighted
            fits.append(labelled(replace(fit, unweighted=plain), component_name(outcome)))
    for fit in fits:
        _check_outcome(fit, data, weights)
    return fits


def _check_together(fits: Sequence[FittedOutcome]) -> None:
    names = [fit.design.name for fit in fits]
    if len(set(names)) < len(names) or any(f.design.terms != fits[0].design.terms for f in fits):
        raise ModelError(
            "Outcomes fitted together need different names and the same terms, but these are "
            f"{'; '.join(f'{f.design.name} with {f.design.terms}' for f in fits)}. Fit them "
            "separately."
        )


def _check_outcome(fit: FittedOutcome, data: VisitData, weights: Weighting | None) -> None:
    design, curves = fit.design, fit.curves
    shape = (len(design.terms), curves.space.size)
    if np.shape(curves.coefficients) != shape or not np.allclose(curves.space.span, data.span):
        raise ModelError(
            f"The curves of {design.name!r} must have coefficients of shape {shape}, and breaks "
            f"from {data.span[0]:g} to {data.span[1]:g}."
        )
    if not np.isfinite(curves.coefficients).all():
        raise ConvergenceError(f"The curves of {design.name!r} are not finite.")
    if weights is not None and (
        extra := [c for c in weights.covariates if c not in design.covariates]
    ):
        raise ModelError(
            f"The weights are stabilised by {listing(extra)}, or estimated within its groups, but "
            f"the model of {design.name} does not have that covariate. That would bias the fit. "
            "Add it to the outcome formula, or remove it from the weights' numerator or from the "
            "within argument."
        )
