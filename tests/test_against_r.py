"""Agreement with tests/reference/pbcseq.R."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ivw_longitudinal as ivw

HISTORY = "last(log(bili)) + age + sex"
BASIS = ivw.BSplines(knots=[800, 2200])


def assert_cox(table, checks, expected):
    for name in ("coef", "se", "se_model"):
        assert_allclose(table[name], expected[name], rtol=1e-6)
    assert_allclose(table.attrs["loglik"], expected["loglik"], rtol=1e-9)
    assert_allclose(checks["martingale"][:20], expected["martingale"], rtol=1e-6)
    squares = (checks["schoenfeld"] ** 2).sum("event")
    assert_allclose(squares, expected["schoenfeld_squares"], rtol=1e-6)
    assert_allclose(checks["chisq"], expected["chisq"], rtol=1e-6)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize("strata", [None, "trt"])
def test_visit_model(pbc, from_r, ties, strata):
    formula = "last(albumin) + n_visits() + age" if strata else HISTORY
    fit = ivw.Model("bili ~ 1", visits=ivw.CoxIntensity(formula, ties, strata)).fit(pbc)
    assert_cox(
        fit.visit_model, fit.check_visit_model(), from_r[f"strata_{ties}" if strata else ties]
    )


def test_baseline_and_weights(pbc_fit, from_r):
    baseline = pbc_fit.visit_model["cumulative_baseline"]
    at = baseline.sel(event_time=from_r["times"], method="ffill")
    assert_allclose(at, from_r["cumulative_baseline"], rtol=1e-6)
    assert_allclose(pbc_fit.weights["weight"][::20], from_r["weights"], rtol=1e-6)


def test_dropout(pbc, from_r):
    fit = ivw.Model("bili ~ 1", censoring=ivw.CoxCensoring(HISTORY, "status > 0")).fit(pbc)
    assert_cox(fit.censoring_model, fit.check_censoring_model(), from_r["dropout"])
    assert_allclose(fit.weights["weight"][::20], from_r["censoring_weights"], rtol=1e-6)


@pytest.mark.parametrize(
    ("family", "formula"),
    [
        ("gaussian", "log(bili) ~ age + sex"),
        ("binomial", "I(bili > 2) ~ age + sex"),
        ("poisson", "round(ast) ~ age + sex + offset(log(protime))"),
        ("gamma", "albumin ~ age + sex"),
    ],
)
def test_curves(pbc, from_r, family, formula):
    outcome = ivw.VaryingCoefficient(formula, BASIS, 0, family)
    fit = ivw.Model(outcome, visits=HISTORY, uncertainty=ivw.Sandwich()).fit(pbc)
    for name in ("estimate", "se"):
        assert_allclose(
            fit.at(from_r["times"])[name].values.ravel(), from_r[family][name], rtol=1e-6
        )


def test_covariance_surface(pbc, from_r):
    fit = ivw.Model(ivw.VaryingCoefficient("log(bili) ~ age + sex", BASIS, 0)).fit(pbc)
    found = fit.fpca(bandwidth=400, kernel="gaussian", times=from_r["times"], weighted=False)
    assert_allclose(found["raw_covariance"], from_r["surface"], rtol=1e-6)


def test_mixed_model_with_straight_lines_is_a_random_slope_model(pbc, from_r):
    line, expected = ivw.BSplines(2, order=2), from_r["mixed"]
    outcome = ivw.FunctionalMixed("log(bili) ~ age", line, 0, rank=2, covariance_basis=line)
    fit, ends = ivw.Model(outcome).fit(pbc), np.array([[1, 0], [1, 1]])
    found = fit.fpca(times=fit.span)
    # The light penalty on the components accounts for the tolerance.
    assert_allclose(
        fit.at(fit.span)["estimate"], np.reshape(expected["fixed"], (2, 2)) @ ends.T, 0.02
    )
    assert_allclose(found["noise_variance"], expected["noise_variance"], rtol=0.005)
    covariance = ends @ np.reshape(expected["covariance"], (2, 2)) @ ends.T
    assert_allclose(found["covariance"], covariance, rtol=0.03)
