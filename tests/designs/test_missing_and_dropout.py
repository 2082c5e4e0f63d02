import numpy as np
import pytest

import ivw_longitudinal as ivw
from tests.cohorts import poisson_visits, visit_data

pytestmark = pytest.mark.slow

WORKING = {"rank": 1, "covariance_basis": ivw.BSplines(4)}


@pytest.mark.parametrize("by", ["x", "time"])
def test_augmented_allows_for_missing_outcomes(by):
    rng, n = np.random.default_rng(0), 8000
    x, z = np.arange(n) % 2, np.repeat(rng.normal(size=n // 2), 2)
    who, t = poisson_visits(rng, 0.3 * np.exp(0.7 * z), 0, 5)
    y = rng.normal((z - z.mean())[who] * 0.4 * t, 1.5)
    y[(rng.random(len(t)) < 0.7 * (x[who] if by == "x" else t > 2.5)) & (t > 0)] = np.nan
    data = visit_data(who, t, 5, x=x[who], z=z[who], y=y)
    found = ivw.Model(ivw.Augmented("y ~ x", **WORKING), "z").fit(data).average(3, 5)
    weighted = ivw.Model("y ~ x", "z").fit(data).average(3, 5)
    assert (abs(found["estimate"]) < 3 * weighted["se"]).all()
    assert (abs(found["estimate"] - weighted["estimate"]) < 0.1).all()


@pytest.mark.parametrize(
    ("visits", "censoring"), [("y0", None), ("1", None), ("y0", ivw.CoxCensoring("y0", "d"))]
)
def test_a_right_prediction_protects_augmented_from_dropout(visits, censoring):
    rng, n = np.random.default_rng(0), 4000
    level = rng.normal(size=n)
    y0 = rng.normal(level, 0.5)
    end = np.minimum(rng.exponential(10 * np.exp(-0.6 * y0)), 5)
    who, t = poisson_visits(rng, np.exp(0.5 * y0), 0, end)
    y = np.where(t == 0, y0[who], rng.normal(level[who], 0.5))
    data = visit_data(who, t, end, y0=y0[who], d=end[who] < 5, y=y)
    fit = ivw.Model(ivw.Augmented("y ~ 1", **WORKING), visits, censoring).fit(data)
    assert level[end == 5].mean() < level.mean() - 0.2
    assert fit.average(3, 5)["estimate"].item() == pytest.approx(level.mean(), abs=0.04)


def test_a_pair_of_visits_has_the_later_censoring_weight():
    rng, n = np.random.default_rng(0), 4000
    level = rng.normal(size=n)
    end = np.minimum(rng.exponential(20 * np.exp(-2.0 * (level > 1))), 5)
    who, t = poisson_visits(rng, np.full(n, 2.0), 0, end)
    data = visit_data(who, t, end, z=level[who] > 1, d=end[who] < 5, y=rng.normal(level[who], 0.3))
    fit = ivw.Model("y ~ 1", censoring=ivw.CoxCensoring("z", "d")).fit(data)
    surface = fit.fpca(bandwidth=0.5, times=np.linspace(0, 5, 21))["raw_covariance"]
    assert surface.sel(time=4, time2=4.5).item() == pytest.approx(1, abs=0.15)


def test_the_mixed_model_keeps_the_mean_of_complete_counts():
    rng, n, days = np.random.default_rng(0), 300, np.arange(1, 26)
    since = days - rng.gamma(2, 2, (n, 1)) - 3.5
    rate = rng.gamma(2, 20, (n, 1)) * (since > 0) * np.exp(-0.04 * since)
    counts = rng.poisson(rate * rng.gamma(5, 0.2, (n, 25)))
    data = visit_data(np.repeat(range(n), 25), np.tile(days, n), 25, y=counts.ravel())
    curve = ivw.Model(ivw.FunctionalMixed("y ~ 1", rank=4)).fit(data).at(days)["estimate"]
    assert curve.mean().item() == pytest.approx(counts.mean(), rel=0.005)


def test_smoothing_does_not_undo_the_weights_of_sparse_visits():
    """The same weights, unsmoothed, are the control: they share most of the noise."""
    plain = ivw.VaryingCoefficient("y ~ x", ivw.BSplines(4), smoothing=0)
    models = [ivw.Model(o, ivw.KnownWeights("w"), uncertainty=None) for o in ("y ~ x", plain)]
    gaps = []
    for seed in range(25):
        rng, n = np.random.default_rng(seed), 1000
        x, z = np.arange(n) % 2, rng.normal(size=n)
        who, t = poisson_visits(rng, 0.15 * np.exp(0.7 * z), 0, 5)
        y, w = rng.normal(z[who] * 0.4 * t, 0.5), np.where(t > 0, np.exp(-0.7 * z[who]), 1)
        data = visit_data(who, t, 5, x=x[who], y=y, w=w)
        gaps.append(np.subtract(*(m.fit(data).average(3, 5)["estimate"][0] for m in models)))
    assert abs(np.mean(gaps)) < 0.05
