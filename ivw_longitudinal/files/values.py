"""Turning cells into numbers, categories and missing values, without guessing silently."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..errors import listing
from .cells import BOUND, MISSING, MISSING_AMONG_NUMBERS, parse_number
from .labels import apply_labels
from .names import find_column, fold
from .nested import id_name, id_parts, joined_ids
from .storage_types import is_text, native
from .table import Table, as_frame

_FEW_CODES = 12  # up to so many distinct numbers may be the codes of a category
_MANY = 500  # with fewer distinct cells, parsing each one is quick enough
_LIMIT_ADVICE = (
    " A result beyond an assay's limit is not missing at random, and leaving such results out "
    "biases the means. Set limits='censored' to keep their meaning, or limits='half' to use half "
    "of a lower limit."
)


def _marks_shown(texts: Iterable[str]) -> set[str]:
    """The decimal marks that some value cannot do without."""
    shown: set[str] = set()
    for text in texts:
        if ("," in text or ("." in text and "." not in shown)) and len(shown) < 2:
            readable = [mark for mark in ".," if parse_number(text, mark) is not None]
            if len(readable) == 1:
                shown.update(readable)
    return shown


@dataclass
class _Cleaner:
    """Cleans one table's columns. Each distinct cell is looked at once."""

    table: Table
    from_text: bool
    decimal: str | None
    usual_mark: str | None
    table_marks: set[str] = field(default_factory=set)

    def text(self, name: Any, codes: Any, texts: list[str | None], missing: Collection[Any]) -> Any:
        coded = {str(code).strip() for code in missing}
        if len(texts) > _MANY and (plain := self._plain_numbers(texts, coded)) is not None:
            return np.append(plain, np.nan)[codes]
        texts = [None if text in MISSING or text in coded else text for text in texts]
        hard = [t for t in texts if t is not None and t.lower() not in MISSING_AMONG_NUMBERS]
        shown = _marks_shown(hard)
        marks = {self.decimal} if self.decimal else shown or self.table_marks
        mark = next(iter(marks)) if len(marks) == 1 else self.usual_mark
        numbers = {text: parse_number(text, mark or ".") for text in hard}
        junk = {text for text, number in numbers.items() if number is None}
        if not junk and (hard or not any(texts)) and not self._is_code(texts, hard):
            if mark is None or (self.decimal is None and mark == "." and not marks):
                other = [t for t in hard if ("," in t or mark is None) and _differs(t)]
                if other:
                    self.table.problems[name] = (
                        f"Column {name!r} has values such as {listing(other, 3)}, in which the "
                        "point or comma could be either a decimal mark or a thousands separator. "
                        "Set decimal='.' or decimal=','."
                    )
            if not self.from_text:
                self.table.notes.append(f"Column {name!r} was text, and is read as numbers.")
            values = np.array([*(numbers.get(t or "", np.nan) for t in texts), np.nan])[codes]
            # A double holds every whole number of 15 digits.
            whole = all(re.fullmatch(r"[+-]?\d{1,15}", text) for text in hard)
            return values.astype(np.int64) if whole and np.isfinite(values).all() else values
        if hard and {text.lower() for text in hard} <= {"true", "false"}:
            truth = {"true": 1.0, "false": 0.0}
            return np.array([*(truth.get(str(t).lower(), np.nan) for t in texts), np.nan])[codes]
        self._check_mixture(name, codes, texts, numbers, junk)
        return np.array([*texts, None], dtype=object)[codes]

    def _plain_numbers(self, texts: list[Any], coded: set[str]) -> Any:
        """The fast way, for decimals that some value shows to be written with a point."""
        if not self.from_text or self.decimal == "," or _marks_shown(texts[:50]) != {"."}:
            return None
        gone = MISSING | coded
        if not re.fullmatch(r"[0-9.eE+-]*", "".join(text for text in texts if text not in gone)):
            return None
        try:
            return np.array([np.nan if text in gone else float(text) for text in texts])
        except ValueError:
            return None

    def _is_code(self, texts: list[str | None], hard: list[str]) -> bool:
        # In a frame, a few whole numbers held as text were most likely meant as categories.
        return (
            not self.from_text
            and 0 < len(hard) == len(texts) <= _FEW_CODES
            and all(text.isdigit() for text in hard)
        )

    def _check_mixture(
        self, name: Any, codes: Any, texts: list[Any], numbers: dict[str, Any], junk: set[str]
    ) -> None:
        if not junk or len(junk) == len(numbers):
            return
        is_junk = np.array([*(text in junk for text in texts), False])[codes]
        is_number = np.array([*(numbers.get(text) is not None for text in texts), False])[codes]
        many = len(numbers) - len(junk) > _FEW_CODES
        censored = any(map(BOUND.fullmatch, junk))
        if many or is_number.sum() >= is_junk.sum() or censored:
            self.table.problems[name] = (
                f"Column {name!r} holds numbers, but also {listing(sorted(junk))} in "
                f"{self.table.name_rows(is_junk)}. Replace those with numbers, or list them in "
                "missing=[...]. If the column is a category, give it a categorical dtype or "
                f"wrap it in C(...).{_LIMIT_ADVICE if censored else ''}"
            )


