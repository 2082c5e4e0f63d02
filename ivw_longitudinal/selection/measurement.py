"""The chance that a visit records the outcome."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from ..data.visit_data import VisitData
from ..errors import DataError, ModelError, warn
from ..expressions.evaluation import as_category
from ..files.names import quoted
from ..formulas.columns import check_finite, visit_column
from ..formulas.history import evaluate_past, require_follow_up
from ..formulas.rewriter import Rewriter
from ..formulas.terms import Terms, check_formula
from ..formulas.values import visit_values
from ..numerics import Array
from ..protocols import Declaration, Weighting
from .logit import Logit

_RARE = 0.02  # a chance that gives a weight of 50
_DECLARATION = Declaration(
    "inverse probability weights for missing outcomes",
    "To allow for missing outcomes, each visit with a recorded outcome was weighted by the inverse "
    "of the probability that the outcome was recorded, estimated by logistic regression (Robins, "
    "Rotnitzky and Zhao 1995).",
    among="followed",
)


@dataclass(frozen=True)
class Measurement:
    """Weight each follow-up visit by the inverse chance that it records the outcome.

    The chance is logistic. A visit that does not record the outcome gets 0, and a baseline visit
    that does gets 1.

    Parameters
    ----------
    formula : str
        History terms, as in `CoxIntensity`, and columns that the visit itself records.
    outcome : str, optional
        The expression that may be missing. By default each outcome of the model in turn.

    References
    ----------
    Robins, Rotnitzky and Zhao (1995). Analysis of semiparametric regression models for repeated
    outcomes in the presence of missing data. Journal of the American Statistical Association 90,
    106-121.

    Examples
    --------
    >>> data = ivw.VisitData(ivw.load_dataset("pbcseq"), id="id", time="day", end="futime")
    >>> measured = ivw.Measurement("last(log(bili)) + age")
    >>> fit = ivw.Model("log(chol) ~ sex", "last(log(bili))", measured=measured).fit(data)
    >>> fit.measurement_model.attrs["counts"]
    'log(chol) is recorded at 840 of 1,633 follow-up visits'
    """

    formula: str
    outcome: str | None = None

    def __post_init__(self) -> None:
        check_formula(self.formula, response=False)

    def for_outcome(self, expression: str) -> Measurement:
        """Give this model for one outcome."""
        return replace(self, outcome=self.outcome or expression)

    def fit(self, data: VisitData) -> Weighting:
        """Fit the model and give the weights."""
        if self.outcome is None:
            raise ModelError(
                "Say which outcome may be missing, as in Measurement(..., outcome='y')."
            )
        require_follow_up(data)
        recorded = ~np.isnan(visit_values(self.outcome, data))
        spec, rows, x = self._terms(data, self.outcome)
        share = f"{recorded[rows].sum():,} of {len(rows):,}"
        counts = f"{self.outcome} is recorded at {share} follow-up visits"
        if not recorded[rows].any():
            raise DataError(f"{counts}, so there is nothing to weight.")
        if recorded[rows].all():
            table = xr.Dataset(attrs={"counts": counts})
            return Weighting(1.0 * recorded, table, declaration=_DECLARATION)
        subject, what = data.subject_index[rows], f"whether {self.outcome} is recorded"
        model = Logit(x, recorded[rows] * 1, spec.labels, subject, data, what)
        chance, weights = model.chances[:, 1], 1.0 * recorded
        weights[rows] /= chance
        if (rare := np.mean(chance < _RARE)) > 0.01:
            warn(
                f"At {rare:.0%} of follow-up visits, the estimated probability that {self.outcome} "
                f"is recorded is under {_RARE:.0%}, so there are hardly any similar visits with a "
                "result to represent them. Look for a characteristic that rules out the "
                "measurement, and consider analysing only the subjects who could have had it."
            )

        def estimation() -> tuple[Array, Array]:
            slopes = np.zeros((data.n_visits, x.shape[1]))
            slopes[rows] = -model.scores
            return slopes, model.influence

        table = model.table(spec.labels).assign_attrs(counts=counts)
        return Weighting(weights, table, estimation=estimation, declaration=_DECLARATION)

    def _terms(self, data: VisitData, outcome: str) -> tuple[Terms, Array, Array]:
        """The formula, the follow-up visits, and its values at them."""
        spec = Terms(self.formula, data.columns, data.value_labels, history=True, timeless=False)
        used, left = spec.rewriter, Rewriter.of(data)
        left.rewrite(outcome)
        own = [
            a
            for a, name in used.columns.items()
            if name in data.frame and not data._rows.is_constant(name)
        ]
        intervals, frame = evaluate_past(spec, data, False, own)
        rows = intervals.visit[intervals.visit >= 0]
        columns = {alias: values.array[intervals.visit >= 0] for alias, values in frame.items()}
        for alias in own:
            name = used.columns[alias]
            columns[alias] = visit_column(name, data, name not in used.as_is, True).array.take(rows)
            if (lost := pd.isna(columns[alias])).any():
                itself = name in left.columns.values()
                advice = "It is the outcome itself, so" if itself else "Fill it in, or"
                raise DataError(
                    f"The measurement model needs {name!r} at every follow-up visit, but it is "
                    f"missing in {data.name_visits(rows[lost])}. {advice} use "
                    f"last({quoted(name)})."
                )
        ready = {alias: as_category(pd.Series(values)) for alias, values in columns.items()}
        x = spec.matrix(pd.DataFrame(ready, range(len(rows))))
        for label, values in zip(spec.labels, x.T, strict=True):
            check_finite(values, label, data, rows)
        return spec, rows, x
