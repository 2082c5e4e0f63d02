"""Random choices of a cohort and of every part of a model, and the fit that they give."""

import numpy as np

import ivw_longitudinal as ivw
from benchmarks.combination_cohort import cohort, day_of
from benchmarks.combination_refusals import foreseen

KEYWORDS = (
    *("subjects", "events", "cluster", "where", "long", "duplicates", "min_gap", "outside"),
    *("window", "baseline", "planned", "stays", "in_hospital", "limits", "units", "valid"),
    *("periods", "missing"),
)
FAMILIES = ("gaussian", "gaussian", "logged", "binomial", "poisson", "gamma")
TERMS = (
    *("arm", "arm", "arm + age", "arm + constant(age)", "from_zero(arm)", "arm * sex", "age", "1"),
    *("arm + constant(bs(age, df=3))", "arm + dose", "arm + offset(log(age / 60))"),
)
DRUG_TERMS = ("drug", "drug + arm", "drug * sex", "since_start(drug) + age")
# How a fit is made, and of what. Each is listed as often as it should be drawn.
ROUTES = (
    *("VaryingCoefficient",) * 4,
    *("Augmented",) * 4,
    *("analyse",) * 2,
    *("FunctionalMixed", "SharedFrailty", "JointModel", "GEstimation", "QuantileCurves", "sites"),
)
VISITS = {
    "none": lambda past: None,
    "Cox": lambda past: past,
    "Cox, strata": lambda past: ivw.CoxIntensity(past, strata="sex", ties="efron"),
    "Cox, no baseline": lambda past: ivw.CoxIntensity(past, baseline=False),
    "Cox, tilted": lambda past: ivw.CoxIntensity(past, current="z", phi=0.05),
    "Auto": lambda past: ivw.AutoIntensity(["y", "arm", "age"]),
    "Balancing": lambda past: ivw.BalancingWeights(past),
    "Known": lambda past: ivw.KnownWeights("known"),
}
STEPS = {
    "Truncate": lambda: ivw.Truncate(0.95),
    "Stabilize": ivw.Stabilize,
    "Stabilize by arm": lambda: ivw.Stabilize("arm"),
    "Smooth": ivw.Smooth,
    "own": lambda: square_root,
}
UNCERTAINTY = {
    "Jackknife": ivw.Jackknife,
    "Jackknife, estimated weights": lambda: ivw.Jackknife(estimated_weights=True),
    "Sandwich": ivw.Sandwich,
    "Sandwich, estimated weights": lambda: ivw.Sandwich(estimated_weights=True),
    "MultiplierBootstrap": lambda: ivw.MultiplierBootstrap(50),
    "SubjectBootstrap": lambda: ivw.SubjectBootstrap(4),
    "none": lambda: None,
}


def square_root(weights, data):
    return np.sqrt(weights)


def draw(seed):
    """Choices that no rule of the manual forbids, or one time in ten any choices at all."""
    rng = np.random.default_rng(seed)
    route, unchecked = ROUTES[rng.integers(len(ROUTES))], rng.random() < 0.1
    while True:
        choices = {"seed": seed, "route": route, **_choices(route, rng)}
        if unchecked or not foreseen(choices):
            return choices


