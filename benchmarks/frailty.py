"""SharedFrailty, the check that suggests it, and every estimator on every way of visiting.

Usage: frailty.py PART [replicates] [design ...], with PART one of default, check, table.
"""

import sys

import numpy as np
import pandas as pd
from records import automatic, cells, repeat
from studies import print_table

import ivw_longitudinal as ivw
from ivw_longitudinal.simulation.records import DESIGNS


def liang(seed, n=200):
    """The design of Liang, Lu and Ying (Biometrics 65:377, 2009), as IrregLong gives it."""
    rng = np.random.default_rng(seed)
    x1, x2, eta = rng.random(n), rng.integers(2, size=n), rng.exponential(size=n)
    effect, end = rng.normal(eta - 1), rng.uniform(0, 5.8, n)
    later = np.repeat(np.arange(n), rng.poisson(eta * np.exp(0.5 * x1 - 0.5 * x2) * end))
    who, t = np.append(np.arange(n), later), np.append(np.zeros(n), rng.uniform(0, end[later]))
    y = t + (x1 - x2 + effect * x2)[who] + rng.normal(size=len(who))
    frame = pd.DataFrame({"id": who, "t": t, "y": y, "x1": x1[who], "x2": x2[who], "end": end[who]})
    return ivw.VisitData(frame, id="id", time="t", end="end")


def cohort(design, seed):
    """The data, the two formulas, and the true curves at some times."""
    if design == "liang":
        return liang(seed), "y ~ x1 + x2", "x1 + x2", lambda t: np.array([t, t**0, -(t**0)])
    data = ivw.simulate(1000, design=design, seed=seed)
    return data, "y ~ arm", "last(y) + arm", data.scenario._beta


def scored(model, data, truth, seed):
    """Each curve's mean error, and then its share of times covered, while most are followed."""
    times = np.linspace(0, np.quantile(data.end, 0.8), 51)
    found, truth = model.fit(data, seed).at(times), truth(times)
    covered = (found["lower"].values <= truth) & (truth <= found["upper"].values)
    return np.array([(found["estimate"].values - truth).mean(axis=1), covered.mean(axis=1)])


def default(replicates=100, *designs):
    def run(design, seed):
        data, formula, visits, truth = cohort(design, seed)
        return scored(ivw.Model(ivw.SharedFrailty(formula, visits)), data, truth, seed)

    designs = designs or ("liang", "frailty", "memoryless", "combined")
    rows = [[design, *cells(repeat(replicates, run, design))] for design in designs]
    print_table(["Design", "Bias", "Coverage %"], rows)


def check(replicates=100, *designs):
    def run(design, seed):
        data, formula, visits, _ = cohort(design, seed)
        fit = ivw.Model(formula, visits, uncertainty=None).fit(data)
        return any("come more often" in message for message in fit.warnings)

    designs = designs or ("frailty", "combined", "memoryless", "booked", "threshold")
    rows = [[d, f"{100 * repeat(replicates, run, d).mean():.0f}"] for d in designs]
    print_table(["Design", "Fires %"], rows)


def estimators(data, formula, visits):
    baseline = visits.replace("last(y) + ", "")
    return {
        "Unweighted": ivw.Model(formula),
        "Weighted": ivw.Model(formula, visits),
        "AutoIntensity": automatic(data).replace(outcome=formula),
        "Augmented": ivw.Model(ivw.Augmented(formula), visits),
        "FunctionalMixed": ivw.Model(ivw.FunctionalMixed(formula)),
        "SharedFrailty": ivw.Model(ivw.SharedFrailty(formula, visits)),
        "Liang": ivw.Model(ivw.SharedFrailty(formula, baseline, method="liang")),
    }


def table(replicates=10, *designs):
    """The curve that the visits bias most: the intercept, or in Liang's design x2's effect."""

    def run(design, seed):
        data, formula, visits, truth = cohort(design, seed)
        models, term = estimators(data, formula, visits), -(design == "liang")
        return [scored(model, data, truth, seed)[:, term] for model in models.values()]

    rows = []
    for design in designs or (*DESIGNS, "liang"):
        runs = repeat(replicates, run, design)
        error = runs[:, :, 0].std(axis=0).max() / replicates**0.5
        rows.append(
            [design, *(f"{b:+.2f}, {100 * c:.0f}%" for b, c in runs.mean(0)), f"{error:.3f}"]
        )
    print_table(["Design", *estimators(*cohort("liang", 0)[:3]), "Error"], rows)


if __name__ == "__main__":
    globals()[sys.argv[1]](*(int(a) if a.isdigit() else a for a in sys.argv[2:]))
