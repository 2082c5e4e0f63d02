"""A fit's means and effects, in its readers' names and units."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from .._utils.links import Link
from .._utils.wording import joined
from ..errors import ModelError, collect_warnings, listing
from ..files.names import find_column
from ..results import means
from ..results.geometric import logged
from ..results.groups import changing_treatment, grouping_column, plain_level
from ..results.record import Record
from ..results.standardising import columns_of, in_formula_order, profile_name
from ..results.support import supported_span, supported_times
from .headline import headline, with_limits
from .phrases import capital
from .words import Words


class Series(NamedTuple):
    """One group's mean, or its comparison with the first group, in one subgroup."""

    name: str
    style: int  # its group's place in the formula's order
    level: str
    subgroup: str | None
    compared: bool
    values: xr.Dataset


@dataclass(frozen=True)
class Answer:
    """What one outcome's report is about."""

    record: Record
    words: Words
    by: str | None
    within: str | None = None
    change: bool = False
    first: Any = None  # the level with which the others are compared

    @classmethod
    def of(
        cls,
        record: Record,
        words: Words,
        by: Any = None,
        within: Any = None,
        change: bool = False,
        reference: Any = None,
    ) -> Answer:
        """From the user's choices. By default the groups are those of the main column."""
        by, within = means.split_columns(by or grouping_column(record), within)
        by, within = (
            name and find_column(str(name), columns_of(record), "of the outcome formula")
            for name in (by, within)
        )
        return cls(record, words, by, within, change, reference)

    @cached_property
    def _usual(self) -> list[Any]:
        table = self.record.tables.get(profile_name(self.record, self.by))
        return (
            []
            if self.by is None or table is None
            else in_formula_order(self.record, self.by, table.attrs["levels"])
        )

    @cached_property
    def levels(self) -> list[Any] | None:
        """The reference, and then the others."""
        if self.first is None or not self._usual:
            return self._usual or None
        if (wanted := str(plain_level(self.first))) not in map(str, self._usual):
            raise ModelError(
                f"reference must be one of {listing(self._usual, 10)}, not {self.first!r}."
            )
        return sorted(self._usual, key=lambda level: str(level) != wanted)

    @property
    def exists(self) -> bool:
        """False for an older stored fit, or a formula that takes no new rows: it has no means."""
        try:
            return bool(self.averages)
        except ModelError:
            if self.within or self.change or self.first is not None:
                raise
            return False

    def for_fit(self, record: Record) -> Answer:
        """The same question, put to another fit."""
        return replace(self, record=record, first=self.levels and self.levels[0])

    @property
    def geometric(self) -> bool:
        """Whether a logarithm is undone, so that groups are compared by ratios."""
        return logged(self.record.only) is not None

    @property
    def statistic(self) -> str:
        """Such as "geometric mean"."""
        what = self.record.only.declaration.estimates
        if what == "mean" and self.record.only.link == Link("Logit"):
            return "proportion"
        return f"geometric {what}" if self.geometric and what == "mean" else what

    @property
    def comparison(self) -> str:
        """How groups are compared."""
        return "ratio" if self.geometric else "difference"

    def quantity(self, with_unit: bool = True) -> str:
        """What each group's curve is, such as "geometric mean ALT (U/L)"."""
        name, unit = self.words.outcome(self.record)
        link = {"proportion": " with", "mean": "", "geometric mean": ""}.get(self.statistic, " of")
        text = f"{self.statistic}{link} {name}"
        if self.change and self.geometric:
            return f"{text} relative to baseline"
        text = f"change from baseline in {text}" if self.change else text
        return f"{text} ({unit})" if unit and with_unit else text

    @property
    def level(self) -> str:
        """Such as "95%"."""
        return f"{100 * self.record.settings.ci_prob:g}%"

    def series(self, **request: Any) -> list[Series]:
        """Each mean and comparison, at some times or over a window."""
        scale = "geometric" if self.geometric else "difference"
        with collect_warnings():  # the report says these things in its own words
            own, effect = headline(
                self.record,
                self.by,
                scale,
                within=self.within,
                change=self.change,
                levels=self.levels,
                **request,
            )
        return [*self._split(own, False), *(() if effect is None else self._split(effect, True))]

    def _split(self, result: xr.Dataset, compared: bool) -> Iterator[Series]:
        if self.by is None:
            yield Series("All subjects", 0, "", None, False, result)
            return
        second = result.attrs.get("within_dim")
        (first,) = (dim for dim in result["estimate"].dims if dim not in ("time", second))
        for subgroup in result[second].values.tolist() if second else [None]:
            part = result.sel({second: subgroup}) if second else result
            for k, level in enumerate(result.attrs["levels"][compared:], compared):
                name, values = self.words.group(self.by, level), part.isel({first: k - compared})
                yield Series(
                    name,
                    [*map(str, self._usual)].index(level),
                    level,
                    str(subgroup) if second else None,
                    compared,
                    values,
                )

    @cached_property
    def curves(self) -> list[Series]:
        """Over the period with enough data."""
        return self.series(times=supported_times(self.record))

    @cached_property
    def averages(self) -> list[Series]:
        """Averaged over that period."""
        return self.series(window=True)

    @property
    def period(self) -> str:
        """That period, in words."""
        return self.words.period(*supported_span(self.record))

    @property
    def reference(self) -> str:
        """The name of the group with which the others are compared."""
        return self.averages[0].name

    @property
    def against(self) -> str:
        """Such as "ratio to Placebo"."""
        return f"{self.comparison} {'to' if self.geometric else 'from'} {self.reference}"

    def subgroup(self, series: Series) -> str:
        """The name of a series' subgroup; empty without any."""
        return self.words.group(self.within, series.subgroup) if self.within else ""

    @cached_property
    def typical(self) -> dict[bool, float | None]:
        """Three usual errors, of the means and of the comparisons: two digits of it are shown."""
        errors: dict[bool, list[float]] = {False: [], True: []}
        for series in self.averages:
            errors[series.compared] += [float(series.values["se"])] if "se" in series.values else []
        if not self.geometric and errors[True]:  # a difference has the digits of its means
            errors[False] = errors[True]
        return {
            kind: 3 * float(np.median(found)) if found else None for kind, found in errors.items()
        }

    @cached_property
    def table(self) -> pd.DataFrame:
        """Text for each series, in the order of `averages`: at round times, and on average."""
        times = self.words.round_times()
        times = times[times != means.baseline_time(self.record)] if self.change else times
        found = [
            pd.concat([at.values.to_dataframe(), mean.values.expand_dims("_").to_dataframe()])
            for at, mean in zip(self.series(times=times), self.averages, strict=True)
        ]
        columns = {
            k: [with_limits(row, self.typical[series.compared]) for _, row in frame.iterrows()]
            for k, (series, frame) in enumerate(zip(self.averages, found, strict=True))
        }
        return pd.DataFrame(columns, [*map(self.words.time, times), "Average"])

    def _comparisons_alone(self) -> list[str]:
        pairs = zip(self.averages, self.table.iloc[-1], strict=True)
        said = [
            f"{cell} for {' among '.join(filter(None, (s.name, self.subgroup(s))))}"
            for s, cell in pairs
            if s.compared
        ]
        limits = f", with its {self.level} confidence interval," if self.record.draws else ""
        lead = f"Averaged over {self.period}, the {self.against} in {self.quantity()}{limits} was"
        return [f"{lead} {'; '.join(said)}."] if len(said) <= 8 else []

    def sentences(self) -> list[str]:
        """The averages, in words. Many are left to the table."""
        if self.within or len(self.averages) > 7:
            return self._comparisons_alone()
        unit = "" if self.change and self.geometric else self.words.outcome(self.record)[1]
        said: tuple[list[str], list[str]] = [], []
        for series, cell in zip(self.averages, self.table.iloc[-1], strict=True):
            estimate, _, limits = cell.partition(" ")
            if limits and not said[series.compared]:
                limits = f"({self.level} confidence interval {limits[1:]}"
            own = "" if series.compared and self.geometric else unit
            whose = f"for {series.name}" if self.by else ""
            said[series.compared].append(" ".join(filter(None, (estimate, own, limits, whose))))
        found = [f"Averaged over {self.period}, the {self.quantity(False)} was {joined(said[0])}."]
        if said[1]:
            same = (
                ""
                if changing_treatment(self.record)
                else (
                    f"A {self.comparison} of {int(self.geometric)} would mean that the groups are "
                    "alike."
                )
            )
            found += [f"{capital(f'the {self.against}')} was {joined(said[1])}.", same]
        return found
