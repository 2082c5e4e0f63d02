"""An outcome formula, evaluated at the visits."""

import copy
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..data.visit_data import VisitData
from ..errors import DataError, IVWError, ModelError, listing, warn
from ..expressions.coding import codes
from ..expressions.evaluation import evaluate
from ..expressions.rewriter import asked_if_blank
from ..files.names import find_column, quoted
from ..files.table import Table
from .columns import (
    alias_frame,
    as_category,
    as_numbers,
    blank_may_mean_no,
    check_finite,
    not_finite,
    visit_column,
)
from .limits import across_steps
from .rewriter import SINCE, Rewriter
from .syntax import refuse_random_effects, right_side
from .terms import Terms, check_formula, responses
from .treatments import with_treatments

_SCALES = re.compile(r"\b(center|scale|standardize)\(")


@dataclass(frozen=True, eq=False)
class Design:
    """One outcome and its covariates at the complete visits, sorted by subject and time.

    Make one with `Design.from_formula`.

    Attributes
    ----------
    name : str
        The outcome's label.
    rows : ndarray
        The positions of the visits in the data, so ``weights.values[rows]`` are their weights.
    subject, time, y, offset : ndarray
        For each visit.
    x : ndarray
        The covariates, (visit, term).
    n_subjects : int
        All the data's subjects, also those with no complete visit.
    left_out : dict
        The number of visits left out, by reason.

    Examples
    --------
    >>> data = ivw.VisitData(ivw.load_dataset("pbcseq"), id="id", time="day", end="futime")
    >>> (design,) = ivw.Design.from_formula("log(bili) ~ sex + age", data)
    >>> design.terms, design.x.shape
    (['Intercept', 'sex[T.m]', 'age'], (1945, 3))
    """

    name: str
    rows: NDArray[Any]
    subject: NDArray[Any]
    time: NDArray[Any]
    y: NDArray[Any]
    x: NDArray[Any]
    offset: NDArray[Any]
    n_subjects: int
    left_out: dict[str, int]
    expression: str
    spec: Terms

    @property
    def terms(self) -> list[str]:
        """The labels of the columns of `x`."""
        return self.spec.labels

    @property
    def varying(self) -> NDArray[Any]:
        """For each term, whether it is outside ``constant(...)``."""
        return self.spec.varying

    @property
    def from_zero(self) -> NDArray[Any]:
        """Whether each term's curve starts at zero."""
        return self.spec.tied

    @property
    def covariates(self) -> list[Any]:
        """The columns that the right side uses."""
        return list(self.spec.rewriter.columns.values())

    def by_subject(self, data: VisitData, remedy: str = "") -> NDArray[Any]:
        """Get the covariates of each subject, with or without visits.

        Parameters
        ----------
        data : VisitData
            The visits, in which each covariate must be constant within subjects.
        remedy : str
            Advice to add to the error, should one vary.

        Returns
        -------
        ndarray
            (subject, term); NaN for a subject with a missing covariate.
        """
        return self._of_subjects(data, remedy, self.spec.matrix)

    def offset_by_subject(self, data: VisitData) -> NDArray[Any]:
        """The offset, as `by_subject` gives the covariates."""
        return self._of_subjects(data, "", self.spec.offset)

    def with_constants(self, x: NDArray[Any], labels: Sequence[str]) -> Design:
        """The design with further columns, whose effects do not vary with time."""
        spec, none = copy.copy(self.spec), np.zeros(len(labels), dtype=bool)
        spec.labels = [*spec.labels, *labels]
        spec.varying, spec.tied = np.append(spec.varying, none), np.append(spec.tied, none)
        return replace(self, x=np.column_stack([self.x, x]), spec=spec)

    def _only(self, kept: NDArray[Any]) -> Design:
        """The design with some of its columns, for fitting. Its formula is still the whole one."""
        spec = copy.copy(self.spec)
        spec.labels = [label for label, own in zip(spec.labels, kept, strict=True) if own]
        spec.varying, spec.tied, place = spec.varying[kept], spec.tied[kept], np.cumsum(kept) - 1
        spec.groups = {
            t: place[ks].tolist() for t, ks in spec.groups.items() if ks and kept[ks].all()
        }
        return replace(self, x=self.x[:, kept], spec=spec)

    def _of_subjects(self, data: VisitData, remedy: str, evaluated: Any) -> NDArray[Any]:
        columns = self.spec.rewriter.columns
        frame = pd.DataFrame(
            {a: data.subject_column(n, checked=False, remedy=remedy) for a, n in columns.items()},
            index=pd.RangeIndex(data.n_subjects),
        )
        known = frame.notna().all(axis=1)
        values = evaluated(frame[known].reset_index(drop=True))
        x = np.full((data.n_subjects, *values.shape[1:]), np.nan)
        x[known.to_numpy()] = values
        return x

    @classmethod
    def from_formula(cls, formula: str, data: VisitData) -> list[Design]:
        """Evaluate an outcome formula.

        Parameters
        ----------
        formula : str
            Such as ``"log(bili) ~ age + sex"``.
        data : VisitData
            The visits.

        Returns
        -------
        list of Design
            One for each outcome on the formula's left side.
        """
        check_formula(formula, response=True)
        refuse_random_effects(right_side(formula), data.id)
        data = with_treatments([formula], data)
        return [
            build_design(name, text, formula, data) for name, text in responses(formula).items()
        ]


