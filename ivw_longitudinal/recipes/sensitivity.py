"""How the curves change if visits also depend on the outcome that they record."""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..data.visit_data import VisitData
from ..errors import ModelError, collect_warnings, warn
from ..formulas.terms import responses
from ..model import Model
from ..numerics.inference import effective_size
from ..parallel import with_progress
from ..protocols import Tiltable
from ..results.labels import stack
from ..validation import resolve_seed
from ..visits.tilt import blaming_phi


def sensitivity(
    model: Model,
    data: VisitData,
    phi: ArrayLike,
    *,
    current: str | None = None,
    times: ArrayLike | None = None,
    ci_prob: float = 0.95,
    seed: int | None = None,
) -> xr.Dataset:
    """Refit with the visit intensity multiplied by exp(phi × Y(t)), for each fixed phi.

    Weighting assumes phi = 0: given the recorded history, coming in now does not depend on how
    one is now. The data cannot test that. At each phi the visit model is estimated afresh.

    Parameters
    ----------
    model : Model
        With `CoxIntensity`, `BalancingWeights` or another visit model that has ``tilted``.
    data : VisitData
        The visits.
    phi : array
        Log intensity ratios per unit of the outcome.
    current : str, optional
        The expression Y(t). By default the left side of the outcome formula.
    times, ci_prob, seed
        As in `Model.fit`.

    Returns
    -------
    Dataset
        Like ``fit.coefficients``, with a ``phi`` dimension and the weights'
        ``effective_size`` at each.
    """
    if not isinstance(model.visits, Tiltable):
        raise ModelError(
            "A sensitivity analysis re-estimates the visit model, so it needs CoxIntensity, "
            "BalancingWeights or a visit model with a tilted(current, phi) method."
        )
    if current is None:
        formulas = [getattr(outcome, "formula", None) for outcome in model.outcomes]
        found = [y for formula in formulas if formula for y in responses(formula).values()]
        if len(found) != 1:
            raise ModelError("Say which outcome the visits depend on, as in current='log(bili)'.")
        current = found[0]
    values = np.atleast_1d(np.asarray(phi, dtype=float)).tolist()
    if not values or len(set(map(str, values))) < len(values):
        raise ModelError("phi must be one or more different numbers.")
    models = [model.replace(visits=model.visits.tilted(current, value)) for value in values]
    seed = resolve_seed(seed)
    curves, sizes = [], []
    with collect_warnings() as messages:
        for value, tilted in zip(
            values, with_progress(models, len(models), "Sensitivity"), strict=True
        ):
            with blaming_phi(current, value):
                fit = tilted.fit(data, seed, times=times, ci_prob=ci_prob)
            curves.append(fit.coefficients)
            sizes.append(effective_size(fit.weights["weight"].values))
    for message in messages:
        warn(message)
    result = stack(curves, "phi", values).assign_coords(effective_size=("phi", sizes))
    return result.assign_attrs(current=current.replace("`", ""))
