"""A fit's full summary, in the data's own names and units."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from .._utils.layout import Section
from .._utils.links import Link
from ..numerics.inference import normal_quantile, t_quantile
from ..parts.declaration import FRAILTY
from ..parts.weighted import CENSORING, DEATH, VISIT, Factor
from ..results import coefficients, hypotheses
from ..results.overview import overview
from ..results.record import Record
from ..results.support import holes, in_words, supported_span
from .answer import Answer
from .estimand import estimand
from .headline import headline_table
from .verdict import BEYOND_CHECKS, checked, tally
from .words import Words

# As SharedFrailty gives them.
_FRAILTY_RESULTS = {"frailty_variance", "frailty_variance_se", "visit_coef", "visit_se"}


def term_table(dataset: xr.Dataset | None) -> pd.DataFrame:
    """A component's variables that lie on `term` alone."""
    columns = {} if dataset is None else dataset.data_vars
    return pd.DataFrame({name: v.to_pandas() for name, v in columns.items() if v.dims == ("term",)})


def factor_table(record: Record, factor: Factor) -> pd.DataFrame:
    """A weight model's coefficients; and as ratios, with their limits."""
    table = term_table(record.tables.get(f"{factor.name}_model"))
    name = {
        VISIT.name: "rate ratio",
        CENSORING.name: "hazard ratio",
        DEATH.name: "hazard ratio",
    }.get(factor.name, "odds ratio")
    return with_ratios(table, name, record)


def with_ratios(table: pd.DataFrame, name: str, record: Record) -> pd.DataFrame:
    """A table of log ratios, with the ratios themselves."""
    if "per_sd" in table:
        table[f"{name} per SD"] = np.exp(table["per_sd"])
    if "coef" in table and "se" in table:
        freedom = record.cohort.clusters and np.array(record.cohort.clusters - 1.0)
        half = t_quantile(normal_quantile(record.settings.ci_prob), freedom) * table["se"]  # type: ignore[arg-type]
        for label, shift in ((name, 0), ("lower", -half), ("upper", half)):
            table[label] = np.exp(np.minimum(table["coef"] + shift, 700))
    return table


def check_section(record: Record) -> dict[str, Section]:
    """The verdict, and a line for each check."""
    found = checked(record)
    lines = [f"{c.title}: {c.status.replace('failed', 'FAILED')}. {c.message}" for c in found]
    return {"Checks": [tally(found), *lines, BEYOND_CHECKS]}


def period_note(record: Record) -> str:
    """Which times are shown."""
    (start, stop), (low, high) = supported_span(record), record.cohort.span
    shown = f"Tables, averages and tests cover {record.time_label} from {start:g} to {stop:g}"
    if empty := holes(record):
        shown += f", but {in_words(empty)} they are only interpolated"
    if (start, stop) == (low, high):
        return f"{shown}."
    return (
        f"{shown}. The curves run from {low:g} to {high:g}, but at other times too few subjects "
        "have data."
    )


def headline_sections(record: Record) -> dict[str, Section]:
    """For each outcome, what is estimated and the groups' means."""
    sections: dict[str, Section] = {}
    limits = f", with {100 * record.settings.ci_prob:g}% limits" if record.draws else ""
    for one in map(record.select, record.names):
        sections[f"What is estimated for {one.only.name}"] = [
            estimand(Answer.of(one, Words(record))),
            period_note(one),
        ]
        if (table := headline_table(one)) is not None:
            what = one.only.declaration.estimates
            title = "Mean" if what == "mean" else f"{what[0].upper()}{what[1:]} of"
            sections[f"{title} {one.only.name} by {record.time_label}{limits}"] = table
    return sections


def data_section(record: Record) -> dict[str, str]:
    """The cohort, and what was left out."""
    cohort, seen = record.cohort, overview(record).attrs["contributing"]
    lines = {
        "Subjects": f"{cohort.subjects:,}"
        + (f", in {cohort.clusters:,} clusters" if cohort.clusters else ""),
        "Visits": f"{cohort.visits:,} ({cohort.baseline_visits:,} at baseline)",
        "Time": f"{cohort.time_label}, from {record.cohort.span[0]:g} to {record.cohort.span[1]:g}",
        "Used": "; ".join(
            f"{o.visits:,} visits for {o.name}, from {seen[o.name]:,} subjects"
            for o in record.outcomes
        ),
        "Left out": "; ".join(f"{n:,} {why}" for why, n in record.left_out.items()) or "no rows",
    }
    return lines | ({"Reading": " ".join(cohort.notes)} if cohort.notes else {})


