"""All that we use of formulaic beyond the interface that it exports.

It has no public way to evaluate one expression with its state, or to restore a category's levels.
``tests/test_dependencies.py`` says which of these has moved.
"""

from collections.abc import Mapping
from typing import Any

from formulaic import FactorValues, ModelSpec
from formulaic.parser.types import Factor
from formulaic.utils.stateful_transforms import stateful_eval


def evaluate_with_state(
    code: str, names: Mapping[str, Any], state: dict[str, Any] | None
) -> tuple[Any, bool]:
    """An expression's value, and whether it is marked as a category, as by ``C(x)``."""
    value = stateful_eval(code, names, None, state, None)
    if not isinstance(value, FactorValues):
        return value, False
    return value.__wrapped__, value.__formulaic_metadata__.kind is Factor.Kind.CATEGORICAL


def levels_of(spec: ModelSpec) -> dict[str, list[Any]]:
    """The levels that each categorical factor has learned."""
    states = {code: state for code, (_, state) in spec.encoder_state.items()}
    return {code: state["categories"] for code, state in states.items() if "categories" in state}


def set_levels(spec: ModelSpec, code: str, levels: list[Any]) -> None:
    """Give a factor the levels that it learned in an earlier fit."""
    spec.encoder_state[code] = (Factor.Kind.CATEGORICAL, {"categories": levels})
