"""The settings of fits from releases that wrote down all that a user's component held."""

from __future__ import annotations

import ast
import re

from .record import Settings

_RELEASES = ("0.1.0", "0.2.0")
# Their own components, which held no data.
_BUILT_IN = {
    *("VaryingCoefficient", "FunctionalMixed", "Augmented", "SharedFrailty"),
    *("CoxIntensity", "AutoIntensity", "BalancingWeights", "KnownWeights"),
    *("CoxCensoring", "Measurement", "Propensity", "Stabilize", "Smooth", "Truncate"),
    *("Jackknife", "Sandwich", "MultiplierBootstrap", "SubjectBootstrap"),
}


def shareable_slots(settings: Settings) -> dict[str, str]:
    """The model's slots as text. In an old fit, a user's component keeps only its name."""
    if settings.versions["ivw_longitudinal"] not in _RELEASES:
        return settings.model
    return {slot: _shareable(text) for slot, text in settings.model.items()}


def _shareable(text: str) -> str:
    try:
        node = ast.parse(text.replace("<lambda>", "function"), mode="eval").body  # never run
    except (SyntaxError, ValueError, RecursionError):  # such as a table that was cut short
        node = None
    if isinstance(node, ast.List):
        return f"[{', '.join(_shareable(ast.unparse(item)) for item in node.elts)}]"
    if isinstance(node, ast.Name) or text == "None":
        return text
    if text.startswith("["):
        return "[...]"
    if (call := re.match(r"([A-Za-z_][\w.]*)\(", text)) is None:
        return "..."
    return text if call[1] in _BUILT_IN else f"{call[1]}(...)"
