"""The refusals that the manual gives a reason for."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Refusal:
    """An error that `says` this is right, because the manual's `page` gives this `reason`.

    If the choices alone decide it, it is right only `when` they are such.
    """

    says: str
    reason: str
    when: Callable[[dict], bool] | None = None
    page: str = "reference/components.md"
    of_fit: bool = True  # or else only some results are refused


def weighted(c, but=()):
    return c["visits"] != "none" or bool(c["steps"]) or bool({*c["factors"]} - {*but})


def weighted_likelihood(route):
    return lambda c: c["route"] == route and weighted(c, ["censoring"] * (c["among"] == "alive"))


def changing_covariate(route):
    return lambda c: c["route"] == route and "dose" in c["terms"]


def needless_weights(c):
    needless = {"followed": {"censoring", "death"}, "alive": {"death"}}.get(c["among"], set())
    return c["route"] != "analyse" and bool(needless & {*c["factors"]})


def no_such_ending(c):
    modelled = {"dropout" if name == "censoring" else name for name in c["factors"]}
    return bool(modelled & {"dropout", "death"} - {*c["endings"]})


REFUSALS = [
    Refusal(
        "FunctionalMixed takes no weights",
        "`FunctionalMixed` cannot have weights",
        weighted_likelihood("FunctionalMixed"),
    ),
    Refusal(
        "JointModel has its own models",
        "`JointModel` cannot have weights",
        weighted_likelihood("JointModel"),
    ),
    Refusal(
        "covariates that do not change",
        "or covariates that change within a subject",
        changing_covariate("JointModel"),
    ),
    Refusal(
        "family='gamma' is not valid",
        "`JointModel` also takes binary and count outcomes",
        lambda c: c["route"] == "JointModel" and c["family"] == "gamma",
        "explanation/limits.md",
    ),
    Refusal("which need no", "cannot have a model of dropout or death", needless_weights),
    Refusal(
        "needs to know who died",
        "needs `death=` in the data",
        lambda c: c["among"] == "alive" and "death" not in c["endings"],
    ),
    Refusal(
        "SharedFrailty has its own visit model",
        "`SharedFrailty` cannot have a model in the `visits` slot",
        lambda c: c["route"] == "SharedFrailty" and c["visits"] != "none",
    ),
    Refusal(
        "so it needs a visit model",
        "`Augmented` must have weights",
        lambda c: c["route"] == "Augmented" and not weighted(c),
    ),
    Refusal(
        "covariates that do not change",
        "cannot have covariates that change within a subject",
        changing_covariate("Augmented"),
    ),
    Refusal(
        "The weights are stabilised by 'arm'",
        "Nor can it use a covariate that the outcome model lacks",
        lambda c: "Stabilize by arm" in c["steps"] and "arm" not in c["terms"],
    ),
    Refusal(
        "must be a term of the outcome formula",
        "In `analyse`, the `treatment` must be a term of the outcome formula",
        lambda c: (
            c["route"] == "analyse" and "treatment" in c["factors"] and "arm" not in c["terms"]
        ),
    ),
    Refusal(
        "is false for every subject", "needs some subjects who left in that way", no_such_ending
    ),
    Refusal(
        "A part holds one outcome",
        "with one outcome",
        lambda c: c["route"] == "sites" and c["outcomes"] > 1,
    ),
    Refusal(
        "need the pooled rows",
        "need the pooled records",
        lambda c: c["route"] == "sites" and c["smoothing"] == "cv",
    ),
    Refusal(
        "from each site's own rows",
        "A term may not learn anything from the site's records",
        lambda c: c["route"] == "sites" and "bs(" in c["terms"],
    ),
    Refusal(
        "has no standard errors",
        "With `uncertainty=None`, a fit has no draws, bands, tests or degrees of freedom",
        lambda c: c["uncertainty"] == "none",
        of_fit=False,
    ),
]


def foreseen(choices):
    """Whether the manual says that these choices cannot be fitted."""
    return any(r.of_fit and r.when and r.when(choices) for r in REFUSALS)


def documented(error, choices):
    """The refusal that an error is, if any."""
    for refusal in REFUSALS:
        if refusal.says in str(error) and (refusal.when is None or refusal.when(choices)):
            return refusal
    return None
