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
