"""The spline basis that a user asks for."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._utils.validation import MAX_PARAMETERS, check_choice, check_integer, check_limit, is_number
from ..errors import DataError, ModelError, listing
from ..numerics import Array
from ..numerics.splines import SplineSpace

_MAX_ORDER = 10


@dataclass(frozen=True)
class BSplines:
    """B-splines from the earliest entry to the latest end of follow-up.

    Parameters
    ----------
    n_basis : int or list of int, optional
        The number of basis functions, or sizes to choose among. By default it grows with the
        number of subjects, from 14 to 32 under ``smoothing="auto"`` and otherwise from 10 to 20,
        and is at most the number of distinct visit times.
    order : int or list of int
        The degree plus one, so 4 is cubic; or orders to choose among. Without `n_basis` or given
        knots, it is at most the number of distinct visit times.
    knots : {"equal", "quantile"} or list of float, optional
        Interior knots at equal steps, at quantiles of the visit times, or as given. By default
        they are equal, but ``smoothing="auto"`` draws them toward the data.
    derivative : int
        The derivative whose square is penalised; at most ``order - 1`` is used.

    References
    ----------
    de Boor, C. (1978). A Practical Guide to Splines. Springer.

    Eilers, P. H. C. and Marx, B. D. (1996). Flexible smoothing with B-splines and penalties.
    Statistical Science 11, 89-121.

    Examples
    --------
    Straight lines that join at times 3 and 6 need four basis functions.

    >>> outcome = ivw.VaryingCoefficient("y ~ x1", basis=ivw.BSplines(order=2, knots=[3, 6]))
    >>> fit = ivw.Model(outcome).fit(ivw.simulate(100, design="smooth", seed=1), seed=1)
    >>> int(fit.outcome_model.attrs["n_basis"])
    4
    """

    n_basis: int | Sequence[int] | None = None
    order: int | Sequence[int] = 4
    knots: str | Sequence[float] | None = None
    derivative: int = 2

    def __post_init__(self) -> None:
        for name in ("n_basis", "order", "knots"):
            if np.ndim(value := getattr(self, name)) == 1:
                object.__setattr__(self, name, tuple(np.asarray(value).tolist()))
        sizes, orders = _listed(self.n_basis), _listed(self.order)
        if not (sizes and orders):
            raise ModelError("n_basis and order cannot be empty lists.")
        check_integer("derivative", self.derivative, 1)
        for order in orders:
            check_integer("order", order, 1)
            check_limit("The spline order", order, _MAX_ORDER, "Cubic splines have order 4.")
        for size in sizes if self.n_basis is not None else ():
            check_integer(f"n_basis (with order={min(orders)})", size, min(orders))
            check_limit("The basis size", size, MAX_PARAMETERS, "Lower n_basis.")
        if not isinstance(self.knots, tuple):
            check_choice("knots", self.knots, (None, "equal", "quantile"))
        elif not all(map(is_number, self.knots)) or (np.diff(self.knots) <= 0).any():
            raise ModelError(f"knots must be increasing numbers, not {self.knots!r}.")
        elif self.n_basis is not None and set(sizes) != {len(self.knots) + z for z in orders}:
            raise ModelError(
                f"{len(self.knots)} interior knots and order={self.order} do not give "
                f"n_basis={self.n_basis}. Leave n_basis out when giving knots."
            )


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, tuple) else [value]


def distinct_times(times: Array, enough: int) -> int:
    """The number of distinct times, or any count of at least `enough`."""
    count = len(np.unique(times[: 4 * enough]))
    return count if count >= enough else len(np.unique(times))


def default_size(n_subjects: int, adaptive: bool = False) -> int:
    """The default number of basis functions, which grows as n^(1/5), as the theory asks.

    An adaptive smoother gets more, so that it can follow a sharp bend. The factors and bounds are
    chosen, not derived; docs/evidence/smoothing.md shows how the adaptive ones perform.
    """
    if adaptive:
        return int(np.clip(round(7 * n_subjects**0.2), 14, 32))
    return int(np.clip(round(4 * n_subjects**0.2), 10, 20))


def candidate_spaces(
    basis: BSplines,
    span: tuple[float, float],
    times: Array,
    default: int,
    terms: int = 1,
    bulk: float | None = None,
) -> list[SplineSpace]:
    """Every pairing of the orders and sizes that these visit times can support.

    With a `bulk`, default knots are drawn toward the data.
    """
    given, knots = isinstance(basis.knots, tuple), basis.knots
    if knots is None and bulk is None:
        knots = "equal"
    pairs = [
        (order, len(basis.knots or ()) + order if given else size)
        for order in _listed(basis.order)
        for size in ([None] if given else _listed(basis.n_basis))
    ]
    largest = max(size or default for _, size in pairs)
    remedy = "Lower n_basis, drop terms, or wrap some in constant(...)."
    check_limit(
        "The number of basis functions times the number of terms",
        largest * terms,
        MAX_PARAMETERS,
        remedy,
    )
    distinct = distinct_times(times, largest)
    if basis.n_basis is None and distinct > 1 and all(size is None for _, size in pairs):
        pairs = list(dict.fromkeys((min(order, distinct), None) for order, _ in pairs))
    sized = [(order, size or max(order, min(default, distinct))) for order, size in pairs]
    spaces = [
        SplineSpace(_breaks(knots, size - order, span, times, bulk), order)
        for order, size in sized
        if order <= size <= distinct
    ]
    if not spaces:
        raise DataError(
            f"There are too few distinct visit times ({distinct}) for a basis of "
            f"{min(size for _, size in sized)} functions. Use a smaller one, such as "
            f"BSplines(n_basis={distinct}, order={min(4, distinct)})."
        )
    return spaces


def bulk_end(times: Array, subject: Array, span: tuple[float, float]) -> float:
    """The time after which there are under 2% of the visits, or of the subjects."""
    later, last = times[times > span[0]], times[np.diff(subject, append=-1) != 0]
    if not len(later):
        return span[1]
    ends = (np.quantile(part, 0.98, method="lower") for part in (later, last[last > span[0]]))
    return float(min(ends))


def adaptive_breaks(interior: int, span: tuple[float, float], times: Array, bulk: float) -> Array:
    """Breaks halfway between equal steps and quantiles.

    A long, nearly empty tail gets two intervals of its own, so that it costs the rest nothing. The
    first interval is split, for an effect that sets in fast.
    """
    low, high = span
    many_knots, tail = interior >= 6, []
    if many_knots and high - bulk > (bulk - low) / 8:
        tail, high = [bulk + min((high - bulk) / 2, (bulk - low) / 2), high], bulk
    distinct, counts = np.unique(times[(times > low) & (times < high)], return_counts=True)
    points = np.concatenate([[low], distinct, [high]])
    share = np.concatenate([[0], (np.cumsum(counts) - counts / 2) / max(int(counts.sum()), 1), [1]])
    levels = np.linspace(0, 2, (interior + 1 if many_knots else interior + 2) - len(tail))
    breaks = np.interp(levels, share + (points - low) / (high - low), points)
    breaks[-1] = high
    split = [low + (breaks[1] - low) / 3] if many_knots else []
    return np.concatenate([[low], split, breaks[1:], tail])


def _breaks(knots: Any, interior: int, span: tuple[float, float], times: Array, bulk: Any) -> Array:
    if knots is None:
        return adaptive_breaks(interior, span, times, bulk)
    if knots == "equal":
        return np.linspace(*span, interior + 2)
    if knots == "quantile":
        levels = np.linspace(0, 1, interior + 2)[1:-1]
        breaks = np.concatenate([span[:1], np.quantile(times, levels), span[1:]])
        if (np.diff(breaks) <= 0).any():  # heavy ties, as at a baseline visit
            breaks[1:-1] = np.quantile(np.unique(times), levels)
        return breaks
    if outside := [knot for knot in knots if not span[0] < knot < span[1]]:
        raise ModelError(
            f"The knots {listing(outside)} are not inside the time range, {span[0]:g} to "
            f"{span[1]:g}. Give interior knots only."
        )
    return np.array([span[0], *knots, span[1]], dtype=float)
