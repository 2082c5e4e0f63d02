"""Formulas, their model matrices, and how they are stored without pickle."""

import re
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import astuple
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term

from .._utils.validation import MAX_LEVELS, MAX_PARAMETERS, check_limit
from ..errors import DataError, ModelError, listing
from ..expressions.dialect import QUOTED
from ..expressions.evaluation import FUNCTIONS, as_category, evaluate, guarded
from ..expressions.formulaic_internals import levels_of, set_levels
from ..files.labels import Labels
from ..files.names import match_column, quoted
from .columns import as_numbers
from .rewriter import Rewriter
from .state import decode, encode
from .syntax import as_formulaic, bare_number, closing, without_quotes


def _parse(text: str) -> Any:
    try:
        return formulaic.Formula(text)
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        if reason.startswith("Numeric literals") and (number := bare_number(text)):
            raise ModelError(
                f"In {text!r}, {number} is read as a number, which cannot be a term. For a column "
                f"of that name, write `{number}`."
            ) from None
        raise ModelError(
            f"The formula {text!r} cannot be read: {reason} Put comparisons and arithmetic "
            "inside I(...), and names with spaces or signs in `backticks`."
        ) from None


def _source(factor: Factor) -> str:
    return f"`{factor.expr}`" if factor.eval_method.value == "lookup" else factor.expr


def _spread_wrappers(text: str) -> str:
    """Rewrite constant(a * b) as constant(a) + constant(b) + constant(a):constant(b).

    The same goes for from_zero.
    """
    masked = without_quotes(text)
    for match in reversed(list(re.finditer(r"(?<![\w.])(constant|from_zero)\s*\(", masked))):
        if (close := closing(masked, match.end() - 1)) is not None:
            if re.search(r"\b(constant|from_zero)\s*\(", masked[match.end() : close]):
                raise ModelError(f"In {text!r}, a term can be in constant or from_zero, not both.")
            terms = _parse("0 + " + text[match.end() : close])
            if not isinstance(terms, SimpleFormula) or not len(terms):
                raise ModelError(f"In {text!r}, {match[1]}(...) must hold one or more terms.")
            wrapped = (":".join(f"{match[1]}({_plain(f)})" for f in term.factors) for term in terms)
            text = f"{text[: match.start()]}({' + '.join(wrapped)}){text[close + 1 :]}"
    return text


def _plain(factor: Factor) -> str:
    return factor.expr if factor.expr.isidentifier() else _source(factor)


def _unwrap(factor: Factor, function: str) -> str | None:
    if factor.eval_method.value == "python" and factor.expr.startswith(f"{function}("):
        return factor.expr[len(function) + 1 : -1]
    return None


def check_formula(formula: Any, *, response: bool) -> None:
    """Refuse what is not formula text, or has the wrong number of sides."""
    example = "'y ~ age + sex'" if response else "'last(y) + age'"
    if not isinstance(formula, str):
        raise ModelError(f"A formula must be text, such as {example}, not {formula!r}.")
    left, tilde, _ = QUOTED.sub("_", formula).partition("~")
    has_response = bool(tilde and left.strip()) and left.count("(") == left.count(")")
    if has_response != response:
        needs = "needs an outcome on the left of ~" if response else "takes nothing left of ~"
        raise ModelError(f"The formula {formula!r} {needs}, as in {example}.")


def responses(formula: str) -> dict[str, str]:
    """The label and the expression of each outcome on a formula's left side."""
    left = _parse(_spread_wrappers(as_formulaic(formula))).lhs
    if not isinstance(left, SimpleFormula) or any(len(term.factors) != 1 for term in left):
        raise ModelError(f"In {formula!r}, separate several outcomes by +.")
    return {term.factors[0].expr: _source(term.factors[0]) for term in left}


