"""A page's pictures. They are drawn last, so that the work can be shared out."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Mapping, Sequence
from html import escape
from typing import Any

from ..plots.canvas import FIXED
from ..plots.overlap import plot_overlap


class Picture:
    """A plot that is yet to be drawn, with its caption."""

    def __init__(self, caption: str, plot: Callable[..., Any], *arguments: Any, **options: Any):
        self.caption, self.plot, self.arguments, self.options = caption, plot, arguments, options

    def png(self) -> bytes:
        """Draw it without pyplot, so that no window opens and no figure is left behind."""
        from matplotlib.figure import Figure

        figure, buffer = Figure(), io.BytesIO()
        figure.set_label(FIXED * (self.plot is not plot_overlap))  # whose terms need room
        self.plot(*self.arguments, ax=figure, **self.options)
        figure.savefig(buffer, format="png", dpi=100, pil_kwargs={"compress_level": 3})
        return buffer.getvalue()


Part = str | Picture


def as_html(parts: Sequence[Part], drawn: Mapping[Picture, bytes] | None = None) -> bytes:
    """The page, with its pictures held in it. Those in `drawn` are not drawn again."""

    def html(part: Part) -> str:
        if isinstance(part, str):
            return part
        image = base64.b64encode((drawn or {}).get(part) or part.png()).decode()
        return (
            f'<figure><img alt="{escape(part.caption)}" src="data:image/png;base64,{image}">'
            f"<figcaption>{escape(part.caption)}</figcaption></figure>"
        )

    return "\n".join(map(html, parts)).encode()
