"""The fits of one analysis, which share their weights and are made as they are needed."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from .._utils.parallel import parallel_map
from ..data.visit_data import VisitData
from ..diagnostics.verdict import estimator_in_words
from ..errors import IVWError, ModelError, collect_warnings, warn
from ..fit import Fit
from ..model import Model
from ..report.phrases import capital
from .building import Plan
from .joint import Dependence, sample_of
from .reuse import Fitted, unfitted, with_fitted_weights


def _attempt(
    model: Model, data: VisitData, seed: int, ci_prob: float, judged: bool
) -> Fit | IVWError:
    """A fit, or why there is none. The rule depends on the checks of the one that is `judged`."""
    try:
        fit = model.fit(data, seed, ci_prob=ci_prob)
        if len(fit.outcomes) > 1:
            raise ModelError("It has several outcomes, and analyse takes one at a time.")
        if judged:
            fit.checks()
    except IVWError as error:
        return error
    except Exception as error:  # a fault in one estimator must not cost the others
        if judged or isinstance(error, Warning | MemoryError):
            raise
        # The error's own text may quote the data, so it is a note, which no report shows.
        fault = IVWError(f"It raised an unexpected {type(error).__name__}.")
        fault.add_note(repr(error))
        return fault
    return fit


class Fits:
    """The fits so far. They share their weight models, and one that fails leaves a note."""

    def __init__(
        self,
        plan: Plan,
        data: VisitData,
        seed: int,
        ci_prob: float,
        n_jobs: int | None,
    ):
        self.models, self.data, self.n_jobs = (models := dict(plan.models)), data, n_jobs
        # The joint model is slow, so it sees all of a large cohort only if it is to be reported.
        self.sample, self._sd = sample_of(data, plan.design), float(plan.design.y.std())
        self._dependence: Dependence | None = None
        self._fuller = plan.fuller_joint
        self.seed, self.ci_prob = seed, ci_prob
        self.done: dict[str, Fit] = {}
        self.failures: dict[str, IVWError] = {}
        weighted, self.replaceable = models["weighted"], False
        self.sharing = sharing = [
            name for name, model in models.items() if model.visits is weighted.visits
        ]
        try:
            fitted = with_fitted_weights(weighted, data)
        except IVWError as error:
            self.failures = dict.fromkeys(sharing, error)
            return
        for name in sharing:
            self.models[name] = with_fitted_weights(models[name], data, like=fitted)
        assert isinstance(fitted.visits, Fitted)
        weighting = fitted.visits.weighting
        self.replaceable = weighting.declaration.among == "followed" and weighting.target is None

    def _data_of(self, name: str) -> VisitData:
        return self.sample if name == "joint" else self.data

    def note(self, name: str) -> str:
        """Why a fit failed."""
        return f"{capital(estimator_in_words(name))} could not be fitted. {self.failures[name]}"

    def add(self, names: Sequence[str]) -> None:
        """Make those that apply and have not been tried."""
        tried = {*self.done, *self.failures}
        todo = [name for name in dict.fromkeys(names) if name in self.models and name not in tried]
        tasks = [
            (self.models[n], self._data_of(n), self.seed, self.ci_prob, n == "weighted")
            for n in todo
        ]
        for result, name in zip(
            parallel_map(_attempt, tasks, self.n_jobs, "Fits"), todo, strict=True
        ):
            if isinstance(result, Fit):
                record = result._record
                if name in self.sharing and "weighted" in self.done:  # the same weights
                    placebo = partial(self.done["weighted"]._record.tables.get, "placebo_0")
                    record = record.with_tables(placebo_0=placebo)
                self.done[name] = Fit(record, self._data_of(name))
            else:
                self.failures[name] = result
                for cause in getattr(result, "__notes__", ()):
                    warn(f"{self.note(name)} The error was {cause}.")

    def get(self, name: str) -> Fit | None:
        """A fit, or None if it cannot be made."""
        self.add([name])
        return self.done.get(name)

    def whole(self, name: str) -> Fit | None:
        """The same, of the whole cohort."""
        if name == "joint" and self.sample is not self.data:
            self.sample = self.data
            self.done.pop(name, None)
            self.failures.pop(name, None)
        return self.get(name)

    def dependence(self) -> Dependence | None:
        """What the joint model finds, if it and the weighted fit can be made."""
        if self._dependence is None and (first := self._found()):
            self._dependence = first
            if first.on_current and self._fuller is not None:
                self.models["joint"] = self.models["joint"].replace(outcome=self._fuller)
                del self.done["joint"]
                self._dependence = first.confirmed_by(self._found())
        return self._dependence

    def _found(self) -> Dependence | None:
        if (joint := self.get("joint")) and (weighted := self.get("weighted")):
            with suppress(IVWError), collect_warnings():
                if self.sample is not self.data:
                    model = unfitted(self.models["weighted"])
                    weighted = model._fit(self.sample, self.seed, None, self.ci_prob, False)
                return Dependence.of(joint, weighted, self._sd)
        return None
