"""One verdict on a whole analysis, which changing the estimator cannot improve."""

from collections.abc import Mapping
from dataclasses import replace

from ..diagnostics import agreement
from ..diagnostics.checks import CHECKS, verdict_table
from ..diagnostics.verdict import TITLES, Verdict, estimator_in_words
from ..errors import IVWError, without_ids
from ..fit import Fit
from ..parts.declaration import FEEDBACK
from .joint import Dependence

_OF_RESIDUALS = ("feedback", "frailty", "lack_of_fit", "visit_model", "cohort_effect")
_EXCESS = (
    "With weighting alone, subjects who had more visits than predicted went on to have outcomes "
    "that differed by {:.2f} standard deviations, and the {} model accounts for that."
)
_ACCOUNTED_FOR = (
    f"{_EXCESS} The model assumes a lasting unrecorded trait, but visits prompted by how a subject "
    "is on the day would produce the same pattern."
)


def with_verdict(
    name: str, fits: Mapping[str, Fit], no_weights: IVWError | None, joint: Dependence | None
) -> Fit:
    """The fit to report, with the checks of the analysis among its own."""
    fit, verdicts = fits[name], {}
    if no_weights is not None:
        cause = without_ids(str(no_weights)).split(". ")[0].rstrip(".")  # without its advice
        message = (
            f"The weights could not be estimated. {cause}. The results come from "
            f"{estimator_in_words(name)}, which extrapolates to the kinds of subject who were not "
            "seen, under assumptions that the data cannot confirm."
        )
        verdicts["balance"] = Verdict(
            False, message, remedy="Its confidence intervals may be too narrow."
        )
    elif name != "weighted":
        own, first = (one.checks().to_dataframe() for one in (fit, fits["weighted"]))
        weighted = fits["weighted"]._record
        findings = {
            k: CHECKS[k].verdict(weighted) for k in first.index[~first["passed"]] if k in CHECKS
        }
        # These judge residuals, which under feedback are those of a model that is known to be
        # wrong.
        mended = _OF_RESIDUALS if FEEDBACK in fit._record.only.declaration.allows_for else ()
        hidden = ~first["passed"] & own["passed"] & ~first.index.isin(mended)
        for check, row in first[hidden].iterrows():
            finding = findings[check].message if check in findings else row["message"]
            lead = f"The weighted estimator fails the check “{TITLES.get(check, check)}”. {finding}"
            if (name, check) == ("frailty", "frailty"):
                verdicts[check] = Verdict(
                    True, _ACCOUNTED_FOR.format(row["value"], "shared frailty"), row["value"]
                )
            elif (name, check) == ("joint", "frailty") and joint and joint.on_level:
                found = (
                    _EXCESS.format(row["value"], "joint")
                    + " It rests on its assumptions about each subject's course."
                )
                verdicts[check] = Verdict(True, found, row["value"])
            elif (name, check) != ("joint", "limits"):
                rest = (
                    f"The reported results come from {estimator_in_words(name)}, which relies on "
                    "its own assumptions to overcome this problem. Report this finding alongside "
                    "them."
                )
                verdicts[str(check)] = Verdict(False, lead, row["value"], rest)
    if joint is not None:
        verdicts["current_value"] = joint.verdict(name == "joint", fit._record.asked == "everyone")
    unsound = [
        "unweighted",
        *["joint"] * bool(joint and name != "joint" and (joint.doubt or not joint.sound)),
    ]
    rivals = {key: one._record for key, one in fits.items() if key not in unsound}
    verdicts["agreement"] = agreement.judge(name, rivals)
    said = tuple(f"{v.message} {v.remedy}" for v in verdicts.values() if v.passed is False)
    record = fit._record.with_tables(analysis_checks_0=verdict_table(verdicts))
    return Fit(replace(record, warnings=(*record.warnings, *said)), fit._data)
