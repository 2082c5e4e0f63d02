"""The chance of a baseline treatment."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._utils.validation import check_flag
from ..data.visit_data import VisitData
from ..diagnostics.treatment_balance import treatment_balance, warn_of_imbalance
from ..errors import DataError, ModelError, listing
from ..formulas.columns import baseline_frame, not_finite
from ..formulas.syntax import right_side
from ..formulas.terms import Terms, check_formula, responses
from ..formulas.values import subject_values
from ..parts.declaration import CONFOUNDING
from ..protocols import Declaration, Weighting
from .logit import Logit

_MOST_LEVELS = 12  # a column with more is taken to be a dose
_DECLARATION = Declaration(
    "inverse probability of treatment weights",
    "To allow for confounding, each subject was weighted by the inverse of the probability of the "
    "treatment that they received, estimated by logistic regression (Robins, Hernán and Brumback "
    "2000).",
    among="followed",
    allows_for=(CONFOUNDING,),
)


@dataclass(frozen=True)
class Propensity:
    """Weight each subject by the inverse chance of their treatment, given baseline covariates.

    These are inverse probability of treatment weights (IPTW). The propensity score is logistic, or
    multinomial for more than two levels. Each level then stands for the whole cohort.

    Parameters
    ----------
    formula : str
        Such as ``"arm ~ age + sex"``, of columns that are constant within subjects.
    stabilize : bool
        Multiply by each level's share of the cohort. The treatment must then be in the outcome
        model.

    References
    ----------
    Robins, Hernán and Brumback (2000). Marginal structural models and causal inference in
    epidemiology. Epidemiology 11, 550-560.

    Examples
    --------
    >>> data = ivw.VisitData(ivw.load_dataset("pbcseq"), id="id", time="day", end="futime")
    >>> fit = ivw.Model("log(bili) ~ trt", treatment=ivw.Propensity("trt ~ age + sex")).fit(data)
    >>> imbalance = fit.check_treatment_model()["imbalance"].sel(weighting="weighted")
    >>> bool(abs(imbalance).max() < 0.1)
    True
    """

    formula: str
    stabilize: bool = False

    def __post_init__(self) -> None:
        check_formula(self.formula, response=True)
        check_flag("stabilize", self.stabilize)
        if len(responses(self.formula)) > 1:
            raise ModelError(f"{self.formula!r} must have one treatment on the left of ~.")

    def fit(self, data: VisitData) -> Weighting:
        """Fit the model and give the weights."""
        ((name, expression),) = responses(self.formula).items()
        level, levels = pd.factorize(subject_values(expression, data, numeric=False), sort=True)
        labels = [f"{v:g}" if isinstance(v, float) else str(v) for v in levels]
        if not 1 < len(levels) <= _MOST_LEVELS:
            remedy = "Group a dose into bands."
            if len(levels) < 2:
                remedy = "Check its coding, and that the untreated are in the data too."
            raise DataError(
                f"The treatment {name!r} has the values {listing(labels)}, where 2 to "
                f"{_MOST_LEVELS} levels are needed. {remedy}"
            )
        spec = Terms(right_side(self.formula), data.frame.columns, data.value_labels, history=True)
        if spec.rewriter.history:
            raise ModelError(
                "The treatment is fixed at baseline, so its model cannot have history terms such "
                "as last(...). Use baseline columns."
            )
        x = spec.matrix(baseline_frame(spec.rewriter, data, history=False))
        if (bad := ~np.isfinite(x).all(axis=1)).any():
            raise DataError(not_finite(self.formula, f"subjects {listing(data.ids[bad])}"))
        everyone = np.arange(data.n_subjects)
        model = Logit(x, level, spec.labels, everyone, data, f"the treatment {name}")
        share = np.bincount(level)[level] / len(level) if self.stabilize else 1
        weights = share / model.chances[everyone, level]
        terms = spec.labels
        if len(levels) > 2:
            terms = [f"{v}: {t}" for v in labels[1:] for t in terms]
        checks = treatment_balance(x[:, 1:], spec.labels[1:], level, labels, model.chances, weights)
        warn_of_imbalance(checks, name)
        sizes = ", ".join(
            f"{n:,} with {name} = {v}" for n, v in zip(np.bincount(level), labels, strict=True)
        )
        return Weighting(
            weights[data.subject_index],
            model.table(terms).assign_attrs(counts=sizes, treatment=name),
            target=lambda subject, time: weights[subject],
            covariates=(name,) if self.stabilize and name in data.frame else (),
            checks=lambda: checks,
            estimation=lambda: (-model.scores[data.subject_index], model.influence),
            declaration=_DECLARATION,
        )
