"""A treatment that changes during follow-up, as `analyse` finds it."""

from dataclasses import dataclass
from typing import Any

from ..data.visit_data import VisitData
from ..diagnostics.feedback import examine
from ..errors import ModelError, collect_warnings
from ..files.names import match_column
from ..formulas.design import Design
from ..formulas.event_columns import event_columns
from ..formulas.features import candidates
from ..formulas.syntax import right_side
from ..formulas.terms import Terms
from ..outcome.g_estimation import GEstimation, changing_treatments


@dataclass(frozen=True)
class Changing:
    """Its column and confounders; whether the user `named` it; and whether it is `confounded`."""

    column: Any
    confounders: str | None
    named: bool
    confounded: bool
    history: list[Any]

    @classmethod
    def of(
        cls, design: Design, treatment: Any, history: list[Any], data: VisitData
    ) -> Changing | None:
        """The one that `treatment` names; or else the first whose changes the outcome predicts."""
        left, tilde, _ = str(treatment).partition("~")
        names = changing_treatments(design, data)
        given = (
            match_column(left.strip(" `"), design.covariates)
            if isinstance(treatment, str)
            else None
        )
        if given is not None and given not in names:
            if not data._rows.is_constant(given):
                raise ModelError(
                    f"The treatment {given!r} changes during follow-up, so it must have just two "
                    "values. For a dose, make a column that says whether it is above some level."
                )
            given = None
        if not names:
            return None
        found, suspects = examine(design, data), []
        if not isinstance(found, str):
            kinds = ["predicted", "by_rate", *(["at_visits"] if history else [])]
            flagged = [t for kind in kinds for t in found["term"].values[found[kind].values]]
            suspects = [name for term in flagged for name in names if str(name) == term]
        column = given if given is not None else (suspects or names)[0]
        if given is not None and tilde:
            spec = Terms(right_side(treatment), data.columns, data.value_labels, history=True)
            calls = spec.rewriter.history.values()
            history = [
                *history,
                *spec.rewriter.columns.values(),
                *(c for one in calls for c in one.columns.values()),
            ]
        skipped = {column, data.id, data.time, *design.spec.response_columns}
        skipped |= {c for c in design.covariates if data._rows.is_constant(c)}
        others = [c for c in design.covariates if c not in data._derived]
        columns = [
            c for c in dict.fromkeys([*history, *others, *event_columns(data)]) if c not in skipped
        ]
        with collect_warnings():
            offered = candidates(columns, data)
        # Of the windows after an event, a short and a long one serve.
        terms = [
            term
            for c in offered
            if c.role != "timing" and not c.terms[0].startswith("near_death")
            for term in (
                c.terms[:: max(len(c.terms) // 2, 1)] if c.kind == "recent" else c.terms[:1]
            )
        ]
        named = given is not None
        return cls(
            column,
            " + ".join(dict.fromkeys(terms)) or None,
            named,
            named or column in suspects,
            history,
        )

    def outcome(self, formula: str) -> GEstimation:
        """The outcome model."""
        return GEstimation(formula, self.confounders, str(self.column))
