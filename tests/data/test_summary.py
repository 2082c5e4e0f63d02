import numpy as np
import pytest
from numpy.testing import assert_allclose

import ivw_longitudinal as ivw
from tests.cohorts import poisson_visits, visit_data


@pytest.mark.parametrize(
    ("name", "settings"),
    [("extent_vignette", {}), ("extent_scheduled", {"sets": 10, "schedule": [48, 96, 144]})],
)
def test_irregularity_matches_irreglong(phenobarb, irreglong, name, settings):
    found, expected = phenobarb[0].irregularity(**settings), irreglong[name]
    for ours, theirs in {"none": "p0", "several": "p_many", "index": "transformed_auc"}.items():
        assert_allclose(found[ours], expected[theirs], 1e-9)


def test_random_visits_score_a_hundred_among_those_followed():
    rng = np.random.default_rng(0)
    end = rng.uniform(1, 10, 1000)
    who, time = poisson_visits(rng, np.ones(1000), 0, end)
    data = visit_data(who[time > 0], time[time > 0], end, 0, y=0)
    assert data.irregularity(100, followed_only=True)["area"] == pytest.approx(0.25, abs=0.02)


def test_the_summary_counts_by_group(pbc, pbc_frame):
    table = pbc.summary(by="sex").tables["Follow-up and visits"]
    men = pbc_frame.query("sex == 'm'")
    assert table.loc["Subjects"].tolist() == ["276", "36", "312"]
    never = (men.groupby("id")["chol"].count() == 0).sum()
    assert table.loc["  never measured: chol", "sex = m"] == str(never)
    assert table.loc["Gaps", "sex = m"].startswith(f"{men.groupby('id')['day'].diff().median():g}")


def test_first_guesses_are_shown_the_right_call(pbc, pbc_frame, pbc_fit):
    for guess in (
        lambda: ivw.Model("y ~ x", data=pbc_frame),
        lambda: ivw.Model("y ~ x", pbc_frame),
    ):
        with pytest.raises(ivw.ModelError, match=r"\.fit\(data\)"):
            guess()
    with pytest.raises(ivw.DataError, match=r"VisitData\(frame, id='id'"):
        ivw.read_visits(pbc_frame, id="id", time="day")
    with pytest.raises(ivw.DataError, match=r"VisitData\(frame"):
        ivw.analyse(pbc_frame, "bili ~ sex")
    with pytest.raises(AttributeError, match=r"fit\.coefficients"):
        _ = pbc_fit.params
