"""Value labels, as Stata, SPSS and R's haven keep them."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..errors import listing
from .cells import MISSING, parse_number

_UNRECORDED = MISSING | {"unknown", "missing", "na", "n.a."}
DOUBTFUL = re.compile(
    r"refus|declin|unknown|missing|t know|"
    r"not (app|done|avail|rec|meas|ask|answ|stat)|no (ans|resp)",
    re.I,
)


@dataclass(frozen=True)
class Labels:
    """A column's labelled codes, their `texts`, and `names` that tell repeated texts apart."""

    codes: tuple[Any, ...]
    texts: tuple[str, ...]
    names: tuple[str, ...]

    @classmethod
    def of(cls, given: Mapping[Any, Any], present: Collection[Any]) -> Labels:
        """From a file's table of labels, and the codes that occur."""
        table = {_plain(code): str(text).strip() for code, text in given.items()}
        codes = sorted(table, key=lambda code: (isinstance(code, str), code))
        uses = Counter(table[code] for code in codes if code in present)
        names = (
            table[c] if uses[table[c]] <= (c in present) else f"{table[c]} ({c})" for c in codes
        )
        return cls(tuple(codes), tuple(table[code] for code in codes), tuple(names))

    def meant(self, value: Any) -> list[Any]:
        """The codes that a label or a code stands for."""
        rows = list(zip(self.codes, self.texts, self.names, strict=True))
        return [row[0] for row in rows if value in row[1:]] or [c for c in self.codes if c == value]

    def as_names(self, values: pd.Series) -> pd.Series:
        """Values with each labelled code replaced by its name."""
        names = dict(zip(self.codes, self.names, strict=True))
        return values.astype(object).map(lambda v: v if v in self.names else names.get(v, v))


def _plain(code: Any) -> Any:
    code = code.item() if hasattr(code, "item") else code
    if isinstance(code, str):
        return code.strip()
    return int(code) if code % 1 == 0 else code


def apply_labels(
    column: pd.Series, given: Mapping[Any, Any], missing: Collection[Any]
) -> tuple[pd.Series, Labels, str | None]:
    """A category if every value has a label, or else the codes; and any reason for caution."""
    labels = Labels.of(given, set(column.dropna().unique()))
    text_of = dict(zip(labels.codes, labels.texts, strict=True))
    numbers = {parse_number(str(code).strip(), ".") for code in missing}
    listed = [c for c, text in text_of.items() if c in numbers or c in missing or text in missing]
    column = column.mask(column.isin(listed))
    present = set(column.dropna().unique()) - numbers
    if present <= set(text_of):
        kept = [k for k, c in enumerate(labels.codes) if c in present and text_of[c] not in MISSING]
        position = pd.Index([labels.codes[k] for k in kept]).get_indexer(column)
        categories = pd.Categorical.from_codes(position, [labels.names[k] for k in kept])
        return pd.Series(categories), labels, None
    if column.dtype.kind not in "iuf":
        return column, labels, None
    labelled = [code for code in labels.codes if code in present]
    lost = [c for c in labelled if c != 0 and {text_of[c], text_of[c].lower()} & _UNRECORDED]
    low, high = min(present - set(labelled)), max(present - set(labelled))
    reach = max(high - low, 2)
    odd = [
        c
        for c in labelled
        if c not in lost and (DOUBTFUL.search(text_of[c]) or c > high + 2 * reach or c < 0 <= low)
    ]
    caution = None
    if odd:
        missing_codes = {column.name: odd}
        caution = (
            f"Column {column.name!r} has the labelled codes "
            f"{listing(f'{c} = {text_of[c]}' for c in odd)}, which are analysed as ordinary "
            f"numbers. If they mean that a value was not recorded, set missing={missing_codes}."
        )
    return column.mask(column.isin(lost)), labels, caution
