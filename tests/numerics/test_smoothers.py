import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from ivw_longitudinal.numerics.inference import band_multiplier, quadratic_test
from ivw_longitudinal.numerics.kernels import KERNELS, kernel_sum, kernel_values, smooth_increments
from ivw_longitudinal.numerics.splines import SplineSpace

SPACE = SplineSpace(np.array([2.0, 3, 5.5, 6, 12]), 4)


@pytest.mark.parametrize("kernel", KERNELS)
def test_kernel_sums_match_the_double_loop(kernel):
    rng = np.random.default_rng(0)
    points, at = np.sort(1e6 + 50 * rng.random((2, 400)))
    mass = rng.exponential(size=400)
    expected = kernel_values(kernel, (at[:, None] - points) / 0.7) @ mass / 0.7
    assert_allclose(kernel_sum(points, mass, at, 0.7, kernel), expected, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(("boundary", "edge"), [("none", 0.5), ("renormalize", 1), ("reflect", 1)])
def test_a_flat_intensity_at_the_boundary(kernel, boundary, edge):
    points, at = (np.arange(5000) + 0.5) / 5000, np.array([0, 0.5, 1])
    found = smooth_increments(points, np.full(5000, 1 / 5000), at, (0, 1), 0.05, kernel, boundary)
    assert_allclose(found, [edge, 1, edge], rtol=1e-2)


def test_roughness_and_integrals_of_a_cubic():
    t = np.linspace(2, 12, 50)
    cubic = np.linalg.lstsq(SPACE.dense(t), ((t - 2) / 10) ** 3)[0]
    assert_allclose([cubic @ SPACE.roughness(k) @ cubic for k in (1, 2, 3)], [9 / 5, 12, 36])
    area = cubic @ SPACE.integrate(np.array([2.0, 4]), np.array([7.0, 12]), np.array([[1], [2.0]]))
    assert_allclose(area, 2.5 * (0.5**4 + 2 * (1 - 0.2**4)))


def test_bands_and_tests_match_simulation():
    rng = np.random.default_rng(0)
    factor = SPACE.dense(np.linspace(2, 12, 200)) @ rng.standard_normal((7, 7))
    curves = rng.standard_normal((20_000, 7)) @ factor.T
    z = curves / np.linalg.norm(factor, axis=1)
    assert 0.945 < np.mean(abs(z).max(axis=1) < band_multiplier(factor, 0.95)) < 0.97
    critical = curves[np.argsort((z**2).mean(axis=1))[19_000]]
    assert quadratic_test(critical, factor)[1] == pytest.approx(0.05, abs=0.008)
    assert quadratic_test(np.array([2.0]), np.eye(1))[1] == pytest.approx(2 * stats.norm.sf(2))


@pytest.mark.parametrize("order", [1, 2, 4, 6])
def test_combining_by_pieces_is_the_basis_times_the_coefficients(order):
    rng, space = np.random.default_rng(0), SplineSpace(SPACE.breaks, order)
    times = np.append(space.breaks, rng.uniform(1, 13, 20_000))
    coefficients, x = rng.normal(size=(space.size, 3)), rng.normal(size=(len(times), 3))
    expected = (space.dense(times) @ coefficients * x).sum(axis=1)
    assert_allclose(space.combine(coefficients, x, times), expected, atol=1e-11)
    expected = space.dense(times) @ coefficients @ x[0]
    assert_allclose(space.combine(coefficients, x[:1], times), expected, atol=1e-11)
    with pytest.raises(ValueError, match="NaN"):
        space.combine(coefficients, x[:1], np.array([np.nan]))