class Terms:
    """The right side of a formula, rewritten for the columns at hand.

    The first call of `matrix` fixes category levels and the state of transforms. Terms that are
    `partial` are those of a part of a cohort, where a category may have only one level. With
    `every_level`, the reference level has a column too.
    """

    def __init__(
        self,
        formula: str,
        available: Iterable[Any],
        labels: Mapping[Any, Labels] | None,
        *,
        history: bool = False,
        learn: bool = True,
        timeless: bool = True,
        partial: bool = False,
        every_level: bool = False,
    ):
        self.formula, self._partial = formula, partial or every_level
        self.rewriter = Rewriter(available, labels, allow_history=history, learn=learn)
        text = formula if labels is None else as_formulaic(formula)
        parsed = _parse(text if history else _spread_wrappers(text))
        parsed = getattr(parsed, "rhs", parsed)
        if not isinstance(parsed, SimpleFormula):
            raise ModelError(
                f"The formula {formula!r} has several parts. Join its terms by +, and put 'or' "
                "inside I(...). A grouping such as '| id' is not needed: leave it out."
            )
        self.rewriter.alone = {str(term) for term in parsed}
        self.offsets: dict[str, str] = {}
        # For each rewritten term: its label, its factors' labels, and its wrappers.
        self._terms: dict[Term, tuple[str, dict[str, str], set[str]]] = {}
        if history:  # the baseline intensity is the intercept, whatever the formula says
            self._terms[Term([Factor("1", eval_method="literal")])] = ("1", {}, set())
        for term in parsed:
            # A baseline that is free in time holds the periods themselves already.
            if not (history and timeless and all(_unwrap(f, "period") for f in term.factors)):
                self._add(term, history)
        if not self._terms:
            raise ModelError(f"The formula {formula!r} has no terms.")
        self._spec: Any = formulaic.ModelSpec(
            formula=SimpleFormula(sorted(self._terms, key=lambda term: term.degree)),
            output="numpy",
            na_action="ignore",
            ensure_full_rank=not every_level,
        )
        self.labels: list[str] = []
        self.groups: dict[str, list[int]] = {}
        self.varying = self.tied = np.zeros(0, dtype=bool)
        # Set for an outcome formula: what its left side has learned, and for each side whether
        # a row's value is free of the other rows.
        self.response_state: dict[str, Any] = {}
        self.response_columns: list[Any] = []
        self.row_by_row = {"terms": True, "response": True}

    def _add(self, term: Term, history: bool) -> None:
        offset = _unwrap(term.factors[0], "offset")
        if offset is not None and len(term.factors) == 1 and not history:
            self.offsets[str(term)] = self.rewriter.rewrite(offset)
            return
        factors, labels, wrappers = [], {}, set[str]()
        for factor in term.factors:
            found = {
                name: _unwrap(factor, name) for name in ("constant", "from_zero") if not history
            }
            inner = next((text for text in found.values() if text is not None), None)
            wrappers |= {name for name, text in found.items() if text is not None}
            if factor.eval_method.value == "literal" or inner == "1":
                if len(factor.expr) > 1 and match_column(factor.expr, self.rewriter.available):
                    raise ModelError(
                        f"In {self.formula!r}, {factor.expr} is read as a number. For that column, "
                        f"write `{factor.expr}`."
                    )
                factors.append(Factor(inner or factor.expr, eval_method="literal"))
                continue
            code = self.rewriter.rewrite(inner or _source(factor), numeric=False)
            factors.append(Factor(code, eval_method="python"))
            labels[code] = factor.expr
            if "_since_start(" in code:  # its own clock takes the place of the curve's
                wrappers.add("constant")
        rewritten = Term(factors)
        if rewritten in self._terms and labels:
            raise ModelError(
                f"Terms {self._terms[rewritten][0]!r} and {str(term)!r} are the same, and so "
                "collinear. Keep one."
            )
        self._terms[rewritten] = (str(term), labels, wrappers)

    @property
    def aliases(self) -> dict[str, Any]:
        """What each alias stands for."""
        calls = {alias: call.text for alias, call in self.rewriter.history.items()}
        return {**self.rewriter.columns, **calls}

    @property
    def term_columns(self) -> tuple[tuple[str, ...], ...]:
        """For each of the `labels`, the data's columns that it uses."""
        uses: dict[int, tuple[str, ...]] = {}
        for text, factors, _ in self._terms.values():
            code = " ".join(factors)
            names = tuple(str(n) for alias, n in self.rewriter.columns.items() if alias in code)
            uses |= dict.fromkeys(self.groups.get(text, ()), names)
        return tuple(uses.get(k, ()) for k in range(len(self.labels)))

    @property
    def column_factors(self) -> list[tuple[str, list[str]]]:
        """For each of the `labels`, its term and its factors, each with any level in brackets."""
        codes, names = "|".join(map(re.escape, self._factors())) or "$^", self._spec.column_names
        return [
            (text, [] if names[k] == "Intercept" else re.split(f":(?={codes})", names[k]))
            for text, columns in self.groups.items()
            for k in columns
        ]

    @property
    def main_effects(self) -> list[str]:
        """The rewritten expression of each term that stands alone beside an intercept."""
        terms = [list(factors) for _, factors, _ in self._terms.values()]
        return [codes[0] for codes in terms if len(codes) == 1] if [] in terms else []

    def terms_without(self, column: Any) -> list[str]:
        """The terms and offsets as a formula spells them, less the factors that use a column."""
        aliases = [alias for alias, name in self.rewriter.columns.items() if name == column]
        found = []
        for _, factors, _ in self._terms.values():
            kept = {c: text for c, text in factors.items() if not any(a in c for a in aliases)}
            bare = self.rewriter.available
            found.append(":".join(quoted(t) if t in bare else t for t in kept.values()))
        return [*filter(None, dict.fromkeys(found)), *self.offsets]

    @property
    def state(self) -> dict[str, Any]:
        """What the transforms have learned."""
        return self._spec.transform_state

    @property
    def codes(self) -> list[str]:
        """The rewritten expression of each factor and offset."""
        return [*self._factors(), *self.offsets.values()]

    def offset(self, frame: pd.DataFrame) -> Any:
        """The sum of the offsets."""
        total = np.zeros(len(frame))
        for text, code in self.offsets.items():
            total += as_numbers(evaluate(code, frame, text, self.aliases, self.state), text)
        return total

    def matrix(self, frame: pd.DataFrame) -> Any:
        """The model matrix of a frame whose columns are the aliases."""
        if not self.labels:
            self._check_size(frame)
        for code, levels in levels_of(self._spec).items():
            if code in frame:
                frame = frame.assign(**{code: as_category(frame[code].astype("category"))})
            self._check_seen(code, frame, levels)
        # formulaic takes its number of rows from the columns.
        frame = frame if len(frame.columns) else frame.assign(_=0)
        with warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            result = guarded(
                lambda: self._spec.get_model_matrix(frame, context=FUNCTIONS),
                self.formula,
                self.aliases,
            )
        if not self.labels:
            self._spec = result.model_spec
            self._label()
        return guarded(lambda: np.asarray(result, dtype=float), self.formula, self.aliases)

    def _factors(self) -> dict[str, str]:
        return {
            code: text for _, labels, _ in self._terms.values() for code, text in labels.items()
        }

    def _check_size(self, frame: pd.DataFrame) -> None:
        levels = {}
        for code, text in self._factors().items():
            if code.startswith("C(") or (code in frame and frame[code].dtype.kind not in "iufb"):
                values = evaluate(code, frame, text, self.aliases)
                if values.dtype.kind in "Mm":
                    raise DataError(f"{text!r} holds dates or durations. Convert it to numbers.")
                levels[code] = values.nunique()
                remedy = "Merge levels, or check whether it should be a number."
                check_limit(f"The number of levels of {text!r}", levels[code], MAX_LEVELS, remedy)
                if levels[code] < 2 and not self._partial:
                    raise DataError(
                        f"Term {text!r} is constant: its value is {listing(values)} in every row "
                        "used. Drop it."
                    )
        width = sum(
            int(np.prod([float(levels.get(code, 2) - 1) for code in labels]))
            for _, labels, _ in self._terms.values()
        )
        check_limit("The number of terms", width, MAX_PARAMETERS, "Drop terms or merge levels.")

    def _check_seen(self, code: str, frame: pd.DataFrame, levels: list[Any]) -> None:
        text = self._factors()[code]
        values = evaluate(code, frame, text, self.aliases, self.state)
        unseen = ~values.isin(levels)
        if unseen.any():
            raise DataError(
                f"{text!r} has categories that the fit has not seen: {listing(values[unseen])}. "
                f"Use one of {listing(levels, 20)}."
            )

    def _label(self) -> None:
        names, kinds = self._spec.column_names, []
        for term, columns in self._spec.term_indices.items():
            text, labels, wrappers = self._terms[term]
            pattern = "|".join(map(re.escape, sorted(labels, key=len, reverse=True))) or "$^"
            self.groups[text] = list(columns)
            for k in columns:
                self.labels.append(re.sub(pattern, lambda m, to=labels: to[m[0]], names[k]))  # type: ignore[misc]
                kinds.append(wrappers)
        self.varying = np.array(["constant" not in kind for kind in kinds])
        self.tied = np.array(["from_zero" in kind for kind in kinds]) & self.varying

    def to_dict(self) -> dict[str, Any]:
        """All that is needed to build the same matrix again, as JSON values."""
        used = [*self.rewriter.columns.values(), *self.response_columns]
        labels = (self.rewriter.labels or {}).items()
        return {
            "formula": self.formula,
            "columns": encode(list(self.rewriter.columns.values())),
            "as_is": encode(sorted(self.rewriter.as_is)),
            "transforms": encode(self.state),
            "response": encode(self.response_state),
            "row_by_row": self.row_by_row,
            "levels": {code: encode(levels) for code, levels in levels_of(self._spec).items()},
            "labels": self.labels,
            **({} if self._spec.ensure_full_rank else {"every_level": True}),
            "value_labels": encode({k: astuple(v) for k, v in labels if k in used}),
        }

    def recall(self, stored: dict[str, Any]) -> None:
        """Take over what another fit of this formula learned, but for its levels."""
        self.state.update(decode(stored["transforms"]))
        self.response_state = decode(stored.get("response", {"pairs": []}))
        self.row_by_row = stored.get("row_by_row", self.row_by_row)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Terms:
        """The inverse of `to_dict`."""
        labels = None
        if "value_labels" in stored:
            labels = {k: Labels(*map(tuple, v)) for k, v in decode(stored["value_labels"]).items()}
        terms = cls(
            stored["formula"],
            decode(stored["columns"]),
            labels,
            learn="response" in stored,
            every_level=stored.get("every_level", False),
        )
        terms.recall(stored)
        for code, levels in stored["levels"].items():
            set_levels(terms._spec, code, decode(levels))
        terms.labels = stored["labels"]
        return terms
