"""The settings of fits from releases that wrote down all that a user's component held."""

from __future__ import annotations

import ast
import re

from .record import Settings

_RELEASES = ("0.1.0", "0.2.0")
# Their own components, which held no data.
_BUILT_IN = {
    *("VaryingCoefficient", "FunctionalMixed", "Augmented", "SharedFrailty", "BSplines"),
    *("CoxIntensity", "AutoIntensity", "BalancingWeights", "KnownWeights"),
    *("CoxCensoring", "Measurement", "Propensity", "Stabilize", "Smooth", "Truncate"),
    *("Jackknife", "Sandwich", "MultiplierBootstrap", "SubjectBootstrap"),
}
# Their settings that could hold several values. A user's class may have a built-in one's name.
_SEVERAL = {"columns", "strata", "n_basis", "order", "knots", "smoothing", "terms", "coefficients"}


def shareable_slots(settings: Settings) -> dict[str, str]:
    """The model's slots as text. In an old fit, a user's component keeps only its name."""
    if settings.versions["ivw_longitudinal"] not in _RELEASES:
        return settings.model
    return {slot: _shareable(text) for slot, text in settings.model.items()}


def _shareable(text: str) -> str:
    code = re.sub(r"<function \S+ at 0x\w+>|<lambda>", "...", text)
    try:
        node = ast.parse(code, mode="eval").body  # parsed, never run
    except (SyntaxError, ValueError, RecursionError):  # such as a table that was cut short
        name = re.match(r"[A-Za-z_]\w*(?=\()", text)
        return f"{name[0]}(...)" if name else "[...]" if text.startswith("[") else "..."
    if isinstance(node, ast.List):
        return f"[{', '.join(map(_screened, node.elts))}]"
    return _screened(node)


def _screened(node: ast.expr) -> str:
    if not isinstance(node, ast.Call):
        return (
            ast.unparse(node) if isinstance(node, ast.Constant | ast.UnaryOp | ast.Name) else "..."
        )
    if (name := ast.unparse(node.func)) not in _BUILT_IN:
        return f"{name}(...)"
    settings = (
        f"{k.arg}={(ast.unparse if k.arg in _SEVERAL else _screened)(k.value)}"
        for k in node.keywords
    )
    return f"{name}({', '.join(settings)})"
