"""What to write in place of a function that formulas do not have."""

from __future__ import annotations

import numpy as np

_SPLINE = "cr({x}, df=3, constraints='center')"
_SMOOTH = (
    "Every term of an outcome formula is a smooth curve in time already, so R's "
    "y ~ s(t) + s(t, by=x) is 'y ~ x' here. For a natural spline in a covariate, write "
    + _SPLINE.replace("{x}", "age")
    + "."
)
_RANDOM = (
    "Leave it out: errors are clustered by subject already. For larger clusters, such as sites, "
    "set cluster='{x}' on the data. For subjects' own curves, use FunctionalMixed."
)
_ADVICE = {
    **dict.fromkeys(("s", "te", "ti", "t2", "lo", "pspline"), _SMOOTH),
    **dict.fromkeys(("ns", "rcs", "nsk"), f"For a natural spline, write {_SPLINE}."),
    **dict.fromkeys(("cluster", "frailty"), _RANDOM),
    "strata": "For a baseline of each group's own, set strata='{x}' on CoxIntensity or "
    "CoxCensoring. For a term, write C({x}).",
    "Surv": "The risk intervals are built for you: give only the terms, as in 'last(y) + age'.",
    "cbind": "For several outcomes, write 'a + b ~ x'.",
    "cut": "For bands, write C(np.digitize({x}, [50, 65])) with your own edges.",
    "interaction": "For an interaction, write a:b, or a * b with the main effects.",
    "tt": "For an effect on visits that changes over time, write {x}:period(breaks=[...]).",
    "is_na": "Rows that lack a value are left out before a formula is evaluated. Compute that "
    "indicator as a column first.",
    "ln": "Write log({x}).",
    "min": "For the smaller of two values, write pmin(a, b); for a column's least, {x}.min().",
    "max": "For the larger of two values, write pmax(a, b); for a column's greatest, {x}.max().",
    "sd": "Write {x}.std().",
    "lag": "It would cross from one subject to the next. In a visit model, write last({x}).",
}


def advice(function: str, argument: str, *others: str) -> str:
    """Our way of doing what a function of R would do to its first argument."""
    if function in _ADVICE:
        text = _ADVICE[function]
        if function == "strata" and others:
            text = text.replace("'{x}'", repr([argument, *others]))
        if function == "ns" and others and others[0].isdigit():
            text = text.replace("df=3", f"df={others[0]}")
        return text.replace("{x}", argument)
    if callable(getattr(np, function, None)):
        return f"For NumPy's, write np.{function}(...)."
    return (
        "Use log, log1p, sqrt, exp, I, C, center, scale, poly, bs, cr, ifelse or one of NumPy's "
        "functions; or compute a column first."
    )
