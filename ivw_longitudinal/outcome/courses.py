"""A cohort's actual course, beside its course had nobody been treated."""

import numpy as np
import xarray as xr

from ..data.visit_data import VisitData
from ..numerics import Array
from ..numerics.gmm import LinearGMM
from ..numerics.normal_equations import NormalEquations
from ..numerics.solves import sum_by
from ..protocols import FittedOutcome, Weighting
from .basis import BSplines
from .curve_fit import CurveFitter

COURSES = ("actual", "untreated", "difference")


def courses(
    untreated: FittedOutcome,
    dose: Array,
    effect: LinearGMM,
    data: VisitData,
    weights: Weighting | None,
) -> xr.Dataset:
    """Smooth the weighted values, with the effect and without it, as functions of time alone."""
    design, times = untreated.design, np.linspace(*data.span, 101)
    weight = np.ones(len(dose)) if weights is None else weights.values[design.rows]
    spec = design._only(np.zeros(len(design.terms), bool)).with_constants(
        np.ones((len(dose), 1)), ["Intercept"]
    )
    spec.spec.varying = np.ones(1, bool)
    fitter = CurveFitter(spec, data, weight, BSplines(), "auto")
    rows, w, removed = fitter.rows_on(fitter.spaces[-1]), fitter.weight, dose @ effect.estimate
    basis, parts = rows.space.dense(times), []
    for values, sign in ((design.y, -1), (removed, 1)):
        system = NormalEquations(rows, fitter.x, spec.varying, w, w * values)
        system.add_shift(sign * effect.influence() @ [system.project_all(w * d) for d in dose.T])
        fit = fitter.result(fitter.smooth(system))
        assert fit.influence is not None and fit.bias_covariance is not None
        influence = sum_by(data.cluster_index, fit.influence()[:, 0]) @ basis.T
        parts.append(
            (
                basis @ fit.curves.coefficients[0],
                influence,
                np.sum(basis @ fit.bias_covariance * basis, axis=1),
            )
        )
    parts.insert(0, tuple(a + b for a, b in zip(*parts, strict=True)))
    errors = [np.sqrt(np.sum(influence**2, axis=0) + bias) for _, influence, bias in parts]
    found = {"course_estimate": [part[0] for part in parts], "course_se": errors}
    return xr.Dataset(
        {name: (("course", "time"), values) for name, values in found.items()},
        {"course": [*COURSES], "time": times},
    )
