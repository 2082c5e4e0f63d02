import numpy as np
from numpy.testing import assert_allclose


def test_the_vignette_is_reproduced(phenobarb, irreglong):
    (data, model), vignette = phenobarb, irreglong["vignette"]
    fit = model.fit(data)
    assert_allclose(fit.visit_model["coef"], vignette["cox"]["coef"], 1e-6)
    assert_allclose(fit.visit_model["se"], vignette["cox"]["se_robust"], 1e-6)
    weights = np.array(vignette["weights"])
    assert_allclose(fit.weights["weight"], weights / weights.mean(), 1e-6)
    assert_allclose(fit.average()["estimate"], vignette["gee"]["coef"], 1e-6)
    assert_allclose(fit.average()["se"], vignette["gee"]["se_robust"], 1e-6)
