"""The sensitivity analysis of `analyse`, for a reader."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._utils.wording import joined
from ..numerics import Array
from ..parts.weighted import CENSORING, DEATH
from ..plots.tipping import draw_region
from ..report.answer import Answer, Series
from ..report.html import Part, Table, paragraph
from ..report.phrases import capital
from ..report.pictures import Picture
from ..results.record import Record
from .departures import VISITS, Departures

_FINE = 141  # values of phi, between which a tipping point is sought


@dataclass(frozen=True)
class Range:
    """One process's sensitivity analysis of an answer. Ratios are worked with as logarithms."""

    departures: Departures
    process: str
    answer: Answer

    def _scaled(self, series: list[Series], name: str = "estimate") -> Array:
        values = np.array([float(one.values[name]) for one in series])
        return np.log(np.maximum(values, 1e-300)) if self.answer.geometric else values

    def _back(self, value: Any) -> Any:
        return np.exp(value) if self.answer.geometric else value

    @cached_property
    def phis(self) -> Array:
        """A fine grid."""
        return np.linspace(-1, 1, _FINE) * self.departures.phis[-1]

    @cached_property
    def changes(self) -> Array:
        """Of each series under each group's tilt, (series, group, phi)."""

        def averages(record: Record) -> Array:
            return self._scaled(self.answer.for_fit(record).series(window=True))

        coarse = self.departures.changes(self.process, averages).transpose(2, 0, 1)
        return np.apply_along_axis(
            lambda v: np.interp(self.phis, self.departures.phis, v), 2, coarse
        )

    def _limits(self, k: int) -> list[float]:
        one = self.answer.averages[k : k + 1]
        return [self._scaled(one, name)[0] for name in ("estimate", "lower", "upper")]

    def tipping(self, k: int) -> float:
        """The least size of phi, in any directions, at which a comparison's conclusion changes."""
        (_, lower, upper), half = self._limits(k), _FINE // 2
        sides = np.stack([self.changes[k, :, half:], self.changes[k, :, half::-1]])
        ends = [side.sum(axis=0) for side in (sides.min(axis=0), sides.max(axis=0))]
        states = [np.sign(lower + end) + np.sign(upper + end) for end in ends]
        changed = np.any([state != state[0] for state in states], axis=0)
        return float(self.phis[half:][changed].min(initial=np.inf))

    @property
    def rate(self) -> str:
        """What is multiplied."""
        if self.process == VISITS:
            return "the rate of visits"
        factors = self.departures.factors
        ways = [way for f, way in ((CENSORING, "dropping out"), (DEATH, "dying")) if f in factors]
        return f"the odds of {' or '.join(ways) or 'leaving'}"

    def _name(self, series: Series) -> str:
        name = f"{series.name}, {self.answer.against}" if series.compared else series.name
        return ": ".join(filter(None, (self.answer.subgroup(series), name)))

    def table(self) -> pd.DataFrame:
        """Each average, and its lowest and highest value."""
        rows = {}
        for k, (series, cell) in enumerate(
            zip(self.answer.averages, self.answer.table.iloc[-1], strict=True)
        ):
            digits, centre = len(cell.split()[0].partition(".")[2]), self._scaled([series])[0]
            ends = (self._back(centre + f(self.changes[k], axis=1).sum()) for f in (np.min, np.max))
            rows[self._name(series)] = [cell, *(f"{end:z.{digits}f}" for end in ends)]
        columns = ["Main analysis", "Lowest estimate", "Highest estimate"]
        return pd.DataFrame(rows.values(), [*rows], columns)

    @property
    def _compared(self) -> list[int]:
        found = enumerate(self.answer.averages)
        return [k for k, series in found if series.compared and "lower" in series.values]

    def sentences(self) -> list[str]:
        """What was supposed, and what came of each comparison."""
        answer, reach = self.answer, np.exp(self.phis[-1])
        name, each = answer.words.term(self.departures.attrs["current"]), self.departures.by
        sentences = [
            f"We supposed that a value of {name} that is one standard deviation higher multiplies "
            f"{self.rate} by anything from {1 / reach:.1f} to {reach:.1f}"
            f"{', separately in each group' if each else ''}."
        ]
        if self.process == VISITS and (phi := self.departures.attrs.get("joint_phi")):
            sentences.append(
                f"That is on top of the factor of {np.exp(phi):.2f} which the joint model found."
                if self.departures.attrs["joint_reported"]
                else f"On this scale, the joint model found a factor of {np.exp(phi):.2f}."
            )
        for k in self._compared:
            (_, lower, upper), size, series = self._limits(k), self.tipping(k), answer.averages[k]
            states = ("statistically significant", "non-significant")
            before, after = states[:: 1 if lower * upper > 0 else -1]
            whose = " among ".join(filter(None, (series.name, answer.subgroup(series))))
            sentences.append(
                f"For {whose}, the {answer.against} "
                + (
                    f"can become {after} if {self.rate} "
                    f"{'is' if self.process == VISITS else 'are'} multiplied by {np.exp(size):.2f} "
                    f"in one group and divided by {np.exp(size):.2f} in the other. That is its "
                    "tipping point."
                    if np.isfinite(size)
                    else f"stays {before} throughout."
                )
            )
        return sentences

    def _panels(self) -> dict[int, list[int]]:
        """Each comparison of two tilted groups, with the positions of those groups."""
        answer, levels = self.answer, self.departures.levels
        pairs = {
            k: (answer.averages[0].level, answer.averages[k].level) for k in self._compared[:6]
        }
        if answer.by != self.departures.by:
            return {}
        return {k: [*map(levels.index, pair)] for k, pair in pairs.items() if {*pair} <= {*levels}}

    def draw(self, ax: Any) -> None:
        """Fill an empty figure with each comparison's tipping region."""
        panels, answer = self._panels(), self.answer
        across = min(len(panels), 2)
        ax.set_size_inches(7.1, 3.3 * (down := -(-len(panels) // across)))
        ax.set_layout_engine("constrained")
        for place, (k, (first, second)) in enumerate(panels.items(), 1):
            change = self.changes[k, first] + self.changes[k, second][:, None]
            values = [self._back(limit + change) for limit in self._limits(k)]
            names = [f"Factor for {name}" for name in (answer.reference, answer.averages[k].name)]
            title = capital(
                ": ".join(filter(None, (answer.subgroup(answer.averages[k]), answer.against)))
            )
            panel = ax.add_subplot(down, across, place, box_aspect=0.85)
            draw_region(
                panel,
                (self.phis, self.phis),
                values,
                float(answer.geometric),
                names,
                title,
                self.departures.attrs | {"process": self.process},
            )

    def parts(self) -> list[Part]:
        """Its paragraph, table and picture."""
        answer = self.answer
        caption = (
            f"{capital(answer.quantity())}, averaged over {answer.period}, if {self.rate} also "
            f"depend{'s' if self.process == VISITS else ''} on the current value."
        )
        parts: list[Part] = [
            paragraph(*self.sentences()),
            Table(caption, self.table(), f"sensitivity-{self.process}"),
        ]
        if self._panels():
            caption = (
                "The comparison under each pair of assumptions. Each axis gives the factor on "
                f"{self.rate} for a value one standard deviation higher, and the dot is the main "
                "analysis. The lines give the estimate. Any shaded region is where the "
                f"{answer.level} confidence interval includes {int(answer.geometric)}."
            )
            parts.append(Picture(caption, self.draw, name=f"tipping-{self.process}"))
        return parts


def _ranges(departures: Departures | None, answer: Answer) -> list[Range]:
    return (
        [Range(departures, p, answer) for p in departures.shifts]
        if departures and answer.exists
        else []
    )


def _lead(ranges: list[Range]) -> str:
    what = joined(["come", "leave"][: len(ranges)]).replace("and", "or")
    return (
        f"The analysis assumes that, given what is on record, whether people {what} does not "
        "depend on how they are at that time. The data cannot test this, so we tried other "
        "assumptions."
    )


def sensitivity_sections(departures: Departures | None, answer: Answer) -> dict[str, Any]:
    """The sections of the printed summary."""
    sections: dict[str, Any] = {}
    for one in (ranges := _ranges(departures, answer)):
        lead = [_lead(ranges)] if one is ranges[0] else []
        sections[f"Sensitivity analysis of {one.process}"] = [*lead, *one.sentences()]
        sections[f"Averages under those assumptions about {one.process}"] = one.table()
    return sections


def sensitivity_parts(departures: Departures | None, answer: Answer) -> list[Part]:
    """The section of the page."""
    if not (ranges := _ranges(departures, answer)):
        return []
    return [
        f"<h2>If {joined(r.process for r in ranges)} also depend on how patients are on the "
        "day</h2>",
        paragraph(_lead(ranges)),
        *(part for one in ranges for part in one.parts()),
    ]
