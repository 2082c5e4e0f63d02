"""What a fit's summary says."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from ..numerics.inference import effective_size
from ..results import coefficients, hypotheses
from ..results.record import Record
from .layout import Section, Summary


def term_table(dataset: xr.Dataset | None) -> pd.DataFrame:
    """A component's variables that lie on `term` alone."""
    columns = {} if dataset is None else dataset.data_vars
    return pd.DataFrame({name: v.to_pandas() for name, v in columns.items() if v.dims == ("term",)})


def data_section(record: Record) -> dict[str, str]:
    """The cohort, and what was left out."""
    cohort = record.cohort
    lines = {
        "Subjects": f"{cohort.subjects:,}"
        + (f", in {cohort.clusters:,} clusters" if cohort.clusters else ""),
        "Visits": f"{cohort.visits:,} ({cohort.baseline_visits:,} at baseline)",
        "Time": f"{cohort.time_label}, from {record.cohort.span[0]:g} to {record.cohort.span[1]:g}",
        "Used": "; ".join(f"{o.visits:,} visits for {o.name}" for o in record.outcomes),
        "Left out": "; ".join(f"{n:,} {why}" for why, n in record.left_out.items()) or "no rows",
    }
    return lines | ({"Reading": " ".join(cohort.notes)} if cohort.notes else {})


def weight_section(record: Record) -> dict[str, str]:
    """The size and spread of the weights."""
    if not record.weighted:
        return {}
    weights = record.weights["weight"].values
    tables = {f.name.capitalize(): record.tables.get(f"{f.name}_model") for f in record.factors}
    return {
        **{
            k: t.attrs["counts"] for k, t in tables.items() if t is not None and "counts" in t.attrs
        },
        "Range": "{:.3g} to {:.3g}, median {:.3g}".format(*np.quantile(weights, [0, 1, 0.5])),
        "Effective size": f"{effective_size(weights):,.0f} of {len(weights):,} visits",
    }


def curve_sections(record: Record) -> dict[str, Section]:
    """Each outcome's averages and tests, and its curves at a few times."""
    sections: dict[str, Section] = {}
    for name in record.names:
        one = record.select(name)
        outcome, average = one.only, coefficients.average(one)
        own = one.tables.need(f"outcome_model_{outcome.key}", "outcome model")
        table = term_table(average).rename(columns={"estimate": "average"})
        if "edf" in own:
            table["edf"] = own["edf"].values.round(1)
        if "se" in average:
            zero, constant = hypotheses.tests(one)["p_value"].values
            table["p (zero)"] = zero
            table["p (constant)"] = [
                p if v else "fixed" for p, v in zip(constant, outcome.varying, strict=True)
            ]
        link = str(outcome.link)
        scale = "" if link == "Identity" else f" ({link.lower()} scale)"
        limits = f", with {100 * average.attrs['ci_prob']:g}% limits" if "se" in average else ""
        sections[f"Curves for {name}{scale}: average over time{limits}"] = table

        if "frailty_variance" in own:
            sections |= _frailty_sections(own, name)
        curves = coefficients.at(one, np.linspace(*record.cohort.span, 5))
        cells = np.char.mod("%.3g", curves["estimate"].values)
        if "se" in curves:
            cells = np.char.add(cells, np.char.mod(" (%.2g)", curves["se"].values))
        title = f"Curves for {name} by {record.time_label}{': estimate (se)' * ('se' in curves)}"
        sections[title] = pd.DataFrame(
            [*cells, curves["at_risk"].values.astype(str)],
            [*record.terms, "subjects at risk"],
            [f"{time:.5g}" for time in curves["time"].values],
        )
    if len(record.names) > 1 and record.draws:
        joint = hypotheses.joint_test(record)["p_value"].to_pandas().T
        sections["Joint tests over all outcomes"] = joint.rename(
            columns="p ({})".format
        ).rename_axis(columns=None)
    return sections


def _frailty_sections(own: xr.Dataset, name: str) -> dict[str, Section]:
    variance = f"{float(own['frailty_variance']):.3g} (se {float(own['frailty_variance_se']):.2g})"
    visits = own[["visit_coef", "visit_se"]].to_dataframe().set_axis(["coef", "se"], axis=1)
    return {
        f"Frailty shared with {name}: variance {variance}": term_table(
            own.drop_vars(["edf", "penalty"])
        ),
        f"Visits given that frailty of {name} (log intensity ratios)": visits,
    }


def summarise(record: Record) -> Summary:
    """Put the sections together."""
    slots = {k.capitalize(): v for k, v in record.settings.model.items() if v not in ("None", "[]")}
    return Summary(
        {
            "Data": data_section(record),
            "Model": slots,
            **{
                f"{f.name.capitalize()} model ({f.scale})": term_table(
                    record.tables.get(f"{f.name}_model")
                )
                for f in record.factors
            },
            "Weights": weight_section(record),
            **curve_sections(record),
            "Warnings": list(record.warnings),
        }
    )
