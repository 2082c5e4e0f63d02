"""A study's finished replicates, one JSON line each."""

import json
from collections.abc import Mapping
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

from .._utils.describe import all_settings, given_settings, is_built_in, spell_out
from .._version import __version__
from ..errors import StorageError
from ..files.writing import write_atomically, writing

_KEY = "ivw_longitudinal study"
# Release 0.1.0 named a study by every setting of every component. It had this many of each,
_FIRST_SETTINGS = {
    "Model": 5,
    "Scenario": 14,
    "BSplines": 4,
    "VaryingCoefficient": 4,
    "FunctionalMixed": 5,
    "Augmented": 5,
    "CoxIntensity": 8,
    "BalancingWeights": 4,
    "CoxCensoring": 5,
    "KnownWeights": 1,
    "Stabilize": 2,
    "Smooth": 1,
    "Truncate": 1,
    "Jackknife": 0,
    "Sandwich": 0,
    "MultiplierBootstrap": 2,
    "SubjectBootstrap": 2,
}
# and these defaults.
_FIRST_DEFAULTS: dict[str, Any] = {"ties": "breslow", "knots": "equal"}

# A scenario, and its models by name.
Plans = Mapping[str, tuple[Any, Mapping[str, Any]]]


def _first_settings(value: Any) -> dict[str, Any]:
    settings, given = all_settings(value), given_settings(value)
    if not is_built_in(value):
        return settings
    first = list(settings)[: _FIRST_SETTINGS.get(type(value).__name__, 0)]
    return {name: _FIRST_DEFAULTS.get(name, settings[name]) for name in first} | given


def _name_plans(plans: Plans, version: Any) -> dict[str, Any]:
    """The plans as a release names them. Since 0.2.0 defaults are left out, so more can come."""
    first = version == "0.1.0"

    def name(model: Any) -> str:
        if not first:
            return spell_out(model, given_settings)
        slots = _first_settings(model).items()
        lines = "".join(f"    {k}={spell_out(v, _first_settings)},\n" for k, v in slots)
        return f"Model(\n{lines})"

    return {
        key: [
            spell_out(scenario, _first_settings if first else given_settings),
            {label: name(model) for label, model in models.items()},
        ]
        for key, (scenario, models) in plans.items()
    }


class Checkpoint:
    """An append-only file. Without a path it keeps the results in memory alone.

    Attributes
    ----------
    version : str
        The release that began the file.
    """

    def __init__(self, path: str | PathLike[str] | None, plans: Plans, settings: dict[str, Any]):
        self.path: Path | None = None
        self.done: dict[tuple[str, int], Any] = {}
        self.version = __version__
        if path is None:
            return
        with writing(path):
            self.path = Path(path).expanduser()
            content = self.path.read_bytes() if self.path.is_file() else b""
        with suppress(ValueError, LookupError, TypeError):  # then it is no study of ours
            self.version = json.loads(content.partition(b"\n")[0])[_KEY]["version"]
        study = {**settings, "plans": _name_plans(plans, self.version), "version": self.version}
        header = json.dumps({_KEY: study}, sort_keys=True).encode()
        if content and not content.startswith(header + b"\n"):
            raise StorageError(
                f"{str(self.path)!r} holds another study: its scenarios, models, seed or settings "
                "differ. Delete it, or choose another checkpoint."
            )
        lines = [header]
        for line in content.splitlines()[1:]:
            try:
                scenario, replicate, result = json.loads(line)
            except ValueError:  # cut off by an interruption; that replicate runs again
                continue
            self.done[scenario, replicate] = result
            lines.append(line)
        write_atomically(self.path, b"\n".join(lines) + b"\n")

    def add(self, scenario: str, replicate: int, result: Any) -> None:
        """Record a finished replicate."""
        self.done[scenario, replicate] = result
        if self.path is not None:
            with writing(self.path), self.path.open("a", encoding="utf-8") as file:
                file.write(json.dumps([scenario, replicate, result]) + "\n")
