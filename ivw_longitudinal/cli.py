"""The ``ivw`` command. The package itself is imported only once there is work to do."""

from __future__ import annotations

import argparse
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import ivw_longitudinal as ivw

_ESTIMATORS = {
    "weighted": "VaryingCoefficient",
    "mixed": "FunctionalMixed",
    "augmented": "Augmented",
}
_UNCERTAINTY = {
    "jackknife": "Jackknife",
    "sandwich": "Sandwich",
    "multiplier": "MultiplierBootstrap",
    "subject": "SubjectBootstrap",
}
_READING = (
    *("id", "time", "end", "entry", "subjects", "origin", "unit", "dayfirst", "date_format"),
    *("missing", "duplicates", "min_gap", "encoding", "sep", "decimal", "sheet"),
)
_EXAMPLE = """example:
  ivw fit pbcseq --id id --time day --end futime --outcome "log(bili) ~ age + sex" \\
      --visits "last(log(bili)) + age + sex" --out out
"""


def _number_or_text(text: str) -> float | str:
    return float(text) if re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", text) else text


def _add_data_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("data").add_argument
    add("file", metavar="FILE", help="one row per visit; or a bundled set: pbcseq, adni_synthetic")
    add("--id", required=True, metavar="COLUMN", help="the subject")
    add(
        "--time", required=True, metavar="COLUMN", help="the visit's time: number, duration or date"
    )
    for name, what in (
        ("--end", "the end of follow-up; by default the last visit, which biases the visit model"),
        ("--entry", "the start of risk; by default the first visit"),
        ("--origin", "time zero, or 'entry'; by default dates count from entry"),
    ):
        add(name, type=_number_or_text, metavar="COLUMN|VALUE", help=what)
    add("--unit", help="of time: days, weeks, months, years, hours, minutes or seconds")
    add("--subjects", metavar="FILE", help="a second table, with one row per subject")
    add("--missing", nargs="+", action="extend", metavar="CODE", help="further missing codes")
    add(
        "--duplicates",
        choices=("error", "first", "last", "mean"),
        help="for a repeated id and time",
    )
    add("--min-gap", type=float, metavar="TIME", help="leave out visits that come sooner than this")

    add = parser.add_argument_group("file form (detected by default)").add_argument
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="01/02/2024 is 1 February")
    add("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%y")
    add("--encoding", help="such as cp1250")
    add("--sep", type=lambda text: text.replace("\\t", "\t"), help="the cell separator")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark")
    add("--sheet", help="the name of the Excel sheet")


def _add_model_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("model").add_argument
    add("--outcome", required=True, metavar="FORMULA", help="such as 'log(bili) ~ age + sex'")
    add("--visits", metavar="FORMULA", help="such as 'last(log(bili)) + age'; else unweighted")
    add("--censoring", metavar="FORMULA", help="the history that dropout depends on")
    add("--event", metavar="EXPRESSION", help="true for dropout, such as 'status > 0'")
    add("--stabilize", action="store_true", help="stabilise visit and censoring weights in time")
    add("--truncate", type=float, metavar="QUANTILE", help="cap the weights, such as at 0.99")
    add("--estimator", choices=_ESTIMATORS, default="weighted", help="default: weighted")
    add("--family", choices=("gaussian", "binomial", "poisson", "gamma"), default="gaussian")
    add("--n-basis", type=int, metavar="N", help="the number of B-splines in each curve")
    add("--knots", choices=("equal", "quantile"), default="equal")
    add("--smoothing", type=_number_or_text, default="auto", help="auto, cv, gcv or a number")
    add("--uncertainty", choices=_UNCERTAINTY, default="jackknife", help="default: jackknife")
    add("--draws", type=int, metavar="N", help="for the multiplier or subject bootstrap")
    add("--ci-prob", type=float, default=0.95, metavar="LEVEL", help="default: 0.95")
    add("--seed", type=int, default=0, help="default: 0")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="ivw", description=ivw.__doc__)
    parser.add_argument("--version", action="version", version=f"ivw {ivw.__version__}")
    fit = parser.add_subparsers(dest="command", required=True).add_parser(
        "fit",
        help="fit a model to a file",
        usage="ivw fit FILE --id COLUMN --time COLUMN --end COLUMN --outcome FORMULA "
        "--visits FORMULA --out DIR [options]",
        description="Fit time-varying effects, print a summary, and write the results.",
        epilog=_EXAMPLE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,  # or a later option could break a shortened one
    )
    fit.add_argument(
        "--out",
        required=True,
        type=Path,
        metavar="DIR",
        help="for fit.nc, coefficients.csv, coefficients.png and report.html",
    )
    _add_data_options(fit)
    _add_model_options(fit)
    return parser


