"""Whether features work together, and whether the way that a cohort is written down matters.

Run it as `python -m benchmarks.combinations`. Each seed draws data keywords and a model's parts.
"""

import argparse
import json
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

import ivw_longitudinal as ivw
from benchmarks.combination_cohort import Writing, day_of
from benchmarks.combination_models import draw, fitted
from benchmarks.combination_refusals import documented
from benchmarks.combination_results import blanks, differences, report, results, strays

REWRITINGS = {
    "order of rows": Writing(shuffled=True),
    "spelling of ids": Writing(respelt=True),
    "unit of time": Writing(day=1 / 365.25),
    "shift of the outcome": Writing(shift=-250),
    "scale of the outcome": Writing(scale=0.001),
    "reference level": Writing(arms=("z", "b", "c")),
}
TOLERANCE = 1e-3  # in the outcome's units, where a mean's standard error is about 0.1


@dataclass
class Trial:
    """One combination: what was refused for a documented reason, and what went wrong."""

    choices: dict
    refusals: dict = field(default_factory=dict)
    faults: list = field(default_factory=list)
    moved: float | None = None  # the largest change in a mean, in standard errors

    def attempt(self, name, work, *arguments, **options):
        """A result, or None if there is none."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ivw.IVWWarning)
                warnings.simplefilter("error", RuntimeWarning)
                warnings.filterwarnings("error", ".*raised an unexpected")  # analyse survives it
                return work(*arguments, **options)
        except ivw.IVWError as error:
            if refusal := documented(error, self.choices):
                self.refusals[name] = refusal.reason
            else:
                self.faults.append(f"{name} is refused: {error}")
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            ours = [frame for frame in frames if "site-packages" not in frame.filename][-1]
            place = f"{Path(ours.filename).name}:{ours.lineno}"
            self.faults.append(f"{name} raised {error!r} at {place}")
        return None

    def result(self, name, work, *arguments, **options):
        """The same, for a result that must have no NaN."""
        found = self.attempt(name, work, *arguments, **options)
        if found is not None and (where := blanks(found)):
            self.faults.append(f"{name} has a NaN in {where}")
        return found

    def compare(self, name, expected, work, fit, by=differences):
        found = None if expected is None else self.attempt(name, work, fit)
        if found is not None and (where := by(expected, found)):
            self.faults.append(f"{name} differs in {where}")


def stored(fit, path, **options):
    fit.to_netcdf(path, **options)
    return ivw.load(path)


def features(seed):
    """Fit one combination, ask it for everything, and ask again once it is stored."""
    trial = Trial(choices := draw(seed))
    if (made := trial.attempt("fit", fitted, choices, Writing())) is None:
        return trial
    source, data = made
    fit = source if isinstance(source, ivw.Fit) else source.fit
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        shared, whole = results(choices, data, folder)
        loaded = trial.attempt("storage", stored, fit, folder / "fit.nc")
        public = trial.attempt("sharing", stored, fit, folder / "shared.nc", subjects=False)
        for name, work in (shared | whole).items():
            expected = trial.result(name, work, fit)
            if loaded:
                trial.compare(f"{name}, once loaded,", expected, work, loaded)
            if public and name in shared:
                trial.compare(f"{name}, once shared,", expected, work, public, by=strays)
        page = trial.result("report", report, source, folder / "report.html") or ""
        for other in (public, source) if source is not fit else (public,):
            if other:
                trial.result("summary", lambda shown: str(shown.summary(full=True)), other)
        if "MRN0" in page or (public and b"MRN0" in (folder / "shared.nc").read_bytes()):
            trial.faults.append("the report or the shared fit names a subject")
    return trial


def learned(choices, writing):
    """Each fit's means and any errors, as if the cohort had been written in the usual way."""
    source, _ = fitted(choices, writing)
    by = "arm" if "arm" in choices["terms"] else None
    levels = list(writing.arms[: choices["arms"]]) if by else None
    times, found = np.array([250, 450]) * day_of(choices, writing), {}
    for name, fit in ({"fit": source} if isinstance(source, ivw.Fit) else source.fits).items():
        means = fit.select(fit.outcomes[0]).means(by, times, levels=levels)
        errors = [means["se"]] if "se" in means else []
        found[name] = np.array([means["estimate"] - writing.shift, *errors]) / writing.scale
    return found


def smooths_contrasts(choices):
    """Whether the manual says that the reference level changes which curves are smoothed."""
    several = choices["arms"] > 2 or "*" in choices["terms"]
    uncentred = choices["smoothing"] not in ("auto", "cv") or choices["route"] == "QuantileCurves"
    return "arm" in choices["terms"] and choices["smoothing"] != 0 and (several or uncentred)


def invariance(seed, **fixed):
    """Fit one combination, and again with its cohort written down in one other way."""
    choices = draw(seed) | {"change": list(REWRITINGS)[seed % len(REWRITINGS)]} | fixed
    if (change := choices["change"]) == "unit of time":
        choices["clock"] = "numbers"
    if change.endswith("outcome"):
        choices["family"] = "gaussian"
        choices["terms"] = choices["terms"].partition(" + offset")[0]
    trial = Trial(choices)
    if (usual := trial.attempt("fit", learned, choices, Writing())) is None:
        return trial
    other = trial.attempt(change, learned, choices, REWRITINGS[change])
    if change in trial.refusals:
        trial.faults.append(f"{change} brings a refusal")
    for name in sorted(usual.keys() & (other or {}).keys()):
        gap = abs(usual[name] - other[name])
        if change == "reference level" and smooths_contrasts(choices):
            if len(gap) > 1:
                trial.moved = max(trial.moved or 0, float(np.max(gap[0] / usual[name][1])))
        elif not gap.max() <= TOLERANCE:
            trial.faults.append(f"{change} moves the {name} by {gap.max():.2g}")
    return trial


def main():
    parts = {"features": features, "invariance": invariance}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--log", type=Path, help="a file that gets a line for each combination")
    options = parser.parse_args()
    seeds, counts = range(options.first, options.first + options.count), Counter()
    moves = []
    tasks = map(delayed(parts[options.part]), seeds)
    for trial in Parallel(options.jobs, return_as="generator")(tasks):
        refused = "fit" in trial.refusals
        counts["faulty" if trial.faults else "refused" if refused else "sound"] += 1
        moves += [] if trial.moved is None else [trial.moved]
        for fault in trial.faults:
            print(f"Seed {trial.choices['seed']}: {fault}", flush=True)
        if options.log:
            with options.log.open("a", encoding="utf-8") as log:
                print(json.dumps(vars(trial)), file=log)
    print(", ".join(f"{counts[kind]:,} {kind}" for kind in ("sound", "refused", "faulty")))
    if moves:
        print(
            f"In {len(moves)} fits that smooth contrasts, another reference level moved a mean by "
            f"up to {np.median(moves):.2f} SE in the median fit, and {max(moves):.2f} in the worst."
        )
    return 1 if counts["faulty"] else 0


if __name__ == "__main__":
    sys.exit(main())
