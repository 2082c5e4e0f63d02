import numpy as np
import pytest
from numpy.testing import assert_allclose

import ivw_longitudinal as ivw
from ivw_longitudinal.numerics.kernels import KERNELS, kernel_values


@pytest.fixture(scope="module")
def fit(cohort):
    return ivw.Model("y ~ x1 + x2", visits="last(y) + x1 + x2").fit(cohort)


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_weighted_surface_matches_a_fit_to_all_pairs(fit, kernel):
    who, t, r, w = (fit.residuals[n].values for n in ("subject", "time", "residual", "weight"))
    j, k = np.nonzero((who[:, None] == who) & (t[:, None] != t))
    u, v = (t[j] - 2) / 1.5, (t[k] - 7) / 1.5
    root = np.sqrt(w[j] * w[k] * kernel_values(kernel, u) * kernel_values(kernel, v))
    expected = np.linalg.lstsq((np.array([u**0, u, v]) * root).T, r[j] * r[k] * root)[0][0]
    found = fit.fpca(bandwidth=1.5, kernel=kernel, times=[2, 7])
    assert_allclose(found["raw_covariance"][0, 1], expected)


def test_components_are_orthonormal_and_scores_are_conditional_means(fit):
    found = fit.fpca(bandwidth=1, times=np.linspace(0, 10, 201), n_components=3)
    functions, values = found["eigenfunction"].values, found["eigenvalue"].values
    assert_allclose(
        np.trapezoid(functions[:, None] * functions, found["time"]), np.eye(3), atol=1e-9
    )
    assert np.linalg.eigvalsh(found["covariance"])[0] > -1e-9
    own = fit.residuals.where(fit.residuals["subject"] == 4, drop=True)
    phi = found["eigenfunction"].interp(time=own["time"].values, method="cubic").values
    cross = values[:, None] * phi
    gain = cross @ np.linalg.inv(
        phi.T @ cross + float(found["noise_variance"]) * np.eye(len(phi.T))
    )
    assert_allclose(found["score"].sel(subject=4), gain @ own["residual"].values, rtol=1e-4)
    assert_allclose(found["score_variance"].sel(subject=4), values - np.diag(gain @ cross.T), 1e-4)


def test_cross_validation_finds_a_short_period():
    data = ivw.simulate(400, seed=0)
    found = ivw.Model("y ~ x1 + x2", visits=data.scenario.visit_formula).fit(data).fpca()
    assert found.attrs["bandwidth"] < 0.2
    assert 100 * ((found["covariance"] - data.truth()["covariance"]) ** 2).mean() < 10


def test_a_new_subject_with_the_same_visits_has_the_same_trajectory(fit, cohort):
    known = fit.trajectories([4], [0.33, 9.1])
    new = fit.trajectories(times=[0.33, 9.1], frame=cohort.frame.query("id == 4").assign(id="new"))
    assert_allclose(new["estimate"], known["estimate"])
    assert_allclose(new["se"], known["se"])
    with pytest.raises(ivw.DataError, match="Subjects 999"):
        fit.trajectories([999])


def test_too_small_a_bandwidth_is_an_error(fit):
    with pytest.raises(ivw.DataError, match="Raise the bandwidth"):
        fit.fpca(bandwidth=0.01, kernel="epanechnikov")
