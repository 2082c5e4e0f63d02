"""Table 1 of Gu, Xu and Sang, its two figures, and the three further studies."""

from dataclasses import replace

import numpy as np
from studies import (
    command_line,
    numbers,
    percents,
    print_study,
    print_table,
    study,
    weighted,
    with_error,
)

import ivw_longitudinal as ivw

# The paper does not list its basis sizes. Larger ones give larger errors.
OUTCOME = ivw.VaryingCoefficient("y ~ x1 + x2", ivw.BSplines(n_basis=[4, 5, 6]), smoothing="gcv")
UNWEIGHTED = ivw.Model(OUTCOME, uncertainty=ivw.MultiplierBootstrap(draws=100))
MODELS = {
    "estimated weights": weighted(OUTCOME, uncertainty=UNWEIGHTED.uncertainty),
    "true weights": UNWEIGHTED.replace(visits=ivw.KnownWeights("true_weight")),
    "no weights": UNWEIGHTED,
}
SIZES = {"n = 100": ivw.Scenario(100), "n = 200": ivw.Scenario(200)}
# MISE and coverage of the three curves, and the MISE of the covariance.
PUBLISHED = {
    ("n = 100", "estimated weights"): ("0.138, 0.214, 0.199", "94, 95, 96", "20.32"),
    ("n = 100", "true weights"): ("0.138, 0.213, 0.201", "94, 95, 95", "20.32"),
    ("n = 100", "no weights"): ("0.223, 0.291, 0.303", "78, 90, 89", "20.70"),
    ("n = 200", "estimated weights"): ("0.079, 0.133, 0.134", "95, 95, 94", "20.25"),
    ("n = 200", "true weights"): ("0.079, 0.134, 0.135", "95, 95, 94", "20.25"),
    ("n = 200", "no weights"): ("0.200, 0.210, 0.230", "65, 87, 85", "20.53"),
}


def published(k):
    return lambda cell: PUBLISHED[cell["scenario"].item(), cell["model"].item()][k]


def table(options):
    result = study("table", SIZES, MODELS, 200, options, fpca={})
    print_study(
        result,
        {
            "MISE": numbers("mise"),
            "Published MISE": published(0),
            "Coverage %": percents("coverage"),
            "Published %": published(1),
        },
    )
    print_study(
        result,
        {
            "Covariance MISE": with_error("covariance_mise", 2),
            "Published": published(2),
            "First eigenfunction": numbers("eigenfunction_mise", 2),
            "First eigenvalue": numbers("eigenvalue_mse", 2),
        },
    )
    counts = np.bincount(ivw.simulate(20_000, seed=options.seed).subject_index, minlength=20_000)
    print_table(["Median visits", "Mean"], [[f"{np.median(counts):g}", f"{counts.mean():.1f}"]])
    for kind in ("estimate", "coverage"):
        figure = ivw.plot_study(result, kind=kind)[0].figure
        figure.savefig(options.out / f"paper-{kind}.png", dpi=90)


def bandwidth(options):
    """What the published covariance rows reflect. A tenth of the range is fdapace's default."""
    rows, scenario = [], {"n = 200": SIZES["n = 200"]}
    model = {"estimated weights": MODELS["estimated weights"]}
    for width, pairs in ((1.0, True), (1.0, False), (0.08, False)):
        fpca = {"bandwidth": width, "weighted": pairs}
        result = study(f"bandwidth-{width}-{pairs}", scenario, model, 200, options, fpca=fpca)
        rows.append([width, pairs, with_error("covariance_mise", 2)(result.squeeze())])
    print_table(["Gaussian bandwidth", "Pairs weighted", "Covariance MISE"], rows)


def further(options):
    base = SIZES["n = 200"]
    scenarios = {
        "time-dependent x1": replace(base, time_dependent=True),
        "varying baseline": replace(base, baseline="varying"),
        **{f"association {a:g}": replace(base, association=a) for a in (0, 0.25, 0.5, 0.75, 1)},
    }
    columns = {"Summed MISE": with_error("total_mise"), "Coverage %": percents("coverage")}
    print_study(study("further", scenarios, MODELS, 200, options), columns)


if __name__ == "__main__":
    command_line(__doc__, {"table": table, "bandwidth": bandwidth, "further": further})
