"""The joint model that `analyse` builds, and what it finds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._utils.links import Link
from ..data.booking import gap_spread, too_regular
from ..data.visit_data import VisitData
from ..diagnostics import joint_assumptions
from ..diagnostics import thresholds as limit
from ..diagnostics.verdict import Verdict
from ..errors import collect_warnings
from ..expressions.evaluation import as_category
from ..files.names import quoted
from ..fit import Fit
from ..formulas.design import Design
from ..formulas.features import as_literal
from ..outcome.basis import distinct_times
from ..outcome.joint import JointModel
from ..report.headline import headline
from ..results.groups import grouping_column, plain_level
from ..results.joint import associations

_EVENTS_EACH = 15  # for each term of a process
_AT_RANDOM = (
    0.85  # gaps that vary less than this share of what chance gives need terms of their own
)
# Of a large cohort, the subjects with this many visits suffice to look for a dependence.
_SAMPLE_VISITS, _FEWEST, _MOST = 30_000, 1500, 3000


def _cuts(values: Any, levels: Sequence[float]) -> list[float]:
    """Points just past some quantiles, midway to the next value, so that units decide no tie."""
    ordered = np.sort(values)
    at = np.quantile(ordered, levels, method="lower")
    after = ordered.searchsorted(at + 1e-9 * np.ptp(ordered), "right")
    middles = (at + ordered[after.clip(max=len(ordered) - 1)]) / 2
    return np.unique([float(f"{cut:g}") for cut in middles]).tolist()


def _visit_terms(
    design: Design, terms: Sequence[str], recent: Sequence[str], data: VisitData
) -> tuple[list[str], list[str]]:
    """The usual history, and more to try before a dependence on the current value is believed.

    Any history that is left out would pass for the current value: above all a recall soon after a
    high result, since that value is then still high.
    """
    found, gaps = [*terms, *recent], data.gaps[data.gaps > 0]
    if not (terms and terms[0].startswith("last(")) or too_regular(data) or not len(gaps):
        return found, []
    last, two = terms[0], (c for c in design.covariates if quoted(c) in terms)
    for column in [c for c in two if data.subject_column(c).nunique() == 2][:1]:
        level = plain_level(
            as_category(data.subject_column(column)).dropna().sort_values().iloc[-1]
        )
        # Uncentred, the product would be nearly collinear with the column if values are far from 0.
        found.append(f"I(center({last}) * ({quoted(column)} == {as_literal(level)}))")
    since = f"since_last(breaks={_cuts(gaps, [0.1, 0.25, 0.45, 0.65, 0.85])})"
    found += [since] * bool(gap_spread(data) < _AT_RANDOM)
    value = last.removeprefix("last(").rpartition(", initial=")[0]
    more = [
        since,
        f"{last}:{since}",
        last.replace(", initial=", ", lag=2, initial="),
        last.replace("last(", "mean_so_far(", 1),
    ]
    if distinct_times(design.y, 21) > 20:
        seen = data.column(design.spec.response_columns[0]).dropna()
        logs = {"log": np.log, "log1p": np.log1p}
        seen = logs.get(value.partition("(")[0], np.asarray)(seen.to_numpy(dtype=float))
        soon = [f"I(n_visits(within={gap:g}) > 0)" for gap in _cuts(gaps, [0.25, 0.5])]
        steps = [f"I({last} > {q:g})" for q in _cuts(seen, [0.15, 0.35, 0.55, 0.7, 0.85])]
        more += [*steps, *soon, *(f"{step}:{window}" for window in soon for step in steps)]
    return list(dict.fromkeys(found)), [term for term in more if term not in found]


def joint_models(
    formula: str,
    design: Design,
    family: Any,
    terms: Sequence[str],
    recent: Sequence[str],
    data: VisitData,
) -> list[JointModel]:
    """With the weight models' history, and then with more of it; or none, if it does not apply.

    Death depends on the true value, and not on what was recorded of it. Dropout is taken to depend
    on the records alone. Given both, either would be identified only by the shape of the tails.
    """
    fixed = all(c == data.time or data._rows.is_constant(c) for c in design.covariates)
    in_hospital = data._own("stays") is not None and data.settings["in_hospital"] != "exclude"
    usual_family = family in (None, "gaussian", "binomial", "poisson")
    if not (usual_family and fixed) or in_hospital or data.n_subjects < limit.FEW_SUBJECTS:
        return []

    def formula_for(offered: Sequence[str], events: int) -> str | None:
        text = " + ".join(offered[: events // _EVENTS_EACH - 2]) or "1"
        return text if events >= 2 * _EVENTS_EACH else None

    (usual, more), visits = (
        _visit_terms(design, terms, recent, data),
        int((~data.is_baseline).sum()),
    )
    own = [quoted(name) for name in design.spec.response_columns]
    others = [term for term in terms if not any(f"({name}" in term for name in own)]
    death = formula_for(others, int(data.died.sum()))
    return [
        JointModel(formula, text, death, family=family or "gaussian")
        for text in dict.fromkeys(formula_for(own, visits) for own in (usual, [*usual, *more]))
    ]


def sample_of(data: VisitData, design: Design) -> VisitData:
    """The data; or of a large cohort, some subjects, spread in an order that their data fix."""
    if data.n_subjects <= 2 * _MOST:
        return data
    wanted = _MOST if data.died.any() else _SAMPLE_VISITS * data.n_subjects // data.n_visits
    size = int(np.clip(wanted, _FEWEST, _MOST))
    order = np.argsort(
        np.bincount(design.subject, design.y - design.y.mean(), data.n_subjects), kind="stable"
    )
    return data.resample(order[((np.arange(size) + 0.5) * len(order) / size).astype(int)])


@dataclass(frozen=True)
class Dependence:
    """What a joint model finds, and how far it moves the weighted means, in standard deviations.

    `phi` is the log ratio of the visit rate for a current value one standard deviation higher.
    `doubt` is any reason not to believe the model, which then finds nothing.
    """

    on_current: bool = False
    on_level: bool = False
    of_leaving: bool = False
    phi: float = 0.0
    moves: float = 0.0
    words: str = ""
    doubt: str = ""
    tested: bool = False  # whether the visits have a loading on the current value
    sound: bool = True  # whether its residuals, and its model of death, bear out its assumptions

    @classmethod
    def of(cls, joint: Fit, weighted: Fit, sd: float) -> Dependence:
        """From both fits to the same data."""
        by, window = grouping_column(weighted._record), weighted.supported_span
        with collect_warnings():
            ours, theirs = (
                headline(f._record, by, window=window)[0]["estimate"].values
                for f in (joint, weighted)
            )
        moves = float(abs(ours - theirs).max() / (weighted.residuals["residual"].std() + 1e-300))
        sound = joint_assumptions.judge(joint._record).passed is not False
        if not joint.outcome_model.sizes["row"]:
            return cls(moves=moves, sound=sound)
        table = associations(joint._record)
        table["either"] = joint.outcome_model["dependence_p"].values
        table = table[~table.index.duplicated()]
        if joint._record.only.link != Link():  # the course's own spread, on the scale of the link
            sd = float(np.hypot(joint.outcome_model["level_sd"], joint.outcome_model["state_sd"]))
        per_sd, current = table["estimate"] * sd, ("visits", "current value")
        clear = (table["p_value"] < limit.DEPENDENCE_LEVEL) & (
            abs(per_sd) > limit.DEPENDENCE_PER_SD
        )
        tied = (table["either"] < limit.DEPENDENCE_LEVEL).groupby("process").any()
        both = per_sd.unstack().reindex(columns=["level", "current value"])
        opposed = both["level"] / both["current value"] < -limit.OPPOSED_LOADINGS
        sound &= not (opposed.get("death") and clear["death", "current value"])
        found = cls(
            on_level=bool(tied.get("visits")),
            of_leaving=bool(tied.get("death")),
            moves=moves,
            tested=current in clear,
            sound=sound,
        )
        if not clear.get(current):
            return found
        if opposed["visits"]:
            return found.doubting(
                "the usual level pulls the other way, so that the two mostly cancel"
            )
        phi, lower, upper = table.loc[current, ["estimate", "lower", "upper"]] * sd
        words = (
            "The joint model finds that visits depend on the current value of "
            f"{joint.outcomes[0]}: a true value one standard deviation higher multiplies their "
            f"rate by {np.exp(phi):.2f} ({np.exp(lower):.2f} to {np.exp(upper):.2f}). That "
            "rests on its model of how values vary over time, and not on the study's design."
        )
        return replace(found, on_current=True, phi=float(phi), words=words)

    def doubting(self, doubt: str) -> Dependence:
        """The same, with nothing claimed of the visits."""
        return replace(self, on_current=False, on_level=False, phi=0.0, words="", doubt=doubt)

    def confirmed_by(self, fuller: Dependence | None) -> Dependence:
        """What a model with more history finds. If that takes much away, more might take all."""
        if fuller is None:
            return self.doubting("it could not be fitted with more of the recorded history")
        if fuller.on_current and fuller.phi / self.phi < limit.DEPENDENCE_KEPT:
            return fuller.doubting(
                "much of it goes once more of the recorded history is allowed for"
            )
        return fuller

    @property
    def usable(self) -> bool:
        """Whether its results may be reported in place of the weighted ones."""
        return self.matters and self.sound and not self.doubt

    @property
    def matters(self) -> bool:
        """Whether allowing for it changes the answer."""
        return self.moves > limit.BIAS_SD

    def verdict(self, reported: bool, immortal: bool) -> Verdict:
        """Fail if visits or death depend on the current value, and the reported fit assumes not."""
        if not self.on_current and self.of_leaving and immortal and self.matters and not reported:
            return Verdict(
                False,
                "The joint model finds that death depends on the true value, beyond what was "
                f"recorded. That moves the means by {self.moves:.2f} standard deviations. It is "
                "not reported, because the data do not bear out its own assumptions.",
                self.moves,
                "Report the means among the living instead, with among='alive'.",
            )
        if self.doubt:
            return Verdict(
                None,
                "The joint model cannot tell whether visits depend on the current value. It shows "
                f"a sign of that, but {self.doubt}.",
            )
        if not self.tested:
            return Verdict(
                None, "Visits are booked, planned or few, so no such dependence was estimated."
            )
        if not self.on_current:
            return Verdict(
                True,
                "The joint model finds no clear sign that visits depend on the current value. It "
                "can miss a dependence on brief changes, or on a reason for only some visits.",
            )
        if reported or not self.matters:
            why = (
                "The reported results allow for it." if reported else "It hardly changes the means."
            )
            return Verdict(True, f"{self.words} {why}", self.moves)
        remedy = "Report the joint model's results beside these, with the sensitivity analysis."
        return Verdict(
            False,
            f"{self.words} It moves the means by {self.moves:.2f} standard deviations.",
            self.moves,
            remedy,
        )
