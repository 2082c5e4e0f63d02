"""A sample of the random combinations of features that benchmarks/combinations.py runs."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import ivw_longitudinal as ivw
from benchmarks import combinations
from benchmarks.combination_cohort import Writing
from benchmarks.combination_models import ROUTES, draw, fitted
from benchmarks.combination_refusals import REFUSALS, foreseen
from benchmarks.combination_results import blanks, differences

pytestmark = pytest.mark.slow
PLAIN = {
    "subjects": 100,
    "arms": 2,
    "timing": "random",
    "entry": "together",
    "endings": ["dropout", "death"],
    "blanks": False,
    "clock": "numbers",
    "keywords": ["events"],
    "family": "gaussian",
    "terms": "arm + age",
    "among": None,
    "visits": "none",
    "factors": [],
    "outcomes": 1,
    "smoothing": "auto",
    "steps": [],
    "uncertainty": "Jackknife",
}


@pytest.mark.parametrize("route", sorted({*ROUTES}))
def test_features_combine(route):
    drawn = (choices for choices in map(draw, range(200)) if choices["route"] == route)
    trial = combinations.features(next(c["seed"] for c in drawn if not foreseen(c)))
    assert not trial.faults and "fit" not in trial.refusals


@pytest.mark.parametrize("change", combinations.REWRITINGS)
def test_how_the_cohort_is_written_down_changes_no_fit_of_analyse(change):
    trial = combinations.invariance(0, **PLAIN, route="analyse", change=change)
    assert not trial.faults and not trial.refusals and trial.moved is None


@pytest.mark.parametrize("change", combinations.REWRITINGS)
@pytest.mark.parametrize(
    "choices",
    [
        {"route": "SharedFrailty"},
        {"route": "GEstimation", "terms": "drug + arm", "visits": "Cox"},
        {"route": "QuantileCurves", "visits": "Balancing", "terms": "age"},
        {"route": "sites", "visits": "Cox", "factors": ["censoring", "treatment"], "subjects": 300},
    ],
    ids=lambda choices: choices["route"],
)
def test_nor_any_other_fit(choices, change):
    trial = combinations.invariance(0, **PLAIN | choices, change=change)
    assert not trial.faults and not trial.refusals and trial.moved is None


def test_nor_does_the_unit_of_time_change_a_joint_model_of_booked_visits():
    booked = {"route": "JointModel", "timing": "waves", "keywords": ["stays"]}
    trial = combinations.invariance(0, **PLAIN | booked, change="unit of time")
    assert not trial.faults and not trial.refusals


def test_the_reference_of_three_arms_matters_only_through_the_smoothing():
    three = {"route": "VaryingCoefficient", "arms": 3, "visits": "Auto", "factors": ["treatment"]}
    plain, smoothed = (
        combinations.invariance(0, **PLAIN | three | {"smoothing": s}, change="reference level")
        for s in (0, "auto")
    )
    assert not plain.faults and not plain.refusals and plain.moved is None
    assert 0 < smoothed.moved < 0.5


def test_outcomes_whose_models_differ_show_what_they_share():
    choices = draw(0) | PLAIN | {"route": "GEstimation", "terms": "drug", "outcomes": 2}
    fit, _ = fitted(choices, Writing())
    assert fit.outcome_model["edf"].dims == ("outcome", "term")
    assert "decision_coef" in {*fit.select("y").outcome_model} - {*fit.outcome_model}


@pytest.mark.parametrize("refusal", REFUSALS, ids=lambda refusal: refusal.says)
def test_the_manual_gives_the_reason_for_each_refusal(refusal):
    page = (Path(__file__).parents[1] / "docs" / refusal.page).read_text("utf-8")
    assert refusal.reason in " ".join(page.split())


def test_the_trials_can_fail():
    trial = combinations.Trial(draw(0))
    trial.attempt("raw", lambda: np.ones(2) + np.ones(3))
    trial.attempt("unexplained", ivw.Truncate, 7)
    assert [fault.split()[:2] for fault in trial.faults] == [
        ["raw", "raised"],
        ["unexplained", "is"],
    ]
    one, other = (xr.Dataset({"se": ("time", [1.0, last])}) for last in (2.0, np.nan))
    assert blanks(other) == differences(one, other) == ["se"] and blanks("a mean of nan")
