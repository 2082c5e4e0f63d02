"""The fast way to read delimited text that has one full row on each line."""

import io
from typing import Any

import numpy as np
import pandas as pd

_SAMPLE = 5000  # rows that show whether a column repeats, before a pass over them all
_WIDEST = 48  # bytes in a cell: numbering the cells takes one pass for every eight
_MASKS = np.array([256**k - 1 for k in range(9)], dtype=np.uint64)


def _parse(body: bytes, sep: str, columns: list[int], count: int) -> pd.DataFrame:
    options = {"header": None, "na_filter": False, "skipinitialspace": True, "low_memory": False}
    frame = pd.read_csv(
        io.BytesIO(body), sep=sep, usecols=columns, dtype=object, skip_blank_lines=False, **options
    )
    if len(frame) != count:
        raise ValueError("a row is not one line")
    return frame


def _codes(words: Any, starts: Any, stops: Any) -> Any:
    """Number cells by their bytes, eight at a time, without making a string of each."""
    lengths, codes = stops - starts, None
    for offset in range(0, max(lengths.max(), 1), 8):
        word = words[offset:][starts]
        word &= _MASKS.take(lengths - offset, mode="clip")
        part, seen = pd.factorize(word)
        codes = part if codes is None else pd.factorize(codes * len(seen) + part)[0]
    return codes


def _categories(body: bytes, sep: str, codes: Any, starts: Any, stops: Any) -> pd.Categorical:
    """Parse each distinct cell once. They stay text: read_csv's categories may turn 01 into 1."""
    rows = np.empty(codes.max() + 1, dtype=np.intp)
    rows[codes] = np.arange(len(codes))
    spans, mark = zip(starts[rows].tolist(), stops[rows].tolist(), strict=True), sep.encode()
    lines = b"".join([b"0" + mark + body[start:stop] + b"\n" for start, stop in spans])
    parsed, distinct = pd.factorize(_parse(lines, sep, [1], len(rows))[1].to_numpy(), sort=True)
    return pd.Categorical.from_codes(parsed[codes], pd.Index(distinct, dtype=object))


def _cells(body: bytes, sep: str, marks: Any, ends: Any) -> pd.DataFrame:
    """Columns that repeat become categories, so that their cells are cleaned once."""
    words = np.ndarray(len(body) + _WIDEST - 7, "<u8", body + bytes(_WIDEST), strides=(1,))
    edges = [np.append(-1, ends[:-1]), *marks.reshape(len(ends), -1).T, ends]
    columns: dict[int, Any] = {}
    for k in range(len(edges) - 1):
        starts, stops = edges[k] + 1, edges[k + 1]
        short = (stops - starts).max() <= _WIDEST
        # Where nearly every cell is distinct, categories would save no parsing.
        if short and _codes(words, starts[:_SAMPLE], stops[:_SAMPLE]).max() < 0.9 * _SAMPLE:
            columns[k] = _categories(body, sep, _codes(words, starts, stops), starts, stops)
    if rest := [k for k in range(len(edges) - 1) if k not in columns]:
        columns |= dict(_parse(body, sep, rest, len(ends)).items())
    return pd.DataFrame(dict(sorted(columns.items())), copy=False)


def read_regular(text: str, sep: str, header: int, width: int) -> pd.DataFrame | None:
    """The cells after the header, indexed by line; or None if the text is not regular."""
    *before, rest = text.split("\n", header)
    if len(before) < header or not rest:
        return None
    body = rest.rstrip("\n").encode("utf-8", "surrogatepass") + b"\n"
    octets = np.frombuffer(body, np.uint8)
    marks, ends = np.flatnonzero(octets == ord(sep)), np.flatnonzero(octets == 10)
    if b'"' in body:
        quotes = np.flatnonzero(octets == 34)
        opening = octets[quotes[::2] - 1]
        if (quotes.searchsorted(ends) % 2).any() or not np.isin(opening, (ord(sep), 10, 34)).all():
            return None
        marks = marks[quotes.searchsorted(marks) % 2 == 0]
    full = (np.diff(marks.searchsorted(ends), prepend=0) == width - 1).all()
    if not full or width < 2 or b"\r" in body or b"\0" in body:
        return None
    try:
        frame = _cells(body, sep, marks, ends)
    except ValueError:
        return None
    blank = frame = frame.set_axis(pd.Index(header + 1 + np.arange(len(frame)), name="line"))
    for k in frame:
        blank = blank[blank[k].isin([cell for cell in blank[k].unique() if not cell.strip()])]
    return frame.drop(blank.index) if len(blank) else frame
