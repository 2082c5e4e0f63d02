"""Error and coverage of the default estimators, on synthetic cohorts with a known truth."""

import time

import numpy as np
from studies import command_line, numbers, percents, print_study, study, weighted, with_error

import ivw_longitudinal as ivw

FORMULA = "y ~ x1 + x2"
DESIGNS = {"paper": ivw.Scenario(), "smooth": ivw.Scenario(design="smooth")}
ESTIMATORS = {
    "weighted": weighted(),
    "Augmented": weighted(ivw.Augmented(FORMULA)),
    "FunctionalMixed": ivw.Model(ivw.FunctionalMixed(FORMULA)),
}
BIAS = {
    "Mean bias of β₁": with_error("mean_bias", sign="+", term="Intercept"),
    "Summed MISE": numbers("total_mise"),
    "Coverage %": percents("coverage"),
}


def lasting(t):
    """Subjects who start high stay high, so that dropout changes who remains."""
    return [0.7 + 0 * t, 0.4 * np.sin(0.2 * np.pi * t)]


def covariance(options):
    models = {name: ESTIMATORS[name] for name in ("weighted", "FunctionalMixed")}
    result = study("covariance", DESIGNS, models, 50, options, fpca={})
    print_study(result, {"Covariance MISE": with_error("covariance_mise", 2)})
    for name, scenario in DESIGNS.items():
        seconds = []
        for seed in range(10):
            data, start = ivw.simulate(scenario, seed=seed), time.perf_counter()
            models["FunctionalMixed"].fit(data)
            seconds.append(time.perf_counter() - start)
        print(f"FunctionalMixed, {name}: {min(seconds):.1f} to {max(seconds):.1f} s a fit")


def assumptions(options):
    # A random intercept cannot follow subjects' curves that change sign.
    intercept = {"rank": 1, "covariance_basis": ivw.BSplines(1, order=1)}
    models = {
        "unweighted": ivw.Model(FORMULA),
        **ESTIMATORS,
        "weighted, visit model wrong": ivw.Model(FORMULA, visits="x1 + x2"),
        "Augmented, visit model wrong": ivw.Model(ivw.Augmented(FORMULA), visits="x1 + x2"),
        "Augmented, covariance wrong": weighted(ivw.Augmented(FORMULA, **intercept)),
        "FunctionalMixed, covariance wrong": ivw.Model(ivw.FunctionalMixed(FORMULA, **intercept)),
        "Augmented, both wrong": ivw.Model(ivw.Augmented(FORMULA, **intercept), visits="x1 + x2"),
    }
    print_study(study("wrong", {"smooth": DESIGNS["smooth"]}, models, 50, options), BIAS)
    scenario = ivw.Scenario(design="smooth", association=0.5, auxiliary=0.7)
    models = {"unweighted": models["unweighted"], **ESTIMATORS}
    print_study(study("outside", {"outside variable": scenario}, models, 50, options), BIAS)


def extensions(options):
    def both(s):
        censoring = ivw.CoxCensoring("last(y, initial=0)", event="dropped == 1")
        return ivw.Model(FORMULA, visits=s.visit_formula, censoring=censoring)

    def family(s):
        return weighted(ivw.VaryingCoefficient(FORMULA, family=s.family))(s)

    def tilted(s):
        return ivw.Model(FORMULA, visits=ivw.CoxIntensity(s.visit_formula).tilted("y", s.phi))

    def balancing(s):
        return ivw.Model(FORMULA, visits=ivw.BalancingWeights(s.visit_formula))

    def sizes(name, **settings):
        return [
            ({f"{name}, n = {n:,}": ivw.Scenario(n, "smooth", **settings)}, replicates)
            for n, replicates in ((200, 200), (5000, 20))
        ]

    dropout = sizes("dropout", association=0.5, dropout=0.04, components=lasting)
    plans = [
        (dropout, {"unweighted": ivw.Model(FORMULA), "visit weights": weighted(), "both": both}),
        (sizes("smooth"), {"balancing": balancing}),
        (sizes("φ = 0.3", association=0.5, phi=0.3), {"φ = 0": weighted(), "true φ": tilted}),
        *((sizes(f, family=f), {"weighted": family}) for f in ("binomial", "poisson", "gamma")),
    ]
    for k, (runs, models) in enumerate(plans):
        for scenarios, replicates in runs:
            name = f"extension-{k}-{replicates}"
            print_study(study(name, scenarios, models, replicates, options), BIAS)


if __name__ == "__main__":
    parts = (covariance, assumptions, extensions)
    command_line(__doc__, {part.__name__: part for part in parts})
