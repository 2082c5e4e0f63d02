import numpy as np
import pytest
from numpy.testing import assert_allclose

import ivw_longitudinal as ivw


def weights_of(data, *steps, formula="y ~ x1"):
    return ivw.Model(formula, visits="last(y) + x1 + x2", weights=steps).fit(data).weights


def test_steps_apply_in_order_and_are_kept(cohort):
    def double(weights, data):
        weights *= 2
        return weights

    table = weights_of(cohort, ivw.Truncate(0.9), double)
    raw, later = table["visit_weight"].values, ~cohort.is_baseline
    capped = np.where(later, np.minimum(raw, np.quantile(raw[later], 0.9)), 1)
    assert_allclose(table["step_1_Truncate"], capped)
    assert_allclose(table["weight"], 2 * capped)


def test_stabilising_by_the_whole_visit_model_leaves_no_weights(cohort):
    model = ivw.Model("y ~ x1 + x2", visits="x1 + x2", weights=[ivw.Stabilize("x1 + x2")])
    assert_allclose(model.fit(cohort).weights["weight"], 1)


@pytest.mark.parametrize("numerator", ["x2", "last(y)"])
def test_stabilising_by_anything_else_is_refused(cohort, numerator):
    with pytest.raises(ivw.ModelError, match="bias"):
        weights_of(cohort, ivw.Stabilize(numerator))


def test_smooth_removes_a_trend():
    data = ivw.simulate(300, seed=0, association=0)
    weights = ivw.Smooth()(np.exp(data.times / 3), data).values
    inner = weights[(data.times > 1) & (data.times < 9)]
    assert_allclose(inner, inner.mean(), rtol=0.03)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda w, _: w[1:], "one weight for each"),
        (lambda w, _: -w, "negative in rows"),
        (lambda w, _: w * np.nan, "missing"),
        (lambda w, _: 0 * w, "weight of zero"),
    ],
)
def test_bad_weights_are_refused(cohort, step, message):
    with pytest.raises(ivw.IVWError, match=message):
        weights_of(cohort, step)


def test_dominant_weights_warn(cohort):
    with pytest.warns(ivw.IVWWarning, match="few weights dominate"):
        weights_of(cohort, lambda w, _: np.where(np.arange(len(w)) == 3, 1e4, w))
