"""A model: one component in each slot."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import InitVar, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._utils.describe import component_name, describe, spell_out
from ._utils.layout import html_table
from ._utils.validation import check_choice, check_fraction, check_times, resolve_seed
from .data.visit_data import VisitData
from .diagnostics.checks import CHECKS, verdict_table
from .diagnostics.verdict import Verdict
from .errors import DataError, IVWError, ModelError, warn, without_ids
from .fit import Fit
from .formulas.treatments import with_treatments
from .outcome.varying import VaryingCoefficient
from .parts.declaration import POPULATIONS
from .parts.weighted import CENSORING, DEATH, MEASUREMENT, TREATMENT, VISIT, Factor
from .pipeline.population import IN_WORDS, require_deaths
from .pipeline.run import run
from .pipeline.stages import Stages
from .protocols import HasFormula, OutcomeModel, Tiltable, Uncertainty, VisitModel, WeightStep
from .selection.measurement import Measurement
from .selection.propensity import Propensity
from .uncertainty.jackknife import Jackknife
from .visits.intensity import CoxIntensity


def factor_slot(factor: Factor, example: str, of_formula: Any = None) -> Any:
    """A slot whose weights multiply the others. A formula in it becomes ``of_formula(text)``."""
    return field(default=None, metadata={"factor": (factor, example, of_formula)})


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
    measured : str or visit model, optional
        A formula stands for ``Measurement(formula)``: whether a visit records the outcome.
    treatment : str or visit model, optional
        A formula stands for ``Propensity(formula)``: the chance of a baseline treatment.
    checks : list of callables
        Checks of your own, ``check(fit, data)``, each of which returns a `Verdict`.
    among : {"followed", "alive", "everyone"}, optional
        Whose mean to give at each time: that of those still followed; of those alive, had nobody
        dropped out; or of the whole cohort, had nobody left or died. An end of follow-up that has
        no model is assumed to be unrelated to the outcome. By default each part keeps to its own
        population, which `Fit.estimand` gives.
    death : visit model, optional
        Weights for death, such as a second `CoxCensoring`, for the mean had nobody died. The
        `censoring` model then counts no deaths as dropout, nor does it with ``among="alive"``.

    References
    ----------
    Gu, Xu and Sang. Varying coefficient model for longitudinal data with informative observation
    times.

    Examples
    --------
    >>> data = ivw.VisitData(ivw.load_dataset("pbcseq"), id="id", time="day", end="futime")
    >>> model = ivw.Model("log(bili) ~ sex + age", visits="last(log(bili)) + age")
    >>> model.fit(data, seed=1)
    <Fit of log(bili) on Intercept, sex[T.m], age: 312 subjects, 1,945 visits>
    """

    outcome: str | OutcomeModel | Sequence[str | OutcomeModel]
    visits: str | VisitModel | None = factor_slot(VISIT, "'last(y) + age'", CoxIntensity)
    censoring: VisitModel | None = factor_slot(
        CENSORING, "ivw.CoxCensoring('last(y)', event='status > 0')"
    )
    weights: Sequence[WeightStep] = ()
    uncertainty: Uncertainty | None = field(default_factory=Jackknife)
    measured: str | VisitModel | None = factor_slot(MEASUREMENT, "'last(y) + age'", Measurement)
    treatment: str | VisitModel | None = factor_slot(TREATMENT, "'arm ~ age + sex'", Propensity)
    checks: Sequence[Callable[[Fit, VisitData], Verdict]] = ()
    among: str | None = None
    death: VisitModel | None = factor_slot(
        DEATH, "ivw.CoxCensoring('last(y)', event='status == 2')"
    )
    data: InitVar[None] = field(default=None, kw_only=True)  # only to explain the mistake

    def __post_init__(self, data: Any) -> None:
        if (
            data is not None
            or isinstance(self.visits, VisitData)
            or (hasattr(self.visits, "columns") and not isinstance(self.visits, VisitModel))
        ):
            raise ModelError(
                "A Model holds no data. Write ivw.Model(formula, visits=...).fit(data), with data "
                "= "
                "ivw.VisitData(frame, id=..., time=..., end=...); or ivw.analyse(data, formula)."
            )

        def settle(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        def as_outcome(value: Any) -> Any:
            return VaryingCoefficient(value) if isinstance(value, str) else value

        several = isinstance(self.outcome, list | tuple)
        settle(
            "outcome",
            tuple(map(as_outcome, self.outcomes)) if several else as_outcome(self.outcome),
        )
        for slot, example in (("weights", "[ivw.Truncate(0.99)]"), ("checks", "[my_check]")):
            given: Any = () if getattr(self, slot) is None else getattr(self, slot)
            settle(slot, tuple(given) if isinstance(given, list | tuple) else (given,))
            for function in getattr(self, slot):
                _check_slot(slot, function, callable(function), example)
        names = [*CHECKS, *map(component_name, self.checks)]
        if len(set(names)) < len(names):
            raise ModelError(f"Each check needs its own name, but they are {', '.join(names)}.")
        for outcome in self.outcomes or [None]:
            _check_slot("outcome", outcome, isinstance(outcome, OutcomeModel), "'y ~ age'")
        for slot, (_, example, of_formula) in self._factor_slots().items():
            if of_formula and isinstance(getattr(self, slot), str):
                settle(slot, of_formula(getattr(self, slot)))
            value = getattr(self, slot)
            _check_slot(slot, value, isinstance(value, VisitModel | None), example)
        if isinstance(self.measured, Tiltable):
            raise ModelError(
                f"{type(self.measured).__name__} models visits, so it belongs in visits. For "
                f"measured, give a formula, such as 'last(y) + age'."
            )
        check_choice("among", self.among, (None, *POPULATIONS))
        for slot in {"followed": ("censoring", "death"), "alive": ("death",)}.get(
            self.among or "", ()
        ):
            if getattr(self, slot) is not None:
                raise ModelError(
                    f"With among={self.among!r} the means are those among "
                    f"{IN_WORDS[str(self.among)]}, which need no {slot} weights. Leave {slot} "
                    "out, or change among."
                )
        method = self.uncertainty
        _check_slot(
            "uncertainty", method, isinstance(method, Uncertainty | None), "ivw.Jackknife()"
        )

    def _factor_slots(self) -> dict[str, tuple[Factor, str, Any]]:
        slots = dataclasses.fields(self)
        return {slot.name: slot.metadata["factor"] for slot in slots if "factor" in slot.metadata}

    def _stages(self) -> Stages:
        parts = {factor: getattr(self, slot) for slot, (factor, *_) in self._factor_slots().items()}
        factors = {factor: part for factor, part in parts.items() if part is not None}
        return Stages(self.outcomes, factors, self.weights)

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
        return self._fit(data, seed, times, ci_prob, checked=True)

    def _fit(self, data: VisitData, seed: Any, times: Any, ci_prob: float, checked: bool) -> Fit:
        if not isinstance(data, VisitData):
            raise DataError(
                f"fit needs a VisitData, not {type(data).__name__}. Wrap the table first: "
                "ivw.VisitData(frame, id=..., time=..., end=...)."
            )
        check_fraction("ci_prob", ci_prob)
        grid = np.linspace(*data.span, 101) if times is None else check_times(times, data.span)
        seed = resolve_seed(seed)
        slots = self._slots(describe)
        require_deaths(self.among, data)
        data = self._completed(data)
        asked = data._asking(self.among)
        record = run(self._stages(), self.uncertainty, asked, grid, seed, ci_prob, slots, checked)
        own = {}
        for one in map(record.select, record.names if self.checks else ()):
            verdicts = {
                component_name(c): _own_verdict(c, Fit(one, data), data) for c in self.checks
            }
            own[f"own_checks_{one.only.key}"] = verdict_table(verdicts)
        return Fit(record.with_tables(**own), data)

    def _completed(self, data: VisitData) -> VisitData:
        """The data, with any columns that the outcome formulas derive from a treatment."""
        return with_treatments(
            (o.formula for o in self.outcomes if isinstance(o, HasFormula)), data
        )

    def _slots(self, as_text: Callable[[Any], str] = spell_out) -> dict[str, str]:
        return {slot.name: as_text(getattr(self, slot.name)) for slot in dataclasses.fields(self)}

    def __repr__(self) -> str:
        return "Model(\n" + "".join(f"    {k}={v},\n" for k, v in self._slots().items()) + ")"

    def _repr_html_(self) -> str:
        return html_table(self._slots(), "Model")


def _own_verdict(check: Callable[[Fit, VisitData], Verdict], fit: Fit, data: VisitData) -> Verdict:
    try:
        verdict = check(fit, data)
    except IVWError as error:  # the fit lacks something that the check needs
        return Verdict(None, without_ids(str(error)))
    except Exception as error:  # a fault in a check must not cost the fit
        warn(f"The check {component_name(check)} was not run. It raised {error!r}.")
        return Verdict(None, f"The check raised {type(error).__name__}.")
    if not isinstance(verdict, Verdict):
        raise ModelError(
            f"The check {component_name(check)} must return an ivw.Verdict, as in "
            f"ivw.Verdict(True, 'All is well.'), not {type(verdict).__name__}."
        )
    return verdict


def _check_slot(slot: str, value: Any, valid: bool, example: str) -> None:
    if isinstance(value, type):
        raise ModelError(
            f"{slot} was given the class {value.__name__}. Call it: {value.__name__}(...)."
        )
    if not valid:
        raise ModelError(
            f"{slot}={value!r} is not a valid value for that argument. An example is "
            f"{slot}={example}."
        )
