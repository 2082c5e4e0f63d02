"""Time and memory beside R, statsmodels and lifelines, on the same synthetic data in one run."""

import argparse
import json
import multiprocessing
import re
import subprocess
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd
from studies import print_table
from workflow import fastest, growth, workflow

import ivw_longitudinal as ivw

FORMULA, VISITS = "y ~ x1 + x2", "last(y, initial=0) + x1 + x2"
EXTRA = [f"z{k}" for k in range(17)]
MODELS = {
    "100 draws": ivw.Model(FORMULA, VISITS, uncertainty=ivw.MultiplierBootstrap(100)),
    "1,000 draws": ivw.Model(FORMULA, VISITS, uncertainty=ivw.MultiplierBootstrap(1000)),
    "default": ivw.Model(FORMULA, VISITS),
    "20 terms": ivw.Model(" + ".join([FORMULA, *EXTRA]), VISITS),
    "logit": ivw.Model(ivw.VaryingCoefficient("I(y > 1) ~ x1 + x2", family="binomial"), VISITS),
    "FunctionalMixed": ivw.Model(ivw.FunctionalMixed(FORMULA)),
    "Augmented": ivw.Model(ivw.Augmented(FORMULA), VISITS),
    "FPCA": ivw.Model(FORMULA, VISITS, uncertainty=None),
}


def cohort(folder, subjects, visits):
    """Write the first cohort of the paper's design with about that many visits."""
    path = folder / f"{subjects}.pickle"
    if not path.exists():
        cohorts = (ivw.simulate(subjects, seed=seed) for seed in count())
        data = next(d for d in cohorts if abs(d.n_visits / visits - 1) < 0.05)
        pd.to_pickle((data.frame[["id", "time", "y"]], data.subjects), path)
    return path


def checked(frame, subjects):
    return ivw.VisitData(frame, id="id", time="time", entry=0, end="end", subjects=subjects)


def _measure(path, name):
    warnings.simplefilter("ignore", ivw.IVWWarning)
    frame, subjects = pd.read_pickle(path)
    if name == "20 terms":
        subjects[EXTRA] = np.random.default_rng(0).standard_normal((len(subjects), len(EXTRA)))
    # Libraries load on first use, as R's do before its clock starts.
    MODELS["logit"].fit(ivw.simulate(50, seed=0))

    def complete_fit():
        fit = MODELS[name].fit(checked(frame, subjects), seed=0)
        return fit, fit.fpca() if name == "FPCA" else fit.coefficients

    seconds, (fit, _) = fastest(complete_fit, 1)
    peak = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e9
    return {
        "seconds": seconds,
        "peak": peak,
        "visits": len(frame),
        "coef": fit.visit_model and fit.visit_model["coef"].values,
        "curves": fit.at(np.arange(1, 10)),
    }


def ours(path, name):
    """A complete fit, in a fresh process so that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, path, name).result()


def peer_tables(path):
    data = checked(*pd.read_pickle(path))
    history = ivw.History.from_formula(VISITS, data)
    intervals = pd.DataFrame(history.x, columns=["last", "x1", "x2"]).assign(
        id=history.subject, start=history.start, stop=history.stop, event=1 * (history.visit >= 0)
    )
    return intervals, data.frame.assign(w=ivw.CoxIntensity(VISITS).fit(data).values)


def beside_r(path, name, draws):
    """Our fastest fit, and R's fastest steps. Taking turns, they share any slow spell."""
    for kind, table in zip(("intervals", "visits"), peer_tables(path), strict=True):
        table.to_csv(path.with_name(f"{kind}.csv"), index=False)
    command = ["Rscript", Path(__file__).with_name("peers.R"), path.parent, str(draws)]
    turns = [(ours(path, name), json.loads(subprocess.check_output(command))) for _ in range(4)]
    own, result = min((own for own, _ in turns), key=lambda run: run["seconds"]), turns[0][1]
    steps = pd.DataFrame([theirs["seconds"] for _, theirs in turns]).min()
    np.testing.assert_allclose(result["coef"], own["coef"], rtol=1e-6)
    # The two choose their smoothness differently, so curves agree only to within their errors.
    curves = own["curves"]
    gap = float(np.sqrt((((curves["estimate"] - result["curves"]) / curves["se"]) ** 2).mean()))
    assert gap < 1.5, f"The curves differ from R's by {gap:.2f} standard errors."
    parts = ", ".join(f"{name} {seconds:.2f} s" for name, seconds in steps.items())
    print(f"{result['versions']}: {parts}. Curves agree to {gap:.2f} standard errors.\n")
    return own, steps.sum()


