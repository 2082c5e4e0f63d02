"""A model: one component in each slot."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .data.visit_data import VisitData
from .errors import DataError, IVWError, ModelError, collect_warnings, warn
from .outcome.varying import VaryingCoefficient
from .parallel import single_threaded
from .pipeline import fit_outcomes, joint_estimate, quantify, warn_if_sparse, weigh
from .protocols import FittedOutcome, OutcomeModel, Uncertainty, VisitModel, WeightStep
from .results.describe import describe, html_table
from .results.fit import Fit
from .results.record import record
from .uncertainty.jackknife import Jackknife
from .validation import check_fraction, check_times, resolve_seed
from .visits.intensity import CoxIntensity
from .weights.checks import warn_if_dominated


@dataclass(frozen=True, repr=False)
class Model:
    """A visit model, weight steps, an outcome model and an uncertainty method, wired together.

    Parameters
    ----------
    outcome : str, outcome model, or a list of them
        A formula stands for ``VaryingCoefficient(formula)``. Several outcomes share the weights
        and get joint draws.
    visits : str or visit model, optional
        A formula stands for ``CoxIntensity(formula)``. None leaves visits unweighted.
    censoring : visit model, optional
        Such as `CoxCensoring`. Its weights multiply the visit model's.
    weights : list of callables
        Steps ``step(weights, data)``, applied in order.
    uncertainty : uncertainty method or None
        By default `Jackknife`. None gives estimates without intervals.
    """

    outcome: str | OutcomeModel | Sequence[str | OutcomeModel]
    visits: str | VisitModel | None = None
    censoring: VisitModel | None = None
    weights: Sequence[WeightStep] = ()
    uncertainty: Uncertainty | None = field(default_factory=Jackknife)

    def __post_init__(self) -> None:
        def settle(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        def as_outcome(value: Any) -> Any:
            return VaryingCoefficient(value) if isinstance(value, str) else value

        several = isinstance(self.outcome, list | tuple)
        settle(
            "outcome",
            tuple(map(as_outcome, self.outcomes)) if several else as_outcome(self.outcome),
        )
        if isinstance(self.visits, str):
            settle("visits", CoxIntensity(self.visits))
        steps: Any = () if self.weights is None else self.weights
        settle("weights", tuple(steps) if isinstance(steps, list | tuple) else (steps,))

        for outcome in self.outcomes or [None]:
            _check_slot("outcome", outcome, isinstance(outcome, OutcomeModel), "'y ~ age'")
        for step in self.weights:
            _check_slot("weights", step, callable(step), "[ivw.Truncate(0.99)]")
        for slot, protocol, example in (
            ("visits", VisitModel, "'last(y) + age'"),
            ("censoring", VisitModel, "ivw.CoxCensoring('last(y)', event='status > 0')"),
            ("uncertainty", Uncertainty, "ivw.Jackknife()"),
        ):
            value = getattr(self, slot)
            _check_slot(slot, value, value is None or isinstance(value, protocol), example)

    @property
    def outcomes(self) -> tuple[Any, ...]:
        """The outcome models, always as a tuple."""
        return tuple(self.outcome) if isinstance(self.outcome, list | tuple) else (self.outcome,)

    def replace(self, **slots: Any) -> Model:
        """Make a new model with some slots changed.

        Parameters
        ----------
        **slots
            Any of the model's arguments.

        Returns
        -------
        Model
        """
        return dataclasses.replace(self, **slots)

    def fit(
        self,
        data: VisitData,
        seed: int | np.random.Generator | None = None,
        *,
        times: ArrayLike | None = None,
        ci_prob: float = 0.95,
    ) -> Fit:
        """Fit every stage.

        Parameters
        ----------
        data : VisitData
            The visits.
        seed : int or Generator, optional
            For the draws. By default a fresh one, which the fit records.
        times : array, optional
            The grid of ``fit.coefficients``. By default 101 times across the span.
        ci_prob : float
            The default level of intervals.

        Returns
        -------
        Fit
        """
        if not isinstance(data, VisitData):
            raise DataError(
                f"fit needs a VisitData, not {type(data).__name__}. Wrap the table first: "
                "ivw.VisitData(frame, id=..., time=..., end=...)."
            )
        check_fraction("ci_prob", ci_prob)
        grid = np.linspace(*data.span, 101) if times is None else check_times(times, data.span)
        seed = resolve_seed(seed)
        with single_threaded(), collect_warnings() as messages:
            weights = weigh(self, data)
            if weights.final is not None:
                warn_if_dominated(weights.final.values, data)
            fits = fit_outcomes(self, data, weights.final)
            for outcome in fits:
                warn_if_sparse(outcome, data)
            spread, kind = None, None
            if self.uncertainty is not None:
                spread, kind = quantify(
                    self.uncertainty, joint_estimate(self, data, fits), fits, seed
                )
        for message in messages:
            warn(message)
        settings = {"model": self._slots(), "seed": seed, "ci_prob": ci_prob, "draws": kind}
        about, groups = record(
            data, weights.final, weights.factors, weights.steps, fits, spread, grid
        )
        if weights.final is not None:
            groups["unweighted"] = lambda: self._unweighted(data, fits, grid, ci_prob)
        return Fit({**about, **settings, "warnings": [*data.warnings, *messages]}, groups)

    def _unweighted(
        self, data: VisitData, fits: list[FittedOutcome], grid: Any, ci_prob: float
    ) -> xr.Dataset | None:
        """The curves without weights; by least squares if this outcome model needs them."""
        plain = [
            f"{fit.design.expression} ~ {fit.design.spec.formula.partition('~')[2]}" for fit in fits
        ]
        for outcome in (self.outcome, plain):
            model = Model(outcome, uncertainty=self.uncertainty and Jackknife())
            try:
                with collect_warnings():
                    return model.fit(data, 0, times=grid, ci_prob=ci_prob).coefficients
            except IVWError:
                continue
        return None

    def _slots(self) -> dict[str, str]:
        return {slot.name: describe(getattr(self, slot.name)) for slot in dataclasses.fields(self)}

    def __repr__(self) -> str:
        return "Model(\n" + "".join(f"    {k}={v},\n" for k, v in self._slots().items()) + ")"

    def _repr_html_(self) -> str:
        return html_table(self._slots(), "Model")


def _check_slot(slot: str, value: Any, valid: bool, example: str) -> None:
    if isinstance(value, type):
        raise ModelError(
            f"{slot} was given the class {value.__name__}. Call it: {value.__name__}(...)."
        )
    if not valid:
        raise ModelError(f"{slot}={value!r} does not fit that slot. An example: {slot}={example}.")