def weight_section(record: Record) -> dict[str, str]:
    """The size and spread of the weights."""
    if not record.weighted or record.sites:
        return {}
    about = overview(record).attrs
    tables = {f.name.capitalize(): record.tables.get(f"{f.name}_model") for f in record.factors}
    return {
        **{
            name: table.attrs["counts"]
            for name, table in tables.items()
            if table is not None and isinstance(table.attrs.get("counts"), str)
        },
        "Range": "{:.3g} to {:.3g}, median {:.3g}".format(*about["weights"]),
        "Effective size": f"{about['effective_size']:,.0f} of all {record.cohort.visits:,} visits",
    }


def coefficient_table(record: Record) -> pd.DataFrame:
    """The one outcome's curves, averaged over the period with enough data, and their tests."""
    outcome, window = record.only, supported_span(record)
    table = term_table(coefficients.average(record, *window)).rename(
        columns={"estimate": "average"}
    )
    own = record.tables.need(f"outcome_model_{outcome.key}", "outcome model")
    if "edf" in term_table(own):
        table["edf"] = own["edf"].values.round(1)
    if "se" in table:
        zero, constant = hypotheses.tests(record, *window)["p_value"].values
        table["p (zero)"] = zero
        table["p (constant)"] = [
            p if v else "fixed" for p, v in zip(constant, outcome.varying, strict=True)
        ]
    return table


def joint_tests(record: Record) -> dict[str, pd.DataFrame]:
    """Their table by its title, if there are several outcomes."""
    if len(record.names) == 1 or not record.draws:
        return {}
    joint = hypotheses.joint_test(record, *supported_span(record))["p_value"].to_pandas().T
    return {
        "Joint tests over all outcomes": joint.rename(columns="p ({})".format).rename_axis(
            columns=None
        )
    }


def curve_sections(record: Record) -> dict[str, Section]:
    """Each outcome's averages and tests, and its curves at a few times."""
    sections: dict[str, Section] = {}
    for name in record.names:
        one = record.select(name)
        window, link, table = supported_span(one), one.only.link, coefficient_table(one)
        scale = "" if link == Link() else f" ({str(link).lower()} scale)"
        tested = f", with {100 * one.settings.ci_prob:g}% limits; and tests of the whole curve"
        sections[
            f"Curves for {name}{scale}: average over time{tested if 'se' in table else ''}"
        ] = table
        sections |= frailty_sections(one)
        curves = coefficients.at(one, np.linspace(*window, 5))
        cells = np.char.mod("%.3g", curves["estimate"].values)
        if "se" in curves:
            cells = np.char.add(cells, np.char.mod(" (%.2g)", curves["se"].values))
        title = f"Curves for {name} by {record.time_label}"
        title += ": estimate (se)" if "se" in curves else ""
        sections[title] = pd.DataFrame(
            [*cells, *(curves[count].values.astype(str) for count in ("at_risk", "contributing"))],
            [*record.terms, "subjects at risk", "subjects contributing"],
            [f"{time:.5g}" for time in curves["time"].values],
        )
    return {**sections, **joint_tests(record)}


def frailty_sections(record: Record) -> dict[str, pd.DataFrame]:
    """The results of a shared frailty model, if the one outcome has them."""
    own = record.tables.need(f"outcome_model_{record.only.key}", "outcome model")
    if FRAILTY not in record.only.declaration.allows_for or not set(own) >= _FRAILTY_RESULTS:
        return {}
    variance = f"{float(own['frailty_variance']):.3g} (se {float(own['frailty_variance_se']):.2g})"
    name, unclear = record.only.name, own["frailty_variance"] < 2 * own["frailty_variance_se"]
    variance += ", which is not clearly above zero" if unclear else ""
    visits = own[["visit_coef", "visit_se"]].to_dataframe().set_axis(["coef", "se"], axis=1)
    return {
        f"Frailty shared with {name}: variance {variance}": term_table(
            own.drop_vars(["edf", "penalty"], errors="ignore")
        ),
        f"Visits given that frailty of {name} (log intensity ratios)": with_ratios(
            visits, "rate ratio", record
        ),
    }


def full_sections(
    record: Record, choice: Mapping[str, Section] | None = None
) -> dict[str, Section]:
    """All the sections. `choice` has any that follow the headline."""
    slots = {k.capitalize(): v for k, v in record.settings.model.items() if v not in ("None", "[]")}
    return {
        **check_section(record),
        **headline_sections(record),
        **(choice or {}),
        "Data": data_section(record),
        "Model": slots,
        **{
            f"{f.name.capitalize()} model ({f.scale})": factor_table(record, f)
            for f in record.factors
        },
        "Weights": weight_section(record),
        **curve_sections(record),
        "Warnings": list(record.warnings),
    }
