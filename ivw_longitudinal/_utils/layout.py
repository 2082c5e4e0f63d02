"""Titled tables and notes, as text and as HTML."""

import textwrap
from collections.abc import Callable, Mapping
from functools import cached_property
from html import escape
from typing import Any

import pandas as pd

# Notebooks would read a user's $ signs as mathematics.
PLAIN_TEXT = "tex2jax_ignore mathjax_ignore"
WIDTH = 88
type Section = pd.DataFrame | Mapping[str, Any] | list[str] | str  # text alone is code


class Summary:
    """Titled tables and notes. Print it, or let a notebook show it."""

    def __init__(
        self,
        sections: Mapping[str, Section],
        title: str = "Time-varying coefficients",
        full: Callable[[], Mapping[str, Section]] | None = None,
    ):
        self._title, self._full = title, full
        self._sections = {title: body for title, body in sections.items() if len(body)}

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables, by title. A short summary gives those of the full one."""
        sections = self._sections if self._full is None else self._full()
        return {k: v for k, v in sections.items() if isinstance(v, pd.DataFrame) and len(v)}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"tables": self.tables, "_full": None}

    def as_text(self) -> str:
        """Give the summary as plain text."""
        lines, short = [_wrap(self._title, ""), "=" * WIDTH], self._full is not None
        for title, body in self._sections.items():
            if short and isinstance(body, list):  # to save lines
                lines += [
                    _wrap(f"{title}: {body[0]}", ""),
                    *(_wrap(item, "- ") for item in body[1:]),
                    "",
                ]
                continue
            lines += [_wrap(title, ""), "-" * WIDTH]
            if isinstance(body, pd.DataFrame):
                lines.append(formatted(body).to_string(line_width=WIDTH + 12))
            elif isinstance(body, str):
                lines.append(body)
            elif isinstance(body, Mapping):
                pad = max(map(len, body)) + 2
                lines += [_wrap(str(value), f"{name + ':':<{pad}}") for name, value in body.items()]
            else:
                lines += [_wrap(item, "- ") for item in body]
            lines.append("")
        return "\n".join(line.rstrip() for line in "\n".join(lines[:-1]).split("\n"))

    def as_html(self) -> str:
        """Give the summary as an HTML fragment."""
        parts = (
            f"<h4>{escape(title)}</h4>{section_html(body)}"
            for title, body in self._sections.items()
        )
        return f'<div class="{PLAIN_TEXT}">{"".join(parts)}</div>'

    __str__ = __repr__ = as_text
    _repr_html_ = as_html


def _wrap(text: str, lead: str) -> str:
    return textwrap.fill(text, WIDTH, initial_indent=lead, subsequent_indent=" " * len(lead))


def formatted(table: pd.DataFrame, number: Callable[[float], str] | None = None) -> pd.DataFrame:
    """A table's cells as text."""

    def text(value: Any, name: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        if str(name).startswith(("p_", "p ")):
            return "<0.0001" if value < 1e-4 else f"{value:.4f}"
        if number is not None:
            return number(value)
        return f"{value:,.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"

    return table.apply(lambda column: column.map(lambda v: text(v, column.name))).rename_axis(None)


def section_html(body: Section) -> str:
    """A table or list, escaped."""
    if isinstance(body, pd.DataFrame):
        with pd.option_context("display.max_colwidth", None):
            return formatted(body).to_html(border=0)
    if isinstance(body, str):
        return f"<pre>{escape(body)}</pre>"
    if isinstance(body, Mapping):
        return html_table(body)
    return f"<ul>{''.join(f'<li>{escape(item)}</li>' for item in body)}</ul>"


def html_table(pairs: Mapping[str, Any], caption: str = "") -> str:
    """A table of names and values, escaped."""
    cell = ' style="text-align:left;vertical-align:top"'
    rows = "".join(
        f"<tr><th{cell}>{escape(str(name))}</th><td{cell}>{escape(str(value))}</td></tr>"
        for name, value in pairs.items()
    )
    title = f"<caption>{escape(caption)}</caption>" if caption else ""
    return f'<table class="{PLAIN_TEXT}">{title}{rows}</table>'