def _differs(text: str) -> bool:
    return parse_number(text, ".") != parse_number(text, ",")


def _distinct_texts(column: pd.Series) -> tuple[Any, list[Any]]:
    try:
        codes, distinct = pd.factorize(column)
    except TypeError:  # lists and the like
        codes, distinct = pd.factorize(column.astype(str))
    return codes, [
        (value.decode(errors="replace") if isinstance(value, bytes) else str(value))
        for value in distinct.tolist()
    ]


def _check_spellings(table: Table, name: Any, levels: Iterable[Any]) -> None:
    groups = defaultdict(set)
    for level in levels:
        if isinstance(level, str):
            groups[fold(level)].add(level)
    clashes = sorted(level for group in groups.values() if len(group) > 1 for level in group)
    if clashes and name not in table.problems:
        odd = table.frame[name].isin(clashes)
        rarest = table.frame[name][odd].astype(object).value_counts().index[-1]
        table.problems[name] = (
            f"Column {name!r} has categories that differ only in letter case or spacing: "
            f"{listing(clashes, 8)} ({rarest!r} is in "
            f"{table.name_rows((table.frame[name] == rarest).to_numpy(bool, na_value=False))}). "
            "Spell them one way, or wrap the column in C(...) if they really differ."
        )


def _tidy_categories(column: pd.Series, missing: Collection[Any]) -> pd.Series:
    levels = [v.strip() if isinstance(v, str) else v for v in column.cat.categories]
    gone = [v in missing or (isinstance(v, str) and v in MISSING) for v in levels]
    kept = pd.Index(list(dict.fromkeys(v for v, g in zip(levels, gone, strict=True) if not g)))
    codes = np.append(kept.get_indexer(levels), -1)[column.cat.codes]
    return pd.Series(pd.Categorical.from_codes(codes, kept, column.cat.ordered))


