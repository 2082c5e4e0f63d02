"""Whether earlier outcomes predict the changes of a covariate, which confounds its effect."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._utils.wording import joined
from ..data.visit_data import VisitData
from ..errors import warn
from ..formulas.design import Design
from ..formulas.recent import time_trends
from ..formulas.rewriter import SINCE
from ..numerics import Array
from ..numerics.regression import residualise
from ..parts.declaration import FEEDBACK, PAST_OUTCOMES
from ..parts.weighted import Weighted
from ..results.groups import changing_treatment
from ..results.record import Record
from . import thresholds as limit
from .verdict import Verdict

_LEAST = 10  # changes
_MOST_LEVELS = 4  # of a category, which are tested one by one


def _changing(design: Design, data: VisitData) -> Iterator[tuple[Any, Array]]:
    """The terms' columns that change within subjects, as numbers."""
    used = {name for names in design.spec.term_columns for name in names}
    for name in design.covariates:
        clock = name == data.time or (name in data._derived and str(name).endswith(SINCE))
        if str(name) in used and not clock and not data._rows.is_constant(name):
            values = data.frame[name].iloc[design.rows]
            if values.dtype.kind in "iufb":
                yield name, values.to_numpy(dtype=float)
                continue
            levels = values.value_counts().index[: _MOST_LEVELS + 1]
            yield from ((name, 1.0 * (values == level).to_numpy()) for level in levels[1:])


def association(
    change: Array, value: Array, given: list[Array], unit: Array
) -> tuple[float, float]:
    """The partial correlation of two variables, and its z-score with errors by subject."""
    a, b = residualise([change, value], given)
    if not (a.std() > 1e-6 * abs(change).max() and b.std() > 1e-6 * value.std()):
        return 0.0, 0.0
    sums = np.bincount(unit, a * b)
    # With few changes the sandwich is too small, so the usual error is its floor.
    se = max(
        np.linalg.norm(sums - sums.sum() * np.bincount(unit) / len(a)),
        a.std() * b.std() * len(a) ** 0.5,
    )
    return float(sums.sum() / len(a) / a.std() / b.std()), float(sums.sum() / se)


def _tests(
    x: Array, residual: Array, design: Design, data: VisitData
) -> Iterator[tuple[float, ...]]:
    """For each kind of change: a correlation, its z, that of the rate, and if it is made at visits.

    Long gaps give more time to change, and a change may shorten the next gap. So a finding must
    stand both with and without allowing for the gap.
    """
    subject, gap = design.subject, np.diff(design.time)
    mean_x, mean_y = (
        pd.Series(v).groupby(subject).cumsum() / (pd.Series(v).groupby(subject).cumcount() + 1)
        for v in (x, residual)
    )
    pairs, levels = np.diff(subject) == 0, np.unique(x)
    first = np.diff(subject, prepend=-1) > 0
    fixed = design.x[:, (design.x == design.x[first][np.cumsum(first) - 1]).all(axis=0)]
    for own in [pairs & (x[:-1] == level) for level in levels] if len(levels) == 2 else [pairs]:
        rows = np.flatnonzero(own)
        change, unit, wait = np.diff(x)[rows], subject[rows], gap[rows]
        if np.count_nonzero(change) < _LEAST:
            continue
        given = [x[rows], mean_x.to_numpy()[rows], *time_trends(design.time[rows], fixed[rows])]
        excess = change - wait * change.sum() / wait.sum()
        # A change that comes with time, as a season's does, is likelier in a long gap.
        long = wait > np.median(wait)
        at_visits = len(levels) == 2 and abs(change[long].sum()) < 1.5 * abs(change[~long].sum())
        for value in (residual[rows], mean_y.to_numpy()[rows]):
            found = [
                association(change, value, given + more, unit)
                for more in ([], [wait, np.log(wait)])
            ]
            size, z = min(found, key=lambda pair: abs(pair[1]))
            by_rate = association(excess, value, given, unit)[1] if at_visits else 0
            yield size, z * (found[0][1] * found[1][1] > 0), by_rate, at_visits


