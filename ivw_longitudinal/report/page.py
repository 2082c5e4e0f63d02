"""A fit as one self-contained HTML page."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable
from html import escape
from typing import Any

from ..plots.balance import plot_balance
from ..plots.canvas import MAX_PANELS
from ..plots.coefficients import plot_coefficients
from ..plots.functional_form import plot_functional_form
from ..plots.link import plot_link
from ..plots.observed import plot_observed
from ..plots.overlap import plot_overlap
from ..plots.proportionality import plot_proportionality
from ..plots.visits import plot_visits
from ..plots.weights import plot_weights
from ..results.agreement import check_fit
from ..results.coefficients import at
from ..results.record import Factor, Record
from .layout import section_html
from .summary import curve_sections, data_section, term_table, weight_section

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem;
       color: #222; background: #fff; }
h2 { border-bottom: 1px solid #ccc; margin-top: 2.2rem; }
table { border-collapse: collapse; margin: .6rem 0; display: block; overflow-x: auto;
        font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .8rem; text-align: right; border-bottom: 1px solid #e6e6e6; }
tbody th { text-align: left; }
figure { margin: 1.2rem 0; } img { max-width: 100%; }
figcaption, .note { color: #555; font-size: .92em; }
.warnings { background: #fff4e0; border-left: 4px solid #e69f00; padding: .1rem 1rem; }
"""


def _png(plot: Callable[..., Any], *arguments: Any, **options: Any) -> bytes:
    """Draw a plot without pyplot, so that no window opens and no figure is left behind."""
    from matplotlib.figure import Figure

    figure, buffer = Figure(), io.BytesIO()
    plot(*arguments, ax=figure, **options)
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


def curves_png(record: Record) -> bytes:
    """The curves, beside the unweighted ones if there are weights."""
    unweighted = record.tables.get("unweighted")
    curves = at(record)
    shown = curves if unweighted is None else {"weighted": curves, "unweighted": unweighted}
    return _png(plot_coefficients, shown, var_names=record.terms[: MAX_PANELS // len(record.names)])


def _figure(caption: str, png: bytes) -> str:
    image = base64.b64encode(png).decode()
    return (
        f'<figure><img alt="{escape(caption)}" src="data:image/png;base64,{image}">'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )


def _curves(record: Record) -> list[str]:
    unweighted, level = record.tables.get("unweighted"), f"{100 * record.settings.ci_prob:g}%"
    caption = "Each term's effect over time" + (
        f", with {level} pointwise intervals." if record.draws else "."
    )
    if unweighted is not None:
        caption += " Where the two differ, who was seen when has moved the ordinary analysis."
    parts = ["<h2>Curves</h2>", _figure(caption, curves_png(record))]
    for name in record.names:
        caption = f"Weighted means of {name} in windows of time, which the fit should follow."
        parts.append(_figure(caption, _png(plot_observed, check_fit(record.select(name)))))
    for title, body in curve_sections(record).items():
        parts += [f"<h3>{escape(title)}</h3>", section_html(body)]
    return parts


def _factor_model(record: Record, factor: Factor) -> list[str]:
    table, checks = (
        term_table(record.tables.get(f"{factor.name}_model")),
        record.tables.get(f"{factor.name}_checks"),
    )
    if table.empty:
        return []
    parts = [f"<h2>{factor.name.capitalize()} model</h2>", section_html(table)]
    parts.append(f'<p class="note">A positive coefficient means {factor.meaning}.</p>')
    if checks is not None and "propensity" in checks and checks.sizes["term"]:
        parts.append(
            _figure(
                "Each group's chances, and its covariates against the cohort's.",
                _png(plot_overlap, checks),
            )
        )
    if checks is not None and "chisq" in checks:
        terms = checks["term"].values[:MAX_PANELS].tolist()
        parts += [
            "<h3>Test of proportionality</h3>",
            section_html(checks[["chisq", "df", "p_value"]].to_dataframe()),
            _figure(
                "Each coefficient over time. A trend speaks against proportionality.",
                _png(plot_proportionality, checks, var_names=terms),
            ),
            _figure(
                "Residuals against each term. A pattern suggests another transform.",
                _png(plot_functional_form, checks, var_names=terms),
            ),
            _figure(
                "Residuals against the linear predictor should stay near zero.",
                _png(plot_link, checks),
            ),
        ]
    return parts


def _weights(record: Record) -> list[str]:
    if not record.weighted:
        return ["<h2>Weights</h2><p>This model has no weights.</p>"]
    checks = record.tables.need("weight_checks", "weights")
    parts = [
        "<h2>Weights</h2>",
        section_html(weight_section(record)),
        _figure(
            "The spread of the follow-up weights, and how many visits they are worth.",
            _png(plot_weights, checks),
        ),
    ]
    if "imbalance" in checks:
        terms = checks["term"].values[:MAX_PANELS].tolist()
        caption = "History at visits against everyone at risk. Good weights bring it near zero."
        parts.append(_figure(caption, _png(plot_balance, checks, var_names=terms)))
    return parts


def report_html(record: Record) -> str:
    """The page."""
    title, settings = escape(f"Time-varying effects on {', '.join(record.names)}"), record.settings
    warnings = section_html(list(record.warnings)) if record.warnings else "<p>None.</p>"
    parts = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1>",
        f'<h2>Warnings</h2><div class="{"warnings" if record.warnings else ""}">{warnings}</div>',
        "<h2>Data</h2>",
        section_html(data_section(record)),
        _figure(
            "Visits of some subjects, and visits so far among all at risk.",
            _png(plot_visits, record),
        ),
        *_curves(record),
        *(part for factor in record.factors for part in _factor_model(record, factor)),
        *_weights(record),
        "<h2>Settings and versions</h2>",
        section_html({**settings.model, "seed": settings.seed, "ci_prob": settings.ci_prob}),
        "<h3>Data</h3>",
        section_html(settings.data),
        "<h3>Versions</h3>",
        section_html(settings.versions),
        "</body></html>",
    ]
    return "\n".join(parts)
