"""Calls on synthetic records. At release 0.2.0, `python records.py files` pinned their results."""

import json
import sys
from pathlib import Path
from unittest.mock import patch

import numpy as np

import ivw_longitudinal as ivw


def numbers(fit):
    """What a user reads off a fit, with or without its subjects."""
    times = [1, 3, 6]
    results = {
        "at": fit.at(times),
        "tests": fit.tests(),
        "means": fit.means("arm", times),
        "effect": fit.effect("arm", times),
        "window": fit.effect("arm", window=(1, 6)),
    }
    return {
        f"{name}.{key}": np.ravel(values).tolist()
        for name, result in results.items()
        for key, values in result.items()
        if values.dtype.kind == "f"
    }


def fit_records():
    frame = ivw.simulate(60, seed=1, association=0.3, baseline_visit=True).frame
    frame = frame.assign(
        id="P" + frame["id"].astype(str),
        arm=np.where(frame["x1"] > 0, "treated", "control"),
        y=frame["y"].mask((np.arange(len(frame)) % 7 == 3) & (frame["time"] > 0)),
    )
    visits = ivw.AutoIntensity(["y", "arm", "x2"])
    model = ivw.Model("y ~ arm + x2", visits, measured="last(y)", treatment="arm ~ x2")
    data = ivw.VisitData(frame, id="id", time="time", end="end")
    return model.replace(uncertainty=ivw.MultiplierBootstrap(20, "exponential")).fit(data, 1)


if __name__ == "__main__":
    folder, fit = Path(sys.argv[1]), fit_records()
    with patch("ivw_longitudinal.results.compact._LONG", 100):  # stored as a large cohort is
        fit.to_netcdf(folder / "0.2.0_records.nc")
    fit.to_netcdf(folder / "0.2.0_no_subjects.nc", subjects=False)
    weights = fit.weights["weight"].groupby("subject").sum().to_series().to_dict()
    pinned = {"numbers": numbers(fit), "weights": weights}
    (folder / "0.2.0_numbers.json").write_text(json.dumps(pinned) + "\n")
