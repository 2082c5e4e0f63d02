"""The command's flags."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import ivw_longitudinal as ivw

from .data_options import add_data_options, number_or_text
from .site_options import COMBINE, CONTRIBUTE, add_parts, add_site_options

ESTIMATORS = {
    "weighted": "VaryingCoefficient",
    "mixed": "FunctionalMixed",
    "augmented": "Augmented",
    "frailty": "SharedFrailty",
    "g-estimation": "GEstimation",
    "joint": "JointModel",
    "quantile": "QuantileCurves",
}
UNCERTAINTY = {
    "jackknife": "Jackknife",
    "sandwich": "Sandwich",
    "multiplier": "MultiplierBootstrap",
    "subject": "SubjectBootstrap",
}
READING = (
    *("id", "time", "end", "entry", "subjects", "origin", "unit", "dayfirst", "date_format"),
    *("missing", "duplicates", "min_gap", "encoding", "sep", "decimal", "sheet"),
    *("long", "where", "recorded_in", "cluster", "events", "outside", "window", "baseline"),
    *("planned", "stays", "death", "in_hospital", "limits", "units", "valid", "periods"),
)
_BEFORE_FILE = ("end", "subjects", "id", "measurements", "parameters")
_NEEDS = {
    "cohort": "measurements",
    "schema": "measurements",
    "parameters": "adsl",
    "all_visits": "adsl",
    "events_time": "events",
}
_AMONG = ("followed", "alive", "everyone")
_FAMILIES = ("gaussian", "binomial", "poisson", "gamma")
_ANALYSE = """example:
  ivw analyse pbcseq --id id --time day --end futime --outcome "log(bili) ~ trt + age" --out out
"""
_EXAMPLE = """example:
  ivw fit pbcseq --id id --time day --end futime --outcome "log(bili) ~ age + sex" \\
      --visits "last(log(bili)) + age + sex" --out out
