import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit, softmax

import ivw_longitudinal as ivw
from tests.cohorts import days, poisson_visits, remedy, said, visit_data

pytestmark = pytest.mark.slow

MEANS = "y ~ 0 + constant(1) + constant(C(arm))"


def confounded(n=300, levels=2, strength=1.0, seed=0):
    """The treatment does nothing."""
    rng = np.random.default_rng(seed)
    risk = rng.normal(size=n)
    chances = softmax(strength * np.outer(risk, np.arange(levels) / (levels - 1)), axis=1)
    arm = (rng.random((n, 1)) > chances.cumsum(axis=1)).sum(axis=1)
    who, t = poisson_visits(rng, np.exp(0.3 * risk), 0, 4)
    y = 2 * risk[who] + rng.normal(size=len(t))
    frame = pd.DataFrame({"id": who, "t": t, "y": y, "arm": arm[who], "risk": risk[who]})
    return frame.assign(sick=1 * (y + rng.normal(size=len(t)) > 0))


@pytest.fixture(scope="module")
def ordered():
    return ivw.simulate(600, design="ordered", seed=1)


def test_measurement_is_a_logit_on_the_history_and_the_visit():
    frame = confounded()
    last = frame.groupby("id").sick.shift()
    seen = (np.random.default_rng(0).random(len(frame)) < expit(frame.sick - last)) | (frame.t == 0)
    fit = ivw.Model("y ~ 1", measured="last(sick) + sick").fit(
        days(frame.assign(y=frame.y.where(seen)), end=4)
    )
    rows, x = frame.t > 0, sm.add_constant(np.column_stack([last, frame.sick]))
    options = {"groups": frame.id[rows], "use_correction": False}
    expected = sm.Logit(seen[rows] * 1, x[rows]).fit(disp=0, cov_type="cluster", cov_kwds=options)
    assert_allclose(fit.measurement_model["coef"], expected.params, 1e-6)
    assert_allclose(fit.measurement_model["se"], expected.bse, 1e-6)
    assert_allclose(
        fit.weights["measurement_weight"][rows.values], seen[rows] / expected.predict(), 1e-6
    )


@pytest.mark.parametrize("outcome", ["y ~ arm", ivw.Augmented("y ~ arm", rank=2)])
def test_the_warning_of_missing_outcomes_has_a_remedy_that_works(ordered, outcome):
    model, truth = ivw.Model(outcome, "last(y) + arm"), ordered.truth()["beta"][0].mean()
    (message,) = [m for m in model.fit(ordered).warnings if "not completely at random" in m]
    fit = model.replace(measured=remedy(message, "measured")).fit(ordered)
    assert abs(fit.average()["estimate"][0] - truth) < 0.12 and not fit.warnings
    assert abs(fit.check_weights()["overall_imbalance"].sel(weighting="weighted")).max() < 0.05


def test_outcomes_missing_by_arm_alone_are_not_warned_of():
    frame = confounded(1000)
    kept = np.random.default_rng(0).random(len(frame)) < 0.4 + 0.4 * frame.arm
    assert not said(
        ivw.Model("y ~ arm", "risk + arm").fit(days(frame.assign(y=frame.y.where(kept)), end=4)),
        "predicts",
    )


def test_each_outcome_has_its_own_weights(ordered, tmp_path):
    data = days(ordered.frame.assign(z=ordered.frame.y.fillna(0)), time="time", end=1095)
    model = ivw.Model("z + y ~ arm", "last(y)", measured="last(y)")
    model.fit(data).to_netcdf(tmp_path / "fit.nc")
    both = ivw.load(tmp_path / "fit.nc")
    for name in ("y", "z"):
        alone = model.replace(outcome=f"{name} ~ arm").fit(data)
        assert_allclose(both.select(name).coefficients["se"], alone.coefficients["se"])
        assert both.select(name).weights.equals(alone.weights)
    assert "Measurement model" in str(both.select("y").summary(full=True))


@pytest.mark.parametrize("levels", [2, 3])
def test_propensities_are_statsmodels(levels, tmp_path):
    frame = confounded(3000, levels)
    people, data = frame.groupby("id").first(), days(frame, end=4)
    expected = sm.MNLogit(people.arm, sm.add_constant(people.risk)).fit(disp=0, cov_type="HC0")
    model = ivw.Model(MEANS, "risk", treatment="arm ~ risk")
    fit = model.fit(data)
    assert_allclose(fit.treatment_model["coef"], expected.params.values.T.ravel(), 1e-6)
    assert_allclose(fit.treatment_model["se"], expected.bse.values.T.ravel(), 1e-6)
    assert_allclose(
        fit.weights["treatment_weight"], 1 / expected.predict()[frame.id, frame.arm], 1e-6
    )
    assert (
        abs(fit.average()["estimate"][-1])
        < 0.15
        < 1
        < model.replace(treatment=None).fit(data).average()["estimate"][-1]
    )
    balance = abs(fit.check_treatment_model()["imbalance"]).max(["level", "term"])
    assert balance[1] < 0.05 < 0.3 < balance[0] and not fit.warnings
    assert len(ivw.plot_overlap(fit)) == (2 if levels == 2 else 4)


