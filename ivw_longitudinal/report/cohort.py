"""Who was analysed: the groups' sizes, their characteristics, and the rows that were used."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..data.visit_data import VisitData
from ..errors import ModelError
from ..files.names import find_column
from ..numerics import Array
from ..results import observed
from ..results.geometric import logged
from ..results.groups import covariates
from ..results.overview import overview
from ..results.record import Record
from ..results.standardising import columns_of, held_at
from ..results.survival import by_group
from .answer import Answer, Series
from .phrases import capital, rounded

_MOST_LEVELS = 30  # of a characteristic; more are not a summary


class Seen(NamedTuple):
    """One group's size, its numbers followed at some times, and its observed means."""

    subjects: int
    followed: Array
    time: Array
    mean: Array


def _stored(answer: Answer) -> xr.Dataset | None:
    """What a fit without subject-level data kept of these groups."""
    table = answer.record.tables.get(f"groups_{answer.record.only.key}")
    usual = not (answer.within or answer.change)
    if table is None or not usual or table.attrs["by"] != (answer.by or ""):
        return None
    stored = list(table.attrs["levels"])
    return table.isel(
        group=[*(stored.index(s.level) for s in answer.averages if not s.compared), -1]
    )


def _members(answer: Answer) -> list[Array] | None:
    """The subjects of each mean; None if they are not stored, or if its levels are not groups."""
    record, table = answer.record, answer.record.tables.get(f"covariates_{answer.record.only.key}")
    if table is None or {answer.by, answer.within} & {*held_at(record), record.cohort.time}:
        return None

    def who(series: Series) -> Array:
        pairs = (answer.by, series.level), (answer.within, series.subgroup)
        return observed.members(record, {name: str(level) for name, level in pairs if name})

    found = [who(series) for series in answer.averages if not series.compared]
    columns = [name for name in (answer.by, answer.within) if name]
    return found if sum(map(np.sum, found)) >= len(covariates(record)[columns].dropna()) else None


def seen(answer: Answer, times: Array) -> list[Seen]:
    """For each mean in turn; or nothing, if that cannot be known."""
    record = answer.record
    if (table := _stored(answer)) is not None:
        counts = table["followed"].sel(time=times, method="nearest").values
        points = zip(table["observed_time"].values, table["observed_mean"].values, strict=False)
        sizes = table["subjects"].values
        return [Seen(n, c, *p) for n, c, p in zip(sizes, counts, points, strict=False)][
            : len(counts) - 1
        ]
    return [
        Seen(
            int(who.sum()),
            observed.followed(record, who, times),
            *observed.observed_means(record, who, answer.change),
        )
        for who in _members(answer) or ()
    ]


def survival_of(answer: Answer, times: Array) -> tuple[Array, Array, float] | None:
    """As from `survival.by_group`, if it can be known."""
    if not overview(answer.record).attrs.get("died"):
        return None
    if (table := _stored(answer)) is not None:
        alive = table["alive"].sel(time=times, method="nearest").values
        return alive[:-1], table["deaths"].values[:-1], float(table.attrs["log_rank"])
    groups = _members(answer)
    return by_group(answer.record, groups, times) if groups else None


def _further(names: Sequence[str], record: Record, data: VisitData | None) -> dict[str, pd.Series]:
    """Columns of the data; of one that changes, its value at the baseline visit."""
    if names and data is None:
        raise ModelError(
            "A stored fit holds only the columns of its formula. Leave characteristics out, or "
            "write the report from a fit that was made in this program."
        )
    found = {}
    for given in names:
        assert data is not None
        name = find_column(given, data.frame.columns, "given in characteristics")
        if data._rows.is_constant(name):
            values = data.subject_column(name).reset_index(drop=True)
        else:
            values = data.column(name)[data.is_baseline].set_axis(
                data.subject_index[data.is_baseline]
            )
            values = values.reindex(range(record.cohort.subjects))
        if values.dtype.kind not in "iuf" and values.nunique() > _MOST_LEVELS:
            raise ModelError(
                f"Column {name!r} has {values.nunique():,} different values, which are too many "
                "for a table. Leave it out of characteristics."
            )
        found[str(name)] = values
    return found


def _characteristics(answer: Answer, further: dict[str, pd.Series]) -> xr.Dataset | None:
    record = answer.record
    if (table := _stored(answer)) is not None or record.tables.get("subjects") is None:
        return table
    skipped = {answer.by, answer.within, record.cohort.time}
    columns = {
        str(k): v
        for k, v in covariates(record).items()
        if k in columns_of(record) and k not in skipped
    } | further
    first, log, subjects = observed.at_entry(record), logged(record.only), record.subjects
    count = np.bincount(record.residuals["subject_index"].values, minlength=len(first))
    own = {
        ":outcome": log.undo(first) if log else first,
        ":follow-up": subjects["end"].values - subjects["entry"].values,
        ":values": count,
    }
    if answer.statistic == "proportion" and np.isin(first[~np.isnan(first)], (0, 1)).all():
        own[":outcome"] = pd.Categorical.from_codes(
            np.nan_to_num(first, nan=-1).astype(int), ["no", "yes"]
        )
    if np.isnan(first).mean() > 0.9:  # these records have no baseline visit to speak of
        del own[":outcome"]
    columns |= {name: pd.Series(values) for name, values in own.items()}
    columns = {
        k: v for k, v in columns.items() if v.dtype.kind in "iuf" or v.nunique() <= _MOST_LEVELS
    }
    return observed.characteristics(columns, [*(_members(answer) or ()), np.ones(len(first), bool)])