def examine(design: Design, data: VisitData) -> xr.Dataset | str:
    """Each changing column's clearest finding."""
    if not (columns := [*_changing(design, data)]):
        return "No covariate of the outcome formula changes within subjects."
    (residual,) = residualise([design.y - design.offset], time_trends(design.time, design.x))
    rows: dict[str, list[tuple[float, ...]]] = {}
    for name, x in columns:
        rows.setdefault(str(name), []).extend(_tests(x, residual, design, data))
    if not (tested := {name: np.array(found) for name, found in rows.items() if found}):
        return "The covariates change too seldom for their changes to be examined."
    size, z = np.transpose([t[abs(t[:, 1]).argmax(), :2] for t in tested.values()])
    found = {
        "correlation": size,
        "predicted": (abs(z) > limit.FEEDBACK_Z) & (abs(size) > limit.FEEDBACK_CORRELATION),
        "at_visits": [t[:, 3].any() for t in tested.values()],
        "by_rate": [abs(t[:, 2]).max() > limit.FEEDBACK_Z for t in tested.values()],
    }
    return xr.Dataset({k: ("term", np.asarray(v)) for k, v in found.items()}, {"term": [*tested]})


def measure(result: Weighted, data: VisitData) -> xr.Dataset | str:
    """Examine the fit's covariates, and warn of what is found."""
    found, declared = examine(result.fit.design, data), result.fit.declaration
    if isinstance(found, str) or FEEDBACK in declared.allows_for:
        return found
    names = found["term"].values
    if (predicted := found["predicted"].values).any():
        warn(" ".join(_failure(result.fit.design.name, names[predicted], declared.allows_for)))
    elif (by_rate := found["by_rate"].values).any() and PAST_OUTCOMES not in declared.allows_for:
        warn(f"{_BY_RATE.format(joined(names[by_rate]))} {_REMEDY}")
    return found


_BY_RATE = (
    "However likely a change of {0} is at each visit, subjects who come more often change sooner, "
    "and their outcomes differ from the others'. That can bias a comparison of its levels."
)
_REMEDY = "For the effect of a treatment that is on or off, use GEstimation(formula), or analyse."


def _failure(outcome: str, names: Array, allows_for: tuple[str, ...]) -> tuple[str, str]:
    consequence = (
        "This model gives its effect only if its covariance is right."
        if PAST_OUTCOMES in allows_for
        else "Its curve is therefore an association and not an effect, and may even have the "
        "wrong sign."
    )
    return (
        f"Earlier values of {outcome} predict the changes of {joined(names)}, as when a drug is "
        f"started because of a high result (time-varying confounding). {consequence}",
        _REMEDY,
    )


def judge(record: Record, table: xr.Dataset) -> Verdict:
    """Fail unless the outcome model is made for that column."""
    names, predicted, outcome = table["term"].values, table["predicted"].values > 0, record.only
    allows_for, size = outcome.declaration.allows_for, float(abs(table["correlation"]).max())
    covered = (FEEDBACK in allows_for) & np.isin(names, changing_treatment(record) or names)
    if (predicted & ~covered).any():
        message, remedy = _failure(outcome.name, names[predicted & ~covered], allows_for)
        if FEEDBACK in allows_for:
            remedy = (
                "Move it from the formula to the confounders, as last(...). The estimate then "
                "includes any effect that the treatment has by way of it."
            )
        return Verdict(False, message, size, remedy)
    if predicted.any():
        return Verdict(
            True,
            f"Earlier values of {outcome.name} predict the changes of {joined(names[predicted])}, "
            f"and {outcome.declaration.label} allows for that. It assumes that every reason for a "
            "change that also predicts the outcome is on record.",
            size,
        )
    found = (
        f"At any one visit, earlier values of {outcome.name} do not clearly predict a change of "
        f"{joined(names)}."
    )
    by_rate = (table["by_rate"].values > 0) & ~covered
    return Verdict(
        True, f"{found} {_BY_RATE.format(joined(names[by_rate]))}" if by_rate.any() else found, size
    )
