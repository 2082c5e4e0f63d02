"""Error, coverage and tests of the default smoother, over designs that strain it in different ways.

Usage: smoothing.py [replicates] [subjects] [estimator] [design ...]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import ivw_longitudinal as ivw


def simulated(**settings):
    def make(n, seed):
        data = ivw.simulate(n, seed=seed, **settings)
        s = data.scenario
        return data, s.outcome_formula, s.visit_formula, s._beta, s.end

    return make


def random_visits(curves, rate=1.0, level=1.0, noise=0.5, tail=False):
    """Two arms with a random intercept, seen at baseline and then at random for five years.

    With a `tail`, follow-up is lognormal and two subjects stay for 15 years. Scores stop at 8.
    """

    def make(n, seed):
        rng, end = np.random.default_rng(seed), np.full(n, 5.0)
        if tail:
            end = np.append([15, 15], np.minimum(rng.lognormal(0.8, 0.7, n - 2), 15))
        later = np.repeat(np.arange(n), rng.poisson(rate * end))
        who, time = (
            np.append(np.arange(n), later),
            np.append(np.zeros(n), rng.uniform(0, end[later])),
        )
        first, second = curves(time)
        y = (
            first
            + second * (who % 2)
            + rng.normal(0, level, n)[who]
            + rng.normal(0, noise, len(who))
        )
        frame = pd.DataFrame({"id": who, "time": time, "y": y, "arm": who % 2, "end": end[who]})
        return (
            ivw.VisitData(frame, id="id", time="time", end="end"),
            "y ~ arm",
            None,
            curves,
            8 if tail else 5,
        )

    return make


def wiggly(t):
    return [0.5 * np.sin(0.4 * np.pi * t), 0.8 * np.exp(-t / 1.5), 0.4 * np.tanh(t - 5)]


def rough(t):
    """Ten components of a Brownian motion, and a random intercept."""
    k = np.arange(10)[:, None] + 0.5
    return np.vstack([0.4 + 0 * t, np.sin(k * np.pi * t / 10) / (k * np.pi)])


def bump(t):
    return np.array([0 * t, np.exp(-(((t - 2.5) / 0.5) ** 2))])


def onset(day):
    return np.array([0.3 * day / 1095, -0.8 * -np.expm1(-day / 40)])


def plateau(t):
    return np.array([np.sin(np.minimum(t, 4.71)), 0.6 * -np.expm1(-t)])


def waning(t):
    return np.array([0.5 * np.cos(t), 1.2 * t * np.exp(1 - t / 0.6)])


# The smoother's few constants were set with the first eight designs in view.
DESIGNS = {
    "paper": simulated(),
    "smooth": simulated(design="smooth"),
    "wiggly": simulated(design="smooth", curves=wiggly),
    "memoryless": simulated(design="memoryless"),
    "onset": simulated(design="memoryless", curves=onset),
    "bump": random_visits(bump),
    "flat": random_visits(lambda t: np.array([0.1 * t, 0 * t]), 2, 0.7, 0.7),
    "tail": random_visits(plateau, 3, 0.7, 0.7, tail=True),
    "scheduled": simulated(design="smooth", schedule=0.5, baseline_visit=True),
    "skewed": simulated(design="smooth", errors="skewed", association=0.5),
    "rough": simulated(design="smooth", components=rough),
    "sites": simulated(design="sites"),
    "level": random_visits(bump, 4, 2),
    "waning": random_visits(waning, 3, 0.7, 0.7),
    "null": simulated(
        design="memoryless", curves=lambda day: np.array([np.sin(day / 300), 0 * day])
    ),
}


def model_of(estimator, formula, visits, package=ivw):
    if estimator == "mixed":
        return package.Model(package.FunctionalMixed(formula))
    if estimator == "augmented":
        return package.Model(package.Augmented(formula), visits=visits or "1")
    smoothing = "gcv" if estimator == "gcv" else "auto"
    return package.Model(package.VaryingCoefficient(formula, smoothing=smoothing), visits=visits)


def score(fit, curves, end):
    grid = np.linspace(0, end, 51)
    truth, band = np.array(curves(grid)), fit.at(grid, simultaneous=True)
    found = fit.at(grid)
    return {
        "square": np.mean((found["estimate"].values - truth) ** 2, axis=1),
        "covered": (found["lower"].values <= truth) & (truth <= found["upper"].values),
        "band": ((band["lower"].values <= truth) & (truth <= band["upper"].values)).all(axis=1),
        "rejected": fit.tests()["p_value"].values[:, -1] < 0.05,
        "width": np.mean(found["upper"].values - found["lower"].values),
    }


def replicate(design, n, estimator, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ivw.IVWWarning)
        data, formula, visits, curves, end = DESIGNS[design](n, seed)
        return score(model_of(estimator, formula, visits).fit(data, seed), curves, end)


def row(design, runs):
    mean = {name: np.mean([run[name] for run in runs], axis=0) for name in runs[0]}
    shares = (
        mean["covered"].mean(axis=1),
        mean["covered"].min(axis=1),
        mean["band"],
        mean["rejected"],
    )
    cells = [
        ", ".join(f"{100 * share:.{k == 0:d}f}" for share in part) for k, part in enumerate(shares)
    ]
    return f"| {design} | {10 * mean['square'].sum():.3f} | {' | '.join(cells)} |"


def main(replicates=300, n=200, estimator="weighted", *designs):
    print("| Design | Summed MISE | Coverage % | Worst time % | Bands % | Rejected % |")
    print("|---|---|---|---|---|---|")
    with Parallel(2) as parallel:
        for design in designs or DESIGNS:
            tasks = (
                delayed(replicate)(design, int(n), estimator, seed)
                for seed in range(int(replicates))
            )
            print(row(design, parallel(tasks)), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