def for_sharing(answer: Answer) -> xr.Dataset | None:
    """The groups' characteristics, numbers followed and observed means, with no subject's own."""
    span = answer.record.cohort.span
    times = np.union1d(np.linspace(*span, 401), answer.words.round_times())
    table, groups = _characteristics(answer, {}), seen(answer, times)
    if table is None or not groups:
        return None
    counts = [group.followed for group in groups]
    points = {}
    for name in ("time", "mean"):
        # The groups have different numbers of windows, and the whole cohort's row has none.
        rows = [*(pd.Series(getattr(g, name), dtype=float) for g in groups), pd.Series(dtype=float)]
        points[f"observed_{name}"] = pd.concat(rows, axis=1).to_numpy().T
    table = table.assign({name: (("group", "window"), values) for name, values in points.items()})
    table["followed"] = ("group", "time"), [*counts, np.sum(counts, axis=0)]
    if (found := survival_of(answer, times)) is not None:
        whole = by_group(answer.record, [np.ones(answer.record.cohort.subjects, bool)], times)
        table["alive"] = ("group", "time"), np.vstack([found[0], whole[0]])
        table["deaths"], table.attrs["log_rank"] = (
            ("group", np.append(found[1], whole[1])),
            found[2],
        )
    return table.assign_coords(time=times).assign_attrs(
        by=answer.by or "", levels=[s.level for s in answer.averages if not s.compared]
    )


def characteristics_table(
    answer: Answer, further: Sequence[str], data: VisitData | None
) -> pd.DataFrame | None:
    """A paper's first table."""
    table, words = _characteristics(answer, _further(further, answer.record, data)), answer.words
    if table is None:
        return None
    name, unit = words.outcome(answer.record)
    titles = {
        ":outcome": f"{name} at baseline" + (f" ({unit})" if unit else ""),
        ":follow-up": "Follow-up" + (f" ({words.unit})" if words.unit else ""),
        ":values": "Measurements per subject",
    }
    rows, last = [("Subjects", [f"{n:,}" for n in table["subjects"].values])], None
    for column, kind, level, values in zip(
        *(table[key].values for key in ("column", "kind", "row_level", "values")), strict=True
    ):
        title = capital(titles.get(column) or words.label(column))
        if kind == "quartiles":
            values = values / (words.per if column == ":follow-up" else 1)
            cells = [
                "{} ({} to {})".format(*map(rounded, v)) if v[0] == v[0] else "" for v in values
            ]
            rows.append((title, cells))
        else:
            rows += [(title, [""] * len(values))] if column != last else []
            cells = [f"{n:,.0f} ({n / max(size, 1):.0%})" for n, size, _ in values]
            rows.append(
                (f"  {words.level(column, level) if kind == 'level' else 'Missing'}", cells)
            )
        last = column
    groups = [s for s in answer.averages if not s.compared][: table.sizes["group"] - 1]
    heads = [", ".join(filter(None, (s.name, answer.subgroup(s)))) for s in groups]
    frame = pd.DataFrame(
        [cells for _, cells in rows], [title for title, _ in rows], [*heads, "All"]
    )
    return frame if answer.by else frame[["All"]]


def flow_table(answer: Answer) -> pd.DataFrame:
    """From the rows that were read to the values that were analysed."""
    cohort, outcome, words = answer.record.cohort, answer.record.only, answer.words

    def lost(counts: dict[str, int]) -> list[tuple[str, str, str]]:
        plain = (
            (re.sub("^not picked by .*", "not selected for this analysis", k), n)
            for k, n in counts.items()
        )
        return [(f"  Less: {words.translate(why)}", f"{n:,}", "") for why, n in plain if n]

    measured = overview(answer.record).attrs["contributing"][outcome.name]
    early = {
        why: n for why, n in cohort.left_out.items() if not why.startswith(("events", "stays"))
    }
    read = cohort.rows_read or cohort.visits + sum(early.values())
    early["joined to another row of the same visit"] = read - cohort.visits - sum(early.values())
    rows = [
        ("Rows read", f"{read:,}", f"{cohort.subjects_read:,}" if cohort.subjects_read else ""),
        *lost(early),
        ("Visits during follow-up", f"{cohort.visits:,}", f"{cohort.subjects:,}"),
        *lost(outcome.left_out),
        (
            f"Values of {words.outcome(answer.record)[0]} analysed",
            f"{outcome.visits:,}",
            f"{measured:,}",
        ),
    ]
    return pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], ["Rows", "Subjects"])


def who_was_analysed(answer: Answer) -> str:
    """In a sentence or two."""
    record, words = answer.record, answer.words
    cohort, measured = record.cohort, overview(record).attrs["contributing"][record.only.name]
    groups = [] if answer.within or not (answer.by and answer.exists) else _sizes(answer)
    sizes = (
        "; ".join(f"{s.name}, {n:,}" for s, n in zip(answer.averages, groups, strict=False))
        if groups
        else ""
    )
    clusters = f" in {cohort.clusters:,} clusters" if cohort.clusters else ""
    clusters += f" at {record.sites} sites" if record.sites > 1 else ""
    without = (
        f" Of the subjects, {cohort.subjects - measured:,} have no value in the analysis."
        if measured < cohort.subjects
        else ""
    )
    return (
        f"The analysis has {cohort.subjects:,} subjects{clusters}{f' ({sizes})' if sizes else ''}, "
        f"with {record.only.visits:,} values of {words.outcome(record)[0]} from "
        f"{words.period(*cohort.span)}.{without}"
    )


def _sizes(answer: Answer) -> list[int]:
    if (table := _stored(answer)) is not None:
        return table["subjects"].values[:-1].tolist()
    return [int(who.sum()) for who in _members(answer) or ()]
