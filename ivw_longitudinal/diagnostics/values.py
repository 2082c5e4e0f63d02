"""Whether the values themselves can be believed, before any model is fitted to them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..data.visit_data import VisitData
from ..errors import ConvergenceError, DataError, IVWError, collect_warnings, warn, without_ids
from ..files.names import quoted
from ..formulas.design import Design
from ..formulas.rewriter import Rewriter
from ..formulas.syntax import right_side
from ..formulas.terms import Terms, check_formula, responses
from ..parts.weighted import Weighted
from ..results.record import Record
from .values_codes import code_levels, fitted_as_line, looks_like_concepts
from .values_column import Column
from .values_placeholders import describe_odd, is_code, missing_remedy, odd_values, range_remedy
from .values_units import by_jump, by_unit_column
from .verdict import Verdict

_CONVERT = (
    "If so, convert the values to one unit. If a column tells the units apart, give it and each "
    "unit's factor to the data as units=...."
)
_CHECK = "Check the factors that were given in units=...."


@dataclass(frozen=True)
class Finding:
    """Something wrong with the values. If it is `extreme`, it may break the arithmetic of a fit."""

    message: str
    remedy: str = ""
    extreme: bool = False

    def __str__(self) -> str:
        return f"{self.message} {self.remedy}".strip()


def _of_columns(
    names: Sequence[Any], covariates: Sequence[Any], formula: str, data: VisitData
) -> list[Finding]:
    found, odd, coded, offers = [], {}, [], []
    for name in names:
        column = Column.of(name, data, covariates)
        if not len(column.values):
            continue
        values = odd_values(column)
        rest = column.take(~np.isin(column.values, values))
        # A few values in another unit stand apart too, but should be converted and not blanked.
        if units := by_unit_column(column):
            found.append(Finding(*units, extreme=True))
            continue
        levels = code_levels(column) if name in covariates else None
        if levels is not None and looks_like_concepts(name, levels):
            values = values if all(map(is_code, values)) else values[:0]
        if len(values):
            odd[name] = describe_odd(column, values), values
            offers.append(range_remedy(name, values, rest.values))
        elif levels is not None:
            coded.append((column, levels))
        if jump := by_jump(rest):
            remedy = _CHECK if name in data._rows.table.converted else _CONVERT
            found.append(Finding(jump, remedy, extreme=True))
    if odd:
        remedy = missing_remedy({n: v for n, (_, v) in odd.items()}, data.settings["missing"])
        remedy += "".join(offers)
        found.insert(0, Finding(" ".join(text for text, _ in odd.values()), remedy, extreme=True))
    if coded:
        with suppress(IVWError):  # the fit raises it
            (design,) = Design.from_formula(formula, data)
            for column, levels in coded:
                if line := fitted_as_line(column, levels, design):
                    remedy = (
                        f"Write C({quoted(column.name)}), so that each group has its own curve."
                    )
                    found.append(Finding(line, remedy))
    return found


def examine(expression: str, formula: str, data: VisitData) -> list[Finding]:
    """What is wrong with the ids, with one outcome's columns, and with the formula's covariates."""
    left, right = Rewriter.of(data), Terms(formula, data.frame.columns, data.value_labels).rewriter
    left.rewrite(expression)
    covariates, table = list(right.columns.values()), data._rows.table
    names = [
        name
        for name in dict.fromkeys([*left.columns.values(), *covariates])
        if name not in (data.id, data.time, *right.as_is, *table.problems)
        and data.frame[name].dtype.kind in "iuf"
    ]
    # The sums notice a column that was edited since it was last looked at.
    key = expression, right_side(formula), *(str(data.frame[name].sum()) for name in names)
    known = data._findings
    if key not in known:
        with collect_warnings(), np.errstate(all="ignore"):
            known[key] = _of_columns(names, covariates, f"{expression} ~{key[1]}", data)
    return [*map(Finding, table.id_doubts), *known[key]]


def _findings(given: Any, data: VisitData) -> list[Finding]:
    if isinstance(given, Design):
        return examine(given.expression, given.spec.formula, data)
    try:
        check_formula(given, response=True)
        return [f for text in responses(given).values() for f in examine(text, given, data)]
    except IVWError:  # the outcome model says what is wrong, or reads its formula in its own way
        return []


@contextmanager
def guard_values(
    outcomes: Design | str | Sequence[Design | str], data: VisitData
) -> Iterator[list[str]]:
    """Warn of doubtful values on entry, and name them if what follows fails.

    `outcomes` are designs or outcome formulas; a formula also serves where no design can be made,
    as for the log of a placeholder of zero. It gives the warnings that it made.
    """
    listed = [outcomes] if isinstance(outcomes, Design | str) else outcomes
    found = list(dict.fromkeys(f for given in listed for f in _findings(given, data)))
    messages = [str(finding) for finding in found if str(finding) not in data.warnings]
    for message in messages:
        warn(message)
    try:
        yield messages
    except (ValueError, ArithmeticError, ConvergenceError, RuntimeWarning) as error:
        causes = " ".join(str(f) for f in found if f.extreme and str(f) not in str(error))
        if not causes:
            raise
        if isinstance(error, IVWError):
            raise type(error)(f"{error} The values may be the cause. {causes}") from error
        if not isinstance(error, np.linalg.LinAlgError | ArithmeticError | RuntimeWarning) and (
            "NaN" not in str(error)
        ):
            raise
        raise DataError(
            f"The fit failed numerically, probably for this reason. {causes}"
        ) from error


def measure(result: Weighted, data: VisitData) -> xr.Dataset | str:
    """What was found, in words."""
    try:
        found = _findings(result.fit.design, data)
    except IVWError:  # an outcome of the user's own making
        return (
            "The values cannot be checked, because the outcome's formula does not show which "
            "columns it uses."
        )
    for finding in found:
        if str(finding) not in data.warnings:
            warn(str(finding))
    return xr.Dataset(attrs={"count": len(found), "found": without_ids(" ".join(map(str, found)))})


def judge(record: Record, table: xr.Dataset) -> Verdict:
    """Fail on any finding."""
    if count := int(table.attrs["count"]):
        return Verdict(False, table.attrs["found"], count)
    return Verdict(
        True,
        "No sign was found of missing-value codes used as numbers, of mixed units, of category "
        "codes fitted as numbers, or of different people sharing an id.",
    )
