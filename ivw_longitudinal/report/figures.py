"""Figures for a paper: as wide as the text of an A4 page, in the reader's names and units."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..plots.canvas import GREY, as_ratio_axis, style, text
from ..results.geometric import logged
from ..results.support import holes, supported_span
from .answer import Answer, Series
from .cohort import Seen, seen
from .deaths import survival
from .phrases import capital

# In inches.
_WIDTH, _PANEL, _LINE = 7.1, 2.35, 0.155
_SURVIVAL = 1.25
_MARKERS = "os^Dv<>p"
_DASHES = ("--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))


def _axes(figure: Any, left: float, top: float, width: float, height: float) -> Any:
    """Axes placed in inches from the top left corner. A layout engine would take far longer."""
    across, down = figure.get_size_inches()
    ax = figure.add_axes([left / across, 1 - (top + height) / down, width / across, height / down])
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=8)
    ax.locator_params(axis="y", nbins=6)
    return ax


def _wrapped(words: str, width: int) -> str:
    return text(textwrap.fill(capital(words), width, max_lines=3, placeholder="…"))


def _frame(ax: Any, answer: Answer, title: str, quantity: str, compared: bool) -> None:
    """Label a panel that has been drawn, and mark the value that means no difference."""
    words, times = answer.words, answer.words.round_times()
    ax.set_xlim(np.divide(supported_span(answer.record), words.per))
    times = times[:: 2 if len(times) > 4 and ax.get_position().width < 0.3 else 1]
    ax.set_xticks(times / words.per, [words.number(time) for time in times])
    ax.set_xlabel(text(words.axis), fontsize=9)
    ax.set_ylabel(_wrapped(quantity, 36), fontsize=9)
    ax.set_title(_wrapped(title, int(ax.get_position().width * 92)), fontsize=9, loc="left", y=1)
    for hole in holes(answer.record):
        ax.axvspan(*np.divide(hole, words.per), color="#DDDDDD", lw=0, zorder=0)
    if compared or answer.change:
        ax.axhline(float(answer.geometric), color=GREY, lw=0.8, zorder=1)
        if answer.geometric:
            as_ratio_axis(ax)


def _curve(ax: Any, answer: Answer, series: Series, band: float, **line: Any) -> Any:
    values, line = series.values, style(series.style) | line
    time = values["time"].values / answer.words.per
    if band and "lower" in values:
        limits = values["lower"].values, values["upper"].values
        ax.fill_between(time, *limits, color=line["color"], alpha=band, lw=0)
    return ax.plot(time, values["estimate"].values, **{"lw": 1.6} | line)[0]


def _marker(series: Series) -> dict[str, Any]:
    return {"marker": _MARKERS[series.style % len(_MARKERS)], "ms": 3.5, "mfc": "white", "mew": 0.9}


def _legend_height(names: Sequence[str]) -> tuple[int, float]:
    columns = int(np.clip(128 // (9 + max(map(len, names))), 1, len(names)))
    return columns, 0.12 + 0.19 * -(-len(names) // columns)


def _legend(figure: Any, handles: Mapping[str, Any]) -> None:
    """Above the panels, in room that was left for it."""
    options = {"frameon": False, "fontsize": 9, "handlelength": 3, "borderaxespad": 0.2}
    names, columns = [text(name) for name in handles], _legend_height([*handles])[0]
    figure.legend([*handles.values()], names, loc="upper center", ncols=columns, **options)


def _numbers(ax: Any, answer: Answer, groups: Sequence[tuple[Series, Seen]]) -> None:
    """The numbers followed, under the time axis."""
    times, inch = answer.words.round_times() / answer.words.per, 1 / _PANEL
    place = {"transform": ax.get_xaxis_transform(), "size": 8, "va": "top"}
    heading = place | {"transform": ax.transAxes}
    ax.text(-0.05, -0.5 * inch, "Number still followed", weight="bold", **heading)
    for k, (series, found) in enumerate(groups):
        top, colour = -(0.5 + _LINE * (2 * k + 1)) * inch, style(series.style)["color"]
        ax.text(-0.05, top, text(series.name), color=colour, **heading)
        for time, count in zip(times, found.followed, strict=True):
            ax.text(time, top - _LINE * inch, f"{count:,}", ha="center", **place)


def draw_answer(answer: Answer, ax: Any) -> None:
    """Fill an empty figure: the means and their comparison, with a row for each subgroup."""
    from matplotlib.lines import Line2D

    figure, log = ax, logged(answer.record.only)
    means = [series for series in answer.curves if not series.compared]
    observed = list(zip(means, seen(answer, answer.words.round_times()), strict=False))
    subgroups = list(dict.fromkeys(series.subgroup for series in means))
    handles = {s.name: Line2D([], [], **style(s.style), **_marker(s)) for s in means}
    top = _legend_height([*handles])[1] if answer.by else 0
    below = 0.55 + (_LINE * (2 * len(handles) + 1) if observed else 0)
    times = np.linspace(*supported_span(answer.record), 401)
    living = survival(answer, times)
    beneath = 0.8 if answer.by else below + 0.35  # the top of the survival panel, under the others
    height = 0.4 + _PANEL + max(below, beneath + _SURVIVAL + 0.5 if living else 0)
    figure.set_size_inches(_WIDTH, top + len(subgroups) * height)
    drawn: dict[bool, list[Any]] = {False: [], True: []}
    for row, subgroup in enumerate(subgroups):
        for compared in (False, True)[: 1 + bool(answer.by)]:
            down = top + 0.4 + row * height
            panel = _axes(figure, 0.8 + 3.55 * compared, down, 2.6 if answer.by else 6, _PANEL)
            shown = [s for s in answer.curves if (s.subgroup, s.compared) == (subgroup, compared)]
            for series in shown:
                _curve(panel, answer, series, 0.2 / len(shown) ** 0.5)
            groups = [pair for pair in observed if pair[0].subgroup == subgroup and not compared]
            for series, found in (
                groups if answer.record.only.declaration.quantity == "mean" else ()
            ):
                start, stop = supported_span(answer.record)
                inside = (found.time >= start) & (found.time <= stop)
                y = log.undo(found.mean) if log else found.mean
                look = style(series.style) | _marker(series) | {"linestyle": "", "clip_on": False}
                panel.plot(found.time[inside] / answer.words.per, y[inside], **look)
            if groups:
                _numbers(panel, answer, groups)
            unit = "" if answer.geometric else answer.words.outcome(answer.record)[1]
            quantity = answer.comparison + (f" ({unit})" if unit else "")
            title = answer.against if compared else "each group" if answer.by else ""
            title = ": ".join(filter(None, (answer.subgroup(shown[0]), title)))
            _frame(panel, answer, title, quantity if compared else answer.quantity(), compared)
            drawn[compared].append(panel)
        if living:
            left, width = (4.35, 2.6) if answer.by else (0.8, 6)
            panel = _axes(figure, left, down + _PANEL + beneath, width, _SURVIVAL)
            for series, alive in zip(living.groups, living.alive, strict=True):
                if series.subgroup == subgroup:
                    panel.step(
                        times / answer.words.per, 100 * alive, where="post", **style(series.style)
                    )
            _frame(panel, replace(answer, change=False), "survival", "alive (%)", False)
            panel.set_ylim(0, 103)
    for column in filter(None, drawn.values()):
        limits = np.array([panel.get_ylim() for panel in column])
        for panel in column:
            panel.set_ylim(limits.min(), limits.max())
    if answer.by:
        _legend(figure, handles)


def draw_estimators(answer: Answer, others: Mapping[str, list[Series]], ax: Any) -> None:
    """A panel for each mean and comparison: the reported curve in colour, the others in black."""
    figure, count = ax, len(answer.curves)
    short = max(len(series.name) for series in answer.curves) < 30
    columns = min(count, 3 if short and count not in (4, 7, 8) else 2)
    top, across = _legend_height(["Reported (in colour)", *others])[1], _WIDTH / columns
    figure.set_size_inches(_WIDTH, top + 2.75 * -(-count // columns))
    for k, series in enumerate(answer.curves):
        row, column = divmod(k, columns)
        panel = _axes(figure, 0.75 + across * column, top + 0.55 + 2.75 * row, across - 0.88, 1.65)
        _curve(panel, answer, series, 0.18, linestyle="-", lw=2)
        handles = {"Reported (in colour)": panel.plot([], color="#AAAAAA", lw=3)[0]}
        for j, (name, curves) in enumerate(others.items()):
            look = {"color": ("black", GREY)[j // 4 % 2], "linestyle": _DASHES[j % 4], "lw": 1}
            handles[capital(name)] = _curve(panel, answer, curves[k], 0, **look)
        title = f"Comparison: {series.name}" if series.compared else series.name
        title = ": ".join(filter(None, (answer.subgroup(series), title)))
        quantity = answer.comparison if series.compared else answer.statistic
        _frame(panel, answer, title, quantity, series.compared)
    _legend(figure, handles)
