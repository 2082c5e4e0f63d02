import numpy as np
from numpy.testing import assert_allclose

from ivw_longitudinal.outcome.usual_weights import usual_squares, usual_weight


def test_the_usual_weight_follows_waves_and_groups_but_not_chance():
    rng, n = np.random.default_rng(0), 20_000
    in_wave, group = rng.random(n) < 0.8, np.arange(n) < n / 10
    time = np.where(in_wave, rng.integers(1, 6, n), rng.uniform(0, 5, n))
    level = np.where(in_wave, 1, 30) * np.where(group, 5, 1)
    weight, entry = level * rng.uniform(0.5, 1.5, n), np.arange(n) % 50 == 0
    x = np.column_stack([np.ones(n), (group - 0.1) / 0.3])
    usual = usual_squares(x, time * ~entry, weight, ~entry) / weight
    assert_allclose(usual[entry], weight[entry])
    # Levels differ 150-fold. The few heavy visits within a wave's cell raise its own by about half.
    assert np.mean(abs(np.log2(usual / level))[~entry] < 1) > 0.95


def test_the_usual_weight_follows_a_covariate_no_further_than_the_weights_go():
    rng = np.random.default_rng(0)
    x, time = np.column_stack([np.ones(2000), rng.normal(size=2000)]), rng.random(2000)
    weight = np.exp(0.4 * x[:, 1])
    usual = usual_weight(x, time, weight, np.array([[1, 1], [1, 50]]), np.full(2, 0.5))
    assert_allclose(usual, [np.exp(0.4), weight.max()], rtol=0.02)