def _model(options: argparse.Namespace) -> ivw.Model:
    if (options.censoring is None) != (options.event is None):
        raise ivw.ModelError("--censoring and --event go together. Give both, or neither.")
    if options.family != "gaussian" and options.estimator != "weighted":
        raise ivw.ModelError(f"--family {options.family} needs --estimator weighted.")
    if options.draws is not None and options.uncertainty not in ("multiplier", "subject"):
        raise ivw.ModelError("--draws needs --uncertainty multiplier or --uncertainty subject.")
    if (options.stabilize or options.truncate is not None) and not (
        options.visits or options.censoring
    ):
        raise ivw.ModelError("--stabilize and --truncate need --visits or --censoring.")
    family = {} if options.family == "gaussian" else {"family": options.family}
    draws = {} if options.draws is None else {"draws": options.draws}
    basis = ivw.BSplines(options.n_basis, knots=options.knots)
    steps: list[Any] = [ivw.Stabilize()] if options.stabilize and options.visits else []
    if options.truncate is not None:
        steps.append(ivw.Truncate(options.truncate))
    censoring = None
    if options.censoring is not None:
        censoring = ivw.CoxCensoring(options.censoring, options.event, options.stabilize)
    estimator = getattr(ivw, _ESTIMATORS[options.estimator])
    return ivw.Model(
        estimator(options.outcome, basis, options.smoothing, **family),
        visits=options.visits,
        censoring=censoring,
        weights=steps,
        uncertainty=getattr(ivw, _UNCERTAINTY[options.uncertainty])(**draws),
    )


def _fit(options: argparse.Namespace) -> None:
    from .data.datasets import DATASETS, dataset_path
    from .results.report import curves_png
    from .results.storage import write_atomically

    model, path, out = _model(options), Path(options.file), options.out.expanduser()
    if options.file in DATASETS and not path.is_file():
        path = dataset_path(options.file)
    files = [out / n for n in ("fit.nc", "coefficients.csv", "coefficients.png", "report.html")]
    for given in filter(None, (path, options.subjects)):
        if Path(given).expanduser().resolve() in [file.resolve() for file in files]:
            raise ivw.StorageError(f"The results would replace {str(given)!r}. Change --out.")
    reading = {name: value for name in _READING if (value := vars(options)[name]) is not None}
    fit = model.fit(ivw.read_visits(path, **reading), options.seed, ci_prob=options.ci_prob)
    out.mkdir(parents=True, exist_ok=True)
    fit.to_netcdf(files[0])
    fit.to_csv(files[1])
    write_atomically(files[2], curves_png(fit))
    fit.report(files[3])
    print(fit.summary())
    print(f"Wrote {', '.join(file.name for file in files)} in {out}", flush=True)


def _explain(error: Exception) -> str:
    """The message, with the flags for any keyword that it says to set."""
    flags = [
        "--dayfirst or --no-dayfirst" if name == "dayfirst" else f"--{name.replace('_', '-')}"
        for name in (*_READING, "n_basis", "knots")
        if re.search(rf"\b([Ss]et|[Ll]ower|or check) {name}\b|\b{name}=[\[TF'\d]", str(error))
    ]
    return f"{error} (On the command line: {', '.join(flags)}.)" if flags else str(error)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit status."""
    options = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ivw.IVWWarning)  # the summary lists them
            _fit(options)
    except BrokenPipeError:  # the reader has left, and the files are written
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ivw.IVWError, OSError) as error:
        print(f"ivw: error: {_explain(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