def row(own, *cells):
    return [f"{own['visits']:,}", f"{own['seconds']:.3g} s", f"{own['peak']:.2f} GB", *cells]


def main_table(folder):
    small, large = cohort(folder, 200, 7000), cohort(folder, 30_000, 1e6)
    first, r_first = beside_r(small, "100 draws", 100)
    second, r_second = beside_r(large, "1,000 draws", 0)
    third = ours(cohort(folder, 300_000, 1e7), "1,000 draws")
    growth = third["seconds"] / second["seconds"]
    print_table(
        ["Visits", "Time", "Peak memory", "Draws", "R", "Ratio"],
        [
            row(first, 100, f"{r_first:.2f} s", f"{r_first / first['seconds']:.0f} times faster"),
            row(second, "1,000", f"{r_second:.2f} s", f"{second['seconds'] / r_second:.2f} of R's"),
            row(third, "1,000", "", f"{growth:.1f} times the row above"),
        ],
    )


def python_peers(folder):
    from lifelines import CoxTimeVaryingFitter
    from statsmodels.duration.hazard_regression import PHReg

    path = cohort(folder, 200, 7000)
    data, (table, _) = checked(*pd.read_pickle(path)), peer_tables(path)
    # PHReg counts a row as at risk at its own start; an instant later gives R's answer.
    entry, x = np.nextafter(table["start"], np.inf), table[["last", "x1", "x2"]]
    works = {
        "CoxIntensity, with weights": lambda: ivw.CoxIntensity(VISITS).fit(data).dataset["coef"],
        "statsmodels PHReg": lambda: PHReg(table["stop"], x, table["event"], entry).fit().params,
        "lifelines": lambda: CoxTimeVaryingFitter().fit(table, "event", id_col="id").params_,
    }
    results = {name: fastest(work, 3) for name, work in works.items()}
    own, coef = next(iter(results.values()))
    for _, other in results.values():
        np.testing.assert_allclose(other, coef, rtol=1e-4)
    rows = [[name, f"{s:.3g} s", f"{s / own:.0f}"] for name, (s, _) in results.items()]
    print_table(["Visit model, 7,000 visits", "Time", "Ratio"], rows)


def other_models(folder):
    rows = []
    for name in list(MODELS)[2:]:
        quarter = ours(cohort(folder, 7500, 2.5e5), name)
        whole = ours(cohort(folder, 30_000, 1e6), name)
        rows.append([name, *row(whole, f"{whole['seconds'] / quarter['seconds']:.1f}")])
    print_table(["Model", "Visits", "Time", "Peak memory", "Times a quarter of the data"], rows)


def small_things(folder):
    fit = MODELS["default"].fit(checked(*pd.read_pickle(cohort(folder, 200, 7000))))
    works = {
        "FPCA of 200 subjects on 51 points, at a given bandwidth": lambda: fit.fpca(
            bandwidth=0.1, times=np.linspace(0, 10, 51)
        ),
        "ivw --help": lambda: subprocess.run(["ivw", "--help"], capture_output=True, check=True),
    }
    print_table(["Work", "Time"], [[k, f"{fastest(v, 3)[0]:.2f} s"] for k, v in works.items()])


if __name__ == "__main__":
    parts = {
        "workflow": workflow,
        "growth": growth,
        "r": main_table,
        "python": python_peers,
        "models": other_models,
        "small": small_things,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    with tempfile.TemporaryDirectory() as scratch:
        for part in parser.parse_args().parts or parts:
            parts[part](Path(scratch))
