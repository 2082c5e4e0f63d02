"""The departure from the weights' assumption at which a conclusion would change."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from scipy.interpolate import RegularGridInterpolator

from ..errors import ModelError, listing
from ..numerics import Array

_FINE = np.linspace(0, 1, 2001)


def _rays(axes: dict[str, Array]) -> Iterator[tuple[str, Array]]:
    """The far end of each line from zero along which phi is followed."""
    ends = np.array([[values.min(), values.max()] for values in axes.values()])
    for k, name in enumerate(axes):
        for side, sign in enumerate("<>"):
            yield f"{name} {sign} 0", ends[k, side] * np.eye(len(axes))[k]
    if len(axes) == 2:
        first, second = axes
        for side, sign in enumerate("<>"):
            size = min(abs(ends[0, side]), abs(ends[1, 1 - side]))
            yield f"{first} = -{second} {sign} 0", size * (2 * side - 1) * np.array([1, -1])


def tipping_point(curves: xr.Dataset, term: str, value: float = 0.0) -> xr.Dataset:
    """Find how far phi must go to change what is concluded of a term's average effect.

    Parameters
    ----------
    curves : Dataset
        From `sensitivity`, over a range that holds phi = 0. It is interpolated linearly.
    term : str
        The effect.
    value : float
        What the effect is compared with.

    Returns
    -------
    Dataset
        On ``direction``: the size of phi at which the ``estimate`` crosses the value, and that at
        which the ``interval`` starts or ceases to hold it. Each is infinite if that does not happen
        within the size ``searched``. The attribute ``message`` says it in words.
    """
    if not (isinstance(curves, xr.Dataset) and "average_lower" in curves):
        raise ModelError(
            "tipping_point needs the result of sensitivity, with an uncertainty method."
        )
    if "outcome" in curves.dims:
        raise ModelError("Choose one outcome first, as in curves.sel(outcome=...).")
    terms = curves["term"].values.tolist()
    found = [t for t in terms if t == term] or [
        t for t in terms if t.split("[")[0] in (term, f"constant({term})", f"from_zero({term})")
    ]
    if len(found) != 1:
        raise ModelError(f"term={term!r} must be one of {listing(terms, 30)}.")
    names = [str(dim) for dim in curves["average"].dims if dim != "term"]
    table = curves.sel(term=found[0]).sortby(names)
    axes = {name: table[name].values for name in names}
    if not axes or any(not values.min() <= 0 <= values.max() for values in axes.values()):
        raise ModelError("The values of phi must run through 0.")
    parts = [table[name].values - value for name in ("average", "average_lower", "average_upper")]
    between = RegularGridInterpolator(tuple(axes.values()), np.stack(parts, axis=-1))
    rows: dict[str, list[float]] = {}
    for name, end in _rays(axes):
        if reach := abs(end).max():
            estimate, lower, upper = between(np.outer(_FINE, end)).T
            states = np.sign(estimate), 1 * (lower > 0) - 1 * (upper < 0)
            first = [np.min(_FINE[state != state[0]], initial=np.inf) for state in states]
            rows[name] = [reach * first[0], reach * first[1], reach]
    if not rows:
        raise ModelError("phi is 0 throughout. Give sensitivity a range.")
    columns = zip(("estimate", "interval", "searched"), np.transpose([*rows.values()]), strict=True)
    result = xr.Dataset({k: ("direction", v) for k, v in columns}, {"direction": list(rows)})
    at_zero = between(np.zeros(len(axes)))[0]
    return result.assign_attrs(message=_words(result, found[0], value, at_zero, curves.attrs))


def _words(result: xr.Dataset, term: str, value: float, at_zero: Array, attrs: Any) -> str:
    clear, nearest = at_zero[1] > 0 or at_zero[2] < 0, result.isel(result["interval"].argmin(...))
    unit = f"per {attrs['per']} of {attrs['current']}"
    lead = f"The interval of the average effect of {term} {'excludes' if clear else 'includes'}"
    if np.isinf(size := float(nearest["interval"])):
        return f"{lead} {value:g} for every phi up to {float(result['searched'].max()):.2g} {unit}."
    return (
        f"{lead} {value:g} until the size of phi reaches {size:.2g} {unit}, with "
        f"{nearest['direction'].item()}: a visit rate {np.exp(size):.2f} times as high, or as low."
    )
