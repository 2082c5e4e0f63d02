"""Refusing parts that do not belong together."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from ..errors import DataError, ModelError, StorageError, listing
from ..files.names import fold
from ..formulas.state import decode
from .part import Part, load_part

_SAME_MODEL = "Every site must give contribute the same outcome model and span."
_AGREED: dict[str, tuple[Callable[[dict[str, Any]], Any], str]] = {
    "formula": (lambda about: "".join(about["model"]["formula"].split()), _SAME_MODEL),
    "span": (lambda about: about["span"], _SAME_MODEL),
    **{
        key: (lambda about, key=key: about["model"][key], _SAME_MODEL)  # type: ignore[misc]
        for key in ("family", "link", "order", "knots", "derivative", "smoothing")
    },
    "unit of time": (
        lambda about: about["time_unit"] and about["time_unit"].rstrip("s"),
        "Set the same unit on every site's data.",
    ),
    "population that is described": (
        lambda about: about["among"][0],
        "Give every site the same among, and a model of dropout if any site has one.",
    ),
    "use of treatment weights": (
        lambda about: any(factor["name"] == "treatment" for factor in about["factors"]),
        "Give every site a treatment model, or none.",
    ),
    "assumed phi": (lambda about: about["phi"], "Give every site's visit model the same phi."),
    "labels of coded values": (
        lambda about: about["coding"]["value_labels"],
        "Recode those columns as plain text or numbers, in the same way at every site.",
    ),
}


def _same_records(one: Part, other: Part) -> bool:
    shared = {"fingerprint", "paired_fingerprint"} & one.about.keys() & other.about.keys()
    return all(one.about[key] == other.about[key] for key in shared)


def named_parts(given: Any) -> dict[str, Part]:
    """By their key, their own name, their file's name, or else their place."""
    if isinstance(given, Part | str | PathLike):
        given = [given]
    if not isinstance(given, Iterable) or not (
        items := list(given.items() if isinstance(given, Mapping) else ((None, p) for p in given))
    ):
        raise ModelError("combine needs a list of parts from contribute, or of their files.")
    found: dict[str, Part] = {}
    for place, (key, item) in enumerate(items, 1):
        is_file = isinstance(item, str | PathLike)
        if not isinstance(part := load_part(item) if is_file else item, Part):
            raise ModelError(
                f"Part {place} is a {type(item).__name__}. Give what contribute returns, or its "
                "file."
            )
        name = str(
            key
            if key is not None
            else part.name or (Path(item).stem if is_file else f"part {place}")
        )
        if not part._intact():
            raise StorageError(f"The part {name!r} has changed since it was made. Make it again.")
        if twin := next((key for key, other in found.items() if _same_records(part, other)), None):
            raise DataError(
                f"The same records are given twice, as {twin!r} and as {name!r} (number {place} "
                "in the list). Leave one of them out."
            )
        if name in found:
            raise DataError(
                f"Two parts are called {name!r}. If one replaces the other, leave the older out. "
                "Otherwise give a dict with a different name for each."
            )
        found[name] = part
    return found


def _require_same(what: str, values: Mapping[str, Any], remedy: str) -> None:
    """A part that does not say is taken to agree."""
    said = {name: repr(value) for name, value in values.items() if value is not None}
    if len(counts := Counter(said.values())) > 1:
        usual = counts.most_common(1)[0][0]
        odd = [name for name, value in said.items() if value != usual]
        rest = [name for name in said if name not in odd]
        raise DataError(
            f"The parts differ in the {what}. It is {said[odd[0]]} in {odd[0]!r}"
            + (f" (and differs in {listing(odd[1:])} too)" if odd[1:] else "")
            + f", but {usual} in {listing(rest)}. {remedy}"
        )


def check_agreement(parts: Mapping[str, Part]) -> dict[str, Any]:
    """Gives the description of a part that has every category, whose coding is then used."""
    abouts = {name: part.about for name, part in parts.items()}
    for what, (value, remedy) in _AGREED.items():
        _require_same(what, {name: value(about) for name, about in abouts.items()}, remedy)
    for column in {column for about in abouts.values() for column in about["units"]}:
        units = {n: fold(a["units"][column]) for n, a in abouts.items() if column in a["units"]}
        remedy = "Convert it to one unit at every site, with units= on the data."
        _require_same(f"unit of {column}", units, remedy)
    levels = {name: _levels(about) for name, about in abouts.items()}
    remedy = "Store each column in the same way at every site, as text or as numbers."
    _require_same(
        "columns that are categories", {n: sorted(own) for n, own in levels.items()}, remedy
    )
    fullest = max(
        levels, key=lambda n: (sum(map(len, levels[n].values())), abouts[n]["counts"]["subjects"])
    )
    for column, known in levels[fullest].items():
        twins = [v for v in known if sum(fold(v) == fold(other) for other in known) > 1]
        if any(not {*twins} <= {*own[column]} for own in levels.values()):
            raise DataError(
                f"In {fullest!r}, {column} has the categories {listing(twins)}, which differ only "
                "in spelling. Spell each category in one way at every site."
            )
        for name, own in levels.items():
            if not {*own[column]} <= {*known}:
                raise DataError(
                    f"The parts differ in the categories of {column}: {name!r} has "
                    f"{listing(own[column], 12)}, but {fullest!r} has {listing(known, 12)}. Spell "
                    "them alike at every site. If no site has them all, list them in the formula, "
                    f"as in C({column}, levels={list(dict.fromkeys([*known, *own[column]]))})."
                )
    return abouts[fullest]


def _levels(about: dict[str, Any]) -> dict[str, list[Any]]:
    coding, found = about["coding"], {}
    for code, levels in coding["levels"].items():
        for k, name in enumerate(decode(coding["columns"])):
            code = code.replace(f"_v{k}_", str(name))
        plain = code[2:-1] if code.startswith("C(") and "," not in code else code
        found[plain] = decode(levels)
    return found
