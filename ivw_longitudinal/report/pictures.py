"""A page's pictures. Each is drawn when it is first needed."""

import base64
import io
import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..plots.canvas import COLOURS, FIXED, GREY, text
from ..plots.overlap import plot_overlap
from .words import Words

# What the first colours become in a plot that is not of groups, since each group has its own.
_NEUTRAL = {COLOURS[0]: "#000000", COLOURS[1]: "#888888"}


@dataclass
class Picture:
    """A plot that is yet to be drawn, with its caption.

    A plot in the data's own terms is put into `words` afterwards. The `name` is that of its file.
    """

    caption: str
    plot: Callable[..., Any]
    arguments: tuple[Any, ...] = ()
    options: dict[str, Any] = field(default_factory=dict)
    words: Words | None = None
    of_groups: bool = False
    name: str = ""

    def figure(self) -> Any:
        """Draw it without pyplot, so that no window opens and no figure is left behind."""
        from matplotlib.figure import Figure

        figure = Figure()
        figure.set_label(FIXED if self.words and self.plot is not plot_overlap else "")
        self.plot(*self.arguments, ax=figure, **self.options)
        if self.words is not None:
            _reword(figure, self.words)
            if not self.of_groups:
                _recolour(figure)
        return figure

    def saved(self, format: str, dpi: int = 300) -> bytes:
        """The contents of a file."""
        buffer = io.BytesIO()
        quick: Any = {"pil_kwargs": {"compress_level": 3}} if format == "png" else {}
        self.figure().savefig(buffer, format=format, dpi=dpi, **quick)
        return buffer.getvalue()

    @cached_property
    def png(self) -> bytes:
        """The image on the page. A figure for the paper is sharp enough to print."""
        return self.saved("png", 200 if self.name else 100)

    @property
    def source(self) -> str:
        """The image as a data address."""
        return f"data:image/png;base64,{base64.b64encode(self.png).decode()}"


def _reword(figure: Any, words: Words) -> None:
    from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator

    def change(label: Any, width: int) -> None:
        old = label.get_text().replace(r"\$", "$").replace("\n", " ")
        label.set_text(
            text(textwrap.fill(words.translate(old), width, max_lines=2, placeholder="…"))
        )

    for ax in figure.axes:
        if ax.get_xlabel().startswith(text(words.own_time_label)):
            ax.set_xlabel(text(words.axis))
            low, high = ax.get_xlim()
            ticks: Any = MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(
                low / words.per, high / words.per
            )
            ticks = np.multiply(ticks, words.per).ravel()
            ax.xaxis.set_major_locator(
                FixedLocator(ticks[(ticks >= low) & (ticks <= high)].tolist())
            )
            ax.xaxis.set_major_formatter(FuncFormatter(lambda time, _: words.number(time)))
            for count in [t for t in ax.texts if t.get_color() == GREY]:
                count.remove()  # the main figure has the numbers followed, at round times
            ax.set_title(ax.get_title(), y=1, pad=6)
        else:
            change(ax.xaxis.label, 50)
        change(ax.title, 40)
        ax.title.set_fontsize(10)
        change(ax.yaxis.label, 36)
        ax.yaxis.label.set_fontsize(8 if "\n" in ax.get_ylabel() else 10)
        if isinstance(ax.yaxis.get_major_locator(), FixedLocator):
            names = [text(words.translate(label.get_text())) for label in ax.get_yticklabels()]
            ax.set_yticks(ax.get_yticks(), names)
    for legend in figure.legends:
        for label in (*legend.get_texts(), legend.get_title()):
            change(label, 70)


def _recolour(figure: Any) -> None:
    from matplotlib.collections import Collection
    from matplotlib.colors import to_hex, to_rgba
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    def neutral(colour: Any) -> Any:
        return to_rgba(_NEUTRAL.get(to_hex(colour).upper(), colour), to_rgba(colour)[3])

    for part in figure.findobj(lambda part: isinstance(part, Collection | Patch | Line2D)):
        if isinstance(part, Collection):
            part.set_facecolor([*map(neutral, np.reshape(part.get_facecolor(), (-1, 4)))])  # type: ignore[arg-type]
            part.set_edgecolor([*map(neutral, np.reshape(part.get_edgecolor(), (-1, 4)))])
        elif isinstance(part, Patch):
            part.set_facecolor(neutral(part.get_facecolor()))
        else:
            part.set(
                color=neutral(part.get_color()),
                mfc=neutral(part.get_mfc()),
                mec=neutral(part.get_mec()),
            )
