"""Calls on a synthetic clinic. At 1621b5f, `python clinic.py files` pinned their results."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import ivw_longitudinal as ivw

RECORDS = Path(__file__).parent / "files/0.3.0_synthetic_clinic.csv"
HISTORY, FORMULA, TIMES = "last(y) + age", "y ~ arm + constant(age)", [200, 500]
DROPOUT = ivw.CoxCensoring(HISTORY, "status == 1")
MODELS = {
    "weighted": ivw.Model(FORMULA, HISTORY, DROPOUT, treatment="arm ~ age", among="alive"),
    "augmented": ivw.Model(ivw.Augmented(FORMULA), ivw.AutoIntensity(["y", "arm", "age"])),
    "mixed": ivw.Model(ivw.FunctionalMixed(FORMULA)),
    "frailty": ivw.Model(ivw.SharedFrailty(FORMULA, HISTORY)),
    "joint": ivw.Model(ivw.JointModel(FORMULA, visits=HISTORY, death="age")),
    "g_estimation": ivw.Model(ivw.GEstimation("y ~ drug + arm"), HISTORY),
    "centiles": ivw.Model(ivw.QuantileCurves("y ~ arm", [0.5, 0.75]), HISTORY),
}
SITE_MODEL = ivw.Model(ivw.VaryingCoefficient(FORMULA, ivw.BSplines(5)), HISTORY)


def largest_weight(fit, data):
    largest = float(fit.weights["weight"].max())
    return ivw.Verdict(largest < 50, f"The largest weight is {largest:.1f}.", largest)


# Each argument of analyse, with the others at their defaults.
ANALYSES = {
    "formula": {"formula": "y ~ arm + age"},
    "dropout": {"dropout": "status == 1"},
    "treatment": {"treatment": "arm ~ age + sex"},
    "treatment that starts": {"formula": "y ~ arm + drug", "treatment": "drug"},
    "history": {"history": ["z"]},
    "family": {"formula": "I(y > 10) ~ arm", "family": "binomial"},
    "estimators": {"estimators": ["frailty"]},
    "estimators of one's own": {"estimators": {"median": ivw.QuantileCurves("y ~ arm")}},
    "sensitivity": {"sensitivity": False},
    "seed": {"seed": None},
    "ci_prob": {"ci_prob": 0.9},
    "n_jobs": {"n_jobs": 2},
    "visits": {"visits": HISTORY},
    "checks": {"checks": [largest_weight]},
    "among": {"among": "everyone"},
}


def records(site=None):
    frame = pd.read_csv(RECORDS)
    frame = frame if site is None else frame[frame["site"] % 2 == site]
    return ivw.VisitData(frame, id="id", time="t", end="end", death="status == 2")


def analysis(name, **others):
    return ivw.analyse(records(), **{"formula": "y ~ arm", "seed": 1} | ANALYSES[name] | others)


def weighted_effect(found):
    effect = found.fits["weighted"].effect("arm", window=(0, 600))
    return [effect["estimate"].item(), effect["se"].item()]


def part(site):
    return ivw.contribute(SITE_MODEL, records(site), span=(0, 720), name=f"Site {site}")


def study(checkpoint, replicates=2):
    models = {"weighted": ivw.Model("y ~ arm", "last(y)"), "unweighted": ivw.Model("y ~ arm")}
    scenarios = {"booked": ivw.Scenario(60, "booked")}
    return ivw.run_study(scenarios, models, replicates, seed=1, checkpoint=checkpoint)


def numbers(fit, name):
    """What a user reads off a fit, with or without its subjects."""
    one = fit.select(fit.outcomes[-1])
    results = {
        "at": fit.at(TIMES),
        "band": fit.at(TIMES, simultaneous=True),
        "tests": fit.tests(),
        "means": fit.means("arm", TIMES),
        "effect": fit.effect("arm", window=True),
        "checks": fit.checks()[["value", "passed", "applies"]],
        "outcome_model": fit.outcome_model[["edf"]],
    }
    if name in MODELS:
        results["weights"] = fit.weights.sum()
        results["residuals"] = one.residuals[["fitted", "residual"]].std()
        results["trajectories"] = one.trajectories(["P003"], TIMES)
    if name == "joint":
        results["associations"] = fit.associations()
    if name == "g_estimation":
        results["courses"] = fit.courses().isel(time=[0, -1])
    if name == "combined":
        results["sites"] = fit.test_sites()
    return {
        f"{result}.{key}": np.ravel(values).astype(float).tolist()
        for result, table in results.items()
        for key, values in table.items()
    }


if __name__ == "__main__":
    folder, pinned = Path(sys.argv[1]), {"fits": {}, "analyses": {}}
    few_draws = ivw.MultiplierBootstrap(20)  # which keeps the files small
    for site in (0, 1):
        part(site).save(folder / f"0.3.0_part_{site}.json")
    fits = {
        k: model.replace(uncertainty=few_draws).fit(records(), 1) for k, model in MODELS.items()
    }
    fits["combined"] = ivw.combine([part(0), part(1)], seed=1)
    fits["no_subjects"] = fits["weighted"]
    for name, fit in fits.items():
        path = folder / f"0.3.0_{name}.nc"
        fit.to_netcdf(path, subjects=name != "no_subjects")
        pinned["fits"][name] = numbers(ivw.load(path), name)
    for name in ANALYSES:
        # With treatment weights, this release crashed in the augmented estimator.
        found = analysis(name, **{"estimators": ["unweighted"]} if name == "treatment" else {})
        pinned["analyses"][name] = {
            "fits": list(found.fits),
            "estimand": found.fit.estimand,
            "effect": weighted_effect(found),
        }
    pinned["study"] = study(folder / "0.3.0.jsonl")["total_mise"].values.ravel().tolist()
    (folder / "0.3.0_numbers.json").write_text(json.dumps(pinned) + "\n")