def _choices(route, rng):
    def one(*options):
        return options[rng.integers(len(options))]

    def some(options, chance):
        return [option for option in options if rng.random() < chance]

    choices = {
        "subjects": one(80, 120, 200) * (3 if route == "sites" else 1),
        "arms": one(2, 2, 3),
        "timing": one("random", "booked", "waves"),
        "entry": one("together", "together", "staggered", "unseen"),
        "endings": some(("dropout", "death"), 0.5),
        "blanks": one(False, False, True),
        "text ids": one(False, True, True),
        "clock": one("numbers", "numbers", "recorded_in", "dates", "text dates"),
        "keywords": some(KEYWORDS, 0.18),
        "family": one(*FAMILIES),
        "terms": one(*(DRUG_TERMS if route == "GEstimation" else TERMS)),
        "among": one(None, None, "followed", "alive", "everyone"),
        "visits": one(*VISITS),
        "factors": some(("censoring", "death", "measured", "treatment"), 0.3),
        "outcomes": one(*[1] * 7, 2),
        "smoothing": one(*["auto"] * 5, "cv", 0.001),
        "steps": some(STEPS, 0.15),
        "uncertainty": one("Jackknife", *UNCERTAINTY),
    }
    if route in ("FunctionalMixed", "SharedFrailty", "QuantileCurves", "GEstimation"):
        choices["family"] = one("gaussian", "logged")  # these have no argument for it
    if route == "analyse":  # which chooses these itself
        choices |= {"outcomes": 1, "smoothing": "auto", "steps": [], "uncertainty": "Jackknife"}
        choices["visits"] = one("none", "none", choices["visits"])
        choices["terms"] = one(*[choices["terms"]] * 5, "drug + arm")
        choices["factors"] = [f for f in choices["factors"] if f in ("censoring", "treatment")]
    return choices


def history(choices, writing):
    """The terms of the weight models."""
    logged = choices["family"] in ("logged", "gamma")
    typical = {"gaussian": writing.outcome(10), "binomial": 0.5}.get(choices["family"], 3)
    terms = f"last({'log(y)' if logged else 'y'}, initial={1 if logged else typical}) + age"
    if "events" in choices["keywords"]:
        terms += f" + n_events(flare, within={200.5 * day_of(choices, writing)})"
    return terms


def formula_of(choices):
    names = ("y", "z")[: choices["outcomes"]]
    left = " + ".join(f"log({name})" if choices["family"] == "logged" else name for name in names)
    return f"{left} ~ {choices['terms']}"


def family_of(choices):
    return "gaussian" if choices["family"] == "logged" else choices["family"]


def model_of(choices, writing):
    route, past = choices["route"], history(choices, writing)
    settings = {"smoothing": choices["smoothing"]}
    if route in ("VaryingCoefficient", "Augmented", "JointModel", "sites"):
        settings["family"] = family_of(choices)
    if route in ("SharedFrailty", "JointModel"):
        settings["visits"] = past
    if route == "JointModel" and "death" in choices["endings"]:
        settings["death"] = "age"
    if route == "sites":
        settings["basis"] = ivw.BSplines(6)
    kind = ivw.VaryingCoefficient if route == "sites" else getattr(ivw, route)
    factors = {
        "censoring": ivw.CoxCensoring(past, "status == 1"),
        "death": ivw.CoxCensoring(past, "status == 2"),
        "measured": past,
        "treatment": "arm ~ age + sex",
    }
    return ivw.Model(
        kind(formula_of(choices), **settings),
        VISITS[choices["visits"]](past),
        weights=[STEPS[name]() for name in choices["steps"]],
        uncertainty=UNCERTAINTY[choices["uncertainty"]](),
        among=choices["among"],
        **{name: factors[name] for name in choices["factors"]},
    )


def fitted(choices, writing):
    """A Fit, or an Analysis; and the data that were fitted."""
    data, route = cohort(choices, writing), choices["route"]
    if route == "analyse":
        factors = {"dropout": "status == 1"} if "censoring" in choices["factors"] else {}
        factors |= {"treatment": "arm ~ age + sex"} if "treatment" in choices["factors"] else {}
        visits = VISITS[choices["visits"]](history(choices, writing))
        options = {"family": family_of(choices), "among": choices["among"], "visits": visits}
        analysis = ivw.analyse(data, formula_of(choices), seed=1, **options, **factors)
        return analysis, analysis.fit._data
    model = model_of(choices, writing)
    if route == "sites":
        halves = [cohort(choices, writing, share) for share in (0, 1)]
        return ivw.combine([ivw.contribute(model, h, span=data.span) for h in halves], seed=1), data
    return model.fit(data, seed=1), data
