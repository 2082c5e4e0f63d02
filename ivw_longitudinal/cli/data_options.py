"""The flags that say what to read."""

import argparse
import re
from functools import partial


def number_or_text(text: str) -> float | str:
    """A word as a number, if it spells one."""
    return float(text) if re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", text) else text


def add_data_options(parser: argparse.ArgumentParser) -> None:
    """Add those that both commands take."""
    add = parser.add_argument_group("data").add_argument
    add_list = partial(add, nargs="+", action="extend")
    add(
        "file",
        nargs="?",
        metavar="FILE",
        help="one row per visit; or a bundled data set, such as pbcseq; or see OMOP and ADaM below",
    )
    add("--id", nargs="+", metavar="COLUMN", help="the subject; or centre, then id")
    add("--time", metavar="COLUMN", help="the visit's time: number, duration or date")
    add(
        "--end",
        nargs="+",
        type=number_or_text,
        metavar="COLUMN|VALUE",
        help="the end of follow-up, or the earliest of several; by default the last visit, which "
        "biases the visit model",
    )
    for name, what in (
        ("--entry", "the start of risk; by default the first visit"),
        ("--origin", "time zero, or 'entry'; by default dates count from entry"),
    ):
        add(name, type=number_or_text, metavar="COLUMN|VALUE", help=what)
    add("--unit", help="of time: days, weeks, months, years, hours, minutes or seconds")
    add("--recorded-in", metavar="UNIT", help="what numeric times count, to convert them to --unit")
    add("--where", metavar="EXPRESSION", help="picks rows, such as 'age >= 18'")
    add("--long", nargs=2, metavar=("TEST", "VALUE"), help="the columns, if each row is one test")
    add_list("--events", metavar="FILE", help="dated records that are not visits")
    add_list("--events-time", metavar="COLUMN", help="their time, if it is not called as --time is")
    add("--outside", choices=("error", "trim"), help="for visits before entry or after the end")
    add("--window", nargs=2, type=float, metavar=("START", "STOP"), help="analyse only this period")
    add(
        "--baseline",
        nargs=2,
        type=float,
        metavar=("START", "STOP"),
        help="the last value in this period around entry is the baseline visit, such as -30 0",
    )
    add(
        "--planned", metavar="EXPRESSION", help="true for planned visits; the rest are history only"
    )
    add(
        "--stays",
        nargs="+",
        metavar="WORD",
        help="stays in hospital, as FILE START STOP; infer; none",
    )
    add("--periods", nargs="+", metavar="WORD", help="periods of observation, as FILE START STOP")
    add("--in-hospital", choices=("include", "exclude"), help="whether time in those stays counts")
    add("--death", metavar="EXPRESSION", help="true if follow-up ends in death: 'status == 2'")
    add("--cluster", metavar="COLUMN", help="groups of subjects, such as sites, for the errors")
    add("--subjects", nargs="+", metavar="FILE", help="further tables, with one row per subject")
    add_list(
        "--missing",
        metavar="CODE",
        help="further missing codes, for every column or as COLUMN=CODE",
    )
    add(
        "--duplicates",
        choices=("error", "first", "last", "mean"),
        help="for a repeated id and time",
    )
    add("--min-gap", type=float, metavar="TIME", help="leave out visits that come sooner than this")

    add_list(
        "--limits",
        metavar="RULE",
        help="what <5 means: censored or half; or by column, as crp=half, crp=5:90, crp=5:,blank "
        "or crp=operator:COLUMN",
    )
    add(
        "--units",
        nargs="+",
        action="append",
        metavar="WORD",
        help="a column, that of its units, and each unit's FACTOR or FACTOR:SHIFT, as in "
        "creatinine=unit mg/dL=1 umol/L=0.0113; repeat the flag for another column",
    )
    add_list("--valid", metavar="COLUMN=LOW:HIGH", help="values outside are treated as missing")

    add = parser.add_argument_group(
        "OMOP (FILE is a folder, zip or DuckDB file, and --events takes NAME=ID)"
    ).add_argument
    add("--measurements", nargs="+", action="extend", metavar="NAME=ID", help="such as sbp=3004249")
    add("--cohort", metavar="ID|FILE", help="whose start is entry; default: everyone")
    add("--schema", help="that holds the records, if the database has several")

    add = parser.add_argument_group("ADaM (FILE is a data set of findings)").add_argument
    add("--adsl", metavar="FILE", help="the subject-level data set")
    add("--parameters", nargs="+", action="extend", metavar="PARAMCD", help="such as ALT")
    add("--all-visits", action="store_true", help="analyse the unscheduled visits too")

    add = parser.add_argument_group("file form (detected by default)").add_argument
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="01/02/2024 is 1 February")
    add("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%y")
    add("--encoding", help="such as cp1250")
    add("--sep", type=lambda text: text.replace("\\t", "\t"), help="the cell separator")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark")
    add("--sheet", help="the Excel sheet, table in an R file, or file in a zip")
