"""The formula's columns at a site, and how the combined model's are made from them.

A site does not know the other sites' categories, so it gives each of its own levels a column. Any
column of the combined model is then a sum of some of those, or is zero at that site.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.visit_data import VisitData
from ..errors import IVWError, ModelError, collect_warnings
from ..expressions.evaluation import as_category, evaluate
from ..formulas.columns import alias_frame
from ..formulas.design import Design
from ..formulas.rewriter import Rewriter
from ..formulas.state import decode, encode
from ..formulas.terms import Terms
from ..numerics import Array

Columns = Sequence[tuple[str, Sequence[str]]]  # each one's term, and its factors with their levels


def columns_of(spec: Terms) -> list[tuple[str, list[str]]]:
    """With each level spelt alike, whether or not it is compared with a reference."""

    def plain(factor: str) -> str:
        factor = factor.replace("True]", "1]").replace("False]", "0]")
        return re.sub(r"(?<=\d)\.0\]$", "]", re.sub(r"(?<=[)_])\[T\.", "[", factor, count=1))

    return [(term, [*map(plain, factors)]) for term, factors in spec.column_factors]


def mapping(site: Columns, wanted: Columns) -> Array:
    """The matrix that takes a site's columns to some others."""
    return 1.0 * np.array(
        [[term == own and {*factors} <= {*has} for term, factors in wanted] for own, has in site]
    )


def on_rows(design: Design, kept: Array, data: VisitData) -> Design:
    """The design of some of its rows. It does not name a category that none of them has."""
    if kept.all():
        return design
    spec = Terms(design.spec.formula, data.frame.columns, data.value_labels, every_level=True)
    spec.response_columns, spec.response_state = (
        design.spec.response_columns,
        design.spec.response_state,
    )
    spec.row_by_row = design.spec.row_by_row
    some = {
        name: getattr(design, name)[kept] for name in ("rows", "subject", "time", "y", "offset")
    }
    x = spec.matrix(alias_frame(spec.rewriter, data, some["rows"], carry=True))
    return replace(design, x=x, spec=spec, **some)


def usual_coding(design: Design, data: VisitData) -> Terms:
    """The formula's terms with reference levels. Refuses any whose meaning depends on the site."""
    frame = alias_frame(design.spec.rewriter, data, design.rows, carry=True)
    spec = Terms(design.spec.formula, data.frame.columns, data.value_labels, partial=True)
    rows = np.unique(
        np.concatenate([_telling_rows(column) for _, column in frame.items()] or [np.zeros(1, int)])
    )
    spec.matrix(frame.iloc[rows].reset_index(drop=True))
    spec.response_columns, spec.response_state = (
        design.spec.response_columns,
        design.spec.response_state,
    )
    _refuse_learned(design, frame, data)
    if not mapping(columns_of(design.spec), columns_of(spec)).any(axis=0).all():
        raise ModelError(
            "Categories can be combined across sites only if each level is compared with a "
            "reference. Leave any other contrasts out of the formula."
        )
    return spec


def _telling_rows(column: pd.Series) -> Array:
    """Rows with every one of its values, or with values from all over its range."""
    first = np.flatnonzero(~column.duplicated())
    if column.dtype.kind not in "iuf" or len(first) <= 2000:
        return first
    return first[np.argsort(column.to_numpy()[first])][
        np.linspace(0, len(first) - 1, 2000).astype(int)
    ]


def _refuse_learned(design: Design, frame: pd.DataFrame, data: VisitData) -> None:
    """What a transform learns may be a subject's own value, so it is refused before it leaves."""
    left, spec = Rewriter.of(data), design.spec
    sides = [(spec.codes, frame, spec.aliases)]
    if spec.response_state:
        code = left.rewrite(design.expression)
        sides.append(([code], alias_frame(left, data, design.rows, carry=True), left.columns))
    for codes, whole, aliases in sides:
        for code in codes:
            used = [alias for alias in whole if alias in code]
            text = re.sub(r"_v\d+_", lambda m, names=aliases: str(names[m[0]]), code)  # type: ignore[misc]
            if "_learned(" in code or (
                "(" in code and used and _learns(code, whole[used], aliases)
            ):
                _refuse(re.sub(r"_learned\((.*?), \d+\)", r"\1", text))
    if not all(spec.row_by_row.values()):
        _refuse(spec.formula)


def _learns(code: str, frame: pd.DataFrame, aliases: Mapping[str, Any]) -> bool:
    """Whether it learns something else without the rows at either end of a column."""
    states: list[dict[str, Any]] = []
    key = frame.iloc[:, 0]
    key = key if key.dtype.kind in "iufb" else pd.Series(pd.factorize(key)[0], key.index)
    for rows in (frame, frame[key < key.max()], frame[key > key.min()]):
        states.append({})
        if len(rows):
            try:
                with collect_warnings():
                    evaluate(
                        code,
                        rows.reset_index(drop=True).apply(as_category),
                        code,
                        aliases,
                        states[-1],
                    )
            except IVWError:  # it gives several columns, but has learned by then
                continue
    learned = [
        encode({k: v for k, v in s.items() if "_relevel" not in k and not k.startswith("C(")})
        for s in states
    ]
    return any(other != learned[0] for other in learned[1:]) and any(decode(learned[0]).values())


def _refuse(text: str) -> None:
    raise ModelError(
        f"{text!r} takes a centre, a scale or knots from each site's own rows, so it would mean "
        "something else at every site. Write the numbers out, as in I(age - 60), I((age - 60) / "
        "10) or bs(age, knots=[50, 70], lower_bound=18, upper_bound=100)."
    )
