"""Link functions, found again from their stored names."""

from __future__ import annotations

import re
from collections.abc import Callable

from ..errors import ModelError
from ..numerics import Array


def inverse_link(name: str) -> Callable[[Array], Array]:
    """The inverse of a statsmodels link. Nothing in the name is evaluated."""
    if name == "Identity":
        return lambda eta: eta
    from statsmodels.genmod.families import links

    if power := re.fullmatch(r"Power\(([-\d.e]+)\)", name):
        return links.Power(float(power[1])).inverse
    link = getattr(links, name, None)
    if not (isinstance(link, type) and issubclass(link, links.Link)):
        raise ModelError(f"The link {name!r} is not one of statsmodels' own, which a fit needs.")
    return link().inverse  # type: ignore[attr-defined]
