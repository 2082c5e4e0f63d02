"""The names of the designs of clinic records: a pattern of visits, and features joined by +."""

from dataclasses import dataclass
from typing import Any

from ..errors import ModelError, listing

PAPER = ("paper", "smooth")
PATTERNS = (
    "memoryless",
    "booked",
    "threshold",
    "flares",
    "ordered",
    "frailty",
    "sites",
    "combined",
    "current",
)
URGENT = ("urgent", "urgent_in_controls")
DRUGS = ("drug", "gradual_drug", "inert_drug", "stopped_drug", "random_drug")
FEATURES = (*URGENT, "stays", "deaths", "terminal", *DRUGS)
_DEFAULT_PATTERN = "booked"


@dataclass(frozen=True)
class Records:
    """A design of clinic records, whatever the order in which its parts were named."""

    pattern: str
    urgent: str | None = None
    stays: bool = False
    deaths: bool = False
    terminal: bool = False
    drug: str | None = None

    @property
    def mortal(self) -> bool:
        """Whether some subjects die."""
        return self.deaths or self.terminal

    @property
    def moves_the_mean(self) -> bool:
        """Whether the true means differ from the curves that were given."""
        return self.mortal or self.stays or self.drug not in (None, "inert_drug")


def read_design(design: Any) -> Records | None:
    """The parts of a design's name; None for the paper's kind."""
    names = [name.strip() for name in design.split("+")] if isinstance(design, str) else [""]
    if isinstance(design, str) and design in PAPER:
        return None
    if any(name not in (*PATTERNS, *FEATURES) for name in names):
        raise ModelError(
            f"design={design!r} is not valid. Choose from {listing(PAPER)}, which stand alone, or "
            f"the patterns of visits {listing(PATTERNS, 20)}. With '+', as in 'booked+deaths', a "
            f"pattern can take any of the features {listing(FEATURES, 20)}."
        )
    if twice := [name for name in names if names.count(name) > 1]:
        raise ModelError(f"design={design!r} names {listing(twice)} more than once.")

    def one_of(choices: tuple[str, ...], kind: str) -> str | None:
        if len(found := [name for name in choices if name in names]) > 1:
            raise ModelError(
                f"design={design!r} has more than one {kind}: {listing(found)}. Keep one of them."
            )
        return found[0] if found else None

    return Records(
        one_of(PATTERNS, "pattern of visits") or _DEFAULT_PATTERN,
        one_of(URGENT, "kind of urgent visit"),
        "stays" in names,
        "deaths" in names,
        "terminal" in names,
        one_of(DRUGS, "drug"),
    )
