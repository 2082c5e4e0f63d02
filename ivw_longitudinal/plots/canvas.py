"""What the plots share: panels, colours, labels and selection."""

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..errors import ModelError, listing
from ..numerics import Array
from ..numerics.inference import normal_quantile, t_quantile

# Okabe and Ito's colour-blind-safe palette; line styles carry the difference in grey too.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
LINES = ("-", "--", "-.", ":")
GREY = "#666666"
MAX_PANELS = 60
# A figure of this label gets fixed margins: fitting them to its text takes most of the time.
FIXED = "fixed margins"

Names = str | Sequence[str] | None
Coords = Mapping[str, Any] | None


def _is_fixed(figure: Any) -> bool:
    return figure.get_label() == FIXED


def text(label: Any) -> str:
    """A label that matplotlib will not read as mathematics."""
    return str(label).replace("$", r"\$")


def style(k: int) -> dict[str, Any]:
    """The colour and line of the k-th series."""
    return {"color": COLOURS[k % len(COLOURS)], "linestyle": LINES[k % len(LINES)]}


def panels(
    count: int, ax: Any, size: tuple[float, float] = (3.7, 3.0), columns: int | None = None
) -> Array:
    """That many axes: the user's own, or new ones in their empty figure or in a new figure."""
    from matplotlib.figure import Figure

    if not 0 < count <= MAX_PANELS:
        raise ModelError(
            f"This plot would have {count} panels. Choose 1 to {MAX_PANELS} with var_names."
        )
    if ax is not None and not isinstance(ax, Figure):
        axes = np.ravel(np.asarray(ax, dtype=object))
        if len(axes) < count:
            raise ModelError(f"This plot needs {count} axes, but ax has {len(axes)}.")
        return axes[:count]
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.figure()
    columns = columns or (count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4)
    rows = -(-count // columns)
    ax.set_size_inches(max(size[0] * columns, 5.5), size[1] * rows + 0.6)
    if _is_fixed(ax):
        _set_margins(ax, rows, columns)
    else:
        ax.set_layout_engine("constrained")
    axes = np.empty(count, dtype=object)
    for k in range(count):
        axes[k] = ax.add_subplot(rows, columns, k + 1, facecolor="#F2F2F2", axisbelow=True)
        axes[k].grid(color="white")
        axes[k].spines[:].set_visible(False)
        axes[k].tick_params(length=0, labelsize=9)
        if _is_fixed(ax):
            axes[k].locator_params(nbins=5)
    return axes


def _set_margins(figure: Any, rows: int, columns: int, below: float = 0.0) -> None:
    """Room in inches for labels, and for a legend `below`."""
    width, height = figure.get_size_inches()
    figure.set_size_inches(width, height + below)
    across, down = (width - 0.1) / columns - 0.95, (height - 0.05) / rows - 1.3
    figure.subplots_adjust(
        left=0.8 / width,
        right=1 - 0.25 / width,
        bottom=(0.55 + below) / (height + below),
        top=1 - 0.8 / (height + below),
        wspace=0.95 / across,
        hspace=1.3 / down,
    )


def label(ax: Any, title: Any, x: Any, y: Any) -> None:
    """Title a panel and its axes."""
    ax.set_xlabel(text(x), fontsize=10)
    ax.set_ylabel(text(y), fontsize=10)
    if not _is_fixed(ax.figure):
        ax.set_title(text(title), fontsize=11, wrap=True)
        return
    size = min(11, 440 / (len(str(title)) + 1))
    ax.set_title(text(title), fontsize=size, y=1, pad=6)
    width, height = ax.get_position().size * ax.figure.get_size_inches()
    ax.xaxis.set_label_coords(0.5, -0.28 / height)
    ax.yaxis.set_label_coords(-0.55 / width, 0.5)


def legend(axes: Array, ax: Any, handles: Mapping[Any, Any], title: str | None = None) -> None:
    """One legend: under the figure if it is ours, or else in the first panel."""
    options = {"handles": list(handles.values()), "labels": [text(name) for name in handles]}
    shared = {"title": title and text(title), "frameon": False, "fontsize": 9, "title_fontsize": 9}
    if ax is None or ax is axes[0].figure:
        width = axes[0].figure.get_figwidth() * 11 // (6 + max(map(len, options["labels"])))
        figure, columns, place = axes[0].figure, max(1, int(width)), "outside lower center"
        if _is_fixed(figure):
            lines = -(-len(handles) // columns) + len((title or "").splitlines())
            place = "lower center"
            rows, across = axes[0].get_gridspec().get_geometry()
            _set_margins(figure, rows, across, 0.15 + 0.2 * lines)
        figure.legend(**options, **shared, loc=place, ncols=columns)
    else:
        axes[0].legend(**options, **shared)


def legend_below(ax: Any, handles: Mapping[Any, Any]) -> None:
    """A panel's own legend, under its axis where it covers nothing."""
    from matplotlib.transforms import ScaledTranslation

    anchor = ax.transAxes + ScaledTranslation(0, -0.45, ax.figure.dpi_scale_trans)
    names = [text(textwrap.fill(str(name), 55)) for name in handles]
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": anchor}
    ax.legend(list(handles.values()), names, frameon=False, fontsize=9, **place)


def time_label(data: xr.Dataset) -> str:
    """The user's name for time."""
    name = str(data.attrs.get("time_label") or data["time"].attrs.get("long_name", "time"))
    return f"{name} (period with enough data)" if data.attrs.get("cut") else name


def where_supported(curves: xr.Dataset, coords: Coords) -> xr.Dataset:
    """Curves on a default grid, cut to what the data support unless times are chosen."""
    if "time" in (coords or {}) or "supported" not in curves.attrs:
        return curves
    (start, stop), time = curves.attrs["supported"], curves["time"].values
    inside = (time >= start) & (time <= stop)
    if inside.all() or inside.sum() < 2:
        return curves
    return curves.isel(time=inside).assign_attrs(cut=1)


def as_ratio_axis(ax: Any) -> None:
    """A log axis with plain numbers, on which a half and a double are as far from 1."""
    from matplotlib.ticker import FuncFormatter, Locator, MaxNLocator, NullLocator

    class Ratios(Locator):
        def __call__(self) -> Any:
            low, high = sorted(ax.get_ylim())
            if high < 4 * low:
                return np.maximum(
                    MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(low, high), low / 2
                )
            decades = 10.0 ** np.arange(np.floor(np.log10(low)), np.log10(high) + 1)
            if high > 300 * low:
                return decades[:: 1 + len(decades) // 8]
            return np.outer(decades, [1, 2, 5]).ravel()

    ax.set_yscale("log")
    ax.yaxis.set(major_locator=Ratios(), minor_locator=NullLocator())
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))


def show_at_risk(ax: Any, data: xr.Dataset) -> None:
    """Write along the top how many subjects have an outcome still to come, or are at risk."""
    from matplotlib.ticker import MaxNLocator

    if "at_risk" in data.coords:
        name = "contributing" if "contributing" in data.coords else "at_risk"
        grid, ticks = data["time"].values, MaxNLocator(5).tick_values(*data["time"].values[[0, -1]])
        ticks = ticks[(ticks >= grid.min()) & (ticks <= grid.max())]
        picks = np.unique(abs(grid[:, None] - ticks).argmin(axis=0))
        times, counts = data["time"].values[picks], [f"{n:,}" for n in data[name].values[picks]]
        heading = "subjects with data" if name == "contributing" else "subjects followed"
        if _is_fixed(ax.figure):
            _write_above(ax, times, counts, heading)
            return
        top = ax.secondary_xaxis("top")
        top.set_xticks(times, counts)
        top.set_xlabel(heading, fontsize=8, color=GREY, labelpad=2)
        top.tick_params(labelsize=8, colors=GREY, length=2, pad=1)
        top.spines[:].set_visible(False)


def _write_above(ax: Any, times: Array, counts: Sequence[str], heading: str) -> None:
    """The same as plain text, which is much quicker to draw than a second axis."""
    inch = 1 / (ax.get_position().height * ax.figure.get_figheight())
    font = {"size": 8, "color": GREY, "ha": "center"}
    for time, count in zip(times, counts, strict=True):
        ax.text(time, 1 + 0.06 * inch, count, transform=ax.get_xaxis_transform(), **font)
    ax.text(0.5, 1 + 0.22 * inch, heading, transform=ax.transAxes, **font)
    ax.set_title(ax.get_title(), fontsize=ax.title.get_fontsize(), y=1, pad=30)


def draw_curve(ax: Any, curve: xr.Dataset, alpha: float = 0.18, **line: Any) -> Any:
    """An estimate over time, with its limits if it has any."""
    time, colour = curve["time"].values, line["color"]
    if "lower" in curve and alpha:
        ax.fill_between(time, curve["lower"], curve["upper"], color=colour, alpha=alpha, lw=0)
    marker = "o" if len(time) < 8 else ""
    return ax.plot(time, curve["estimate"].values, lw=1.8, marker=marker, **line)[0]


def draw_curves(ax: Any, curves: Mapping[int, xr.Dataset]) -> dict[int, Any]:
    """Several series, by their numbers. Bands pale as they multiply, and get thin edges."""
    handles = {}
    for k, curve in curves.items():
        if len(curves) > 1 and "lower" in curve:
            edges = np.column_stack([curve["lower"].values, curve["upper"].values])
            ax.plot(curve["time"].values, edges, lw=0.6, alpha=0.7, **style(k))
        handles[k] = draw_curve(ax, curve, 0.18 / len(curves) ** 0.8, **style(k))
    return handles


def chosen(available: Sequence[Any], var_names: Names) -> list[Any]:
    """The names asked for. As in ArviZ, ~name leaves one out; sex stands for sex[T.m] too."""
    if var_names is None:
        return list(available)
    names: list[Any] = [var_names] if np.ndim(var_names) == 0 else list(var_names)
    keep: list[Any] = []
    drop: list[Any] = []
    for name in names:
        negated = isinstance(name, str) and name.startswith("~") and name not in available
        bare = name[1:] if negated else name
        found = [a for a in available if str(a) == str(bare) or str(a).startswith(f"{bare}[")]
        if not found:
            raise ModelError(
                f"var_names has {bare!r}, which is not among {listing(available, 30)}."
            )
        (drop if negated else keep).extend(found)
    return [name for name in dict.fromkeys(keep or available) if name not in drop]


def select(
    data: xr.Dataset, coords: Coords, dim: str | None = None, var_names: Names = None
) -> xr.Dataset:
    """Apply `coords`, keeping every dimension, and `var_names` along `dim`."""
    for name, value in (coords or {}).items():
        if name not in data.indexes:
            raise ModelError(
                f"coords has {name!r}, which is not among {listing(data.indexes, 10)}."
            )
        try:
            data = data.sel({name: value if isinstance(value, slice) else np.atleast_1d(value)})
        except KeyError:
            raise ModelError(
                f"coords has {name}={value!r}, which is not among {listing(data[name].values)}."
            ) from None
        if not data.sizes[name]:
            raise ModelError(f"coords leaves no {name}.")
    return data if dim is None else data.sel({dim: chosen(data[dim].values.tolist(), var_names)})


def at_level(curves: xr.Dataset, ci_prob: float | None) -> xr.Dataset:
    """A Dataset's pointwise limits at another level.

    Limits are estimate ± t × se. The present t gives the degrees of freedom, and those the new t.
    """
    if ci_prob is None or "se" not in curves or ci_prob == curves.attrs.get("ci_prob"):
        return curves
    if curves.attrs.get("interval") == "simultaneous" or curves.attrs.get("scale") == "response":
        raise ModelError("These limits cannot be rescaled. Set ci_prob when making the Dataset.")
    freedom = np.geomspace(1e6, 1, 600)
    known, wanted = (
        t_quantile(normal_quantile(p), freedom)
        for p in (curves.attrs.get("ci_prob", 0.95), ci_prob)
    )
    multiplier = ((curves["upper"] - curves["estimate"]) / curves["se"]).fillna(0)
    half = multiplier.copy(data=np.interp(multiplier, known, wanted)) * curves["se"]
    limits = {"lower": curves["estimate"] - half, "upper": curves["estimate"] + half}
    return curves.assign(limits).assign_attrs(ci_prob=ci_prob)


def terms_of(curves: Iterable[xr.Dataset]) -> list[str]:
    """The terms that any of the curves has."""
    return list(dict.fromkeys(term for part in curves for term in part["term"].values.tolist()))


def term_panels(curves: Sequence[xr.Dataset], ax: Any) -> tuple[Array, list[dict[str, Any]]]:
    """A labelled panel for each outcome and term, and the selection that each shows."""
    first, terms = curves[0], terms_of(curves)
    outcomes = first["outcome"].values.tolist() if "outcome" in first.dims else [None]
    keys = [{"term": t} | ({"outcome": o} if o else {}) for o in outcomes for t in terms]
    columns = len(terms) if len(outcomes) > 1 and len(terms) <= 4 else None
    axes = panels(len(keys), ax, columns=columns)
    link, response = first.attrs.get("link", "Identity"), first.attrs.get("scale") == "response"
    for panel, key in zip(axes, keys, strict=True):
        outcome = key.get("outcome", first.attrs.get("outcome", "the outcome"))
        intercept = key["term"] == "Intercept"
        ratio = response and link != "Identity" and not intercept
        quantity = outcome if response or link == "Identity" else f"{link.lower()} of {outcome}"
        if ratio:
            quantity = f"odds ratio, {quantity}" if link == "Logit" else f"ratio, {quantity}"
        elif not intercept:
            quantity = f"effect on {quantity}"
        label(panel, key["term"], time_label(first), quantity)
        if not intercept:
            panel.axhline(float(ratio), color=GREY, lw=0.8)
        if ratio:
            as_ratio_axis(panel)
        show_at_risk(panel, first)
    return axes, keys
