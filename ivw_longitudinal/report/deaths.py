"""Each group's survival, which a mean among the living must be read with."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._utils.wording import joined
from ..numerics import Array
from .answer import Answer, Series
from .cohort import survival_of
from .html import Table

_LEVEL = 0.05


class Survival(NamedTuple):
    """Each group's mean, its share alive at some times, and its deaths; and the log-rank P."""

    groups: list[Series]
    alive: Array
    deaths: Array
    p: float


def survival(answer: Answer, times: Array) -> Survival | None:
    """None unless the data name some deaths, and the means are those of groups."""
    found = survival_of(answer, times) if answer.exists else None
    return found and Survival([s for s in answer.averages if not s.compared], *found)


def _name(answer: Answer, series: Series) -> str:
    return ", ".join(filter(None, (series.name, answer.subgroup(series))))


def _p(found: Survival) -> str:
    return f"log-rank test, P {'< 0.001' if found.p < 0.001 else f'= {found.p:.2g}'}"


def deaths_differ(answer: Answer) -> list[str]:
    """A caution, if they do."""
    found = survival(answer, np.zeros(1))
    if found is None or found.p >= _LEVEL:
        return []
    why = (
        "The means had nobody died then rest on more extrapolation in one group than in another."
        if answer.record.among == "everyone"
        else "The groups' survivors may then be different kinds of people, so a difference in "
        "their "
        "means need not be an effect on anyone: a group can look better because its sickest "
        "died."
    )
    return [f"Deaths differ between the groups ({_p(found)}). {why}"]


def deaths_in_words(answer: Answer) -> list[str]:
    """How many died, and whether the groups differ in that."""
    if (found := survival(answer, np.zeros(1))) is None:
        return []
    if len(found.groups) == 1:
        return [f"During follow-up, {found.deaths[0]:,} subjects died."]
    counts = joined(
        f"{n:,} for {_name(answer, s)}" for s, n in zip(found.groups, found.deaths, strict=True)
    )
    alike = f"There is no clear difference in survival ({_p(found)})."
    return [f"The number of deaths was {counts}.", *(deaths_differ(answer) or [alike])]


def survival_table(answer: Answer) -> list[Table]:
    """At the times of the table of means."""
    if (found := survival(answer, times := answer.words.round_times())) is None:
        return []
    cells = pd.DataFrame(
        [[f"{share:.0%}" for share in row] for row in found.alive.T],
        [*map(answer.words.time, times)],
        [_name(answer, series) for series in found.groups],
    )
    return [Table("The percentage still alive, by the Kaplan-Meier method.", cells, "survival")]