def clean_table(
    frame: Any,
    *,
    role: str = "frame",
    id: Any = None,
    missing: Any = None,
    from_text: bool = False,
    decimal: str | None = None,
    usual_mark: str | None = ".",
    labels: Mapping[Any, Mapping[Any, Any]] | None = None,
    categories_are_text: bool = False,
    source: str = "",
) -> Table:
    """Copy a frame, trimming its text and reading its numbers and missing values.

    The `id` columns are only trimmed; several are joined in a new one. `from_text` says that every
    cell came from a file, so that its dtype carries no intent. `labels` are a file's value labels,
    and `source` is what messages call the table.
    """
    frame = as_frame(frame, role)
    parts = [] if id is None else id_parts(id, [*frame.columns, *frame.index.names])
    if any(part not in frame.columns and part in frame.index.names for part in parts):
        frame = frame.reset_index()
    names = [name.strip() if isinstance(name, str) else name for name in frame.columns]
    table = Table(
        pd.DataFrame(),
        frame.index,
        marks={"decimal": decimal, "usual_mark": usual_mark, "from_text": from_text},
        source=source,
    )
    for name in {name for name in names if names.count(name) > 1}:
        table.problems[name] = f"There are several columns named {name!r}. Rename all but one."
    columns = {
        name: native(frame.iloc[:, k].reset_index(drop=True)) for k, name in enumerate(names)
    }
    ids = [
        find_column(part, names, f"the id of {source}" if source else "the id") for part in parts
    ]
    by_column = _missing_codes(missing, names, ids)
    for name, given in (labels or {}).items():
        if given and name in columns and columns[name].dtype.kind in "iufO":
            found = apply_labels(columns[name].rename(name), given, by_column.get(name, []))
            if name not in ids or isinstance(found[0].dtype, pd.CategoricalDtype):
                columns[name], table.value_labels[name], caution = found
                table.cautions |= {name: caution} if caution else {}
    texts = {
        name: _distinct_texts(column)
        for name, column in columns.items()
        if is_text(column) or (categories_are_text and column.dtype == "category")
    }
    cleaner = _Cleaner(table, from_text, decimal, usual_mark)
    for name, (_, distinct) in texts.items():
        sample = [text.strip() for text in distinct[:2000]]  # to bound the work
        numeric = sum(bool(re.fullmatch(r"[+\-\d.,]+", text)) for text in sample)
        if name not in ids and 2 * numeric > len(sample):
            cleaner.table_marks |= _marks_shown(sample)

    levels: dict[Any, Any] = {}
    for name, column in columns.items():
        codes_given = by_column.get(name, [])
        if isinstance(column.dtype, pd.CategoricalDtype) and not categories_are_text:
            columns[name] = _tidy_categories(column, codes_given)
            levels[name] = columns[name].cat.remove_unused_categories().cat.categories
        elif name in texts:
            codes, distinct = texts[name]
            trimmed: list[Any] = [text.strip() for text in distinct]
            if name in ids:
                kept = [None if text in MISSING else text for text in trimmed]
                values = np.array([*kept, None], dtype=object)[codes]
            else:
                values = cleaner.text(name, codes, trimmed, codes_given)
                if values.dtype == object:
                    levels[name] = trimmed
            if values.dtype == object and trimmed != distinct and not from_text:
                table.notes.append(f"Spaces around the values of {name!r} were trimmed.")
            columns[name] = pd.Series(values, dtype=values.dtype)
        if codes_given and columns[name].dtype.kind in "iuf":
            numbers = [parse_number(str(code).strip(), ".") for code in codes_given]
            coded = columns[name].isin([number for number in numbers if number is not None])
            if coded.any():
                columns[name] = columns[name].mask(coded)
    if len(ids) > 1:
        columns[id_name(parts)] = joined_ids(columns, ids)
    table.frame = pd.DataFrame(columns, copy=True)
    for name, spelled in levels.items():
        if name not in ids:
            _check_spellings(table, name, (level for level in spelled if level not in MISSING))
    return table


def _missing_codes(missing: Any, names: list[Any], ids: list[Any]) -> dict[Any, list[Any]]:
    def listed(codes: Any) -> list[Any]:
        return [codes] if np.isscalar(codes) else list(codes)

    if missing is None:
        return {}
    if isinstance(missing, Mapping):
        return {name: listed(codes) for name, codes in missing.items() if name in names}
    return {name: listed(missing) for name in names if name not in ids}


def clean_again(table: Table, id: Any, missing: Any) -> None:
    """Judge the columns of text afresh, once rows have gone that may have been their only text."""
    lasting = {n for n, p in table.problems.items() if not re.search("holds numbers|categories", p)}
    texts = [n for n, column in table.frame.items() if column.dtype == object and n != id]
    names = [n for n in texts if n not in lasting]
    cells = table.frame[names].set_axis(table.labels)
    again = clean_table(cells, missing=missing, source=table.source, **table.marks)
    table.frame[names] = again.frame
    table.problems = {n: p for n, p in table.problems.items() if n not in names} | again.problems
