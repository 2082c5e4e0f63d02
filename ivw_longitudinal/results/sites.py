"""What a combined fit knows of each site."""

import xarray as xr

from ..errors import ModelError
from ..numerics.inference import normal_quantile
from .curves import intervals
from .labels import level_of
from .record import Record

_TESTS = ["chisq", "df", "p_value"]


def _table(record: Record) -> xr.Dataset:
    if (table := record.tables.get("sites")) is None:
        raise ModelError("This fit has no sites. They come from ivw.combine and ivw.fit_parts.")
    return table


def site_curves(record: Record, ci_prob: float | None = None) -> xr.Dataset:
    """With their limits, and the sites' counts."""
    table, level = _table(record).drop_dims("test"), level_of(record, ci_prob)
    found = intervals(table["estimate"], table["se"], normal_quantile(level))  # type: ignore[arg-type]
    table = table.assign(found)
    table.attrs = {"outcome": record.only.name, "link": str(record.only.link), "ci_prob": level}
    return table.assign_coords(time=table["time"].assign_attrs(long_name=record.time_label))


def site_tests(record: Record) -> xr.Dataset:
    """On ``term``."""
    return _table(record)[_TESTS].rename(test="term").drop_attrs()
