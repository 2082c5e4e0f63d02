"""The settings of fits from releases whose parts declared nothing, and showed all they held."""

import ast
import re
from dataclasses import replace

from ..parts.declaration import CONFOUNDING, FRAILTY, PAST_OUTCOMES, WRONG_WEIGHTS, Declaration
from .record import Record, Settings

_RELEASES = ("0.1.0", "0.2.0")
# The parts of those releases, which held no data, with what they would declare today.
_OUTCOMES = {
    "VaryingCoefficient": ("a varying-coefficient model", "followed", ()),
    "FunctionalMixed": ("a functional mixed model", "everyone", (PAST_OUTCOMES,)),
    "Augmented": ("the augmented (doubly robust) estimator", "everyone", (WRONG_WEIGHTS,)),
    "SharedFrailty": ("a shared frailty model", "followed", (FRAILTY,)),
}
_WEIGHTS = {
    "CoxIntensity": "a proportional intensity model",
    "AutoIntensity": "a penalised proportional intensity model, calibrated for balance over time",
    "BalancingWeights": "a log-linear model solved for balance",
    "CoxCensoring": "a Cox model of dropout",
    "Measurement": "a logistic model of whether the outcome was recorded",
    "Propensity": "a logistic model of the treatment",
}
_SLOTS = {"visit": "visits", "measurement": "measured"}
_STEPS = ("Stabilize", "Smooth", "Truncate")
_ERRORS = ("Jackknife", "Sandwich", "MultiplierBootstrap", "SubjectBootstrap")
_BUILT_IN = {*_OUTCOMES, *_WEIGHTS, *_STEPS, *_ERRORS, "BSplines", "KnownWeights"}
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
    except SyntaxError, ValueError, RecursionError:  # such as a table that was cut short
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


def with_declarations(record: Record) -> Record:
    """The record, with a declaration for each built-in part. A user's part declares nothing."""
    slots = record.settings.model
    parts = [_weights(slots[_SLOTS.get(f.name, f.name)]) for f in record.factors]
    parts += map(_weights, _listed(slots["weights"]))
    names = [_name(text) for text in _listed(slots["outcome"])]
    if len(names) != len(record.outcomes):  # a model had several outcomes: which, is not recorded
        names = [names[0] if len(set(names)) == 1 else "several models"] * len(record.outcomes)
    outcomes = []
    for outcome, name in zip(record.outcomes, names, strict=True):
        label, among, allows_for = _OUTCOMES.get(name, (name, None, ()))
        declared = Declaration(label, "", among and "mean", among=among, allows_for=allows_for)
        outcomes.append(replace(outcome, declaration=declared))
    errors = Declaration(_name(slots["uncertainty"])) if record.draws else None
    return replace(record, outcomes=tuple(outcomes), weight_parts=tuple(parts), uncertainty=errors)


def _listed(text: str) -> list[str]:
    """The items of a slot, without their arguments."""
    text, count = re.subn(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"""", "", text)[0], 1
    while count:
        text, count = re.subn(r"\([^()]*\)", "", text)
    return [item for item in text.strip("[]").split(", ") if item]


def _name(text: str) -> str:
    name = re.match(r"[A-Za-z_]\w*", text)
    return name[0] if name else "a part of the user's own"


def _weights(text: str) -> Declaration:
    if (name := _name(text)) == "CoxCensoring":
        event = re.search(r"event=(['\"])(.*?)\1", text)
        return Declaration(_WEIGHTS[name], among="everyone", leaving=event[2] if event else "")
    if name == "Propensity":
        return Declaration(_WEIGHTS[name], among="followed", allows_for=(CONFOUNDING,))
    known = name in (*_WEIGHTS, *_STEPS)
    return Declaration(_WEIGHTS.get(name, name), among="followed" if known else None)
