"""The part of a report that is for a statistician."""

from collections.abc import Callable
from html import escape
from typing import Any

import pandas as pd
import xarray as xr

from .._utils.layout import formatted
from ..diagnostics.lack_of_fit import check_fit
from ..parts.weighted import Factor
from ..plots.balance import plot_balance
from ..plots.canvas import MAX_PANELS
from ..plots.coefficients import plot_coefficients
from ..plots.observed import plot_observed
from ..plots.overlap import plot_overlap
from ..plots.residuals import many_valued, plot_functional_form, plot_link, plot_proportionality
from ..plots.visits import plot_visits
from ..plots.weights import plot_weights
from ..results.coefficients import at
from ..results.overview import overview
from ..results.record import Record
from ..results.support import supported_span
from .choice import Choice
from .html import Part, Table, paragraph
from .phrases import capital, rounded
from .pictures import Picture
from .summary import coefficient_table, factor_table, frailty_sections, joint_tests, weight_section
from .verdict import Checked
from .words import Words

_HEADINGS = {
    "coef": "coefficient",
    "se": "standard error",
    "p_value": "p",
    "per_sd": "log rate ratio per SD",
    "edf": "effective degrees of freedom",
    "df": "degrees of freedom",
    "chisq": "chi-squared",
    "lower": "lower limit",
    "upper": "upper limit",
    "p (zero)": "p for no effect at any time",
    "p (constant)": "p for no change over time",
}


def _picture(
    words: Words, caption: str, plot: Callable[..., Any], source: Any, **options: Any
) -> Picture:
    return Picture(caption, plot, (source,), options, words, of_groups=plot is plot_overlap)


def _table(words: Words, caption: str, table: pd.DataFrame) -> Table:
    cells = formatted(table.drop(columns="se_model", errors="ignore"), rounded)
    cells.index = [capital(words.term(str(term))) for term in cells.index]
    cells.columns = [capital(_HEADINGS.get(name, str(name).replace("_", " "))) for name in cells]
    return Table(caption, cells)


