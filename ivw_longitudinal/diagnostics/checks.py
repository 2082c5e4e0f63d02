"""The list of checks, and their verdicts on a fit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from ..data.visit_data import VisitData
from ..parts.weighted import Weighted
from ..results.labels import stack
from ..results.record import Record, Table
from . import (
    balance,
    bursts,
    cohort_effect,
    effective_size,
    feedback,
    frailty,
    joint_assumptions,
    lack_of_fit,
    limits,
    missing_outcomes,
    never_measured,
    placebo,
    thin_support,
    treatment_changes,
    values,
    visit_model,
    visit_types,
)
from .verdict import Verdict


@dataclass(frozen=True)
class Check:
    """A check. It may `measure` what needs the data, and must `judge` from the record alone.

    A measurement is stored as ``<table>_<outcome's key>``; one that cannot be made gives the reason
    as text. It is made during the fit, where it may warn, unless it is `lazy`.
    """

    judge: Callable[..., Verdict]
    measure: Callable[[Weighted, VisitData], xr.Dataset | str] | None = None
    table: str = ""
    lazy: bool = False

    def measured(self, result: Weighted, data: VisitData) -> xr.Dataset:
        """The measurement, as it is stored."""
        assert self.measure is not None
        found = self.measure(result, data)
        return xr.Dataset(attrs={"not_run": found}) if isinstance(found, str) else found

    def verdict(self, record: Record) -> Verdict:
        """The verdict on one outcome."""
        if self.measure is None:
            return self.judge(record)
        if (table := record.tables.get(f"{self.table}_{record.only.key}")) is None:
            return Verdict(
                None,
                "This fit was saved by an earlier release, which did not keep what this check "
                "needs.",
            )
        reason = table.attrs.get("not_run")
        return Verdict(None, reason) if reason else self.judge(record, table)


CHECKS = {
    "balance": Check(balance.judge),
    "effective_size": Check(effective_size.judge),
    "visit_model": Check(visit_model.judge, visit_model.measure, "omitted", lazy=True),
    "missing_outcomes": Check(missing_outcomes.judge, missing_outcomes.measure, "missingness"),
    "frailty": Check(frailty.judge, frailty.measure, "excess"),
    "thin_support": Check(thin_support.judge),
    "lack_of_fit": Check(lack_of_fit.judge),
    "placebo": Check(placebo.judge, placebo.measure, "placebo", lazy=True),
    "cohort_effect": Check(cohort_effect.judge, cohort_effect.measure, "entry", lazy=True),
    "values": Check(values.judge, values.measure, "values"),
    "never_measured": Check(never_measured.judge, never_measured.measure, "unmeasured"),
    "visit_types": Check(visit_types.judge, visit_types.measure, "kinds", lazy=True),
    "bursts": Check(bursts.judge, bursts.measure, "bursts", lazy=True),
    "limits": Check(limits.judge, limits.measure, "limits"),
    "joint_model": Check(joint_assumptions.judge),
    "feedback": Check(feedback.judge, feedback.measure, "feedback"),
    "treatment_timing": Check(treatment_changes.judge_timing, treatment_changes.measure, "timing"),
    "treatment_overlap": Check(treatment_changes.judge_overlap),
    "effect_shape": Check(treatment_changes.judge_shape),
}


def measurements(result: Weighted, data: VisitData, key: int) -> dict[str, Table]:
    """The tables that the checks of one outcome need."""
    tables: dict[str, Table] = {f"thin_{key}": thin_support.measure(result, data)}
    for check in CHECKS.values():
        if check.measure is not None:
            work = partial(check.measured, result, data)
            tables[f"{check.table}_{key}"] = work if check.lazy else work()
    return tables


def verdict_table(verdicts: Mapping[str, Verdict]) -> xr.Dataset:
    """Some verdicts, on ``check``."""
    messages = [
        v.message if v.passed in (True, None) else f"{v.message} {v.remedy}".strip()
        for v in verdicts.values()
    ]
    columns = {
        "passed": [v.passed in (True, None) for v in verdicts.values()],
        "applies": [v.passed is not None for v in verdicts.values()],
        "value": [float(v.value) for v in verdicts.values()],
        "message": messages,
    }
    return xr.Dataset({k: ("check", v) for k, v in columns.items()}, {"check": list(verdicts)})


def checks(record: Record) -> xr.Dataset:
    """Every check of every outcome, the user's own last."""
    if len(record.names) > 1:
        each = [checks(record.select(name)) for name in record.names]
        return stack(each, "outcome", record.names)
    if (table := record.tables.get(f"checks_{record.only.key}")) is None:
        table = verdict_table({name: check.verdict(record) for name, check in CHECKS.items()})
        for name in ("own_checks", "analysis_checks"):  # the second may overrule a verdict
            if (more := record.tables.get(f"{name}_{record.only.key}")) is not None:
                both = xr.concat([table, more], "check")
                table = both.drop_duplicates("check", keep="last").sel(
                    check=both.indexes["check"].unique()
                )
    status = np.select([~table["applies"], table["passed"]], ["not run", "passed"], "failed")
    return table.assign(status=("check", status))


def failed_checks(record: Record) -> list[str]:
    """The names of the checks that one outcome fails, in words."""
    passed = checks(record)["passed"].to_series()
    return [name.replace("_", " ") for name in passed.index[~passed]]
