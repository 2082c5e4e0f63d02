import numpy as np
import pytest

from benchmarks import grid

pytestmark = pytest.mark.slow

MODELS = ("weighted, Cox", "weighted, Stabilize()", "Augmented, Cox", "FunctionalMixed")


@pytest.mark.parametrize(
    "features",
    [("waves", "entry"), ("strata", "missing"), ("entry", "dropout"), ("waves", "no baseline")],
    ids=" + ".join,
)
def test_a_slice_of_the_grid(features):
    runs = [grid.errors(features, 3000, seed, ("unweighted", *MODELS)) for seed in range(2)]
    bias = {name: abs(np.mean([run[name][:2] for run in runs], axis=0)).max() for name in runs[0]}
    assert bias.pop("unweighted") > 0.12
    assert max(bias.values()) < 0.06, bias
