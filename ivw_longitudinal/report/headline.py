"""What a report opens with: the groups' means, the effect, and what they are means of."""

from typing import Any

import pandas as pd
import xarray as xr

from ..errors import ModelError, collect_warnings
from ..results import means
from ..results.groups import grouping_column
from ..results.record import Record


def headline(
    record: Record, by: str | None = None, scale: str = "difference", **request: Any
) -> tuple[xr.Dataset, xr.Dataset | None]:
    """The means and the effect of the main group. The fit's formula is not run."""
    by = by or grouping_column(record.select(record.names[0]))
    asked = means.Request(evaluate=False, **request)
    effect = None if by is None else means.effect(record, by, scale, None, asked)
    return means.means(record, by, asked, scale if scale == "geometric" else None), effect


def with_limits(row: pd.Series, se: float | None = None) -> str:
    """An estimate and its interval, to the precision that its error, or a typical one, deserves."""
    if "se" not in row or not row["se"] > 0:
        return f"{row['estimate']:.3g}"
    digits = min(max(0, 1 - int(f"{se or row['se']:e}".partition("e")[2])), 12)
    return "{1:z.{0}f} ({2:z.{0}f} to {3:z.{0}f})".format(
        digits, *row[["estimate", "lower", "upper"]]
    )


def headline_table(record: Record) -> pd.DataFrame | None:
    """The one outcome's means and effects at round times, and their averages."""
    by = grouping_column(record)
    try:
        with collect_warnings():
            table = means.table(record, by, "difference", means.Request(evaluate=False))
    except ModelError:  # an older stored fit, or a formula that takes no new rows
        return None
    rows = [
        f"{start:.5g}" if start == stop else "average"
        for start, stop in table[["start", "stop"]].values
    ]
    columns = [
        level if kind != "mean" else f"{by} = {level}" if by else record.only.declaration.estimates
        for kind, level in table[["quantity", "level"]].values
    ]
    typical = table["se"].median() if "se" in table else None
    words = table.apply(with_limits, axis=1, se=typical)
    cells = pd.Series(words.to_numpy(), [rows, columns]).unstack()
    return cells.loc[list(dict.fromkeys(rows)), list(dict.fromkeys(columns))]
