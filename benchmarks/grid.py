"""Cross design features with every estimator and weight step, on cohorts with a known truth.

    python benchmarks/grid.py [replicates]

Each feature is tried alone, in every pair and all together. A cell passes if each curve's bias is
under a tenth of the unweighted bias or within Monte Carlo error, or if the fit warns or refuses.
The simulator is synthetic, and shares no code with the package.
"""

import itertools
import sys
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats

import ivw_longitudinal as ivw

FEATURES = ("waves", "strata", "entry", "dropout", "missing", "no baseline", "changing")
WINDOW = (2.5, 5.0)  # everyone has entered by then


def cohort(features, n, seed):
    """Visits, and the true averages of the intercept and of x's effect over the window."""
    rng = np.random.default_rng(seed)
    waves, step = "waves" in features, 0.5 if "waves" in features else 0.01
    arm, clinic = np.arange(n) % 2, np.arange(n) // 2 % 20
    rare = (clinic < 10) - 0.5 if "strata" in features else np.zeros(n)
    entry = rng.integers(0, 5, n) / 2 if "entry" in features else np.zeros(n)
    entry += rng.random(n) * 0.49 * (entry > 0) * (not waves)
    since = (entry - entry.mean()) * ("entry" in features)
    switch = rng.uniform(0, 7, n) if "changing" in features else np.full(n, np.inf)
    level, slope = rng.normal(0, [[0.8], [0.1]], (2, n))
    for part in (level, slope):
        part -= np.array([part[arm == 0].mean(), part[arm == 1].mean()])[arm]
    last, end, rows = np.zeros(n), np.full(n, 5.0), []

    def visit(who, t, entering):
        x = arm[who] ^ (t > switch[who])
        y = 0.1 * t + 0.1 * t * x + level[who] + slope[who] * t + 0.5 * rare[who] + 0.3 * since[who]
        y += rng.normal(0, 0.5, len(who))
        if "missing" in features and not entering:
            y[rng.random(len(who)) < 0.1 + 0.3 * x + 0.05 * t] = np.nan
        last[who] = np.where(np.isnan(y), last[who], y)
        rows.append(pd.DataFrame({"id": who, "t": t, "x": x, "y": y}))

    if "no baseline" not in features:
        visit(np.arange(n), entry, True)
    for stop in np.arange(1, round(5 / step) + 1) * step:
        followed = (entry <= stop - step + 1e-9) & (end == 5)
        if "dropout" in features:
            hazard = 0.12 * np.exp(0.5 * last)
            leaves = followed & (rng.random(n) < -np.expm1(-hazard * step))
            end[leaves] = np.maximum(stop - step, entry[leaves]) + (not waves) * 1e-3 * rng.random(
                leaves.sum()
            )
            followed &= ~leaves
        rate = 1.5 * np.exp(0.5 * last + 0.3 * arm - 1.2 * rare)
        who = np.flatnonzero(followed & (rng.random(n) < -np.expm1(-rate * step)))
        visit(who, stop - (not waves) * 0.9 * step * rng.random(len(who)), False)
    if waves and "no baseline" in features:  # leaving before the first wave is not seen as dropout
        end = np.where(end == entry, entry + 0.25, end)
    people = {"id": range(n), "arm": arm, "clinic": clinic, "rare": rare, "since": since}
    people |= {"entry": entry, "end": end, "left": end < 5}
    if "changing" not in features:
        people["x"] = arm
    data = ivw.VisitData(
        pd.concat(rows), id="id", time="t", entry="entry", end="end", subjects=pd.DataFrame(people)
    )
    return data, np.full(2, 0.1 * np.mean(WINDOW))


def models(features):
    """Every estimator and step, each with the models that the design calls for."""
    history, strata = "last(y, initial=0) + arm", "clinic" if "strata" in features else None
    cox = ivw.CoxIntensity(history, strata=strata)
    left = {
        stabilize: ivw.CoxCensoring("last(y, initial=0)", "left", stabilize=stabilize)
        for stabilize in (False, True)
        if "dropout" in features
    }
    known = " + constant(rare)" * bool(strata) + " + constant(since)" * ("entry" in features)
    working = {"rank": 2, "covariance_basis": ivw.BSplines(4)}
    base = ivw.Model("y ~ x", cox, left.get(False), uncertainty=None)
    weightings = {
        "Cox": {},
        "no baseline intensity": {
            "visits": ivw.CoxIntensity(history, strata=strata, baseline=False)
        },
        "balancing": {"visits": ivw.BalancingWeights(history + " + rare" * bool(strata))},
        "Stabilize()": {"weights": [ivw.Stabilize()], "censoring": left.get(True)},
        "Stabilize('x')": {"weights": [ivw.Stabilize("x")]},
        "Smooth()": {"weights": [ivw.Smooth()]},
        "Truncate(0.99)": {"weights": [ivw.Truncate(0.99)]},
    }
    augmented = base.replace(outcome=ivw.Augmented("y ~ x", **working))
    return {
        "unweighted": ivw.Model("y ~ x", uncertainty=None),
        **{f"weighted, {k}": base.replace(**slots) for k, slots in weightings.items()},
        **{f"Augmented, {k}": augmented.replace(**slots) for k, slots in weightings.items()},
        "Augmented, weights wrong": ivw.Model(
            ivw.Augmented("y ~ x" + known, **working), "1", uncertainty=None
        ),
        "FunctionalMixed": ivw.Model(
            ivw.FunctionalMixed("y ~ x" + known, **working), uncertainty=None
        ),
    }


def errors(features, n, seed, names=None):
    """Each model's errors in the two curves, and whether it warned or refused."""
    (data, truth), found = cohort(features, n, seed), {}
    for name, model in models(features).items():
        if names is None or name in names:
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", ivw.IVWWarning)
                    fit = model.fit(data)
            except ivw.IVWError:
                found[name] = (np.nan, np.nan, True)
                continue
            average = fit.average(*WINDOW)["estimate"].sel(term=["Intercept", "x"]).values
            found[name] = (*(average - truth), bool(fit.warnings))
    return found


def main(replicates=6, n=2000):
    designs = [c for k in (0, 1, 2, len(FEATURES)) for c in itertools.combinations(FEATURES, k)]
    # Monte Carlo error, at a level that allows for the number of cells.
    allowance, rows = stats.t.isf(0.0005, replicates - 1) / replicates**0.5, []
    with Parallel(2) as parallel:
        for features in designs:
            runs = parallel(delayed(errors)(features, n, seed) for seed in range(replicates))
            cells = {name: np.array([run[name] for run in runs], float) for name in runs[0]}
            uncorrected = abs(cells.pop("unweighted")[:, :2].mean(axis=0)).max()
            for name, cell in cells.items():
                bias, spread = abs(cell[:, :2].mean(axis=0)), cell[:, :2].std(axis=0, ddof=1)
                verdict = (
                    "refused"
                    if np.isnan(bias).any()
                    else "warned"
                    if cell[:, 2].all()
                    else "FAILED"
                )
                if (bias < uncorrected / 10).all():
                    verdict = "under a tenth"
                elif (bias < np.maximum(uncorrected / 10, allowance * spread)).all():
                    verdict = "within error"
                rows.append(
                    (" + ".join(features) or "plain", name, uncorrected, bias.max(), verdict)
                )
    table = pd.DataFrame(rows, columns=["design", "model", "uncorrected", "bias", "verdict"])
    print(pd.crosstab(table.model, table.verdict).to_string(), end="\n\n")
    print(table[~table.verdict.isin(["under a tenth", "refused"])].round(3).to_string(index=False))
    return int((table.verdict == "FAILED").any())


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
