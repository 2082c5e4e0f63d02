"""What to write in place of a function that formulas do not have."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

_SPLINE = "cr({x}, df=3, constraints='center')"
_SMOOTH = (
    "Every term of an outcome formula is a smooth curve in time already, so R's "
    "y ~ s(t) + s(t, by=x) is 'y ~ x' here. For a natural spline in a covariate, write "
    + _SPLINE.replace("{x}", "age")
    + "."
)
_NATURAL = (
    "If {x} is the time, leave it out: every term of an outcome formula is a smooth curve in time "
    f"already. If it is a covariate, write the natural spline as {_SPLINE}."
)
_RANDOM = (
    "Leave it out: the standard errors already allow for repeated measurements of a "
    "subject.{larger} For subject-specific curves, use FunctionalMixed."
)
_ACROSS = (
    "It would carry values from one subject's rows into the next subject's. Compute it within each "
    "subject first, as in frame.sort_values(time).groupby(id)[{x!r}].{function}()."
)
_SAFE = {"mean", "median", "std", "var", "sum", "quantile", "percentile"}
_SAFE |= {"clip", "where", "digitize", "interp", "isin", "select"}
_ADVICE = {
    **dict.fromkeys(("s", "te", "ti", "t2", "lo", "pspline"), _SMOOTH),
    **dict.fromkeys(("ns", "rcs", "nsk"), _NATURAL),
    "strata": (
        "To give each group its own baseline rate, set strata='{x}' on CoxIntensity or "
        "CoxCensoring. For a term, write C({x})."
    ),
    "Surv": "The risk intervals are built for you: give only the terms, as in 'last(y) + age'.",
    "logit": "Write log({x} / (1 - {x})); or for a proportion that may be 0 or 1, use "
    "family='binomial'.",
    "cut": "For bands, write C(np.digitize({x}, [50, 65])) with your own edges.",
    "interaction": "For an interaction, write a:b, or a * b with the main effects.",
    "tt": "For an effect on visits that changes over time, write {x}:period(breaks=[...]).",
    "is_na": "Rows that lack a value are left out before a formula is evaluated. Compute that "
    "indicator as a column first.",
    "ln": "Write log({x}).",
    "min": "For the smaller of two values, write pmin(a, b); for a column's least, {x}.min().",
    "max": "For the larger of two values, write pmax(a, b); for a column's greatest, {x}.max().",
    "sd": "Write {x}.std().",
    "lag": (
        "It would carry values from one subject's rows into the next subject's. In a visit model, "
        "write last({x})."
    ),
}


def random_effect(groups: Sequence[str], subject: Any = None) -> str:
    """What stands for random effects of some groups. `subject` is the id column, if it is known."""
    if subject is None:
        larger = " If subjects share a larger group, such as a site, set cluster= on the data."
    elif others := [group for group in groups if group != str(subject)]:
        larger = f" To allow for the larger groups, set cluster={others[0]!r} on the data."
    else:
        larger = ""
    return _RANDOM.format(larger=larger)


def _bound_columns(first: str, *others: str) -> str:
    several = "Several outcomes are written 'a + b ~ x' in a Model; analyse takes one at a time."
    if len(others) != 1:
        return several
    difference = re.fullmatch(rf"(.+) - \(?{re.escape(first)}\)?", others[0])
    total = difference[1] if difference else f"{first} + {others[0]}"
    share = " / ".join(
        p if re.fullmatch(r"[\w.]+|`[^`]*`", p) else f"({p})" for p in (first, total)
    )
    return (
        f"For successes and failures, write the proportion I({share}) with family='binomial'; each "
        "visit then has the same weight, whatever its "
        f"denominator.{'' if difference else ' ' + several}"
    )


def advice(function: str, argument: str, *others: str) -> str:
    """Our way of doing what a function of R would do to its first argument."""
    if function in ("cluster", "frailty"):
        return random_effect([argument])
    if function == "cbind":
        return _bound_columns(argument, *others)
    if function in ("cumsum", "cumprod", "cummax", "cummin", "diff"):
        return _ACROSS.format(x=argument.strip("`"), function=function)
    if function in _ADVICE:
        text = _ADVICE[function]
        if function == "strata" and others:
            text = text.replace("'{x}'", repr([argument, *others]))
        if function == "ns" and others and others[0].isdigit():
            text = text.replace("df=3", f"df={others[0]}")
        return text.replace("{x}", argument)
    # NumPy's other functions may reorder the rows, or mix those of different subjects.
    if isinstance(getattr(np, function, None), np.ufunc) or function in _SAFE:
        return f"For NumPy's, write np.{function}(...)."
    return (
        "Use log, log1p, sqrt, exp, I, C, center, scale, poly, bs, cr, ifelse or one of NumPy's "
        "functions; or compute a column first."
    )
