import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ivw_longitudinal as ivw


def intercept_bias(curves, data):
    return (curves["estimate"] - data.truth()["beta"]).sel(term="Intercept").mean("time")


def bias(data, **slots):
    fit = ivw.Model("y ~ x1 + x2", uncertainty=None, **slots).fit(data)
    return float(intercept_bias(fit.coefficients, data))


@pytest.mark.parametrize("part", [ivw.CoxIntensity, ivw.BalancingWeights])
def test_weights_remove_the_bias(part):
    data = ivw.simulate(3000, seed=5, design="smooth", association=0.8)
    assert bias(data) > 0.25
    assert abs(bias(data, visits=part(data.scenario.visit_formula))) < 0.03


def test_dropout_needs_both_sets_of_weights():
    options = {"association": 0.5, "dropout": 0.04, "components": lambda t: [0.7 + 0 * t]}
    data = ivw.simulate(6000, seed=6, design="smooth", **options)
    visits = data.scenario.visit_formula
    censoring = ivw.CoxCensoring("last(y, initial=0)", event="dropped == 1")
    assert bias(data, visits=visits) < -0.06
    assert abs(bias(data, visits=visits, censoring=censoring)) < 0.03


@pytest.mark.parametrize("part", [ivw.CoxIntensity, ivw.BalancingWeights])
def test_sensitivity_recovers_the_truth_at_the_true_phi(part):
    data = ivw.simulate(3000, seed=7, design="smooth", association=0.5, phi=0.3)
    model = ivw.Model("y ~ x1 + x2", visits=part(data.scenario.visit_formula), uncertainty=None)
    curves = ivw.sensitivity(model, data, [0, 0.3])
    assert_allclose(curves["estimate"].sel(phi=0), model.fit(data).coefficients["estimate"])
    ignored, allowed_for = intercept_bias(curves, data).values
    assert ignored > 0.1
    assert abs(allowed_for) < 0.03


def test_balance_is_exact(cohort):
    weights = ivw.BalancingWeights("last(y) + x1").fit(cohort).values
    history = ivw.History.from_formula("last(y) + x1", cohort)
    x, seen = np.column_stack([np.ones(len(history.x)), history.x]), history.visit >= 0
    powers = np.arange(4)[:, None]
    at_visits = (history.stop[seen] ** powers * weights[history.visit[seen]]) @ x[seen]
    at_risk = ((history.stop ** (powers + 1) - history.start ** (powers + 1)) / (powers + 1)) @ x
    assert_allclose(at_visits / at_visits[0, 0], at_risk / at_risk[0, 0], rtol=1e-6, atol=1e-8)


def test_dropout_on_the_day_of_a_visit_comes_after_it():
    frame = pd.DataFrame(
        {"id": [1, 1, 2, 2, 2, 3], "t": [0, 2, 0, 2, 3, 0], "end": [2, 2, 4, 4, 4, 4]}
    ).assign(left=lambda f: f["id"] == 1)
    data = ivw.VisitData(frame, id="id", time="t", end="end")
    assert_allclose(ivw.CoxCensoring("1", "left").fit(data).values, [1, 1, 1, 1, np.exp(1 / 3), 1])
    assert_allclose(ivw.CoxCensoring("1", "left", stabilize=True).fit(data).values, 1)


def test_an_event_must_be_true_or_false(pbc):
    with pytest.raises(ivw.DataError, match="true or false.*'status > 0'"):
        ivw.CoxCensoring("age", "status").fit(pbc)
    with pytest.raises(ivw.DataError, match="no dropout"):
        ivw.CoxCensoring("age", "status > 5").fit(pbc)


def test_the_balance_check_sees_what_weights_do():
    data = ivw.simulate(500, seed=8, design="smooth")
    fit = ivw.Model("y ~ 1", visits=data.scenario.visit_formula).fit(data)
    imbalance = fit.check_weights()["overall_imbalance"].isel(term=0)
    assert imbalance.sel(weighting="unweighted") > 0.8
    assert abs(imbalance.sel(weighting="weighted")) < 0.1
