"""Whether the weights are so uneven that few visits or subjects decide the fit."""

import numpy as np

from ..data.visit_data import VisitData
from ..errors import warn
from ..numerics import Array
from ..numerics.inference import effective_size
from ..results.record import Record
from . import thresholds as limit
from .verdict import Verdict


def _most_uneven(record: Record) -> str:
    """A sentence that names the factor of the weights with the least effective size."""
    if len(record.factors) < 2:
        return ""
    sizes = {
        f.name: effective_size(record.weights[f"{f.name}_weight"].values) for f in record.factors
    }
    return f" The {min(sizes, key=sizes.__getitem__)} weights are the most uneven."


def judge(record: Record) -> Verdict:
    """Judge Kish's effective sample size, (Σw)² / Σw², of the visits and of the subjects."""
    table = record.residuals
    weight, subject = table["weight"].values, table["subject_index"].values
    subjects = effective_size(np.bincount(subject, weight))
    visits, count = effective_size(weight), np.count_nonzero(weight)
    found = (
        f"The effective sample size is {visits:,.0f} of the {count:,} visits used in the fit "
        "(those with complete data and a weight above zero). Subjects carry unequal shares of the "
        f"weight, and are as informative as {subjects:,.0f} with equal shares."
    )
    few = subjects < limit.FEW_SUBJECTS
    if visits < limit.LEAST_EFFECTIVE_SHARE * count or (few and visits < count / 2):
        remedy = (
            "A few heavily weighted visits decide the result, so the estimate and its confidence "
            f"interval are unreliable.{_most_uneven(record)} Remove terms with extreme values from "
            "the weight models, or analyse a shorter follow-up period. Use plot_weights to see the "
            "weights, or FunctionalMixed to fit the mixed model, which needs none."
        )
        return Verdict(False, found, subjects, remedy)
    remedy = (
        "Confidence intervals based on so few subjects are unreliable, so fit fewer terms. A term "
        "inside constant(...) needs less data, since its effect does not change over time."
    )
    return Verdict(subjects >= limit.FEW_SUBJECTS / 2, found, subjects, remedy)


def warn_if_dominated(weights: Array, data: VisitData) -> None:
    """Warn when a few visits hold most of the weight."""
    count = len(weights)
    for few, share in ((5, max(0.25, 25 / count)), (max(count // 100, 1), 0.5)):
        if few < count and weights.max() * few > share * weights.sum():
            top = np.argpartition(weights, -few)[-few:]
            if (held := weights[top].sum() / weights.sum()) > share:
                warn(
                    f"A few weights dominate: {few:,} of all {count:,} visits carry {held:.0%} of "
                    "the total weight, so they largely decide the result. They are in "
                    f"{data.name_visits(top[np.argsort(-weights[top])])}. Look for extreme values "
                    "of the covariates in the visit model. To cap the weights, use "
                    "weights=[Truncate(0.99)]."
                )
                return
    if (size := effective_size(weights)) < np.count_nonzero(weights) / 50:
        warn(
            f"The weights are so uneven that the effective sample size is only {size:,.0f} of all "
            f"{count:,} visits in the data. The estimate and its confidence interval are both "
            "unreliable. Look for extreme values of the covariates in the weight models."
        )
