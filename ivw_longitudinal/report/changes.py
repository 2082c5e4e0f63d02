"""The part of a report on a treatment that starts and stops."""

from html import escape
from typing import Any

import numpy as np
import pandas as pd

from .._utils.wording import joined
from ..plots.canvas import text
from ..plots.treatment import draw_chances, draw_courses
from ..results import treatment
from ..results.coefficients import average
from ..results.geometric import logged
from ..results.groups import changing_treatment
from .answer import Answer
from .headline import with_limits
from .html import Part, Table, paragraph
from .phrases import capital, rounded
from .pictures import Picture


def _back(answer: Answer) -> Any:
    return log.undo if (log := logged(answer.record.only)) else np.asarray


def effects(answer: Answer) -> pd.DataFrame:
    """Each of the treatment's terms; as a ratio, if the outcome is a logarithm."""
    record, name = answer.record, changing_treatment(answer.record)
    table = average(record, None, None, terms=None, ci_prob=None).to_dataframe()
    table = table[[name in used for used in record.only.term_columns]]
    if answer.geometric:
        limits = table.filter(["estimate", "lower", "upper"]).apply(_back(answer))
        table = limits.assign(se=table["se"] * limits["estimate"]) if "se" in table else limits
    cells = [with_limits(row) for _, row in table.iterrows()]
    return pd.DataFrame(
        {capital(answer.comparison): cells}, [capital(answer.words.term(t)) for t in table.index]
    )


def course_in_words(answer: Answer) -> str:
    """The averages of the two courses."""
    means = _back(answer)(treatment.courses(answer.record, None)["estimate"].mean("time").values)
    return (
        f"Averaged over {answer.period}, the cohort's {answer.quantity(False)} was "
        f"{rounded(means[0])}. Had nobody been treated, it would have been {rounded(means[1])}."
    )


def _draw(answer: Answer, ax: Any) -> None:
    found, words = treatment.decisions(answer.record, None), answer.words
    ax.set_size_inches(7.1, 3.1)
    ax.set_layout_engine("constrained")
    first, *others = ax.subplots(1, 1 + found.sizes["decision"])
    handles = draw_courses(first, treatment.courses(answer.record, None), words.per, _back(answer))
    labels = [(words.axis, capital(answer.quantity()))]
    for panel, kind in zip(others, found["decision"].values, strict=True):
        handles |= draw_chances(panel, found.sel(decision=kind))
        labels.append((f"Estimated chance of a {kind}", "Percentage of visits"))
    for panel, (across, up) in zip((first, *others), labels, strict=True):
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=8)
        panel.set_xlabel(text(across), fontsize=9)
        panel.set_ylabel(text(up), fontsize=9)
    names = [*map(capital, handles)]
    ax.legend(
        handles.values(), names, loc="outside upper center", ncols=4, frameon=False, fontsize=8
    )


def _who_changes(answer: Answer) -> tuple[list[str], pd.DataFrame]:
    found, sentences, columns = treatment.decisions(answer.record, None), [], {}
    for kind in found["decision"].values:
        one = found.sel(decision=kind)
        (stayed, changed), values = (
            one["visits"].sum("chance").values,
            _back(answer)(one["last_value"].values),
        )
        sentences.append(
            f"A {kind} followed {changed:,} of the {changed + stayed:,} visits at which one was "
            f"possible. The latest value averaged {rounded(values[1])} at those visits, and "
            f"{rounded(values[0])} at the others."
        )
        rows = zip(*(one[name].values for name in ("odds_ratio", "lower", "upper")), strict=True)
        columns[capital(kind)] = ["{:.2f} ({:.2f} to {:.2f})".format(*row) for row in rows]
    return sentences, pd.DataFrame(
        columns, [capital(answer.words.translate(p)) for p in found["predictor"].values]
    )


def treatment_parts(answer: Answer) -> list[Part]:
    """Nothing, unless the fit is of such a treatment."""
    if not (name := changing_treatment(answer.record)):
        return []
    sentences, table = _who_changes(answer)
    limits = f", with {answer.level} confidence intervals"
    caption = (
        f"The cohort's {answer.quantity()} as it was, and had nobody been treated (left){limits}. "
        "Beside it is the estimated chance of a change of treatment, at the visits with a change "
        "and at those without. The effect is estimated from where the two overlap."
    )
    kinds = joined(f"a {kind.lower()}" for kind in table)
    return [
        f"<h2>Starting and stopping {escape(answer.words.name(name))}</h2>",
        Table(
            f"The effect of treatment, by each of its terms{limits}.", effects(answer), "effects"
        ),
        paragraph(course_in_words(answer), *sentences),
        Picture(caption, _draw, (answer,), name="courses"),
        Table(f"Odds ratios for {kinds}, per standard deviation{limits}.", table, "decisions"),
    ]
