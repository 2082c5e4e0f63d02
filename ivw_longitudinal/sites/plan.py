"""What every site works out alike from the model, with no data."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from .._utils.links import as_link
from .._utils.validation import is_number
from ..errors import ModelError
from ..formulas.terms import responses
from ..model import Model
from ..numerics.splines import SplineSpace
from ..outcome.basis import BSplines, candidate_spaces
from ..outcome.families import resolve_family
from ..outcome.varying import VaryingCoefficient

# The default basis cannot grow with the cohort, whose size no site knows.
_ADAPTIVE_SIZE, _PLAIN_SIZE = 24, 14


@dataclass(frozen=True)
class Plan:
    """The outcome model, and the agreed splines."""

    outcome: VaryingCoefficient
    space: SplineSpace

    @classmethod
    def of(cls, model: Any, span: Any) -> Plan:
        """Refuse what sums cannot do."""
        if not isinstance(model, Model):
            raise ModelError("Give a Model first, as in ivw.Model('y ~ arm', visits='last(y)').")
        if np.shape(span) != (2,) or not all(map(is_number, span)) or not span[0] < span[1]:
            raise ModelError(
                f"span must be the first and last time of the whole study, such as (0, 1095), not "
                f"{span!r}. Every site must give the same."
            )
        outcome, *more = model.outcomes
        if type(outcome) is not VaryingCoefficient:
            raise ModelError(
                f"{type(outcome).__name__} cannot be fitted from sums. Give the outcome as a "
                "formula, or as a VaryingCoefficient."
            )
        if more or len(responses(outcome.formula)) > 1:
            raise ModelError("A part holds one outcome. Make a part for each outcome in turn.")
        basis, auto = outcome.basis, outcome.smoothing == "auto"
        listed = isinstance(basis.n_basis, tuple) or isinstance(basis.order, tuple)
        if listed or basis.knots == "quantile" or outcome.smoothing in ("cv", "gcv"):
            raise ModelError(
                "Knots at quantiles, a choice among bases and cross-validation all need the pooled "
                "rows. Give one n_basis or a list of knots, and smoothing='auto' or a number."
            )
        if "since_start(" in outcome.formula:
            raise ModelError("since_start(...) needs the pooled rows. Leave it out of the formula.")
        low, high = map(float, span)
        size, even = _ADAPTIVE_SIZE if auto else _PLAIN_SIZE, np.linspace(low, high, 5001)
        (space,) = candidate_spaces(basis, (low, high), even, size, 1, high if auto else None)
        return cls(outcome, space)

    def agreed(self) -> dict[str, Any]:
        """All that must be the same at every site, as JSON values."""
        family = resolve_family(self.outcome.family)
        return {
            "formula": self.outcome.formula,
            "family": "Gaussian" if family is None else type(family).__name__,
            "link": asdict(as_link("Identity" if family is None else family.link)),
            "knots": self.space.breaks.tolist(),
            "order": self.space.order,
            "derivative": self.outcome.basis.derivative,
            "smoothing": self.outcome.smoothing,
        }


def agreed_basis(agreed: dict[str, Any]) -> tuple[BSplines, SplineSpace]:
    """The basis of `Plan.agreed`."""
    knots, order = agreed["knots"], agreed["order"]
    return BSplines(None, order, knots[1:-1], agreed["derivative"]), SplineSpace(
        np.array(knots), order
    )
