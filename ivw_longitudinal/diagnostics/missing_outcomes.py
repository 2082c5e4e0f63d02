"""Whether the history predicts which visits record the outcome."""

import numpy as np
import xarray as xr

from ..data.visit_data import VisitData
from ..errors import IVWError, collect_warnings, warn
from ..formulas.design import subject_means
from ..formulas.features import plain_term
from ..formulas.history import History
from ..formulas.values import visit_values
from ..numerics import Array
from ..numerics.regression import residualise
from ..parts.declaration import PAST_OUTCOMES
from ..parts.weighted import MEASUREMENT, Weighted
from ..results.record import Record
from . import thresholds as limit
from .verdict import Verdict

_MOST_TERMS = 6  # of the outcome model, within whose groups the last value is tried as well
_FEW_VISITS = 20  # with the outcome, or without it
_AT_LIMIT = (
    "If results beyond such a limit were left blank, no weighting can correct for that. State the "
    "limit in the data, as in limits={'crp': {'lower': 5, 'blank': 'below'}}."
)


def _candidates(result: Weighted, data: VisitData) -> dict[str, Array]:
    """The outcome's last value and the visit model's terms, at each visit."""
    design, final = result.fit.design, result.weights.final
    histories = [final.history] if final and final.history else []
    with collect_warnings():
        formula = f"last({design.expression}, initial={design.y.mean():.6g})"
        histories.append(History.from_formula(formula, data))
    terms = ((h, name, x) for h in histories for name, x in zip(h.terms, h.x.T, strict=True))
    return {name: history.at_visits(x, data, 0) for history, name, x in terms}


def measure(result: Weighted, data: VisitData) -> xr.Dataset | str:
    """How far the history at recorded visits is from that at all, given time and covariates.

    Under a measurement model, the recorded visits have its weights. Each shift is the partial
    covariance of a standardised term with being recorded, over the share that is recorded.
    """
    design, weights = result.fit.design, result.weights
    if not design.left_out:
        return "The outcome is recorded at every visit."
    if weights.final is None and PAST_OUTCOMES in result.fit.declaration.allows_for:
        return (
            "The outcome model already allows for values whose chance of being missing depends on "
            "earlier values."
        )
    try:
        recorded = ~np.isnan(visit_values(design.expression, data))
        candidates = _candidates(result, data)
    except IVWError:  # an outcome of the user's own making
        return (
            "This check needs the outcome's previous value at each visit, which cannot be computed "
            "from the data."
        )
    rows = np.flatnonzero(~data.is_baseline)
    if min(recorded[rows].sum(), (~recorded[rows]).sum()) < _FEW_VISITS:
        return (
            f"This check needs at least {_FEW_VISITS} follow-up visits with the outcome, and as "
            "many without it."
        )
    subject, time = data.subject_index[rows], data.times[rows]
    # Covariates are taken as each subject's mean, since unrecorded visits may lack them.
    own, known = subject_means(design)
    own[~known] = own[known].mean(axis=0)
    name, last = list(candidates.items())[-1]
    plain = [k for term, ks in design.spec.groups.items() if term in design.covariates for k in ks]
    for k in plain:
        if k < _MOST_TERMS and len(np.unique(own[known, k])) == 2:
            within = (last - last[rows].mean()) * (own[:, k] - own[:, k].mean())[data.subject_index]
            candidates[f"{name} * {design.terms[k]}"] = within
    modelled = weights.factors.get(MEASUREMENT)
    mass = recorded if modelled is None else modelled.values
    values = np.array([mass, *candidates.values()], dtype=float)[:, rows]
    left = residualise(values, [*own[subject].T, *np.vander(time - time.mean(), 4).T])
    spread = np.maximum(values[1:].std(axis=1, keepdims=True), 1e-300)
    products = left[0] * left[1:] / spread / mass[rows].sum()
    # A covariate itself says nothing new, though it is unknown for those never recorded.
    products[[name in design.terms for name in candidates]] = 0
    shift = products.sum(axis=1)
    se = np.array([np.linalg.norm(np.bincount(subject, row - row.mean())) for row in products])
    sizes = np.where(abs(shift) > limit.MISSING_OUTCOMES_Z * se, abs(shift), 0)
    term, share = list(candidates)[sizes.argmax()], 1 - recorded[rows].mean()
    if sizes.max() > limit.BIAS_SD:
        warn(
            f"{design.name} is missing at {share:.0%} of follow-up visits, and not completely at "
            f"random. At the visits where it is recorded, the mean of {plain_term(term)} differs "
            f"from that at all visits by {shift[sizes.argmax()]:+.2f} standard deviations. This "
            "biases the curves. " + _remedy(term, modelled is not None)
        )
    edge = _edge(design.y, last[rows], recorded[rows], subject)
    if edge:
        warn(f"{design.name} is missing at {share:.0%} of follow-up visits. {edge} {_AT_LIMIT}")
    return xr.Dataset(
        {"shift": ("term", shift), "se": ("term", se)},
        {"term": list(candidates)},
        {"missing": share, "largest": sizes.max(), "edge": edge},
    )


def _edge(y: Array, last: Array, recorded: Array, subject: Array) -> str:
    """The sign that values beyond a limit were left blank, if there is one.

    A natural tail thins out. At a limit, the outermost 2% of the values lie as close together as
    the next 8%, and it is those whose last value was on that side whose next one is blank.
    """
    if len(y) < 500 or len(np.unique(y)) < 30 or recorded.mean() > 0.95:
        return ""
    products = (recorded.mean() - recorded) * (last - last.mean())
    z = products.sum() / (np.linalg.norm(np.bincount(subject, products - products.mean())) + 1e-300)
    end, near, far = np.quantile(y, [0, 0.02, 0.1] if z < 0 else [1, 0.98, 0.9])
    natural = end == 0 or np.mean(y == end) > 0.05  # the scale itself ends there
    if natural or abs(z) < limit.MISSING_OUTCOMES_Z or abs(near - end) > 1.5 * abs(far - near) / 4:
        return ""
    return (
        f"The recorded values stop abruptly near {near:.2g}, as they would at a limit of detection."
    )


def _remedy(term: str, modelled: bool) -> str:
    term = term.split("[T.")[0]
    if modelled:
        return (
            f"Add {term!r} to the formula in measured=..., which models whether the outcome is "
            "recorded."
        )
    return (
        f"To weight for the missing values, set measured={term!r}, and add any covariates to that "
        "formula."
    )


def judge(record: Record, table: xr.Dataset) -> Verdict:
    """Judge the largest clear shift."""
    value, modelled = table.attrs["largest"], MEASUREMENT in record.factors
    found = f"{record.only.name} is missing at {table.attrs['missing']:.0%} of follow-up visits"
    if edge := table.attrs.get("edge"):
        return Verdict(False, f"{found}. {edge}", value, _AT_LIMIT)
    if value <= limit.BIAS_SD:
        rest = (
            "After weighting, no clear difference remains between the visits where it is recorded "
            "and all visits"
            if modelled
            else "Whether it is missing is not clearly related to the subjects' earlier results"
        )
        return Verdict(True, f"{found}. {rest}.", value)
    term = str(table["term"].values[abs(abs(table["shift"].values) - value).argmin()])
    found += (
        f". The visits where it is recorded differ from all visits in {plain_term(term)}, by "
        f"{value:.2f} standard deviations, which can bias the results."
    )
    return Verdict(False, found, value, _remedy(term, modelled))
