"""A report's parts as one page, which prints on A4 and whose tables paste into a word processor."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from html import escape
from itertools import count

import numpy as np
import pandas as pd

from .pictures import Picture

_STYLE = """
@page { size: A4; margin: 18mm 16mm; }
body { font: 16px/1.5 Arial, Helvetica, sans-serif; max-width: 52rem; margin: 2rem auto; padding: 0
1rem;
       color: #222; background: #fff; }
h1 { font-size: 1.6em; line-height: 1.25; }
h2 { border-bottom: 1px solid #ccc; margin-top: 2em; font-size: 1.3em; }
h1, h2, h3, caption { break-after: avoid; }
table { border-collapse: collapse; margin: 1em 0; width: 100%; font-size: .9em;
        font-variant-numeric: tabular-nums; border-top: 1px solid; border-bottom: 1px solid; }
caption, figcaption { text-align: left; font-size: 15px; padding: .3em 0; }
th, td { padding: .2em .45em; vertical-align: top; }
thead th { border-bottom: 1px solid; vertical-align: bottom; }
tbody th { font-weight: normal; }
tr, figure, .whole, .warnings, .sound { break-inside: avoid; }
.prose tr + tr { border-top: 1px solid #ddd; }
.scroll { overflow-x: auto; }
figure { margin: 1.2em 0; } img { max-width: 100%; }
.note, small { color: #555; font-size: .92em; }
.warnings { background: #fff4e0; border-left: 4px solid #e69f00; padding: .5em 1em; }
.sound { background: #e8f5ef; border-left: 4px solid #009e73; padding: .5em 1em; }
pre { background: #f5f5f5; padding: .8em; white-space: pre-wrap; overflow-wrap: anywhere;
      font-size: .8em; }
@media print {
  body { font-size: 10pt; line-height: 1.35; margin: 0; padding: 0; max-width: none; }
  caption, figcaption { font-size: 9.5pt; }
  .scroll { overflow-x: visible; }
  .appendix { break-before: page; }
  h2 { margin-top: 1.2em; }
  img { max-height: 220mm; }
}
"""
_ACROSS = 112  # characters that fit across the page


@dataclass(frozen=True)
class Table:
    """Cells of text. A row whose name starts with spaces is indented. The `name` is of its file."""

    caption: str
    cells: pd.DataFrame
    name: str = ""


Part = str | Picture | Table


def paragraph(*sentences: str, kind: str = "") -> str:
    """Some sentences, escaped; or nothing if there are none."""
    opening = f'<p class="{kind}">' if kind else "<p>"
    text = escape(" ".join(filter(None, sentences)))
    text = re.sub(
        r"\(?-?[\d.]+ to -?[\d.]+\)", r'<span style="white-space:nowrap">\g<0></span>', text
    )
    return f"{opening}{text}</p>" if text else ""


def _pieces(cells: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """The table, cut into as few sets of columns as fit across the page. Headings may wrap."""
    widths = [
        3 + max(map(len, [*cells.iloc[:, k], *str(name).split()])) for k, name in enumerate(cells)
    ]
    room = _ACROSS - min(20, max(map(len, map(str, cells.index))))
    for number in range(1, len(widths) + 1):
        sets = np.array_split(np.arange(len(widths)), number)
        if max(np.take(widths, columns).sum() for columns in sets) <= room:
            break
    return (cells.iloc[:, columns] for columns in sets)


def _table(table: Table, title: str) -> Iterator[str]:
    # The styles that matter are inline, since a word processor takes only those.
    for k, piece in enumerate(_pieces(table.cells)):
        caption = (
            f"<strong>{title}, continued.</strong>"
            if k
            else f"<strong>{title}.</strong> {escape(table.caption)}"
        )
        head = "".join(f'<th style="text-align:right">{escape(str(n))}</th>' for n in piece)
        rows = []
        for name, cells in zip(map(str, piece.index), piece.to_numpy(), strict=True):
            indent = ";padding-left:1.8em" if name.startswith(" ") else ""
            row = f'<th scope="row" style="text-align:left{indent}">{escape(name.strip())}</th>'
            cell = '<td style="text-align:right;white-space:nowrap">{}</td>'
            rows.append(f"<tr>{row}{''.join(cell.format(escape(text)) for text in cells)}</tr>")
        yield (
            f'<div class="scroll{" whole" if len(rows) < 30 else ""}"><table><caption>{caption}'
            f"</caption><thead><tr><th></th>{head}</tr></thead><tbody>{''.join(rows)}</tbody>"
            "</table></div>"
        )


def as_html(title: str, parts: Sequence[Part]) -> bytes:
    """The page, with its pictures held in it, and its figures and tables numbered."""
    figures, tables = count(1), count(1)
    lines = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body>",
        f"<h1>{escape(title)}</h1>",
    ]
    for part in parts:
        if isinstance(part, Picture):
            caption = escape(part.caption)
            lines.append(
                f'<figure><img alt="{caption}" src="{part.source}">'
                f"<figcaption><strong>Figure {next(figures)}.</strong> "
                f"{caption}</figcaption></figure>"
            )
        elif isinstance(part, Table):
            lines += _table(part, f"Table {next(tables)}")
        else:
            lines.append(part)
    return "\n".join([*lines, "</body></html>"]).encode(errors="backslashreplace")
