"""The flags of the commands that work across sites."""

import argparse
from pathlib import Path

CONTRIBUTE = """example:
  ivw contribute pbcseq --id id --time day --end futime --outcome "log(bili) ~ trt" \\
      --visits "last(log(bili))" --span 0 5225 --name North --out north.json
"""
COMBINE = """example:
  ivw combine north.json south.json --out out
"""


def add_site_options(parser: argparse.ArgumentParser) -> None:
    """Those of ``ivw contribute``."""
    add = parser.add_argument
    add("--out", required=True, type=Path, metavar="FILE", help="for the part, such as north.json")
    add(
        "--span",
        required=True,
        nargs=2,
        type=float,
        metavar=("START", "STOP"),
        help="the first and last time of the whole study",
    )
    add("--name", help="the site's name; by default that of the part's file")
    add(
        "--min-cell",
        type=int,
        default=5,
        metavar="N",
        help="withhold cells of fewer subjects; default: 5",
    )
    add("--start", type=Path, metavar="FIT", help="for a second exchange, the first one's fit.nc")
    add("--seed", type=int, default=0, help="for the checks' random draws; default: 0")


def add_parts(parser: argparse.ArgumentParser) -> None:
    """Those of ``ivw combine``."""
    parser.add_argument("parts", nargs="+", type=Path, metavar="PART", help="from ivw contribute")
    parser.set_defaults(jobs=None)
