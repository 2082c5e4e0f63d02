import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import ivw_longitudinal as ivw
from tests.cohorts import poisson_visits, visit_data

FAMILIES, LINKS = sm.families, sm.families.links


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 150
    (who, t), x = poisson_visits(rng, np.ones(n), 0, 5), rng.normal(50, 10, n)
    y = rng.normal(0.3 * x[who] + rng.normal(size=n)[who], 0.3)
    k, b = rng.poisson(3, len(t)), rng.random(len(t)) < 0.9
    return visit_data(who, t, 5, x=x[who], y=y, k=k, b=b, band=pd.cut(x[who], [0, 45, 55, 100]))


def stored(fit, folder):
    fit.to_netcdf(folder / "fit.nc")
    return ivw.load(folder / "fit.nc")


@pytest.mark.parametrize(
    "terms", ["offset(center(x))", "I(x - x.mean())", "I(x / np.std(x))", "scale(x)", "band"]
)
def test_a_fitted_row_is_predicted_as_it_was_fitted(data, terms, tmp_path):
    fit = ivw.Model(f"y ~ {terms}").fit(data)
    for one in (fit, stored(fit, tmp_path)):
        assert_allclose(one.predict(data.frame[:2])["estimate"], fit.residuals["fitted"][:2])


def test_a_term_that_needs_the_other_rows_is_refused_on_new_ones(data):
    with pytest.raises(ivw.ModelError, match="depends on the other rows"):
        ivw.Model("y ~ I(x.rank())").fit(data).predict(data.frame[:2])


def test_resamples_keep_the_cohorts_centre(data):
    plain, centred = (
        ivw.Model(formula, uncertainty=ivw.SubjectBootstrap(20))
        .fit(data, 1)
        .predict({"t": [2.5], "x": [50.0]})["se"]
        for formula in ("y ~ x", "y ~ center(x)")
    )
    assert_allclose(centred, plain, 1e-4)


def test_a_scaled_outcome_keeps_its_scale_on_new_rows(data):
    fit = ivw.Model("scale(y) ~ x").fit(data)
    options = {"times": [2.5], "fpca": fit.fpca(bandwidth=1)}
    again = fit.trajectories(frame=data.frame.query("id == 7"), **options)
    assert_allclose(again["estimate"], fit.trajectories([7], **options)["estimate"])


@pytest.mark.parametrize(
    ("outcome", "family"),
    [
        ("k", FAMILIES.NegativeBinomial(LINKS.NegativeBinomial(alpha=0.25), alpha=0.25)),
        ("b", FAMILIES.Binomial(LINKS.CDFLink(stats.t(3)))),
        ("k", FAMILIES.Tweedie(LINKS.Power(np.float64(0.5)), 1.5)),
    ],
)
def test_a_link_keeps_its_parameters(data, outcome, family, tmp_path):
    model = ivw.Model(ivw.VaryingCoefficient(f"{outcome} ~ 0 + constant(1)", family=family))
    mean = stored(model.fit(data), tmp_path).predict({"t": [2.5]})["estimate"]
    assert_allclose(mean, data.frame[outcome].mean(), 1e-6)