def test_poor_overlap_and_separation():
    data = days(confounded(1000, strength=5), end=4)
    assert said(ivw.Model(MEANS, treatment="arm ~ risk").fit(data), "overlap poorly")
    with pytest.raises(ivw.ConvergenceError, match="perfectly"):
        ivw.Propensity("I(risk > 0) ~ risk").fit(data)
    with pytest.raises(ivw.DataError, match="levels are needed"):
        ivw.Propensity("risk ~ arm").fit(data)


def test_errors_for_estimated_weights_match_the_reference(irreglong, phenobarb):
    data, model = phenobarb
    fit = model.replace(uncertainty=ivw.Sandwich(estimated_weights=True)).fit(data)
    assert_allclose(fit.average()["se"], irreglong["stacked_sandwich"]["se"], 1e-6)


@pytest.mark.parametrize(
    "slots",
    [
        {"treatment": "arm ~ risk"},
        {"measured": "risk + sick"},
        {"visits": "risk"},
        {"censoring": ivw.CoxCensoring("risk", "end < 4")},
    ],
)
def test_they_are_those_of_refitting_every_stage(slots):
    frame, rng = confounded(150), np.random.default_rng(1)
    frame["end"] = np.minimum(rng.exponential(12, 150)[frame.id] * np.exp(-0.7 * frame.risk), 4)
    frame["y"] = frame.y.where((rng.random(len(frame)) < expit(frame.sick)) | (frame.t == 0))
    data, model = days(frame[frame.t <= frame.end], end="end"), ivw.Model(MEANS, **slots)
    (part,) = (getattr(model, slot) for slot in slots)
    part, refits = part.for_outcome("y") if "measured" in slots else part, []
    for k in range(150):
        sample = data.resample(np.delete(np.arange(150), k))
        y, arm, weight = sample.frame.y.values, sample.frame.arm.values, part.fit(sample).values
        seen = ~np.isnan(y)
        refits.append(np.polyfit(arm[seen], y[seen], 1, w=np.sqrt(weight[seen]))[::-1])
    found, fixed = (
        model.replace(uncertainty=ivw.Jackknife(flag)).fit(data).average()["se"]
        for flag in (True, False)
    )
    assert_allclose(found, np.sqrt(149 * np.var(refits, axis=0)), 0.1)
    assert_allclose(model.fit(data).average()["se"], found if "treatment" in slots else fixed)


@pytest.mark.parametrize("among", [None, "followed"])
def test_any_outcome_model_allows_for_estimated_propensities(among):
    data = days(confounded(), end=4)
    model = ivw.Model("y ~ arm", "risk", treatment="arm ~ risk", among=among)
    plain, augmented, fixed = (
        model.replace(**slot).fit(data).average()["se"][1]
        for slot in ({}, {"outcome": ivw.Augmented("y ~ arm")}, {"uncertainty": ivw.Sandwich()})
    )
    assert max(plain, augmented) < 0.75 * fixed


@pytest.mark.parametrize("method", [ivw.Sandwich, ivw.Jackknife])
def test_augmented_says_that_it_holds_visit_weights_fixed(method):
    data = days(confounded(), end=4)
    model = ivw.Model(ivw.Augmented("y ~ arm"), "risk", among="followed")
    asked, fixed = (model.replace(uncertainty=method(flag)).fit(data) for flag in (True, False))
    assert said(asked, "as known")
    assert_allclose(asked.coefficients["se"], fixed.coefficients["se"])


@pytest.mark.parametrize(
    "model",
    [
        ivw.Measurement("last(y) + x1", "y"),
        ivw.Propensity("I(x1 > x2) ~ x2"),
        ivw.AutoIntensity(["y", "x1"]),
    ],
)
def test_the_new_components_keep_the_slots_promises(model):
    ivw.testing.check_visit_model(model)


def test_smoothing_does_not_undo_treatment_weights():
    rng, n = np.random.default_rng(0), 300
    x = rng.normal(size=n)
    arm = 1 * (rng.random(n) < 1 / (1 + np.exp(-1.2 * x)))
    who, time = poisson_visits(rng, np.full(n, 2.0), 0, 5)
    data = visit_data(who, time, 5, x=x[who], arm=arm[who], y=x[who] + rng.normal(0, 0.5, len(who)))
    outcomes = (ivw.VaryingCoefficient("y ~ arm", smoothing=s) for s in ("auto", 1e-6))
    fits = [ivw.Model(outcome, treatment="arm ~ x").fit(data).average() for outcome in outcomes]
    assert (abs(fits[0]["estimate"] - fits[1]["estimate"]) < fits[1]["se"] / 3).all()
