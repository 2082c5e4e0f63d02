"""A fit's summary, as text and as HTML."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from html import escape
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from ..weights.checks import effective_size
from .describe import PLAIN_TEXT, html_table

if TYPE_CHECKING:
    from .fit import Fit

_WIDTH = 88
Section: TypeAlias = pd.DataFrame | Mapping[str, Any] | list[str]


class Summary:
    """Titled tables and notes. Print it, or let a notebook show it.

    Attributes
    ----------
    tables : dict of DataFrame
        The tables, by title.
    """

    def __init__(self, sections: Mapping[str, Section]):
        self._sections = {title: body for title, body in sections.items() if len(body)}
        self.tables = {k: v for k, v in self._sections.items() if isinstance(v, pd.DataFrame)}

    def as_text(self) -> str:
        """Give the summary as plain text."""
        lines = ["Time-varying coefficients".center(_WIDTH).rstrip(), "=" * _WIDTH]
        for title, body in self._sections.items():
            lines += [title, "-" * _WIDTH]
            if isinstance(body, pd.DataFrame):
                lines.append(_formatted(body).to_string())
            elif isinstance(body, Mapping):
                pad = max(map(len, body)) + 2
                lines += [_wrap(str(value), f"{name + ':':<{pad}}") for name, value in body.items()]
            else:
                lines += [_wrap(item, "- ") for item in body]
            lines.append("")
        return "\n".join([*lines[:-1], "=" * _WIDTH])

    def as_html(self) -> str:
        """Give the summary as an HTML fragment."""
        parts = (
            f"<h4>{escape(title)}</h4>{section_html(body)}"
            for title, body in self._sections.items()
        )
        return f'<div class="{PLAIN_TEXT}">{"".join(parts)}</div>'

    __str__ = __repr__ = as_text
    _repr_html_ = as_html


def _wrap(text: str, lead: str) -> str:
    return textwrap.fill(text, _WIDTH, initial_indent=lead, subsequent_indent=" " * len(lead))


def _formatted(table: pd.DataFrame) -> pd.DataFrame:
    def text(value: Any, name: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        if str(name).startswith(("p_", "p ")):
            return "<0.0001" if value < 1e-4 else f"{value:.4f}"
        return f"{value:.4g}"

    return table.apply(lambda column: column.map(lambda v: text(v, column.name))).rename_axis(None)


def section_html(body: Section) -> str:
    """A table or list, escaped."""
    if isinstance(body, pd.DataFrame):
        with pd.option_context("display.max_colwidth", None):
            return _formatted(body).to_html(border=0)
    if isinstance(body, Mapping):
        return html_table(body)
    return f"<ul>{''.join(f'<li>{escape(item)}</li>' for item in body)}</ul>"


def term_table(dataset: xr.Dataset | None) -> pd.DataFrame:
    """A component's variables that lie on `term` alone."""
    columns = {} if dataset is None else dataset.data_vars
    return pd.DataFrame({name: v.to_pandas() for name, v in columns.items() if v.dims == ("term",)})


def data_section(fit: Fit) -> dict[str, str]:
    """The cohort, and what was left out."""
    about = fit._about
    lines = {
        "Subjects": f"{about['subjects']:,}",
        "Visits": f"{about['visits']:,} ({about['baseline_visits']:,} at baseline)",
        "Time": f"{about['time_label']}, from {fit.span[0]:g} to {fit.span[1]:g}",
        "Used": "; ".join(f"{o['visits']:,} visits for {o['name']}" for o in about["outcomes"]),
        "Left out": "; ".join(f"{n:,} {why}" for why, n in fit.left_out.items()) or "no rows",
    }
    return lines | ({"Reading": " ".join(about["notes"])} if about["notes"] else {})


def weight_section(fit: Fit) -> dict[str, str]:
    """The size and spread of the weights."""
    if not fit._about["weighted"]:
        return {}
    weights = fit.weights["weight"].values
    return {
        "Range": "{:.3g} to {:.3g}, median {:.3g}".format(*np.quantile(weights, [0, 1, 0.5])),
        "Effective size": f"{effective_size(weights):,.0f} of {len(weights):,} visits",
    }


def curve_sections(fit: Fit) -> dict[str, Section]:
    """Each outcome's averages and tests, and its curves at a few times."""
    sections: dict[str, Section] = {}
    for name in fit.outcomes:
        one = fit.select(name)
        about, average = one._outcomes[0].about, one.average()
        table = term_table(average).rename(columns={"estimate": "average"})
        if "edf" in one.outcome_model:
            table["edf"] = one.outcome_model["edf"].values.round(1)
        if "se" in average:
            zero, constant = one.tests()["p_value"].values
            table["p (zero)"] = zero
            table["p (constant)"] = [
                p if v else "fixed" for p, v in zip(constant, about["varying"], strict=True)
            ]
        scale = "" if about["link"] == "Identity" else f" ({about['link'].lower()} scale)"
        limits = f", with {100 * average.attrs['ci_prob']:g}% limits" if "se" in average else ""
        sections[f"Curves for {name}{scale}: average over time{limits}"] = table

        curves = one.at(np.linspace(*fit.span, 5))
        cells = np.char.mod("%.3g", curves["estimate"].values)
        if "se" in curves:
            cells = np.char.add(cells, np.char.mod(" (%.2g)", curves["se"].values))
        title = (
            f"Curves for {name} by {fit._about['time_label']}{': estimate (se)' * ('se' in curves)}"
        )
        sections[title] = pd.DataFrame(
            [*cells, curves["at_risk"].values.astype(str)],
            [*fit.terms, "subjects at risk"],
            [f"{time:.5g}" for time in curves["time"].values],
        )
    if len(fit.outcomes) > 1 and fit._about["draws"]:
        joint = fit.joint_test()["p_value"].to_pandas().T
        sections["Joint tests over all outcomes"] = joint.rename(
            columns="p ({})".format
        ).rename_axis(columns=None)
    return sections


def summarise(fit: Fit) -> Summary:
    """Put the sections together."""
    slots = {k.capitalize(): v for k, v in fit._about["model"].items() if v not in ("None", "[]")}
    return Summary(
        {
            "Data": data_section(fit),
            "Model": slots,
            "Visit model (log intensity ratios)": term_table(fit.visit_model),
            "Censoring model (log hazard ratios)": term_table(fit.censoring_model),
            "Weights": weight_section(fit),
            **curve_sections(fit),
            "Warnings": fit.warnings,
        }
    )
