"""What the simulation benchmarks share: their options, running a study, and printing it."""

import argparse
import warnings
from pathlib import Path

import ivw_longitudinal as ivw


def command_line(description, parts):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--replicates", type=int, help="by default those of the docs")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--out", type=Path, default=Path("out"), help="for results and figures")
    parser.add_argument("--resume", action="store_true", help="keep the replicates in --out")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown parts: {', '.join(unknown)}")
    options.out.mkdir(parents=True, exist_ok=True)
    warnings.formatwarning = lambda message, *_: f"Warning: {message}\n"
    for name in options.parts or parts:
        print(f"\n## {name}\n", flush=True)
        parts[name](options)


def study(name, scenarios, models, replicates, options, **settings):
    checkpoint = options.out / f"{name}.jsonl"
    if not options.resume:
        checkpoint.unlink(missing_ok=True)
    result = ivw.run_study(
        scenarios,
        models,
        options.replicates or replicates,
        seed=options.seed,
        n_jobs=options.jobs,
        checkpoint=checkpoint,
        **settings,
    )
    result.to_netcdf(options.out / f"{name}.nc", engine="h5netcdf")
    return result


def weighted(outcome=None, **slots):
    """The model with each scenario's true visit formula."""
    return lambda s: ivw.Model(outcome or s.outcome_formula, visits=s.visit_formula, **slots)


def numbers(name, digits=3):
    return lambda cell: ", ".join(f"{v:.{digits}f}" for v in cell[name].values.ravel())


def percents(name):
    return lambda cell: ", ".join(f"{100 * v:.1f}" for v in cell[name].values.ravel())


def with_error(name, digits=3, sign="", **where):
    def text(cell):
        value, error = (float(cell[key].sel(where)) for key in (name, f"{name}_se"))
        return f"{value:{sign}.{digits}f} ({error:.{digits}f})"

    return text


def print_table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def print_study(result, columns):
    """A Markdown table with a row for each scenario and model."""
    rows = [
        [s, m, *(show(result.sel(scenario=s, model=m)) for show in columns.values())]
        for s in result["scenario"].values
        for m in result["model"].values
    ]
    print_table(["Design", "Model", *columns], rows)
    print(f"{result.attrs['replicates']} replicates; {int(result['failed'].sum())} fits failed.\n")
