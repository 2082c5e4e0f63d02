"""Which visits `analyse` uses, and whose mean it gives, from what the data say."""

from contextlib import suppress

from .._utils.validation import check_choice
from ..data.endings import find_leavers
from ..data.visit_data import VisitData
from ..diagnostics.bursts import look_like_repeats
from ..diagnostics.visit_types import compare_kinds, could_bias
from ..errors import IVWError, collect_warnings, warn
from ..formulas.design import Design
from ..parts.declaration import POPULATIONS
from ..pipeline.population import require_deaths


def population(among: str | None, dropout: str | None, data: VisitData) -> str:
    """The user's choice, or else the default."""
    check_choice("among", among, (None, *POPULATIONS))
    require_deaths(among, data)
    usual = "followed" if dropout is None else "everyone"
    return among or ("alive" if data.settings["death"] is not None else usual)


def _kinds_agree(formula: str, data: VisitData) -> bool:
    with suppress(IVWError), collect_warnings():
        found = compare_kinds(Design.from_formula(formula, data._whole)[0], data._whole)
        return not (isinstance(found, str) or could_bias(found))
    return False


def _has_stays(formula: str, data: VisitData) -> bool:
    with suppress(IVWError), collect_warnings():
        bursts = data._bursts()
        return bool(bursts and not look_like_repeats(Design.from_formula(formula, data)[0], bursts))
    return False


def prepare(data: VisitData, formula: str) -> tuple[VisitData, list[str], str]:
    """The data to fit; some notes; and the calls that make them from the user's."""
    notes, calls = [], ""
    if data.settings["stays"] is None and _has_stays(formula, data.with_unplanned_visits()):
        with suppress(IVWError):  # the check of bursts then fails
            data, calls = data.with_inferred_stays(), ".with_inferred_stays()"
            message = (
                f"{data.notes[-1]} If you have the real dates, give them in VisitData as "
                "stays=(table, 'admitted', 'discharged'). If they are not stays, write "
                "stays='none'."
            )
            data.warnings.append(message)
            if data._whole is not None:
                data._whole.warnings = data.warnings
            warn(message)
    if data._whole is not None and _kinds_agree(formula, data):
        data, calls = data.with_unplanned_visits(), f"{calls}.with_unplanned_visits()"
        notes.append(
            "Given the earlier results, the values at unplanned visits are so like those at "
            "planned visits that both kinds were analysed."
        )
    return data, notes, calls


def endings(
    data: VisitData, dropout: str | None, notes: list[str]
) -> dict[str, tuple[str, VisitData]]:
    """The slots that the question needs, with their events and the data as they see them."""
    found, deaths = {}, data.among == "everyone" and data.died.any()
    if dropout is not None:
        with collect_warnings():
            left = find_leavers(dropout, data).left & ~data.cut_short
        both = int((left & data.died).sum())
        if data.among == "followed":
            notes.append(
                "The means are among the subjects still followed, so no model of dropout was "
                "needed."
            )
        elif not both or both < left.sum():
            found["censoring"] = dropout, data._asking("alive") if deaths else data
        if both and data.among != "followed":
            notes.append(
                f"The dropout condition is also true of {both:,} subjects who died. They are "
                "counted as deaths, and not as dropout."
            )
    return found | ({"death": (data.settings["death"], data)} if deaths else {})
