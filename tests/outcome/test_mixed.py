import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ivw_longitudinal as ivw

pytestmark = pytest.mark.slow

FORMULA, SMALL = "y ~ x1 + x2", {"rank": 2, "covariance_basis": ivw.BSplines(8)}


def test_curves_are_generalised_least_squares(cohort):
    fit = ivw.FunctionalMixed(FORMULA, ivw.BSplines(5), 0, **SMALL).fit(cohort, None)[0]
    design, functions = fit.design, fit.components.at(fit.design.time)
    same = design.subject[:, None] == design.subject
    covariance = functions.T @ functions * same + fit.noise_variance * np.eye(len(same))
    z = (design.x[:, :, None] * fit.curves.space.dense(design.time)[:, None]).reshape(len(same), -1)
    weighted = np.linalg.solve(covariance, z).T
    expected = np.linalg.solve(weighted @ z, weighted @ design.y)
    assert_allclose(fit.curves.coefficients.ravel(), expected, atol=1e-8)


@pytest.mark.parametrize("design", ["paper", "smooth"])
def test_it_finds_the_covariance_without_weights(design):
    data = ivw.simulate(seed=3, design=design)
    fit, truth = ivw.Model(ivw.FunctionalMixed(FORMULA)).fit(data), data.truth()
    found = fit.fpca()
    assert found.sizes["component"] == 2
    assert float(found["noise_variance"]) == pytest.approx(0.2, rel=0.1)
    assert 100 * ((found["covariance"] - truth["covariance"]) ** 2).mean() < 1.5
    assert ((fit.coefficients["estimate"] - truth["beta"]) ** 2).mean() < 0.01


def test_very_sparse_data_do_not_collapse_the_noise():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.repeat(np.arange(50), 3), "t": rng.uniform(0, 10, 150)})
    frame["y"] = np.repeat(rng.standard_normal(50), 3) + rng.standard_normal(150)
    data = ivw.VisitData(frame, id="id", time="t", entry=0, end=10)
    assert 0.6 < ivw.Model(ivw.FunctionalMixed("y ~ 1")).fit(data).fpca()["noise_variance"] < 1.4


def test_augmented_needs_only_one_of_its_models():
    data = ivw.simulate(3000, seed=4, design="smooth")
    right, wrong = data.scenario.visit_formula, "x1 + x2"
    intercept = {"rank": 1, "covariance_basis": ivw.BSplines(1, order=1)}

    def bias(visits, working):
        model = ivw.Model(ivw.Augmented(FORMULA, **working), visits=visits, uncertainty=None)
        error = model.fit(data).coefficients["estimate"] - data.truth()["beta"]
        return abs(float(error.sel(term="Intercept").mean()))

    assert max(bias(wrong, SMALL), bias(right, intercept)) < 0.04
    assert bias(wrong, intercept) > 0.1


def test_refusals(cohort):
    with pytest.raises(ivw.ModelError, match="takes no weights.*correct twice"):
        ivw.Model(ivw.FunctionalMixed(FORMULA), visits="x1").fit(cohort)
    with pytest.raises(ivw.ModelError, match="needs a visit model"):
        ivw.Model(ivw.Augmented(FORMULA)).fit(cohort)
    with pytest.raises(ivw.DataError, match="'x1'.*between visits"):
        ivw.Model(ivw.Augmented(FORMULA), visits="x2").fit(
            ivw.simulate(30, seed=0, time_dependent=True)
        )
