"""What was observed in each group, with no weights and no model."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ..numerics import Array
from .groups import MOST_GROUPS, covariates, plain_level
from .record import Record

LEAST_IN_CELL = 5  # subjects; a mean of fewer is noise, and may disclose their values
_WINDOWS, _IN_WINDOW = 12, 20


def members(record: Record, chosen: dict[str, str]) -> Array:
    """Which subjects have these levels, given as text."""
    found = np.ones(record.cohort.subjects, dtype=bool)
    for name, level in chosen.items():
        codes, levels = pd.factorize(covariates(record)[name])
        found &= np.isin(codes, [k for k, v in enumerate(levels) if str(plain_level(v)) == level])
    return found


def followed(record: Record, who: Array, times: Array) -> Array:
    """How many of some subjects are followed at each time."""
    entry, end = (np.sort(record.subjects[name].values[who]) for name in ("entry", "end"))
    return entry.searchsorted(times, "right") - end.searchsorted(times)


def at_entry(record: Record) -> Array:
    """Each subject's outcome at their baseline visit; NaN if there is none."""
    table, found = record.residuals, np.full(record.cohort.subjects, np.nan)
    subject = table["subject_index"].values
    first = table["time"].values == record.subjects["entry"].values[subject]
    found[subject[first]] = table["observed"].values[first]
    return found


def observed_means(record: Record, who: Array, change: bool = False) -> tuple[Array, Array]:
    """The mean time and outcome of some subjects' visits, in windows that all groups share.

    Visits at the very start, if many, have a window of their own. Cuts move to a gap between waves
    if one is near, and windows too close to tell apart are joined.
    """
    table = record.residuals
    subject, time, y = (table[name].values for name in ("subject_index", "time", "observed"))
    y = y - at_entry(record)[subject] if change else y
    later = np.sort(time[time > time.min()])
    count = int(np.clip(len(later) * who.mean() // _IN_WINDOW, 1, _WINDOWS))
    reach, gaps = len(later) // count // 2, np.diff(later)
    near = (slice(k - reach, k + reach) for k in np.arange(1, count) * len(later) // count)
    cuts = [later[s.start + gaps[s].argmax()] for s in near if reach]
    edges = np.unique(cuts)
    middles = pd.Series(later).groupby(edges.searchsorted(later)).mean().to_numpy()
    edges = edges[: len(middles) - 1][np.diff(middles) > np.ptp(time) / (3 * _WINDOWS)]
    many_at_start = len(time) - len(later) > record.cohort.subjects / 10
    window = np.append(time.min() if many_at_start else -np.inf, edges).searchsorted(time)
    rows = who[subject] & np.isfinite(y)
    frame = pd.DataFrame({"subject": subject, "time": time, "y": y})[rows].groupby(window[rows])
    found = frame[["time", "y"]].mean()[frame["subject"].nunique() >= LEAST_IN_CELL]
    return found["time"].to_numpy(), found["y"].to_numpy()


def characteristics(columns: dict[str, pd.Series], groups: Sequence[Array]) -> xr.Dataset:
    """Quartiles of numbers, and counts of levels and of missing values, in each group."""
    rows: list[tuple[str, str, str]] = []
    cells: list[list[Sequence[float]]] = []
    for name, values in columns.items():
        known = values.notna().to_numpy()
        if not known.any():
            continue
        marks = {("missing", ""): ~known} if not known.all() else {}
        if values.dtype.kind in "iuf" and (name[0] == ":" or values.nunique() > MOST_GROUPS):
            parts = [values.to_numpy(dtype=float, na_value=np.nan)[g & known] for g in groups]
            enough = [part if len(part) >= 2 * LEAST_IN_CELL else [np.nan] for part in parts]
            rows.append((name, "quartiles", ""))
            cells.append([np.quantile(part, [0.5, 0.25, 0.75]).tolist() for part in enough])
        else:
            codes, levels = pd.factorize(values, sort=True)
            marks = {
                ("level", str(plain_level(v))): codes == k for k, v in enumerate(levels)
            } | marks
        for (kind, level), marked in marks.items():
            rows.append((name, kind, level))
            cells.append([[np.sum(marked & group), group.sum(), np.nan] for group in groups])
    names, kinds, levels = ([row[k] for row in rows] for k in range(3))
    coords = {"column": ("row", names), "kind": ("row", kinds), "row_level": ("row", levels)}
    variables = {
        "values": (("row", "group", "statistic"), np.array(cells, dtype=float)),
        "subjects": ("group", [int(group.sum()) for group in groups]),
    }
    return xr.Dataset(variables, coords)