def subject_means(design: Design) -> tuple[NDArray[Any], NDArray[Any]]:
    """Each subject's mean covariates, (subject, term); and whether they have any visit."""
    counts = np.bincount(design.subject, minlength=design.n_subjects)
    totals = np.array([np.bincount(design.subject, x, len(counts)) for x in design.x.T])
    return (totals / np.maximum(counts, 1)).T, counts > 0


def build_design(
    name: str, expression: str, formula: str, data: VisitData, every_level: bool = False
) -> Design:
    """The design of one outcome. `every_level` is as in `Terms`."""
    left, spec = (
        Rewriter.of(data),
        Terms(formula, data.frame.columns, data.value_labels, every_level=every_level),
    )
    code = left.rewrite(expression)
    if not left.columns:
        raise ModelError(
            f"The outcome {name} names no column. Put a column on the left of ~, in `backticks` "
            "if its name is a number."
        )
    spec.response_columns = list(left.columns.values())
    # A value that is recorded once stands for all its subject's visits, unless it is the outcome.
    carry = any(column not in data.recorded_once for column in spec.response_columns)
    complete, left_out = np.ones(data.n_visits, dtype=bool), {}
    for column in dict.fromkeys([*left.columns.values(), *spec.rewriter.columns.values()]):
        lost = complete & visit_column(column, data, False, carry).isna().to_numpy()
        if lost.any():
            left_out[f"missing {column}"] = int(lost.sum())
            complete &= ~lost
            if column not in left.columns.values():
                _refuse_if_blank_matters(column, visit_column(column, data, False, carry), spec)
                warn(
                    f"{lost.sum():,} visits are left out of the model of {name} because {column!r} "
                    f"is missing: {_rows_to_mend([column], lost, data)}."
                )
    if not complete.any():
        raise DataError(
            f"No visit has every value that {formula!r} needs "
            f"({', '.join(f'{count:,} {reason}' for reason, count in left_out.items())})."
        )
    rows = data.order if not left_out else data.order[complete[data.order]]
    if (learned := data._learned.get((formula, expression))) is not None:
        spec.recall(learned)

    def outcome(part: pd.DataFrame) -> NDArray[Any]:
        return as_numbers(evaluate(code, part, name, left.columns, spec.response_state), name)

    inputs = across_steps(outcome, alias_frame(left, data, rows, carry), left.columns, data, rows)
    frame = alias_frame(spec.rewriter, data, rows, carry)
    y, x, offset = outcome(inputs), spec.matrix(frame), spec.offset(frame)
    check_finite(y, name, data, rows)
    for label, columns, values in zip(spec.labels, spec.term_columns, x.T, strict=True):
        if (bad := ~np.isfinite(values)).any():
            raise DataError(not_finite(label, _rows_to_mend(columns, rows[bad], data)))
    check_finite(offset, "the offset", data, rows)
    if learned is None:
        spec.row_by_row = {
            "terms": _row_by_row(spec.codes, frame, (spec.matrix, x), (spec.offset, offset)),
            "response": _row_by_row([code], inputs, (outcome, y)),
        }
    subject, time = data.subject_index[rows], data.times[rows]
    return Design(
        name, rows, subject, time, y, x, offset, data.n_subjects, left_out, expression, spec
    )


def _rows_to_mend(columns: Sequence[Any], visits: NDArray[Any], data: VisitData) -> str:
    """Some visits for a message; or their subjects' rows, if the columns are from that table."""
    rows = data._rows
    if rows.listed is None or not columns or any(c not in rows.listed.frame for c in columns):
        return data.name_visits(visits)
    return rows.name_subjects(np.unique(data.subject_index[visits]), columns[0])


def _refuse_if_blank_matters(name: Any, values: pd.Series, spec: Terms) -> None:
    """Refuse a term that would be constant once the visits with a blank are left out."""
    (alias,) = (alias for alias, column in spec.rewriter.columns.items() if column == name)
    own = [code for code in spec.main_effects if set(re.findall(r"_v\d+_", code)) == {alias}]
    asked = any(alias in asked_if_blank(code) and ".fillna(" not in code for code in own)
    if asked or (own and values.nunique() == 1):
        raise DataError(
            f"Column {name!r} is blank at {values.isna().sum():,} visits. Those visits are left "
            "out before the formula is evaluated, and the term then has the same value at all the "
            f"others, so its effect cannot be estimated. {blank_may_mean_no(name)}"
        )


