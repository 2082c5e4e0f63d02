"""Store a fit of synthetic data in the present format. Run it once, when the format changes."""

import json
from pathlib import Path

import numpy as np

import ivw_longitudinal as ivw
from ivw_longitudinal.results.storage import FORMAT_VERSION

frame = ivw.simulate(30, seed=1, association=0.4, baseline_visit=True, dropout=0.04).frame
frame = frame.assign(group=np.where(frame["x2"] > 0, "high", "low"))
model = ivw.Model(
    "y + I(y ** 2) ~ center(x1) + group",
    "last(y) + x1",
    ivw.CoxCensoring("last(y)", "dropped"),
    [ivw.Truncate(0.99)],
    ivw.MultiplierBootstrap(10, "exponential"),
)
fit = model.fit(ivw.VisitData(frame, id="id", time="time", end="end"), 1, times=[0, 5, 10])
rows = {"time": [1, 7.5], "x1": [0.5, -1], "group": ["low", "high"]}
expected = {
    "rows": rows,
    **{name: fit.predict(rows)[name].values.tolist() for name in ("estimate", "se")},
    "total_weight": float(fit.weights["weight"].sum()),
    "censoring": fit.censoring_model["coef"].values.tolist(),
    "draws": 10,
    "subjects": 30,
}
path = Path(__file__).with_name(f"version_{FORMAT_VERSION}.nc")
with path.with_suffix(".json").open("x") as file:  # a stored fit is never rewritten
    json.dump(expected, file)
fit.to_netcdf(path)
