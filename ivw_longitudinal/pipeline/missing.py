"""Whether the history predicts which visits record the outcome."""

from __future__ import annotations

import numpy as np
import xarray as xr

from ..data.visit_data import VisitData
from ..errors import IVWError, collect_warnings, warn
from ..formulas.history import History
from ..formulas.values import visit_values
from ..numerics import Array
from ..results.checks import missing_remedy
from ..results.record import MEASUREMENT
from .stages import Weighted

# A shift matters from this many standard deviations, if it is this many standard errors.
_NOTABLE, _CLEAR = 0.03, 3.5
_MOST_TERMS = 6


def _candidates(result: Weighted, data: VisitData) -> dict[str, Array]:
    """The outcome's last value and the visit model's terms, at each visit."""
    design, final = result.fit.design, result.weights.final
    histories = [final.history] if final and final.history else []
    with collect_warnings():
        formula = f"last({design.expression}, initial={design.y.mean():.3g})"
        histories.append(History.from_formula(formula, data))
    names = [name for history in histories for name in history.terms]
    return dict(
        zip(names, (h.at_visits(x, data, 0) for h in histories for x in h.x.T), strict=True)
    )


def check_missing(result: Weighted, data: VisitData) -> xr.Dataset | None:
    """How far the history at recorded visits is from that at all, given time and covariates.

    Under a measurement model, the recorded visits have its weights.
    """
    design, weights = result.fit.design, result.weights
    likelihood = weights.final is None and result.fit.components is not None
    if likelihood or not design.left_out:
        return None
    try:
        recorded = ~np.isnan(visit_values(design.expression, data))
        candidates = _candidates(result, data)
    except IVWError:  # an outcome of the user's own making
        return None
    rows = np.flatnonzero(~data.is_baseline)
    if min(recorded[rows].sum(), (~recorded[rows]).sum()) < 20:
        return None
    subject, time = data.subject_index[rows], data.times[rows]
    # Covariates are taken as each subject's mean, since unrecorded visits may lack them.
    counts = np.maximum(np.bincount(design.subject, minlength=data.n_subjects), 1)
    own = np.column_stack(
        [np.bincount(design.subject, x, data.n_subjects) / counts for x in design.x.T]
    )
    known = np.bincount(design.subject, minlength=data.n_subjects) > 0
    own[~known] = own[known].mean(axis=0)
    given = np.column_stack([own[subject], np.vander((time - time.mean()) / (time.std() or 1), 4)])
    given /= np.maximum(abs(given).max(axis=0), 1e-300)
    name, last = list(candidates.items())[-1]
    for term, column in list(zip(design.terms, own.T, strict=True))[:_MOST_TERMS]:
        if len(np.unique(column[known])) == 2 and term.split("[")[0] in design.covariates:
            within = (last - last[rows].mean()) * (column - column.mean())[data.subject_index]
            candidates[f"{name} * {term}"] = within
    modelled = weights.factors.get(MEASUREMENT)
    mass = recorded if modelled is None else modelled.values
    values = np.column_stack([mass, *candidates.values()])[rows].astype(float)
    left = values - given @ np.linalg.lstsq(given.T @ given, given.T @ values, rcond=1e-12)[0]
    spread = np.maximum(values[:, 1:].std(axis=0), 1e-300)
    pulls = left[:, :1] * left[:, 1:] / spread / mass[rows].sum()
    # A covariate itself says nothing new, though it is unknown for those never recorded.
    pulls[:, [name.split("[")[0] in design.spec.groups for name in candidates]] = 0
    shift = pulls.sum(axis=0)
    se = np.array([np.linalg.norm(np.bincount(subject, pull - pull.mean())) for pull in pulls.T])
    sizes = np.where(abs(shift) > _CLEAR * se, abs(shift), 0)
    term, share = list(candidates)[sizes.argmax()], 1 - recorded[rows].mean()
    if sizes.max() > _NOTABLE:
        warn(
            f"{design.name} is missing at {share:.0%} of follow-up visits, and the history "
            f"predicts which: where it is recorded, {term} is {shift[sizes.argmax()]:+.2f} "
            f"standard deviations from its mean at all visits. That biases the curves. "
            + missing_remedy(term, modelled is not None)
        )
    return xr.Dataset(
        {"shift": ("term", shift), "se": ("term", se)},
        {"term": list(candidates)},
        {"missing": share, "largest": sizes.max(), "notable": _NOTABLE},
    )