def time_as_term(design: Design, data: VisitData) -> str | None:
    """Why curves cannot be estimated, and the formula to use, if the time column is a term."""
    if not any(str(data.time) in columns for columns in design.spec.term_columns):
        return None
    kept = design.spec.terms_without(data.time)
    return (
        f"{data.time!r} is the time column, and every term is a curve in time already: the "
        "intercept is the time trend, and a covariate's curve is its interaction with time. Leave "
        f"{quoted(data.time)} out, and write {design.spec.formula.partition('~')[0].strip()} ~ "
        f"{' + '.join(kept) or 1}."
    )


def _row_by_row(pieces: list[str], frame: pd.DataFrame, *results: tuple[Any, NDArray[Any]]) -> bool:
    """Whether a few rows, taken alone, get the values that they had among all."""
    if not any(re.search(r"[\w)\]]\.[A-Za-z]|\[|(center|scale).*\1", code) for code in pieces):
        return True
    rows = np.linspace(len(frame) - 1, len(frame) // 3, 7).astype(int)

    def alone(some: NDArray[Any]) -> pd.DataFrame:
        return frame.iloc[some].reset_index(drop=True).apply(as_category)

    try:
        return all(
            np.allclose(work(alone(some)), whole[some], 1e-9, 0)
            for some in (rows, *rows[:, None])
            for work, whole in results
        )
    except IVWError, ValueError:
        return False


def _require_row_by_row(stored: dict[str, Any], side: str, text: str, summarises: bool) -> None:
    if not stored.get("row_by_row", {}).get(side, True):
        raise ModelError(
            f"In {text!r} a row's value depends on the other rows, so it cannot be applied to new "
            "ones. Compute that term as a column first, and fit again."
        )
    if "response" not in stored and summarises:
        warn(
            f"This fit was stored without the means and scales in {text!r}, so they are taken from "
            "the new rows, which is right only for the rows that were fitted. Fit it again."
        )


def _new_frame(rewriter: Rewriter, table: Table, complete: bool) -> pd.DataFrame:
    values = {}
    for alias, name in rewriter.columns.items():
        why = (
            "the time since the treatment began"
            if str(name).endswith(SINCE)
            else "needed by the model"
        )
        found = find_column(name, table.frame.columns, why)
        values[alias] = table.frame[found] if name in rewriter.as_is else table.column(found)
        lost = values[alias].isna().to_numpy()
        if complete and lost.any():
            raise DataError(
                f"Column {found!r} is missing in {table.name_rows(lost)}. Fill it in, or remove "
                "those rows."
            )
    return pd.DataFrame(values, index=table.frame.index)


def new_covariates(stored: dict[str, Any], table: Table) -> tuple[NDArray[Any], NDArray[Any]]:
    """The model matrix and offset of new rows, under a fitted formula."""
    spec = Terms.from_dict(stored)
    summarises = spec.rewriter.summarises or any(map(_SCALES.search, spec.offsets))
    _require_row_by_row(stored, "terms", spec.formula, summarises)
    frame = _new_frame(spec.rewriter, table, complete=True)
    for alias, name in spec.rewriter.columns.items():
        own = (
            v for code, vs in stored["levels"].items() if code.startswith(f"C({alias}") for v in vs
        )
        if isinstance(next(own, None), bool) and frame[alias].isin([0, 1]).all():
            frame[alias] = frame[alias].astype(bool)  # a fit keeps such a column as 0 and 1
        if labels := spec.rewriter.labelled.get(alias):
            as_codes = codes(frame[alias], labels.names, labels.codes)
            levels = (v for code, known in stored["levels"].items() if alias in code for v in known)
            named = any(isinstance(level, str) for level in levels)
            frame[alias] = labels.as_names(as_codes) if named else as_codes
        if alias not in stored["levels"] and frame[alias].dtype == object:
            numbers = pd.to_numeric(frame[alias], errors="coerce")
            if numbers.notna().all() and name not in spec.rewriter.as_is:
                frame[alias] = numbers
    x, offset = spec.matrix(frame), spec.offset(frame)
    if x.shape[1] != len(spec.labels):
        raise ModelError(
            f"The new rows do not give the fit's terms, {listing(spec.labels, 10)}. Check that "
            "each column holds numbers or categories as it did in the fit."
        )
    bad = ~np.isfinite(x).all(axis=1) | ~np.isfinite(offset)
    if bad.any():
        raise DataError(f"A term is infinite or undefined in {table.name_rows(bad)}.")
    return x, offset


def new_outcomes(stored: dict[str, Any], expression: str, table: Table) -> NDArray[Any]:
    """The outcome in new rows; NaN where it is missing."""
    spec = Terms.from_dict(stored)
    left = Rewriter(table.frame.columns, spec.rewriter.labels)
    code = left.rewrite(expression)
    summarises = left.summarises or bool(_SCALES.search(expression))
    _require_row_by_row(stored, "response", expression, summarises)
    frame, state = _new_frame(left, table, complete=False), spec.response_state
    y = as_numbers(evaluate(code, frame, expression, left.columns, state), expression)
    recorded = frame.notna().all(axis=1).to_numpy()
    if (bad := recorded & ~np.isfinite(y)).any():
        raise DataError(f"{expression} is infinite or undefined in {table.name_rows(bad)}.")
    return np.where(recorded, y, np.nan)
