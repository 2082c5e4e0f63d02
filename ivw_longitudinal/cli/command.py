"""Running the command. The package itself is imported only once there is work to do."""

# A NamedTuple evaluates its annotations, which would import the whole package at start-up.
from __future__ import annotations

import argparse
import io
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import ivw_longitudinal as ivw

from .options import ESTIMATORS, READING, UNCERTAINTY, parse
from .reading import read

_FLAGS = {
    "dayfirst": "--dayfirst or --no-dayfirst",
    "id": "--id CENTRE ID",
    "n_jobs": "--jobs",
    "quantile": "--truncate",
    "baseline": "--baseline START STOP",
    "events": "--events FILE --events-time COLUMN",
    "periods": "--periods FILE START STOP",
    "limits": "--limits censored, half or COLUMN=LOW:HIGH",
    "units": "--units COLUMN=UNITS UNIT=FACTOR ...",
    "valid": "--valid COLUMN=LOW:HIGH",
}
_OTHERS = (
    "n_basis",
    "knots",
    "strata",
    "ci_prob",
    "n_jobs",
    "quantile",
    "parameters",
    "schema",
    "min_cell",
)


class _Results(NamedTuple):
    """What a command writes and prints."""

    whole: ivw.Fit | ivw.Analysis
    fit: ivw.Fit
    table: Any


def _model(options: argparse.Namespace) -> ivw.Model:
    if (options.censoring is None) != (options.event is None):
        raise ivw.ModelError("--censoring and --event go together. Give both, or neither.")
    if options.family != "gaussian" and options.estimator not in ("weighted", "augmented", "joint"):
        raise ivw.ModelError(
            f"--family {options.family} needs --estimator weighted, augmented or joint."
        )
    if options.draws is not None and options.uncertainty not in ("multiplier", "subject"):
        raise ivw.ModelError("--draws needs --uncertainty multiplier or --uncertainty subject.")
    if options.death_model and not options.death:
        raise ivw.ModelError("--death-model needs --death, which says who died.")
    if options.auto and options.visits:
        raise ivw.ModelError("--auto builds the visit model. Give it or --visits, not both.")
    weights = options.visits, options.auto, options.censoring, options.measured, options.treatment
    if (options.stabilize or options.truncate is not None) and not any(weights):
        raise ivw.ModelError("--stabilize and --truncate need --visits or --censoring.")
    if options.strata and not options.visits:
        raise ivw.ModelError("--strata needs --visits.")
    own = {} if options.family == "gaussian" else {"family": options.family}
    if options.centile is not None:
        if options.estimator != "quantile" or not 1 <= options.centile < 100:
            raise ivw.ModelError("--centile takes a number such as 90, with --estimator quantile.")
        own["quantile"] = options.centile / 100
    method = {} if options.draws is None else {"draws": options.draws}
    if options.uncertainty == "subject":
        method["n_jobs"] = options.jobs
    basis = ivw.BSplines(options.n_basis, knots=options.knots)
    steps: list[Any] = [ivw.Stabilize()] if options.stabilize and options.visits else []
    if options.truncate is not None:
        steps.append(ivw.Truncate(options.truncate))
    censoring = None
    if options.censoring is not None:
        censoring = ivw.CoxCensoring(options.censoring, options.event, options.stabilize)
    visits = options.visits and ivw.CoxIntensity(options.visits, strata=options.strata)
    estimator = getattr(ivw, ESTIMATORS[options.estimator])
    if options.estimator == "frailty":
        if options.auto or options.strata or options.stabilize or not options.visits:
            raise ivw.ModelError(
                "--estimator frailty needs --visits, and takes no --auto, --strata or --stabilize."
            )
        own, visits = {"visits": options.visits}, None
    death = options.death_model and ivw.CoxCensoring(
        options.death_model, options.death, options.stabilize
    )
    if options.estimator == "joint":
        if options.auto or options.strata or options.stabilize:
            raise ivw.ModelError("--estimator joint takes no --auto, --strata or --stabilize.")
        own |= {
            "visits": options.visits,
            "death": options.death_model,
            "dropout": options.censoring,
            "event": options.event,
        }
        visits = censoring = death = None
    return ivw.Model(
        estimator(options.outcome, basis=basis, smoothing=options.smoothing, **own),
        visits=ivw.AutoIntensity(options.auto) if options.auto else visits,
        measured=options.measured,
        treatment=options.treatment,
        censoring=censoring,
        among=options.among,
        death=death,
        weights=steps,
        uncertainty=getattr(ivw, UNCERTAINTY[options.uncertainty])(**method),
    )


def _labels(given: Sequence[str]) -> dict[str, Any]:
    """From COLUMN=NAME, and COLUMN:LEVEL=NAME."""
    labels: dict[str, list[Any]] = {}
    for text in given:
        key, equals, name = text.partition("=")
        if not equals:
            raise ivw.ModelError(
                f"Write --labels as COLUMN=NAME or COLUMN:LEVEL=NAME, not {text!r}."
            )
        column, colon, level = key.partition(":")
        parts = labels.setdefault(column, [{}])
        if colon:
            parts[0][level] = name
        else:
            parts.append(name)
    return labels


