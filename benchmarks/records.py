"""Bias and coverage on seven kinds of synthetic clinic records, and on an outside benchmark.

Usage: records.py PART [replicates] [subjects] [design ...], with PART one of auto, steady, outside,
analyse, checks.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from studies import print_table

import ivw_longitudinal as ivw

DESIGNS = ("memoryless", "booked", "threshold", "flares", "ordered", "frailty", "sites")


def automatic(data):
    columns = [name for name in ("y", "arm", "flare", "x1", "x2") if name in data.columns]
    measured = "last(y) + arm" if data.frame["y"].isna().any() else None
    return ivw.Model("y ~ arm", ivw.AutoIntensity(columns), measured=measured)


def quietly(work, *arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ivw.IVWWarning)
        return work(*arguments)


def repeat(replicates, work, *arguments):
    return np.array(
        Parallel(2)(delayed(quietly)(work, *arguments, seed) for seed in range(replicates))
    )


def scored(fit, data):
    """Each curve's mean error, and then its share of times covered."""
    truth, found = data.truth()["beta"].values, fit.coefficients
    covered = (found["lower"].values <= truth) & (truth <= found["upper"].values)
    return np.array([(found["estimate"].values - truth).mean(axis=1), covered.mean(axis=1)])


def cells(runs):
    (bias, coverage), error = runs.mean(axis=0), runs[:, 0].std(axis=0) / len(runs) ** 0.5
    return [
        ", ".join(f"{b:+.3f} ({e:.3f})" for b, e in zip(bias, error, strict=True)),
        ", ".join(f"{100 * c:.1f}" for c in coverage),
    ]


def auto(replicates=100, n=1000, *designs):
    def run(design, seed):
        data = ivw.simulate(n, design=design, seed=seed)
        return scored(automatic(data).fit(data, seed), data)

    rows = [[design, *cells(repeat(replicates, run, design))] for design in designs or DESIGNS[:5]]
    print_table(["Design", "Bias", "Coverage %"], rows)


def analyse(replicates=100, n=1000, *designs):
    """The rule fits whatever else it calls for, so the other estimators are left out."""

    def run(design, seed):
        data = ivw.simulate(n, design=design, seed=seed)
        found = ivw.analyse(data, "y ~ arm", estimators=[], sensitivity=False, seed=seed)
        return [*scored(found.fit, data), [names.index(found.choice)] * 2]

    names, rows = ["weighted", "augmented", "mixed", "frailty"], []
    for design in designs or DESIGNS:
        runs = repeat(replicates, run, design)
        shares = {name: np.mean(runs[:, 2, 0] == k) for k, name in enumerate(names)}
        chosen = ", ".join(f"{name} {share:.0%}" for name, share in shares.items() if share)
        rows.append([design, *cells(runs[:, :2]), chosen])
    print_table(["Design", "Bias", "Coverage %", "Reported"], rows)


def checks(replicates=100, n=1000, *designs):
    """How often each check fails under the usual visit model."""

    def run(design, seed):
        fit = ivw.Model("y ~ arm", "last(y) + arm").fit(ivw.simulate(n, design=design, seed=seed))
        failed = ~fit.checks()["passed"]
        return [failed.any(), *failed.sel(check=list(shown)).values]

    shown, rows = ("visit_model", "missing_outcomes", "frailty"), []
    for design in designs or ("memoryless", "flares", "ordered", "frailty"):
        rows.append([design, *(f"{100 * p:.0f}" for p in repeat(replicates, run, design).mean(0))])
    print_table(["Design", "Any %", *(f"`{name}` %" for name in shown)], rows)


def steady(replicates=40, n=1000):
    """When visits depend on nothing: the errors against the unweighted ones."""

    def run(design, seed):
        data = ivw.simulate(n, design=design, association=0, seed=seed)
        fits = (model.fit(data, seed) for model in (automatic(data), ivw.Model("y ~ arm")))
        return np.divide(*(fit.coefficients["se"].values.mean() for fit in fits))

    ratios = {design: repeat(replicates, run, design) for design in ("memoryless", "booked")}
    print_table(
        ["Design", "Mean ratio", "Largest"],
        [[k, f"{v.mean():.3f}", f"{v.max():.3f}"] for k, v in ratios.items()],
    )


def tompkins(gamma, seed, n=100):
    """The design of Tompkins, Dubin and Wallace (arXiv:2405.15740), in steps of 0.01."""
    rng, t = np.random.default_rng(seed), np.arange(1, 701) / 100
    w = rng.random((n, 1))
    d, end = 1 * (rng.random((n, 1)) < 1 / (1 + np.exp(1 - 1.5 * w))), rng.uniform(3.5, 7, (n, 1))
    z, g = 2 * (1 - d) + np.where(d, 0.5**0.5, 1) * rng.normal(size=(n, 700)), w * np.log(t)
    rate = rng.gamma(100, 0.01, (n, 1)) * np.sqrt(t) / 2 * np.exp(0.5 * d + gamma * g + 0.6 * z)
    y = 2 - t + 0.5 * d + 2 * (w - 0.5) * np.log(t) + z - 2 * (1 - d)
    y += rng.normal(0, 1.25, (n, 1)) + rng.normal(size=(n, 700))
    who, k = np.nonzero((rng.random((n, 700)) < rate / 100) & (t <= end))
    visits = pd.DataFrame({"id": who, "t": t[k], "y": y[who, k]})
    who, k = np.nonzero(t <= end + 0.01)
    events = pd.DataFrame({"id": who, "t": k / 100, "z": z[who, k], "g": g[who, k]})
    people = pd.DataFrame({"id": range(n), "w": w[:, 0], "d": d[:, 0], "end": end[:, 0]})
    return ivw.VisitData(
        visits, id="id", time="t", entry=0, end="end", subjects=people, events=events
    )


def outside(replicates=500):
    both = ivw.Model(
        "y ~ 0 + constant(d) + offset(2 - t)",
        visits=ivw.CoxIntensity("d + last(g) + last(z)", baseline=False),
        treatment="d ~ w",
    )

    def run(gamma, seed):
        data = tompkins(gamma, seed)
        whole = both.fit(data, seed)
        data.frame["visit_weight"] = whole.weights["visit_weight"].values
        slots = ({}, {"visits": ivw.KnownWeights("visit_weight")}, {"treatment": "d ~ w"})
        fits = [ivw.Model(both.outcome, uncertainty=None, **s).fit(data) for s in slots]
        errors = [fit.average()["estimate"].item() - 0.5 for fit in (*fits, whole)]
        return *errors, whole.average()["lower"].item() < 0.5 < whole.average()["upper"].item()

    rows = []
    for gamma in (0, 0.3):
        runs = repeat(replicates, run, gamma)
        biases = [f"{e.mean():.3f} ({e.std() / replicates**0.5:.3f})" for e in runs.T[:4]]
        rows.append(
            [gamma, *biases, f"{np.mean(runs[:, 3] ** 2):.3f}", f"{100 * runs[:, 4].mean():.1f}"]
        )
    print_table(
        ["γ", "Unweighted", "Visit weights", "Treatment weights", "Both", "MSE", "Coverage %"], rows
    )


if __name__ == "__main__":
    globals()[sys.argv[1]](*(int(a) if a.isdigit() else a for a in sys.argv[2:]))
