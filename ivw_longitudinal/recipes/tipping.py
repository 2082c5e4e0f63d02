"""The departure from the weights' assumption at which a conclusion would change."""

from collections.abc import Iterator
from itertools import combinations, product
from typing import Any

import numpy as np
import xarray as xr
from scipy.interpolate import RegularGridInterpolator

from ..errors import ModelError, listing
from ..numerics import Array

_FINE = np.linspace(0, 1, 2001)
# The sign of phi, what that does in one group, and what is then done in another.
Meaning = tuple[int, str, str]


def _rays(axes: dict[str, Array], by: str) -> Iterator[tuple[str, Array, Meaning]]:
    """The name, far end and meaning of each line from zero along which phi is followed."""
    ends = np.array([[values.min(), values.max()] for values in axes.values()])
    names, unit = list(axes), np.eye(len(axes))
    where = [f" where {by} = {name.removeprefix('phi_')}" if by else "" for name in names]
    for k, side in product(range(len(names)), (0, 1)):
        meaning = f"{('less', 'more')[side]} often{where[k]}"
        yield f"{names[k]} {'<>'[side]} 0", ends[k, side] * unit[k], (2 * side - 1, meaning, "")
    for (a, b), side in product(combinations(range(len(names)), 2), (0, 1)):
        size = min(abs(ends[a, side]), abs(ends[b, 1 - side])) * (2 * side - 1)
        meaning = f"{('less', 'more')[side]} often{where[a]}"
        other = f", and correspondingly {('more', 'less')[side]} often{where[b]}"
        name = f"{names[a]} = -{names[b]} {'<>'[side]} 0"
        yield name, size * (unit[a] - unit[b]), (2 * side - 1, meaning, other)


def tipping_point(curves: xr.Dataset, term: str, value: float = 0.0) -> xr.Dataset:
    """Find how far phi must go to change what is concluded of a term's average effect.

    Parameters
    ----------
    curves : Dataset
        From `sensitivity`, over a range that holds phi = 0. It is interpolated linearly.
    term : str
        The effect: a term, or in the sensitivity analysis of `analyse` a contrast such as "b vs a".
    value : float
        What the effect is compared with.

    Returns
    -------
    Dataset
        On ``direction``: the size of phi at which the ``estimate`` crosses the value, and that at
        which the ``interval`` starts or ceases to hold it. Each is infinite if that does not happen
        within the size ``searched``. The attribute ``message`` says it in words.

    Examples
    --------
    >>> data = ivw.VisitData(ivw.load_dataset("pbcseq"), id="id", time="day", end="futime")
    >>> curves = ivw.sensitivity(ivw.Model("log(bili) ~ trt", "last(log(bili))"), data, by="trt")
    >>> print(ivw.tipping_point(curves, "trt").attrs["message"])
    From 0 to ..., the effect of trt averages ...
    """
    if not (isinstance(curves, xr.Dataset) and "average_lower" in curves):
        raise ModelError(
            "tipping_point needs the result of sensitivity, with an uncertainty method."
        )
    if "outcome" in curves.dims:
        raise ModelError("Choose one outcome first, as in curves.sel(outcome=...).")
    if "contrast" in curves.dims and term in curves["contrast"].values:
        renamed = {f"effect{end}": f"average{end}" for end in ("", "_lower", "_upper")}
        curves = curves[[*renamed]].rename(renamed | {"contrast": "term"})
    curves = curves if "term" in curves.dims else curves.expand_dims("term")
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
    meanings = []
    for name, end, meaning in _rays(axes, curves.attrs["by"]):
        if reach := abs(end).max():
            meanings.append(meaning)
            estimate, lower, upper = between(np.outer(_FINE, end)).T
            states = np.sign(estimate), 1 * (lower > 0) - 1 * (upper < 0)
            first = [np.min(_FINE[state != state[0]], initial=np.inf) for state in states]
            rows[name] = [reach * first[0], reach * first[1], float(reach)]
    if not rows:
        raise ModelError("phi is 0 throughout. Give sensitivity a range.")
    columns = zip(("estimate", "interval", "searched"), np.transpose([*rows.values()]), strict=True)
    result = xr.Dataset({k: ("direction", v) for k, v in columns}, {"direction": list(rows)})
    at_zero = between(np.zeros(len(axes)))[0]
    return result.assign_attrs(
        message=_words(result, meanings, found[0], value, at_zero, curves.attrs)
    )


def _words(
    result: xr.Dataset,
    meanings: list[Meaning],
    term: str,
    value: float,
    at_zero: Array,
    attrs: Any,
) -> str:
    (estimate, lower, upper), clear = at_zero + value, at_zero[1] > 0 or at_zero[2] < 0
    reach = " or ".join(f"{size:.2g}" for size in np.unique(result["searched"]))
    cause = "make people leave" if attrs.get("process") == "dropout" else "bring people in"
    sentences = [
        f"From {attrs['start']:.4g} to {attrs['stop']:.4g}, the effect of {term} averages "
        f"{estimate:.3g} ({lower:.3g} to {upper:.3g}).",
        f"The sensitivity parameter phi was varied by up to {reach} either way, per "
        f"{attrs['per']}.",
    ]
    for name, change, stays in (
        (
            "interval",
            f"The confidence interval {'includes' if clear else 'excludes'} {value:g}",
            f"The confidence interval {'excludes' if clear else 'includes'} {value:g}",
        ),
        (
            "estimate",
            f"The estimate crosses {value:g}",
            f"The estimate stays {'above' if estimate > value else 'below'} {value:g}",
        ),
    ):
        sizes = result[name].values
        if np.isfinite(size := sizes.min()):
            sign, meaning, other = meanings[sizes.argmin()]
            share = abs(np.expm1(sign * size))
            amount = f"{share:.0%}" if share >= 0.01 else "less than 1%"
            sentences.append(
                f"{change} if higher values of {attrs['current']} {cause} {meaning}, by {amount} "
                f"per {attrs['per']}{other} (phi of size {size:.2g})."
            )
        else:
            sentences.append(f"{stays} throughout that range.")
    return " ".join(sentences)
