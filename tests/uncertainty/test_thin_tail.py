import numpy as np
import pandas as pd
import pytest

import ivw_longitudinal as ivw


def long_tailed(seed, n=1500):
    rng = np.random.default_rng(seed)
    end, x = rng.exponential(1.2, n) + 0.2, rng.normal(size=n)
    who = np.repeat(np.arange(n), rng.poisson(2 * end))
    t = rng.random(len(who)) * end[who]
    y = np.sin(t) + x[who] * np.cos(t / 2) + rng.normal(size=n)[who] + rng.normal(size=len(t)) / 2
    subjects = pd.DataFrame({"id": range(n), "x": x, "end": end})
    frame = pd.DataFrame({"id": who, "t": t, "y": y})
    return ivw.VisitData(frame, id="id", time="t", entry=0, end="end", subjects=subjects)


@pytest.mark.filterwarnings("ignore::ivw_longitudinal.IVWWarning")
@pytest.mark.parametrize("seed", range(6))
def test_draws_that_lose_a_thin_tail_do_not_swell_the_errors_before_it(seed):
    data = long_tailed(seed)
    drawn, left_out = (
        ivw.Model("y ~ x", uncertainty=method).fit(data, seed=0).at([1, 2, 3, 4])["se"]
        for method in (ivw.MultiplierBootstrap(400), ivw.Jackknife())
    )
    np.testing.assert_allclose(drawn, left_out, rtol=0.3)


@pytest.mark.filterwarnings("ignore::ivw_longitudinal.IVWWarning")
def test_smoothing_a_draw_afresh_never_moves_it_further(monkeypatch):
    fit = ivw.VaryingCoefficient("y ~ x").fit(long_tailed(0, n=40), None)[0]
    design, curves = fit.design, fit.curves
    multipliers = 2.0 * np.random.default_rng(0).integers(2, size=(1000, design.n_subjects))

    def distances():
        moves = fit.refit(multipliers) - curves.coefficients
        at_visits = np.einsum("dkb,nb,nk->dn", moves, curves.space.dense(design.time), design.x)
        return np.nan_to_num(np.linalg.norm(at_visits, axis=1))

    afresh = distances()
    monkeypatch.setattr("ivw_longitudinal.numerics.adaptive._STRAY", np.inf)
    held = distances()
    assert (afresh <= held * (1 + 1e-9)).all() and (afresh < held / 2).any()