"""


def _add_model_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("model").add_argument
    add("--outcome", required=True, metavar="FORMULA", help="such as 'log(bili) ~ age + sex'")
    add("--visits", metavar="FORMULA", help="such as 'last(log(bili)) + age'; else unweighted")
    add(
        "--auto",
        nargs="+",
        metavar="COLUMN",
        help="instead of --visits, build the visit model from these columns",
    )
    add("--measured", metavar="FORMULA", help="the history that recording the outcome depends on")
    add("--treatment", metavar="FORMULA", help="such as 'arm ~ age + sex'")
    add("--strata", nargs="+", metavar="COLUMN", help="groups with their own baseline of visits")
    add("--censoring", metavar="FORMULA", help="the history that dropout depends on")
    add("--event", metavar="EXPRESSION", help="true for dropout, such as 'status > 0'")
    add("--stabilize", action="store_true", help="stabilise visit and censoring weights in time")
    add("--truncate", type=float, metavar="QUANTILE", help="cap the weights, such as at 0.99")
    add(
        "--estimator",
        choices=ESTIMATORS,
        default="weighted",
        help="of the curves; default: weighted",
    )
    add("--family", choices=_FAMILIES, default="gaussian", help="of the outcome; default: gaussian")
    add("--centile", type=float, metavar="N", help="for --estimator quantile; default: 50")
    add("--n-basis", type=int, metavar="N", help="the number of B-splines in each curve")
    add(
        "--knots",
        choices=("equal", "quantile"),
        help="where the splines' knots go; by default closer where visits are many",
    )
    add("--smoothing", type=number_or_text, default="auto", help="auto, cv, gcv or a number")
    add(
        "--uncertainty",
        choices=UNCERTAINTY,
        default="jackknife",
        help="how standard errors are found; default: jackknife",
    )
    add("--draws", type=int, metavar="N", help="for the multiplier or subject bootstrap")
    add("--among", choices=_AMONG, help="whose mean; by default as the estimator and weights imply")
    add("--death-model", metavar="FORMULA", help="the history that --death depends on")
    add("--jobs", type=int, metavar="N", help="workers for the subject bootstrap, or -1 for all")


def _add_analysis_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("analysis").add_argument
    add("--outcome", required=True, metavar="FORMULA", help="such as 'log(bili) ~ trt + age'")
    add("--dropout", "--event", metavar="EXPRESSION", help="true for those who left: 'status > 0'")
    add("--among", choices=_AMONG, help="whose mean; default: alive if --death is given")
    add(
        "--treatment",
        metavar="FORMULA",
        help="if not randomised: 'arm ~ age + sex'; or a drug's column",
    )
    add(
        "--history",
        nargs="+",
        default=(),
        metavar="COLUMN",
        help="what else prompts visits, dropout or treatment",
    )
    add("--family", choices=_FAMILIES, help="by default binomial for 0 and 1, or else gaussian")
    add("--times", nargs="+", type=float, metavar="TIME", help="for means.csv; default: round ones")
    add("--jobs", type=int, metavar="N", help="worker processes, or -1 for all")


def _add_report_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("report").add_argument
    many: dict[str, Any] = {"nargs": "+", "default": ()}
    add(
        "--labels",
        **many,
        metavar="COLUMN=NAME",
        help="such as 'bili=Bilirubin (mg/dL)' 'sex:f=Women'",
    )
    add(
        "--by",
        metavar="COLUMN",
        help="whose groups are compared; default: the first with few values",
    )
    add("--within", metavar="COLUMN", help="compare them in each level of this column")
    add("--reference", metavar="LEVEL", help="the group with which the report compares the others")
    add("--change", action="store_true", help="show the change from baseline")
    add("--characteristics", **many, metavar="COLUMN", help="more columns for the baseline table")
    add(
        "--export",
        choices=("pdf", "svg", "png"),
        help="also write figures, tables and methods to DIR/paper",
    )
    add("--full", action="store_true", help="print every check, model and table")


def _add_output_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", required=True, type=Path, metavar="DIR", help="for report.html, fit.nc and more")
    add("--no-subjects", action="store_true", help="keep subject-level data out of the files")
    add(
        "--ci-prob",
        type=float,
        default=0.95,
        metavar="LEVEL",
        help="the level of the confidence intervals; default: 0.95",
    )
    add("--seed", type=int, default=0, help="for the random draws; default: 0")


def make_parser() -> argparse.ArgumentParser:
    """The parser of the whole command."""
    parser = argparse.ArgumentParser(prog="ivw", description=ivw.__doc__)
    parser.add_argument("--version", action="version", version=f"ivw {ivw.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    data = "FILE --id COLUMN --time COLUMN --end COLUMN --outcome FORMULA"
    for name, purpose, usage, example, groups in (
        (
            "analyse",
            "the whole analysis, with sound defaults",
            f"{data} --out DIR",
            _ANALYSE,
            (_add_output_options, add_data_options, _add_analysis_options, _add_report_options),
        ),
        (
            "fit",
            "fit one model of your choice",
            f"{data} --visits FORMULA --out DIR",
            _EXAMPLE,
            (_add_output_options, add_data_options, _add_model_options, _add_report_options),
        ),
        (
            "contribute",
            "reduce one site's records to sums",
            f"{data} --visits FORMULA --span START STOP --out FILE",
            CONTRIBUTE,
            (add_site_options, add_data_options, _add_model_options),
        ),
        (
            "combine",
            "make one fit from several sites' sums",
            "PART [PART ...] --out DIR",
            COMBINE,
            (add_parts, _add_output_options, _add_report_options),
        ),
    ):
        command = commands.add_parser(
            name,
            help=purpose,
            usage=f"ivw {name} {usage} [options]",
            description=f"{purpose.capitalize()}. It prints a summary, and writes the results.",
            epilog=example,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # or a later option could break a shortened one
        )
        for add_options in groups:
            add_options(command)
    return parser


def parse(arguments: Sequence[str] | None = None) -> argparse.Namespace:
    """Read a command line."""
    parser = make_parser()
    options = parser.parse_args(arguments)
    if options.command == "combine":
        return options
    if options.file is None:  # a flag that takes several words swallows a file that follows it
        lists = [vars(options)[name] or [] for name in _BEFORE_FILE]
        long = [words for words in lists if len(words) > 1]
        if not long:
            parser.error("the following arguments are required: FILE")
        existing = [words for words in long if Path(str(words[-1])).expanduser().exists()]
        options.file = str((existing or long)[0].pop())
    if options.measurements and options.adsl:
        parser.error("--measurements is for OMOP, and --adsl for ADaM; give one of them")
    for flag, needs in _NEEDS.items():
        if vars(options)[flag] and not vars(options)[needs]:
            parser.error(f"--{flag.replace('_', '-')} needs --{needs}")
    absent = [f"--{name}" for name in ("id", "time") if vars(options)[name] is None]
    if absent and not (options.measurements or options.adsl):
        parser.error(
            f"the following arguments are required: {', '.join(absent)}; or for OMOP, "
            "--measurements; or for ADaM, --adsl"
        )
    for name in ("id", "end"):
        if (words := vars(options)[name]) and len(words) == 1:
            setattr(options, name, words[0])
    return options
