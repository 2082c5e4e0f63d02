"""Whether the parts of a model describe the people whom the user asked about."""

from ..data.visit_data import VisitData
from ..errors import ModelError, warn
from ..parts.declaration import POPULATIONS
from ..parts.weighted import Weighted

IN_WORDS = {
    "followed": "those still followed",
    "alive": "those alive, had nobody dropped out",
    "everyone": "the whole cohort, had nobody dropped out or died",
}


def require_deaths(among: str | None, data: VisitData) -> None:
    """The living can be told from the rest only if the data say who died."""
    if among == "alive" and data.settings["death"] is None:
        raise ModelError(
            "among='alive' needs to know who died. Say so in the data, as in ivw.VisitData(..., "
            "death='status == 2')."
        )


def same_people(one: str, other: str, data: VisitData) -> bool:
    """Whether two populations are the same in this cohort."""
    nobody_died = data.settings["death"] is not None and not data.died.any()
    stay = bool((data.end >= data.span[1]).all())
    return one == other or stay or (nobody_died and "followed" not in (one, other))


def check_population(result: Weighted, data: VisitData) -> None:
    """Refuse a part that describes more people than were asked about."""
    if (asked := data.among) is None:
        return
    parts = [result.fit.declaration, *(part.declaration for part in result.weights.parts)]
    for part in parts:
        wider = part.among in POPULATIONS[POPULATIONS.index(asked) + 1 :]
        if part.among and wider and not same_people(part.among, asked, data):
            raise ModelError(
                f"With among={asked!r} the means are those among {IN_WORDS[asked]}, but "
                f"{part.label} describes {IN_WORDS[part.among]}. Write among={part.among!r}, or "
                "use a part that reads data.among and declares the same."
            )
    if asked == "everyone" and data.died.any() and all(p.among != asked for p in parts):
        warn(
            "The means are those had nobody died, but nothing allows for who dies, so those who "
            "died are assumed to have been like those who lived. Give the model weights for "
            f"death, as in death=ivw.CoxCensoring('last({result.fit.design.expression})', "
            f"event={data.settings['death']!r})."
        )
