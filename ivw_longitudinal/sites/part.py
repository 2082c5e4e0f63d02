"""One site's sums, and the text file in which they travel."""

import hashlib
import json
import re
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from .._utils.wording import joined
from ..errors import StorageError
from ..files.writing import write_atomically
from ..numerics import Array

FORMAT, FORMAT_VERSION = "ivw_longitudinal part", 1
# What each array is, for whoever reviews the file.
MEANINGS = {
    "gram": "Weighted totals of the covariates and their products, in overlapping periods of time.",
    "rhs": "Weighted totals of the outcome, in each group and period.",
    "squares": "Two totals of the squared outcomes, and two of their squared residuals.",
    "scores": "Totals over all subjects of products of residuals, for the standard errors.",
    "noise": "Totals of products of the weights and covariates, for the smoothing.",
    "exposure": "The time at risk, and the total weight of visits, in broad overlapping periods.",
    "seen": "The number of subjects with a value in each period, rounded.",
    "at_risk": "The number of subjects followed at evenly spaced times, rounded.",
    "moments": "The means of the covariates and of their products, for the adjusted means.",
    "start": "The combined curves that this site was sent.",
    "means": "The subjects' mean prediction from those curves.",
}


def _digest(about: Mapping[str, Any], sums: Mapping[str, Array]) -> str:
    digest = hashlib.sha256(json.dumps(about, sort_keys=True).encode())
    for name in sorted(sums):
        digest.update(f"{name}{sums[name].shape}".encode() + sums[name].astype("<f8").tobytes())
    return digest.hexdigest()[:16]


def disguises(counts: Mapping[str, Any], least: int) -> Iterator[str]:
    """Sentences on what was done, short of withholding, to the values in a part."""
    if pooled := counts.get("pooled"):
        yield (
            f"In some periods, fewer than {least} subjects of a group have the event, or any "
            "value but the usual one. Those periods are pooled with their neighbours, so "
            f"{pooled:,} values are given the mean time of a longer period. That keeps the level "
            "and trend of the curves, but flattens their bends."
        )
    if blurred := counts.get("blurred"):
        yield (
            f"Subtracting one sum from another would have singled out fewer than {least} subjects, "
            f"so the weights of {blurred:,} values are varied at random. That adds no bias, and "
            "costs a little precision."
        )


class Part:
    """One site's share of a fit, from `contribute`. Print it to see what it holds.

    Attributes
    ----------
    about : dict
        Its counts, settings and checks.
    sums : dict of ndarray
        Sums over subjects. Their sizes depend on the model, and not on the cohort.

    Examples
    --------
    >>> data = ivw.simulate(100, design="memoryless", seed=1)
    >>> part = ivw.contribute(ivw.Model("y ~ arm", "last(y)"), data, span=(0, 1095), name="North")
    >>> part.save("north.json")
    >>> ivw.load_part("north.json").name
    'North'
    """

    def __init__(self, about: Mapping[str, Any], sums: Mapping[str, Any]):
        self.about: dict[str, Any] = json.loads(json.dumps(about))
        self.sums = {name: np.array(values, dtype=float) for name, values in sums.items()}
        self._checksum = _digest(self.about, self.sums)

    @property
    def name(self) -> str | None:
        """The site's name, if it was given one."""
        return self.about["name"]  # type: ignore[no-any-return]

    def _intact(self) -> bool:
        try:
            return _digest(self.about, self.sums) == self._checksum
        except TypeError, AttributeError:
            return False

    def __repr__(self) -> str:
        about, counts, checks = self.about, self.about["counts"], self.about["checks"]
        failed = [name for name, (status, _) in checks.items() if status == "failed"]
        ran = sum(status != "not run" for status, _ in checks.values())
        levels = {level for _, factors in about["site_columns"] for level in factors}
        size, kinds = (
            sum(values.size for values in self.sums.values()),
            {name.split()[0] for name in self.sums},
        )
        lines = [
            f"The part from {self.name or 'one site'}, for {about['model']['formula']}",
            f"It describes {counts['subjects']:,} subjects and {counts['values']:,} values, over "
            "{} from {:g} to {:g}.".format(about["time_label"], *about["span"]),
            f"It leaves out {counts['withheld']:,} further values, whose group or period has fewer "
            f"than {about['min_cell']} subjects or events."
            if counts["withheld"]
            else f"Every group and period in it has at least {about['min_cell']} subjects.",
            *disguises(counts, about["min_cell"]),
            f"Of {ran} checks, {joined(failed) or 'none'} failed.",
            f"It names these terms: {', '.join(about['site_terms']) if levels else 'none'}.",
            f"It has rounded counts of deaths ({counts['died']}), all early ends of follow-up "
            f"({counts['left_early']}) and late entrants ({counts['entered_late']}), and short "
            "hashes by which a copy is recognised.",
            f"Besides its settings, it holds {size:,} numbers, of these kinds:",
            *(f"- {name}: {meaning}" for name, meaning in MEANINGS.items() if name in kinds),
        ]
        return "\n".join(lines)

    def save(self, path: str | PathLike[str]) -> None:
        """Write all that it holds as JSON, which any text editor shows.

        Parameters
        ----------
        path : path
            The file, such as "north.json".
        """
        head = {"format": FORMAT, "format_version": FORMAT_VERSION, "checksum": self._checksum}
        sums = {name: values.tolist() for name, values in self.sums.items()}
        whole = head | {"summary": repr(self).splitlines(), "about": self.about, "sums": sums}
        text = json.dumps(whole, indent=1, ensure_ascii=False)
        # A row of numbers stands on one line.
        text = re.sub(r"\[\n[-+.\de,\s]+\]", lambda row: " ".join(row[0].split()), text)
        write_atomically(path, text.encode())


def load_part(path: str | PathLike[str]) -> Part:
    """Open a part that `Part.save` wrote. No code in the file is run.

    Parameters
    ----------
    path : path
        The file.

    Returns
    -------
    Part

    Examples
    --------
    >>> data = ivw.simulate(100, design="memoryless", seed=1)
    >>> ivw.contribute(ivw.Model("y ~ arm", "last(y)"), data, span=(0, 1095)).save("part.json")
    >>> ivw.load_part("part.json").about["counts"]["subjects"]
    100
    """
    path = Path(path).expanduser()
    if not path.is_file():
        raise StorageError(f"There is no file {str(path)!r}.")
    try:
        found = json.loads(path.read_text("utf-8-sig"))
        if found["format"] != FORMAT:
            raise ValueError
        if found["format_version"] > FORMAT_VERSION:
            raise StorageError(f"{str(path)!r} is from a newer release. Upgrade ivw_longitudinal.")
        if (part := Part(found["about"], found["sums"]))._checksum != found["checksum"]:
            raise ValueError
    except StorageError:
        raise
    except ValueError, KeyError, TypeError, AttributeError:
        raise StorageError(
            f"{str(path)!r} is damaged, has been edited, or is not a part that contribute wrote. "
            "Ask the site to send it again."
        ) from None
    return part
