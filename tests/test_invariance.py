"""Results do not depend on how the same cohort is written down."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ivw_longitudinal as ivw

pytestmark = pytest.mark.slow
FORMULA, HISTORY = "y ~ x1 + x2", "last(y) + x1 + x2"
SMALL = {"rank": 2, "covariance_basis": ivw.BSplines(6)}
MODELS = {
    "default": ivw.Model(FORMULA, HISTORY),
    "published": ivw.Model(
        ivw.VaryingCoefficient(FORMULA, ivw.BSplines([5, 6], knots="quantile"), "gcv"),
        HISTORY,
        weights=[ivw.Truncate(0.9)],
        uncertainty=ivw.MultiplierBootstrap(50),
    ),
    "everything": ivw.Model(
        ivw.VaryingCoefficient(FORMULA, smoothing="cv"),
        ivw.BalancingWeights(HISTORY),
        ivw.CoxCensoring(HISTORY, "dropped", stabilize=True),
        [ivw.Stabilize("x1"), ivw.Smooth()],
        ivw.Sandwich(),
    ),
    "logit": ivw.Model(ivw.VaryingCoefficient("I(y > 0.3) ~ x1 + x2", family="binomial"), HISTORY),
    "fixed": ivw.Model(ivw.VaryingCoefficient(FORMULA, smoothing=1e-4), HISTORY),
    "mixed": ivw.Model(ivw.FunctionalMixed(FORMULA, **SMALL)),
    "augmented": ivw.Model(ivw.Augmented(FORMULA, **SMALL), HISTORY),
}
CHANGES = {
    "row order": lambda f: f.sample(frac=1, random_state=0),
    "id labels": lambda f: f.assign(id=[f"p{37 * k % 61}" for k in f["id"]]),
    "unit of time": lambda f: f.assign(time=f["time"] * 365.25, end=f["end"] * 365.25),
    "origin of time": lambda f: f.assign(time=f["time"] + 1990, end=f["end"] + 1990),
    "covariate units": lambda f: f.assign(x1=f["x1"] * 1e6),
}


def curves(model, frame):
    found = model.fit(ivw.VisitData(frame, id="id", time="time", end="end"), 0).coefficients
    return np.array([found["estimate"], found["se"]])


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("change", CHANGES)
def test_rewriting_the_data(cohort, model, change):
    changed = curves(MODELS[model], CHANGES[change](cohort.frame))
    changed[:, 1] *= 1e6 if change == "covariate units" else 1
    assert_allclose(changed, curves(MODELS[model], cohort.frame), atol=1e-6)


@pytest.mark.parametrize("model", [name for name in MODELS if name != "mixed"])
@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_scaling_the_weights(cohort, model, factor):
    model = MODELS[model]
    scaled = model.replace(weights=[*model.weights, lambda w, _: factor * w])
    assert_allclose(curves(scaled, cohort.frame), curves(model, cohort.frame), atol=1e-6)


def test_weights_follow_the_rows_and_the_frame_is_untouched(cohort):
    frame = cohort.frame.sample(frac=1, random_state=0)
    before = frame.copy()
    fit = MODELS["default"].fit(ivw.VisitData(frame, id="id", time="time", end="end"))
    assert frame.equals(before)
    assert_allclose(
        fit.weights["weight"], MODELS["default"].fit(cohort).weights["weight"][frame.index]
    )
