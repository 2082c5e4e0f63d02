"""The sites of a combined fit."""

import pandas as pd

from ..diagnostics.checks import checks
from ..plots.canvas import MAX_PANELS
from ..plots.sites import plot_sites
from ..results.record import Record
from ..results.sites import site_curves, site_tests
from .html import Part, Table
from .phrases import capital
from .pictures import Picture
from .words import Words

_MOST_ROWS = 40


def sites_in_words(record: Record) -> list[str]:
    """Whether they differ, unless a failed check says so."""
    if record.sites < 2:
        return []
    found = checks(record).sel(check="site_mix")
    return [found["message"].item()] if found["passed"] else []


def site_parts(record: Record, words: Words) -> list[Part]:
    """Nothing, unless several sites were combined."""
    if record.sites < 2:
        return []
    counts = site_curves(record)[["subjects", "values", "withheld"]].to_dataframe()
    if len(counts) > _MOST_ROWS:
        rest = counts.iloc[_MOST_ROWS - 1 :].sum().to_frame("All the others").T
        counts = pd.concat([counts.iloc[: _MOST_ROWS - 1], rest])
    counts = counts.map("{:,}".format).set_axis(["Subjects", "Values", "Values withheld"], axis=1)
    tests = site_tests(record)["p_value"].to_series()
    cells = {"p for no difference": [f"{p:.3f}" if p >= 0.001 else "< 0.001" for p in tests]}
    terms = [capital(words.term(str(term))) for term in tests.index]
    caption = (
        "Each site's coefficients, and the combined ones with their confidence band. A larger site "
        "has a thicker line. The lines of small sites scatter widely by chance."
    )
    return [
        "<h2>The sites</h2>",
        Table(
            "What each site gave. Values are withheld where a group or period has very few "
            "subjects.",
            counts.rename_axis(None),
            "sites",
        ),
        Picture(caption, plot_sites, (record,), {"var_names": record.terms[:MAX_PANELS]}, words),
        Table(
            "Cochran's tests of whether each coefficient has the same level and trend at every "
            "site.",
            pd.DataFrame(cells, terms),
            "site_tests",
        ),
    ]
