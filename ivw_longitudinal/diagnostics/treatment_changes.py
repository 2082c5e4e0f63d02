"""What g-estimation needs: changes dated rightly, overlap, and the right shape of effect."""

import numpy as np
import xarray as xr
from scipy.special import chdtrc

from ..data.visit_data import VisitData
from ..errors import warn
from ..formulas.design import Design
from ..formulas.intervals import moments
from ..formulas.past import visit_times
from ..formulas.recent import time_trends
from ..formulas.treatments import Course
from ..numerics import Array
from ..numerics.regression import regress
from ..parts.weighted import Weighted
from ..results.groups import changing_treatment
from ..results.record import Record
from . import thresholds as limit
from .feedback import association
from .verdict import Verdict

_NOT_RUN = "This check applies only to g-estimation of a treatment that changes during follow-up."


def _recorded_early(on: Array, design: Design) -> bool:
    """Whether the first value "on treatment" looks like the reason for starting it.

    An effect of the treatment lasts to the next visit. A reason for starting does not, given that
    value itself.
    """
    subject, y = design.subject, design.y - design.offset
    rows = np.flatnonzero((subject[:-2] == subject[2:]) & ~on[:-2]) + 1
    if min(on[rows].sum(), (~on[rows]).sum()) < limit.FEW_SUBJECTS:
        return False
    started, trends = 1.0 * on[rows], time_trends(design.time[rows], np.zeros((len(rows), 0)))
    before, own, after = (y[rows + k] for k in (-1, 0, 1))
    z = association(started, own, [before, after, *trends], subject[rows])[1]
    slopes = regress([started], [own, after, before, *trends])[0]
    # After a short course no effect lasts either. Then the value before must be beside the point.
    telling = (
        on[rows + 1][on[rows]].mean() > 0.9 or abs(slopes[2] / slopes[0]) < 2 * limit.LASTING_SHARE
    )
    return bool(
        abs(z) > limit.FEEDBACK_Z and slopes[1] / slopes[0] < limit.LASTING_SHARE and telling
    )


def _far_from_visits(course: Course, data: VisitData) -> float:
    """The share of the dated changes in follow-up that are nearer the next visit than the last."""
    (subject, time), visits = course.dated_changes, visit_times(data)
    keys = moments(visits.subject, visits.time)
    last = keys.searchsorted(moments(subject, time), "right") - 1
    following = np.minimum(last + 1, len(keys) - 1)
    inside = (
        (last >= 0)
        & (keys.real[last] == subject)
        & (keys.real[following] == subject)
        & (following > last)
    )
    far = (time - keys.imag[last] > keys.imag[following] - time)[inside]
    return float(far.mean()) if len(far) else 0.0


def measure(result: Weighted, data: VisitData) -> xr.Dataset | str:
    """Whether the changes can be tied to visits; with a warning if that is ambiguous."""
    design, table = result.fit.design, result.fit.dataset
    if table is None or "changing_treatment" not in table.attrs:
        return _NOT_RUN
    name = next(c for c in design.covariates if str(c) == table.attrs["changing_treatment"])
    on = np.count_nonzero(design.x[:, [str(name) in c for c in design.spec.term_columns]], 1) > 0
    far = _far_from_visits(Course(name, data), data) if table.attrs["dated"] else 0.0
    if far > limit.FAR_FROM_VISITS:
        warn(
            f"Of the changes of {name!r}, {far:.0%} are nearer to the next visit than to the last, "
            "so it is unclear which visit prompted them. Each is attributed to the last visit "
            "before it. If they were prompted by something that is not on record, the effect may "
            "be biased."
        )
    found = xr.Dataset(
        attrs={
            "early": int(_recorded_early(on, design)),
            "dated": table.attrs["dated"],
            "id": str(data.id),
        }
    )
    if found.attrs["early"]:
        warn(" ".join(_early(name, design.name, found)))
    return found


def _early(name: object, outcome: str, table: xr.Dataset) -> tuple[str, str]:
    remedy = (
        "If each start is dated just before the visit that prompted it, give it that visit's time."
        if table.attrs["dated"]
        else "If the column says what was prescribed at each visit, move it one visit later: sort "
        f"the rows by time, and write frame[{name!r}] = "
        f"frame.groupby({table.attrs['id']!r})[{name!r}].shift(fill_value=0)."
    )
    return (
        f"It is unclear to which visit a change of {name} belongs. The first value of {outcome} on "
        "treatment was taken to follow the start, but it looks like the reason for it, which would "
        "bias the effect badly.",
        remedy,
    )


def judge_timing(record: Record, table: xr.Dataset) -> Verdict:
    """State the rule, or fail."""
    name = changing_treatment(record)
    if table.attrs["early"]:
        message, remedy = _early(name, record.only.name, table)
        return Verdict(False, message, 1, remedy)
    rule = (
        f"Each change of {name} was attributed to the last visit at or before it."
        if table.attrs["dated"]
        else f"A visit's {name} was taken to be what the subject was on when measured, so each "
        "change was attributed to the visit before."
    )
    return Verdict(True, f"{rule} Nothing in the values contradicts that.")


def _table(record: Record) -> xr.Dataset:
    return record.tables.need(f"outcome_model_{record.only.key}", "outcome model")


def judge_overlap(record: Record) -> Verdict:
    """Judge the share of the changes that were all but certain."""
    if not (name := changing_treatment(record)):
        return Verdict(None, _NOT_RUN)
    counts = _table(record)["decision_counts"].sel(changed=1).isel(decision=0)
    certain = float(counts.sel(chance=slice(limit.CERTAIN_CHANCE, 1)).sum() / counts.sum())
    found = (
        f"Of the {int(counts.sum()):,} {counts['decision'].item()}s of {name}, {certain:.0%} were "
        f"all but certain, with a chance above {limit.CERTAIN_CHANCE:.0%} given the history."
    )
    if certain <= limit.CERTAIN_SHARE:
        return Verdict(
            True,
            f"{found} The others can be compared with similar subjects who did not change.",
            certain,
        )
    remedy = (
        "Hardly anyone like them stayed as they were, so the estimate rests on the few borderline "
        "decisions. Report it as the effect in such subjects."
    )
    return Verdict(False, found, certain, remedy)


def judge_shape(record: Record) -> Verdict:
    """Judge Hansen's test that one set of effects fits every band of time after a change."""
    if not (name := changing_treatment(record)):
        return Verdict(None, _NOT_RUN)
    about = _table(record).attrs
    if about["freedom"] < 1:
        return Verdict(None, "There are too few later visits to test the form of the effect.")
    beyond_chance = np.sqrt(max(1 - about["freedom"] / (about["overidentification"] + 1e-300), 0))
    size = beyond_chance * about["misfit"] / about["residual_sd"]
    if (
        chdtrc(about["freedom"], about["overidentification"]) > limit.EFFECT_SHAPE_LEVEL
        or size <= limit.EFFECT_SHAPE_SD
    ):
        return Verdict(
            True,
            f"The formula's effect of {name} fits both soon after a change and long after.",
            size,
        )
    breaks = [float(f"{share * np.ptp(record.cohort.span):.1g}") for share in (0.04, 0.09, 0.18)]
    return Verdict(
        False,
        f"The formula's effect of {name} does not fit all the times after a change: it is off by "
        f"about {size * about['residual_sd']:.2g}. The effect may build up or wear off, or a "
        "confounder may be missing.",
        size,
        f"Let it change with since_start({name}, breaks=[{', '.join(f'{b:g}' for b in breaks)}]), "
        "or with more breaks.",
    )
