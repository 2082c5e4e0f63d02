import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ivw_longitudinal as ivw

pytestmark = pytest.mark.slow
QUICK = {"estimators": [], "sensitivity": False, "seed": 1}


def failed(fit):
    return fit.checks()["passed"].to_series().loc[lambda passed: ~passed].index.tolist()


@pytest.mark.parametrize(
    ("design", "check", "choice"),
    [
        ("memoryless", None, "weighted"),
        ("flares", "visit_model", "weighted"),
        ("ordered", "missing_outcomes", "weighted"),
        ("frailty", "frailty", "frailty"),
    ],
)
def test_a_check_finds_what_the_usual_model_misses_and_analyse_mends_it(design, check, choice):
    data = ivw.simulate(600, design=design, seed=2)
    usual = ivw.Model("y ~ arm", "last(y) + arm").fit(data)
    assert check in failed(usual) if check else not failed(usual)
    analysis = ivw.analyse(data, "y ~ arm", **QUICK)
    assert (analysis.choice, failed(analysis.fit)) == (choice, [])
    error = (analysis.fit.coefficients["estimate"] - data.truth()["beta"]).mean("time")
    assert (abs(error) < 2.5 * analysis.fit.average()["se"]).all()
    names = {"ivw": ivw, "data": data}
    exec(analysis.code, names)
    assert names["fit"].coefficients.identical(analysis.fit.coefficients)


def test_booked_visits_are_augmented_unless_that_changes_the_question(pbc):
    data = ivw.simulate(200, design="threshold", seed=1)
    assert ivw.analyse(data, "y ~ arm", **QUICK).choice == "augmented"
    assert ivw.analyse(pbc, "log(bili) ~ sex", **QUICK).choice == "weighted"


def test_the_choice_does_not_depend_on_the_effect():
    def reason(shift):
        data = ivw.simulate(300, design="memoryless", seed=1)
        data.frame["z"] = data.frame["y"] + shift * data.frame["arm"]
        return ivw.analyse(data, "z ~ arm", **QUICK).reason

    assert reason(0) == reason(5)


def test_the_report_of_a_real_cohort_names_its_estimand_and_no_subject(pbc_frame, tmp_path):
    frame = pbc_frame.assign(id="patient-" + pbc_frame["id"].astype(str))
    frame.loc[frame["id"] == "patient-7", "age"] = np.nan
    data = ivw.VisitData(frame, id="id", time="day", end="futime", where="id != 'patient-9'")
    with pytest.warns(ivw.IVWWarning, match="patient-7"):
        analysis = ivw.analyse(data, "log(bili) ~ trt + age", dropout="status > 0", seed=1)
    assert set(analysis.fits) == {"unweighted", "weighted", "augmented", "mixed", "joint"}
    analysis.report(tmp_path / "report.html")
    page = re.sub(r'src="[^"]*"', "", (tmp_path / "report.html").read_text("utf-8"))
    assert "had nobody dropped out" in page and "patient-" not in page
    parts = ["could be run", "Figure 1", "Who was analysed", "Other ways", "Methods, to adapt"]
    assert sorted(parts, key=page.index) == parts
    assert analysis.choice == "mixed" and "the odds of dropping out" in page
    assert "close to the weighted means" not in page
    assert {fit.estimand for fit in analysis.fits.values()} == {"everyone"}
    analysis.fits["weighted"].to_netcdf(tmp_path / "fit.nc", subjects=False)
    assert b"patient-" not in (tmp_path / "fit.nc").read_bytes()
    ivw.load(tmp_path / "fit.nc").report(tmp_path / "again.html")


def test_the_frailty_check_doubts_its_remedy_when_many_are_never_measured():
    frame = ivw.simulate(600, design="frailty", seed=2).frame
    frame = frame.assign(y=frame["y"].where(frame["id"] % 5 > 0))
    data = ivw.VisitData(frame, id="id", time="time", end=1095)
    with pytest.warns(ivw.IVWWarning, match="try SharedFrailty.*could only extrapolate to them"):
        fit = ivw.Model("y ~ arm", "last(y, initial=0) + arm").fit(data)
    assert "could only extrapolate" in fit.checks()["message"].sel(check="frailty").item()


def test_a_treatment_and_a_binary_outcome(pbc):
    analysis = ivw.analyse(pbc, "I(bili > 2) ~ sex", treatment="sex", history=["age"], **QUICK)
    by_hand = ivw.Model(
        ivw.VaryingCoefficient("I(bili > 2) ~ sex", family="binomial"),
        ivw.AutoIntensity(["bili", "sex", "age"]),
        treatment="sex ~ age",
    )
    assert_allclose(analysis.fit.means("sex")["se"], by_hand.fit(pbc).means("sex")["se"])
    with pytest.raises(ivw.ModelError, match="Say what 'sex' depends on"):
        ivw.analyse(pbc, "bili ~ sex", treatment="sex")


def test_checks_name_thin_support_and_lack_of_fit():
    data = ivw.simulate(400, design="memoryless", seed=1, curves=lambda t: [0 * t, t / 400])
    data.frame["rare"] = 1 * (data.frame["id"] < 3)
    fit = ivw.Model("y ~ constant(arm) + rare", "last(y) + arm").fit(data)
    assert {"thin_support", "lack_of_fit"} <= set(failed(fit))
    assert str(fit.summary(full=True)).splitlines()[2] == "Checks"


def booked(outcome=lambda y: y, **options):
    frame = ivw.simulate(300, design="booked", seed=1).frame
    frame = frame.assign(y=outcome(frame["y"]), end=np.where(frame["id"] % 5, 1095, 700))
    return ivw.VisitData(frame, id="id", time="time", **({"end": 1095} | options))


def test_what_booked_visits_leave_unmended_is_said():
    analysis = ivw.analyse(booked(end="end", outside="trim"), "y ~ arm", **QUICK)
    assert (analysis.choice, analysis.fit.estimand) == ("augmented", "followed")
    with pytest.warns(ivw.IVWWarning, match="y is very skewed"):
        assert "Analyse the logarithm" in ivw.analyse(booked(np.exp), "y ~ arm", **QUICK).reason


@pytest.mark.parametrize("ending", [{}, {"death": "status == 2"}])
def test_treatment_weights_with_the_default_estimators(pbc_frame, ending):
    data = ivw.VisitData(pbc_frame, id="id", time="day", end="futime", **ending)
    analysis = ivw.analyse(data, "log(bili) ~ trt", treatment="trt ~ age", seed=1)
    assert list(analysis.fits)[:3] == ["unweighted", "weighted", "augmented"]
    weighted, augmented = (
        analysis.fits[name].effect("trt", window=(0, 1825)) for name in ("weighted", "augmented")
    )
    assert abs(augmented["estimate"] - weighted["estimate"]) < weighted["se"]
    assert_allclose(augmented["se"], weighted["se"], rtol=0.3)


def test_a_fault_in_one_estimator_does_not_lose_the_analysis(monkeypatch):
    def broken(self, data, weights):
        raise ValueError("operands of patient-7")

    monkeypatch.setattr(ivw.FunctionalMixed, "fit", broken)
    data = ivw.simulate(100, design="memoryless", seed=1)
    with pytest.warns(
        ivw.IVWWarning, match="mixed model could not be fitted.*operands of patient-7"
    ):
        analysis = ivw.analyse(data, "y ~ arm", seed=1)
    assert list(analysis.fits) == ["unweighted", "weighted", "augmented", "joint"]
    summary = str(analysis.summary(full=True))
    assert "unexpected ValueError" in summary and "patient-7" not in summary
