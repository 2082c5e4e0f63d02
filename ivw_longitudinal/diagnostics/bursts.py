"""Whether bursts of tests, such as come in hospital, are allowed for."""

import numpy as np
import xarray as xr

from ..data.bursts import Bursts
from ..data.stays import as_history, during
from ..data.visit_data import VisitData
from ..formulas.design import Design
from ..formulas.intervals import moments
from ..formulas.recent import past_summaries, time_trends
from ..numerics.regression import residualise
from ..parts.weighted import Weighted
from ..results.record import Record
from . import thresholds as limit
from .verdict import EXACT_FIT, Verdict

_MOST_REPEATS = 4  # tests in a burst, on average
_TABLE = "give their dates in VisitData, as stays=(table, 'admitted', 'discharged')"


def look_like_repeats(design: Design, bursts: Bursts) -> bool:
    """Whether the bursts are repeats of an ordinary test, and so no stays.

    A value that prompts a repeat is partly noise, so the next falls back by a share that can be
    foreseen: the noise's variance over that of the surprises. In a stay it does not.
    """
    subject, time, keys = design.subject, design.time, moments(design.subject, design.time)
    first = keys.searchsorted(moments(bursts.subject, bursts.start)).clip(max=len(keys) - 2)
    first = first[
        (keys[first] == moments(bursts.subject, bursts.start))
        & (keys[first + 1].real == bursts.subject)
    ]
    first = first[time[first + 1] - time[first] <= bursts.gap]
    if len(first) < limit.FEW_SUBJECTS or bursts.size.mean() > _MOST_REPEATS:
        return False
    trends = time_trends(time, design.x)
    (y,) = residualise([design.y - design.offset], trends)
    alone = np.append(True, (np.diff(subject) > 0) | (np.diff(time) > bursts.gap))
    surprise = np.zeros(len(y))
    (surprise[alone],) = residualise(
        [y[alone]], [p[alone] for p in past_summaries(subject, time, y)]
    )
    step = y[first + 1] - y[first]
    foreseen = -surprise[first].mean() * step.var() / 2 / (surprise[alone].var() + 1e-300)
    if abs(surprise[first].mean()) * len(first) ** 0.5 < limit.BURSTS_Z * surprise[first].std():
        return True  # ordinary tests, which were repeated for some other reason
    return bool(abs(step.mean() - foreseen) < abs(foreseen) * 2 / 3)


def measure(result: Weighted, data: VisitData) -> xr.Dataset | str:
    """The bias from bursts that the weights ignore, or from stays too short to be found."""
    design, weight = result.fit.design, result.row_weights
    inferred = data.settings["stays"] == "infer"
    if data.settings["stays"] == "none":
        return "The data state that nobody was in hospital."
    whole = data.with_unplanned_visits()
    if (bursts := whole._bursts(every=inferred)) is None:
        return xr.Dataset({"bias": 0.0, "z": 0.0}, attrs={"bursts": 0})
    if look_like_repeats(design, bursts):
        return xr.Dataset(
            {"bias": 0.0},
            attrs={"bursts": len(bursts.size), "repeats": 1, "inferred": int(inferred)},
        )
    stays = as_history(bursts.subject, bursts.start, bursts.stop, data._rows, checked=False)
    inside, residual = during(stays, design.subject, design.time), design.y - result.fit._fitted
    home = ~inside & ~data.is_baseline[design.rows]
    if not inside.any() or not home.any():
        return "The outcome is not analysed both during the bursts of visits and outside them."
    if not (spread := residual[home].std()) > 1e-9 * abs(design.y).max():
        return EXACT_FIT
    excess = (residual[inside] - np.average(residual[home], weights=weight[home] + 1e-12)) / spread
    sums = np.bincount(design.subject[inside], excess - excess.mean())
    z = abs(excess.sum()) / (np.linalg.norm(sums) + 1e-300)
    # The share of the weight that is theirs, beyond their share of the time.
    due = np.sum((bursts.stop - bursts.start) * bursts.size / (bursts.size - 1))
    share = weight[inside].sum() / weight[inside | home].sum() - due / np.sum(data.end - data.entry)
    if inferred and data.settings["planned"] is None:
        share += bursts.missed / home.sum()
    attrs = {
        "bursts": len(bursts.size),
        "visits": int(bursts.size.sum()),
        "inferred": int(inferred),
    }
    found = {"bias": max(share, 0) * excess.mean(), "z": z, "excess": excess.mean()}
    return xr.Dataset(found, attrs=attrs)


def judge(record: Record, table: xr.Dataset) -> Verdict:
    """Judge that bias."""
    bias, about = float(table["bias"]), table.attrs
    if not about["bursts"]:
        return Verdict(True, "There are no bursts of visits outside any recorded stay in hospital.")
    if about.get("repeats"):
        found = (
            f"There are {about['bursts']:,} bursts of visits in quick succession, but they look "
            "like repeats of an ordinary test, for which the weights allow, and not like stays "
            "in hospital."
        )
        return Verdict(
            not about["inferred"],
            found,
            0,
            "Treating them as stays makes bias, so write stays='none'.",
        )
    excess = float(table["excess"])
    found = (
        f"There are {about['bursts']:,} bursts of visits in quick succession, as in hospital, and "
        f"{record.only.name} is {abs(excess):.2f} standard deviations "
        f"{'higher' if excess > 0 else 'lower'} in them."
    )
    if about["inferred"]:
        found += " They were treated as stays, but shorter stays cannot be found in this way."
    if abs(bias) <= limit.BIAS_SD or table["z"] <= limit.BURSTS_Z:
        return Verdict(True, f"{found} The bias that remains seems too small to matter.", abs(bias))
    remedy = f"If you know the stays, {_TABLE}."
    remedy += "" if about["inferred"] else " Otherwise write stays='infer'."
    remedy += " If they are not stays, write stays='none'."
    return Verdict(
        False,
        f"{found} That may bias the means by {bias:+.2f} standard deviations.",
        abs(bias),
        remedy,
    )
