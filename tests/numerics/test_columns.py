import numpy as np
import pytest
from numpy.testing import assert_allclose

import ivw_longitudinal as ivw
from ivw_longitudinal.formulas import history
from ivw_longitudinal.numerics import columns, cox


def test_computed_columns_act_as_their_array():
    rng, n = np.random.default_rng(0), 40_000
    raw = [rng.normal(1e6, 2, n), rng.random(n) < 0.1, rng.random(n)]
    share = rng.dirichlet(np.ones(n))
    lazy = columns.Columns.of([x.__getitem__ for x in raw], n)
    x = np.array(raw) - np.average(raw, 1, share)[:, None]
    x /= np.sqrt(x**2 @ share)[:, None]
    lazy = lazy.rescaled(*lazy.moments(share))
    lazy, x = columns.Columns.joined([lazy.only([2]), lazy.only([0, 1])]), x[[2, 0, 1]]
    coef, weight = rng.normal(size=3), rng.normal(size=n)
    assert_allclose(list(lazy), x, atol=1e-7)
    assert_allclose(lazy[:, n - 5 : n + 5], x[:, -5:], atol=1e-7)
    assert_allclose(coef @ lazy, coef @ x, atol=1e-7)
    assert_allclose(lazy @ weight, x @ weight, atol=1e-5)


@pytest.mark.parametrize("design", ["flares", "frailty"])
def test_the_frugal_route_for_large_records_gives_the_same_weights(monkeypatch, design):
    data = ivw.simulate(150, design=design, seed=0)
    model = ivw.AutoIntensity([c for c in ("y", "arm", "flare") if c in data.columns])
    held = model.fit(data)
    monkeypatch.setattr(cox, "MOST_HELD", 0)
    monkeypatch.setattr(history, "_AT_ONCE", 0)
    computed = model.fit(data)
    assert_allclose(computed.values, held.values, rtol=1e-8)
    assert computed.history.terms == held.history.terms
