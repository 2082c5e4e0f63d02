"""The part of a report on a joint model."""

import numpy as np
import pandas as pd

from ..results.joint import associations, has_associations
from .answer import Answer
from .html import Part, Table, paragraph
from .phrases import capital

CAUTION = (
    "The association with the current value is identified by the model of how each subject's "
    "values vary over time, and not by the design of the study. Another model could give another "
    "result."
)


def ratios(answer: Answer) -> pd.DataFrame:
    """The associations as ratios, with their limits."""
    table, name = associations(answer.record), answer.words.term(answer.record.only.name)
    own = {"level": f"usual level of {name}", "current value": f"current true {name}"}
    shown = table[
        [
            on in own or (":" not in on and not on.startswith(("I(", "near_death", "since_last")))
            for _, on in table.index
        ]
    ]
    booked = answer.record.tables.need(f"outcome_model_{answer.record.only.key}", "")
    names = {"visits": "Visits (ratio of 1 / gap)"} if booked.attrs["booked"] else {}
    rows = [
        f"{names.get(process) or capital(process)}: {own.get(on) or answer.words.term(on)}"
        for process, on in shown.index
    ]
    limits = np.exp(shown[["estimate", "lower", "upper"]].to_numpy().clip(max=20))
    return pd.DataFrame(
        {"Rate ratio per unit": ["{:.2f} ({:.2f} to {:.2f})".format(*row) for row in limits]}, rows
    )


def joint_parts(answer: Answer) -> list[Part]:
    """Nothing, unless the fit is of a joint model."""
    if not has_associations(answer.record):
        return []
    caption = (
        f"The joint model's associations, with {answer.level} confidence intervals. Each is "
        "adjusted for the others, and for any bends and recent events."
    )
    return [
        "<h2>What visits and leaving depend on</h2>",
        Table(caption, ratios(answer), "associations"),
        paragraph(CAUTION),
    ]
