"""Whether the subjects with no outcome on record are more than chance would leave."""

import numpy as np
import xarray as xr

from ..data.visit_data import VisitData
from ..errors import warn
from ..parts.weighted import Weighted
from ..results.record import Record
from . import thresholds as limit
from .verdict import Verdict


def measure(result: Weighted, data: VisitData) -> xr.Dataset | str:
    """The share never measured, and the share that chance would leave.

    By chance, a subject lacks a baseline value as often as the cohort does, and has a Poisson
    number of later values at the cohort's rate.
    """
    design, n, length = result.fit.design, data.n_subjects, data.end - data.entry
    recorded = data.frame[design.spec.response_columns].notna().all(axis=1).to_numpy()
    never = np.bincount(data.subject_index[recorded], minlength=n) == 0
    at_entry = (recorded & data.is_baseline).sum()
    rate = (recorded.sum() - at_entry) / max(length.sum(), 1e-300)
    chance = (1 - at_entry / n) * np.exp(-rate * length)
    se = np.sqrt(np.sum(chance * (1 - chance))) / n
    table = xr.Dataset(attrs={"share": never.mean(), "expected": chance.mean(), "se": se})
    if not (verdict := _verdict(design.name, table)).passed:
        warn(f"{verdict.message} {verdict.remedy}")
    return table


def _verdict(name: str, table: xr.Dataset) -> Verdict:
    share, expected, se = (float(table.attrs[key]) for key in ("share", "expected", "se"))
    if not share:
        return Verdict(True, f"Every subject has at least one measurement of {name}.")
    shown = f"{share:.0%}" if share >= 0.01 else "Under 1%"
    found = f"{shown} of subjects were never measured for {name}"
    found += f", compared with {expected:.0%} expected by chance."
    if share - expected <= max(limit.NEVER_MEASURED_SHARE, limit.NEVER_MEASURED_Z * se):
        return Verdict(True, found, share)
    return Verdict(
        False,
        f"{found} The results assume that these subjects resemble measured subjects with the same "
        "covariates.",
        share,
        "The data cannot test that assumption. Either state it in your report, or exclude these "
        "subjects and report the results for those who were measured.",
    )


def judge(record: Record, table: xr.Dataset) -> Verdict:
    """Judge the share beyond chance."""
    return _verdict(record.only.name, table)