def _fit(options: argparse.Namespace, data: Callable[[], ivw.VisitData]) -> _Results:
    fit = _model(options).fit(data(), options.seed, ci_prob=options.ci_prob)
    return _Results(fit, fit, fit.tidy())


def _contribute(options: argparse.Namespace) -> None:
    from ..errors import collect_warnings

    if options.uncertainty != "jackknife" or options.jobs:
        raise ivw.ModelError("Sums give the sandwich's errors. Leave out --uncertainty and --jobs.")
    model, start = _model(options), options.start and ivw.load(options.start)
    settings = {"span": options.span, "name": options.name, "min_cell": options.min_cell}
    with collect_warnings() as messages:
        data = read(options, [options.out.expanduser()])
        part = ivw.contribute(model, data, start=start, seed=options.seed, **settings)
    part.save(options.out)
    print(part, *(f"Warning, which stays at this site: {text}" for text in messages), sep="\n")
    print(f"Wrote {options.out}. Read it before you send it.", flush=True)


def _combine(options: argparse.Namespace, _: Any) -> _Results:
    fit = ivw.combine(options.parts, seed=options.seed, ci_prob=options.ci_prob)
    return _Results(fit, fit, fit.tidy())


def _analyse(options: argparse.Namespace, data: Callable[[], ivw.VisitData]) -> _Results:
    from ..report.answer import Answer
    from ..report.words import Words
    from ..results.groups import grouping_column

    names = ("dropout", "treatment", "history", "family", "seed", "ci_prob", "among")
    settings = {name: vars(options)[name] for name in names}
    analysis = ivw.analyse(data(), options.outcome, n_jobs=options.jobs, **settings)
    fit = analysis.fit
    by = options.by or grouping_column(fit._record)
    levels = Answer.of(fit._record, Words(fit._record), by, reference=options.reference).levels
    return _Results(
        analysis,
        fit,
        fit.table(by, options.times, levels=levels, within=options.within, change=options.change),
    )


def _run(options: argparse.Namespace) -> None:
    from .._utils.parallel import stage
    from ..errors import collect_warnings
    from ..files.writing import write_atomically, write_csv, writing
    from ..plots.coefficients import plot_coefficients
    from ..report.pictures import Picture
    from ..report.presenting import export

    work = {"fit": _fit, "analyse": _analyse, "combine": _combine}[options.command]
    kind = "means" if work is _analyse else "coefficients"
    labels, question = (
        _labels(options.labels),
        (options.by, options.within, options.change, options.reference),
    )
    with writing(options.out):
        out = options.out.expanduser()
        if out.is_file():
            raise ivw.StorageError(f"Cannot write {str(out)!r}: it is a file. Give --out a folder.")
    files = [out / name for name in ("fit.nc", f"{kind}.csv", f"{kind}.png", "report.html")]
    with stage("Reading and fitting"):
        found = work(options, partial(read, options, files))
    with stage("Writing the report"):
        with collect_warnings() as doubts:
            page = found.whole._page(
                labels, question, options.characteristics, not options.no_subjects
            )
        report, pictures = page.html(), [part for part in page.parts if isinstance(part, Picture)]
        picture = next(p for p in pictures if kind == "means" or p.plot is plot_coefficients)
        with writing(out):
            out.mkdir(parents=True, exist_ok=True)
        with collect_warnings():  # making the page has warned of the same
            found.fit.to_netcdf(files[0], subjects=not options.no_subjects)
        write_csv(files[1], found.table)
        write_atomically(files[2], picture.png)
        write_atomically(files[3], report)
        if options.export:
            export(page, out / "paper", options.export)
            files.append(out / "paper")
    print(found.whole._summary(page, options.full, command=True), *doubts, sep="\n")
    print(f"Wrote {', '.join(file.name for file in files)} in {out}", flush=True)


def _explain(error: Exception) -> str:
    """The message, with the flags for any keyword that it says to set."""
    text = re.sub(r"pd\.wide_to_long.*", "", str(error))
    flags = [
        _FLAGS.get(name, f"--{name.replace('_', '-')}")
        for name in (*READING, *_OTHERS)
        if re.search(
            rf"\b([Ss]et|[Ll]ower|or check) {name}\b|^{name} must|\b{name}=[\[({{TF'\".\d]", text
        )
    ]
    return f"{error} (On the command line: {', '.join(flags)}.)" if flags else str(error)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit status."""
    return _status(parse(arguments))


def program() -> int:
    """Run the command as a process of its own, whose workers end when it does."""
    options = parse()
    if options.jobs is None:
        return _status(options)
    from .._utils.parallel import workers_ending_with_caller

    with workers_ending_with_caller():
        return _status(options)


def _status(options: argparse.Namespace) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ivw.IVWWarning)  # the summary lists them
            (_contribute if options.command == "contribute" else _run)(options)
    except BrokenPipeError:  # the reader has left, and the files are written
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ivw.IVWError, OSError) as error:
        print(f"ivw: error: {_explain(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
