import json
from pathlib import Path

import matplotlib
import pytest

import ivw_longitudinal as ivw

matplotlib.use("agg")


@pytest.fixture(scope="session")
def from_r():
    return json.loads((Path(__file__).parent / "reference/pbcseq.json").read_text())


@pytest.fixture
def pbc_frame():
    return ivw.load_dataset("pbcseq")


@pytest.fixture(scope="session")
def pbc():
    return ivw.VisitData(ivw.load_dataset("pbcseq"), id="id", time="day", end="futime")


@pytest.fixture(scope="session")
def pbc_model():
    return ivw.Model("log(bili) ~ age + sex", visits="last(log(bili)) + age + sex")


@pytest.fixture(scope="session")
def pbc_fit(pbc, pbc_model):
    return pbc_model.fit(pbc, seed=1)


@pytest.fixture(scope="session")
def cohort():
    """A small synthetic cohort with a baseline visit and dropout."""
    options = {"association": 0.5, "baseline_visit": True, "dropout": 0.04}
    return ivw.simulate(60, seed=1, design="smooth", **options)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
