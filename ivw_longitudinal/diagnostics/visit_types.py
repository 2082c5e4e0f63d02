"""Whether unplanned visits show the same values as planned ones, given the history."""

import numpy as np
import pandas as pd
import xarray as xr

from .._utils.wording import joined
from ..data.visit_data import VisitData
from ..errors import IVWError, collect_warnings
from ..formulas.design import Design
from ..formulas.recent import past_summaries, time_trends
from ..numerics import Array
from ..numerics.regression import residualise
from ..parts.weighted import Weighted
from ..results.groups import MOST_GROUPS, plain_level
from ..results.record import Record
from . import thresholds as limit
from .verdict import EXACT_FIT, Verdict

_LEAST = 20  # visits of each kind in a group


def _groups(design: Design, data: VisitData) -> tuple[Array, list[str]]:
    """Each row's group by the first baseline column with a few values, and the groups in words."""
    for name in filter(data._rows.is_constant, design.covariates):
        codes, levels = pd.factorize(data.subject_column(name, checked=False), sort=True)
        if 1 < len(levels) <= MOST_GROUPS:
            return codes[design.subject], [f" where {name} = {plain_level(v)}" for v in levels]
    return np.zeros(len(design.y), dtype=int), [""]


def compare_kinds(design: Design, whole: VisitData) -> xr.Dataset | str:
    """The gap in each group: the coefficient of being unplanned, in a regression on the history.

    If the rate of unplanned visits is multiplied by exp(φ Y), and Y is normal with the variance σ²
    given the history, then that gap is φ σ².
    """
    assert whole._unplanned is not None
    subject, time, unplanned = design.subject, design.time, whole._unplanned[design.rows]
    y, trends = design.y - design.offset, time_trends(time, design.x)
    (detrended,) = residualise([y], trends)
    earlier = np.roll(unplanned, 1) * (np.diff(subject, prepend=-1) == 0)
    given = [*trends, *past_summaries(subject, time, detrended), 1.0 * earlier]
    later = ~whole.is_baseline[design.rows] & ~whole._in_hospital(subject, time)
    (group, labels), rows = _groups(design, whole), {}
    for k, label in enumerate(labels):
        own = later & (group == k)
        if min(np.sum(unplanned[own]), np.sum(~unplanned[own])) < _LEAST:
            continue
        kind, value = residualise([1.0 * unplanned[own], y[own]], [part[own] for part in given])
        if not kind @ kind > 1:  # the history tells the kinds apart, so they cannot be compared
            continue
        gap = kind @ value / (kind @ kind)
        if not (spread := np.std(value - gap * kind)) > 1e-9 * abs(y).max():
            return EXACT_FIT
        sums = np.bincount(whole.cluster_index[subject[own]], kind * (value - gap * kind))
        se = np.linalg.norm(sums) / (kind @ kind)
        rows[label] = gap, se, gap / spread**2 * y.std(), unplanned[own].mean()
    if not rows:
        return f"This check needs at least {_LEAST} comparable visits of each kind."
    columns = zip(("gap", "se", "phi", "share"), np.transpose([*rows.values()]), strict=True)
    return xr.Dataset(
        {name: ("level", values) for name, values in columns},
        {"level": [*rows]},
        {"residual_sd": detrended.std()},
    )


def could_bias(table: xr.Dataset) -> bool:
    """Whether using both kinds might move a mean by enough to matter."""
    most = table["share"] * (abs(table["gap"]) + limit.EQUIVALENCE_Z * table["se"])
    return bool(most.max() > limit.BIAS_SD * table.attrs["residual_sd"])


def measure(result: Weighted, data: VisitData) -> xr.Dataset | str:
    """Compare the kinds in the data from before any visits were set aside."""
    whole, design = data.with_unplanned_visits(), result.fit.design
    if whole._unplanned is None:
        return "This check applies only if the data mark some visits as planned and some as not."
    try:
        with collect_warnings():
            designs = Design.from_formula(design.spec.formula, whole)
    except IVWError:
        return "The outcome or its covariates cannot be computed at the unplanned visits."
    found = compare_kinds(next(own for own in designs if own.name == design.name), whole)
    return found if isinstance(found, str) else found.assign_attrs(pooled=int(data._whole is None))


def judge(record: Record, table: xr.Dataset) -> Verdict:
    """A gap is harmless only if the curves rest on the planned visits alone."""
    sizes, name = abs(table["gap"].values) / table.attrs["residual_sd"], record.only.name
    clear = abs(table["gap"].values) > limit.VISIT_TYPES_Z * table["se"].values
    clear &= sizes > limit.VISIT_TYPES_SD
    shown = table.isel(level=clear if clear.any() else [sizes.argmax()]).to_dataframe()
    gaps = joined(
        f"{abs(row['gap']):.2g} {'higher' if row['gap'] > 0 else 'lower'}{where}"
        for where, row in shown.iterrows()
    )
    found = f"After allowing for earlier results, {name} at unplanned visits is {gaps}"
    rates = joined(f"{np.exp(phi):.2f} (φ = {phi:.2f})" for phi in shown["phi"])
    implied = (
        "That is what would be seen if a value one standard deviation higher multiplied the rate "
        f"of unplanned visits by {rates}."
    )
    if not clear.any():
        found = f"{found}, a gap from planned visits that is small or could be chance. {implied}"
        return Verdict(True, found, sizes.max())
    found = f"{found}, compared with planned visits. {implied}"
    if not table.attrs["pooled"]:
        return Verdict(
            True,
            f"{found} The curves therefore rest on the planned visits alone, and the others supply "
            "only history.",
            sizes.max(),
        )
    harmless = (table["share"].values * sizes)[clear].max() <= limit.BIAS_SD
    remedy = "Fit the data without with_unplanned_visits(), so that those visits are only history."
    found += (
        " That is too little to bias the means." if harmless else " No weights can correct that."
    )
    return Verdict(bool(harmless), found, sizes.max(), remedy)
