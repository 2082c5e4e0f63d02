import numpy as np
import pytest
from numpy.testing import assert_allclose

import ivw_longitudinal as ivw

pytestmark = pytest.mark.slow

SCENARIOS = {"small": ivw.Scenario(40)}
MODELS = {"plain": ivw.Model("y ~ x1 + x2")}


def test_the_papers_design():
    data = ivw.simulate(3000, seed=0)
    assert np.median(np.bincount(data.subject_index, minlength=3000)) == pytest.approx(11, abs=1)
    assert_allclose(data.truth()["eigenvalue"], [4, 2])
    assert data.frame.equals(ivw.simulate(3000, seed=0).frame)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"association": 0},
        {"time_dependent": True},
        {"baseline": "varying"},
        {"baseline_visit": True, "errors": "skewed", "association": 0.4},
        {"dropout": 0.04, "association": 0.5},
    ],
    ids=str,
)
def test_the_visit_model_and_true_weights_recover_the_design(options):
    data = ivw.simulate(2000, seed=1, **options)
    table = ivw.CoxIntensity(data.scenario.visit_formula).fit(data).dataset
    assert_allclose(table["coef"], [data.scenario.association, 0.3, 0.1], atol=0.04)
    fit = ivw.Model("y ~ x1 + x2", ivw.KnownWeights("true_weight"), uncertainty=None).fit(data)
    assert ((fit.coefficients["estimate"] - data.truth()["beta"]) ** 2).mean() < 0.003


def test_scheduled_visits_fall_on_the_schedule():
    assert set(ivw.simulate(seed=0, schedule=2).times) == {2, 4, 6, 8, 10}


def test_scores_against_a_known_error():
    class Shifted:
        def fit(self, data, weights):
            grid = np.linspace(0, 10, 101)
            curves = ivw.Curves(data.truth(grid)["beta"].values + 0.1, grid)
            return ivw.FittedOutcome(ivw.Design.from_formula("y ~ x1 + x2", data)[0], curves, None)

    study = ivw.run_study(SCENARIOS, {"m": ivw.Model(Shifted(), uncertainty=None)}, 2)
    assert_allclose(study["bias"], 0.1)
    assert_allclose(study["total_mise"], 3 * 10 * 0.1**2)


def test_an_interrupted_study_resumes(tmp_path):
    calls, path = [], tmp_path / "study.jsonl"

    def count(weights, data):
        calls.append(1)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return weights

    models = {"plain": MODELS["plain"].replace(weights=[count])}
    with pytest.raises(KeyboardInterrupt):
        ivw.run_study(SCENARIOS, models, 5, seed=1, checkpoint=path)
    with path.open("a") as file:
        file.write('["small", 3, {"pla')
    resumed = ivw.run_study(SCENARIOS, models, 5, seed=1, checkpoint=path)
    assert len(calls) == 6
    assert_allclose(resumed["mise"], ivw.run_study(SCENARIOS, MODELS, 5, seed=1)["mise"])
    with pytest.raises(ivw.StorageError, match="another study"):
        ivw.run_study(SCENARIOS, models, 5, seed=2, checkpoint=path)


def test_failures_are_counted():
    with pytest.warns(ivw.IVWWarning, match="3 of 3 replicates of 'bad'.*no column 'x9'"):
        study = ivw.run_study(SCENARIOS, {**MODELS, "bad": ivw.Model("y ~ x9")}, 3, seed=0)
    assert study["failed"].values.tolist() == [[0, 3]]
