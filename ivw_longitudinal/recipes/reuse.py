"""Weight models that are fitted once, and serve several fits of one cohort."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from .._utils.describe import component_name, describe
from .._utils.parallel import single_threaded
from ..data.visit_data import VisitData
from ..errors import collect_warnings, warn
from ..model import Model
from ..protocols import Weighting, as_weighting

_SLOTS = ("visits", "censoring", "death", "treatment")


class Fitted:
    """A weight model with its result on one cohort. On any other it is fitted afresh."""

    def __init__(self, model: Any, data: VisitData, result: Callable[[], Any] | None = None):
        self.model, self.data, self.__name__ = model, data, component_name(model)
        with single_threaded(), collect_warnings() as self.messages:
            found = model.fit(data) if result is None else result()
            self.weighting = as_weighting(found, data, self.__name__)

    def fit(self, data: VisitData) -> Weighting:
        """Give the weights, and their warnings."""
        if data._rows is not self.data._rows or data.among != self.data.among:
            return self.model.fit(data)
        for message in self.messages:
            warn(message)
        return self.weighting

    def tilted(self, current: str, phi: float) -> Any:
        """Give the tilted model, by its fast route if it has one."""
        model, tilt = self.model.tilted(current, phi), self.weighting.tilt
        fitted = Fitted(model, self.data, tilt and partial(tilt, current, phi))
        fitted.weighting = replace(fitted.weighting, phi=phi)  # a user's model need not say so
        return fitted

    def __repr__(self) -> str:
        return describe(self.model)


def with_fitted_weights(model: Model, data: VisitData, like: Model | None = None) -> Model:
    """The same model, with its weight models, but for that of measurement, fitted already.

    Any that it shares with a model `like` it, which has been through this, are not fitted again.
    """
    known = {
        id(p.model): p for slot in _SLOTS if isinstance(p := getattr(like, slot, None), Fitted)
    }
    parts = {slot: getattr(model, slot) for slot in _SLOTS}
    fresh = {k: part for k, part in parts.items() if not isinstance(part, Fitted | None)}
    stages, slots, asked = model._stages(), model._factor_slots(), data._asking(model.among)
    return model.replace(
        **{
            k: known.get(id(part)) or Fitted(part, stages.given_to(slots[k][0], asked))
            for k, part in fresh.items()
        }
    )


def unfitted(model: Model) -> Model:
    """The same model, as its user would write it."""
    parts = {slot: getattr(model, slot) for slot in _SLOTS}
    return model.replace(**{k: part.model for k, part in parts.items() if isinstance(part, Fitted)})
