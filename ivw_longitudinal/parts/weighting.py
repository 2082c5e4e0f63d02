"""What a weight model or a weight step returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..data.visit_data import VisitData
from ..errors import DataError, ModelError
from ..formulas.design import Design
from ..formulas.history import History
from ..numerics import Array
from .declaration import Declaration, labelled


@dataclass(frozen=True, eq=False)
class Weighting:
    """A weight for each visit, and what is known about the weights.

    Most models give just `values`, `history` and `declaration`, and only the first is required.

    Parameters
    ----------
    values : ndarray
        One weight per visit, in the order of ``data.frame``.
    history : History, optional
        The history that the weights should balance. Without it, balance is not checked.
    declaration : Declaration, optional
        What the method is called, and whom the weighted visits stand for.

    Other Parameters
    ----------------
    dataset : Dataset, optional
        *To show results.* It is kept with the fit, and its variables on the dimension ``term`` are
        shown in the summary. Three are understood: ``coef`` and ``se`` are log ratios (of visit
        rates, hazards or odds, by slot) with their errors, and ``per_sd`` is such a log ratio per
        standard deviation. So are two attributes: ``counts`` is a line of text for the summary,
        and ``treatment`` names the treatment's column.
    checks : callable, optional
        *To show results.* It gives the Dataset of `Fit.check_visit_model` or its like. The report
        draws those parts of it that have the built-in models' layout.
    review : callable, optional
        *To show results.* ``review(weights, design)`` is called with the final weights and each
        outcome's `Design`, though not in resamples. It may warn, or refuse the pairing.
    target : callable, optional
        *To change whom the visits stand for.* ``target(subject, time)`` is the factor by which
        this part reweights time at risk, as a censoring weight or a stabilising numerator does.
        It takes arrays, and `subject` holds positions in ``data.ids``.
        None means 1, as for an inverse intensity. `Augmented` and the balance check use it.
    covariates : tuple of str
        *To change whom the visits stand for.* Columns that the outcome model must have, or these
        weights would bias it.
    uncalibrated : ndarray, optional
        *To change whom the visits stand for.* Weights for any visits that were given none because
        they cannot stand for everyone at risk, and 0 for the rest. `Augmented` adds them, since its
        prediction stands for those who did not come.
    strata : ndarray, optional
        *To change whom the visits stand for.* A group number from 0 for each subject, if the visits
        stand only for those at risk in their own group. Balance is then checked within groups.
    estimation : callable, optional
        *For errors that allow for estimated weights.* It gives the derivatives of the log weights
        in the model's coefficients, (visit, coefficient), and each subject's influence on those
        coefficients, (subject, coefficient).
    capped : ndarray, optional
        *For errors that allow for estimated weights.* A step that sets it declares that the marked
        visits' weights no longer move with those coefficients, and that all others move as before.
        Without it, the step is differentiated numerically.
    phi : float
        *For a sensitivity analysis.* If it is not 0, the weights assume that visits depend on the
        current outcome, so the checks that assume otherwise are not run.
    tilt : callable, optional
        *For a sensitivity analysis.* ``tilt(current, phi)`` gives the tilted model's weights
        faster than a new fit would.
    unexplained : tuple of str
        Set by `Model`: the parts that returned a bare array, so that their target is unknown.

    Examples
    --------
    >>> class Equal:
    ...     def fit(self, data):
    ...         declaration = ivw.Declaration("equal weights", among="followed")
    ...         return ivw.Weighting(np.ones(data.n_visits), declaration=declaration)
    >>> ivw.testing.check_visit_model(Equal())
    """

    values: Array
    dataset: xr.Dataset | None = None
    target: Callable[[Array, Array], Array] | None = None
    covariates: tuple[Any, ...] = ()
    history: History | None = None
    checks: Callable[[], xr.Dataset] | None = None
    unexplained: tuple[str, ...] = ()
    review: Callable[[Array, Design], None] | None = None
    estimation: Callable[[], tuple[Array, Array]] | None = None
    capped: Array | None = None
    tilt: Callable[[str, float], Weighting] | None = None
    declaration: Declaration = field(default_factory=Declaration)
    phi: float = 0.0
    uncalibrated: Array | None = None
    strata: Array | None = None


def as_weighting(result: Any, data: VisitData, source: str) -> Weighting:
    """Check what a visit model or weight step returned."""
    if isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], xr.Dataset):
        result = Weighting(*result)
    parts = vars(result) if isinstance(result, Weighting) else {"values": result}
    given = parts["values"]
    if isinstance(given, pd.Series) and given.index.sort_values().equals(data.frame.index):
        given = given.sort_index()
    try:
        values = np.asarray(given, dtype=float)
    except TypeError, ValueError:
        values = np.zeros(0)
    if values.shape != (data.n_visits,):
        raise ModelError(
            f"{source} must return one weight for each of the {data.n_visits:,} visits, but "
            f"returned {type(given).__name__} with shape {getattr(given, 'shape', '()')}."
        )
    if not (values.min() >= 0 and np.isfinite(values.max())):
        bad = ~(np.isfinite(values) & (values >= 0))
        raise DataError(
            f"{source} gave weights that are missing, infinite or negative in "
            f"{data.name_visits(bad)}. Every weight must be finite and at least zero."
        )
    if not values.any():
        raise DataError(f"{source} gave every visit a weight of zero.")
    return labelled(Weighting(**{**parts, "values": values}), source)