def curves_picture(record: Record, words: Words) -> Picture:
    """The coefficients over time, beside the unweighted ones if there are weights."""
    unweighted, window = record.tables.get("unweighted"), {"supported": supported_span(record)}
    shown: Any = at(record).assign_attrs(window)
    level = f", with {100 * record.settings.ci_prob:g}% confidence bands" if record.draws else ""
    caption = f"The model's coefficients over time{level}."
    if unweighted is not None:
        shown = {"weighted": shown, "unweighted": unweighted.assign_attrs(window)}
        caption += " The gap between the weighted and unweighted curves is the correction."
    terms = record.terms[: MAX_PANELS // len(record.names)]
    return _picture(words, caption, plot_coefficients, shown, var_names=terms)


def _outcome_model(record: Record, words: Words) -> list[Part]:
    parts: list[Part] = [
        "<h3>The outcome model</h3>",
        paragraph(
            "These results are on the scale on which the model was fitted. The intercept is its "
            "value when every other term is zero, and each level of a category is compared with "
            "the first."
        ),
        curves_picture(record, words),
    ]
    for one in map(record.select, record.names):
        name, period = words.term(one.only.name), words.period(*supported_span(one))
        caption = f"The coefficients for {name}, averaged over {period}."
        if record.draws:
            caption += (
                " The two tests are of the whole curve, so one can reject a curve of zero even "
                "when its rises and falls average to nothing. A straight line has two effective "
                "degrees of freedom."
            )
        parts.append(_table(words, caption, coefficient_table(one)))
        parts += [
            _table(words, f"{words.translate(title)}.", table)
            for title, table in frailty_sections(one).items()
        ]
        if one.only.declaration.quantity == "mean":
            caption = (
                f"Weighted means of {name} in windows of time, beside what the model expects. "
                "If the model fits, they agree to within their errors."
            )
            parts.append(_picture(words, caption, plot_observed, check_fit(one)))
    return parts + [
        _table(words, f"{title}.", table) for title, table in joint_tests(record).items()
    ]


def _factor_model(record: Record, factor: Factor, words: Words) -> list[Part]:
    table = factor_table(record, factor)
    given = set(checks := record.tables.get(f"{factor.name}_checks") or xr.Dataset())
    if table.empty:
        return []
    name = {"censoring": "dropout"}.get(factor.name, factor.name)
    caption = f"The {name} model."
    if {"coef", "per_sd"} & set(table):
        caption += f" A ratio above 1 means {factor.meaning}."
    if "per_sd" in table:
        caption += (
            " SD is the standard deviation of the term's contribution, so for a category the ratio "
            "only shows how much it matters."
        )
    parts: list[Part] = [f"<h3>The {name} model</h3>", _table(words, caption, table)]
    if {"propensity", "received"} <= given and checks.sizes["term"]:
        caption = (
            "Each group's chance of its treatment, which should overlap; and how far its "
            "covariates are from the whole cohort's, which should be near zero after weighting."
        )
        parts.append(_picture(words, caption, plot_overlap, checks))
    if {"chisq", "df", "p_value"} <= given:
        caption = (
            f"Tests of proportionality: a small p suggests that a term's ratio in the {name} model "
            "changes over time."
        )
        tests = checks[["chisq", "df", "p_value"]].to_dataframe().rename({"GLOBAL": "all terms"})
        parts.append(_table(words, caption, tests))
    if {"covariate", "scaled_schoenfeld"} <= given:
        terms = checks["term"].values[:MAX_PANELS].tolist()
        caption = (
            "Scaled Schoenfeld residuals. A trend suggests that a coefficient changes over time."
        )
        parts.append(_picture(words, caption, plot_proportionality, checks, var_names=terms))
        if bending := many_valued(checks)[:MAX_PANELS]:
            caption = (
                "Martingale residuals against each term. A pattern suggests another transform."
            )
            parts.append(_picture(words, caption, plot_functional_form, checks, var_names=bending))
        if len(terms) > 1:
            caption = (
                "Martingale residuals against the linear predictor. They should stay near zero."
            )
            parts.append(_picture(words, caption, plot_link, checks))
    return parts


def _weights(record: Record, words: Words) -> list[Part]:
    if not record.weighted or record.sites:
        return []
    checks, about = record.tables.need("weight_checks", "weights"), overview(record).attrs
    low, high, middle = map(rounded, about["weights"])
    caption = (
        "The spread of the weights over time, and the effective sample size, which is the number "
        "of equally weighted visits that would be as precise."
    )
    parts: list[Part] = [
        "<h3>The weights</h3>",
        paragraph(f"The weights run from {low} to {high}, with a median of {middle}."),
        _picture(words, caption, plot_weights, checks),
    ]
    if "imbalance" in checks:
        terms = checks["term"].values[:MAX_PANELS].tolist()
        caption = (
            "How far those who came differ from everyone followed at that time, in standard "
            "deviations. Good weights bring this near zero."
        )
        parts.append(_picture(words, caption, plot_balance, checks, var_names=terms))
    return parts


def _code(record: Record, found: list[Checked], choice: Choice | None) -> str:
    """All that is in the language of the program."""
    settings = record.settings
    model = {**settings.model, "seed": settings.seed, "ci_prob": settings.ci_prob}
    failed = [f"{c.name}: {c.message}" for c in found if c.status == "failed"]
    blocks = {
        "To redo the reported fit": [choice.code] if choice else [],
        **{
            title: [f"{name}: {value}" for name, value in pairs.items()]
            for title, pairs in (
                ("Model", model),
                ("Data", settings.data),
                ("Weights", weight_section(record)),
                ("Rows left out", record.left_out),
                ("Versions", settings.versions),
            )
        },
        "Failed checks and warnings, in full": [
            *failed,
            *(w for w in record.warnings if not any(w in f for f in failed)),
        ],
        "Notes": [*record.cohort.notes, *(choice.notes if choice else ())],
    }
    text = "\n\n".join("\n".join([f"# {k}", *lines]) for k, lines in blocks.items() if lines)
    return f"<h3>Code, settings and messages</h3><pre>{escape(text)}</pre>"


def appendix(
    record: Record, words: Words, found: list[Checked], choice: Choice | None
) -> list[Part]:
    """The models and their diagnostics, and then the code."""
    parts: list[Part] = [
        '<h2 class="appendix">Appendix, for the statistician</h2>',
        *_outcome_model(record, words),
    ]
    if record.tables.get("subjects") is not None:
        caption = (
            "The visit times of some subjects, and the number of visits so far among all who are "
            "followed."
        )
        parts += [
            "<h3>The visits</h3>",
            _picture(words, caption, plot_visits, record, show_ids=False),
        ]
    for factor in record.factors:
        parts += _factor_model(record, factor, words)
    return [*parts, *_weights(record, words), _code(record, found, choice)]
