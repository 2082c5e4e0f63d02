"""Letting the intensity depend on the visit's own outcome, by a fixed amount."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .._utils.validation import is_number
from ..data.visit_data import VisitData
from ..errors import ConvergenceError, DataError, ModelError, collect_warnings, warn
from ..numerics import Array
from ..numerics.inference import effective_size


def check_tilt(current: Any, phi: Any) -> None:
    """Refuse a phi that is no number, or has nothing to multiply."""
    if not is_number(phi):
        raise ModelError(f"phi must be a number, not {phi!r}.")
    if phi and not isinstance(current, str):
        raise ModelError(
            "The sensitivity parameter phi needs current, the value on which visits are assumed to "
            "depend, as in current='log(bili)'."
        )


@contextmanager
def blaming_phi(current: str | None, phi: float) -> Iterator[None]:
    """Name phi as the likely cause of a fit that fails under it."""
    try:
        yield
    except (ConvergenceError, DataError) as error:
        if not phi or "phi=" in str(error):
            raise
        raise type(error)(
            f"The fit fails at phi={phi:g}. Most likely the sensitivity parameter phi is too large "
            f"for the scale of {current}, so that a few visits hold all the weight: lower phi. The "
            f"failure: {error}"
        ) from error


def warn_if_collapsed(model: Any, weights: Array, data: VisitData) -> None:
    """Warn when a model's tilt takes most of the follow-up visits' effective size."""
    if not model.phi:
        return
    with collect_warnings():
        untilted = model.tilted(model.current, 0.0).fit(data).values
    warn_of_collapse(model.current, model.phi, weights, untilted, data)


def warn_of_collapse(
    current: str | None, phi: float, weights: Array, untilted: Array, data: VisitData
) -> None:
    """The same, given the weights without the tilt."""
    size, before = (effective_size(w[~data.is_baseline]) for w in (weights, untilted))
    if size < before / 5:
        warn(
            f"With the sensitivity parameter phi={phi:g}, the weights become very uneven: the "
            f"effective sample size of the follow-up visits falls from {before:,.0f} to "
            f"{size:,.0f}. The curves then rest on the most extreme values of {current}, and their "
            "confidence intervals cannot be trusted. Choose a value of phi closer to 0."
        )
