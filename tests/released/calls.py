"""Calls on synthetic data. At 00fd67a, `python calls.py files` pinned their results."""

import json
import sys
from pathlib import Path

import numpy as np

import ivw_longitudinal as ivw

HISTORY, SMALL = "last(y) + x1", {"rank": 1, "covariance_basis": ivw.BSplines(4)}
SCENARIO = ivw.Scenario(40, "smooth", 0.3, baseline_visit=True, dropout=0.03)


def study(checkpoint, replicates=2):
    formula, dropout = "y ~ x1 + x2", ivw.CoxCensoring("last(y)", "dropped")
    models = {
        "weighted": ivw.Model(formula, HISTORY, dropout, [ivw.Stabilize(), ivw.Truncate(0.99)]),
        "mixed": ivw.Model(ivw.FunctionalMixed(formula, **SMALL), uncertainty=ivw.Sandwich()),
        "augmented": ivw.Model(
            ivw.Augmented(formula, **SMALL),
            ivw.BalancingWeights(HISTORY),
            weights=ivw.Smooth(),
            uncertainty=ivw.MultiplierBootstrap(20),
        ),
        "known": ivw.Model(
            formula, ivw.KnownWeights("true_weight"), uncertainty=ivw.SubjectBootstrap(3)
        ),
    }
    return ivw.run_study({"s": SCENARIO}, models, replicates, seed=1, checkpoint=checkpoint)


def numbers(fit):
    """What a user reads off a fit."""
    rows, times = {"time": [1, 7.5], "x1": [0.5, -1]}, [0, 3, 9]
    results = {
        "at": fit.at(times),
        "band": fit.at(times, simultaneous=True),
        "contrast": fit.contrast("Intercept", times, since=1),
        "average": fit.average(),
        "tests": fit.tests(),
        "predict": fit.predict(rows),
        "draws": fit.draws.isel(draw=[0, 9], time=[0, 50]),
        "fpca": fit.fpca()[["eigenvalue", "noise_variance"]],
        "trajectories": fit.trajectories([3], times),
    }
    return {
        f"{name}.{key}": np.ravel(values).tolist()
        for name, result in results.items()
        for key, values in result.items()
    }


if __name__ == "__main__":
    folder, data = Path(sys.argv[1]), ivw.simulate(SCENARIO, seed=1)
    pinned = {"study": study(folder / "00fd67a.jsonl")["total_mise"].values.ravel().tolist()}
    for name, model in {
        "mixed": ivw.Model(ivw.FunctionalMixed("y ~ center(x1)", **SMALL)),
        "logit": ivw.Model(
            ivw.VaryingCoefficient("I(y > 0) ~ x1", family="binomial"),
            HISTORY,
            ivw.CoxCensoring("last(y)", "dropped"),
        ),
    }.items():
        fit = model.replace(uncertainty=ivw.MultiplierBootstrap(20)).fit(
            data, 1, times=np.linspace(0, 10, 51)
        )
        fit.to_netcdf(folder / f"00fd67a_{name}.nc")
        pinned[name] = numbers(fit)
    (folder / "00fd67a_numbers.json").write_text(json.dumps(pinned) + "\n")
