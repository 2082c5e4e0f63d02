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


@pytest.fixture(scope="session")
def irreglong():
    return json.loads((Path(__file__).parent / "reference/irreglong.json").read_text())


@pytest.fixture(scope="session")
def phenobarb(irreglong):
    """The data and model of IrregLong's vignette."""
    columns = {name: irreglong["data"][name] for name in ("id", "time", "conc")}
    bands = ("(conc > 0) & (conc <= 20)", "(conc > 20) & (conc <= 30)", "conc > 30")
    history = " + ".join(f"last({band}, initial=0)" for band in bands)
    cubed = f"I(time ** 3 / {irreglong['data']['mean_time_cubed']!r})"
    model = ivw.Model(
        f"conc ~ 0 + constant(1 + time + {cubed} + log(time))",
        visits=ivw.CoxIntensity(history, ties="efron", baseline=False),
        uncertainty=ivw.Sandwich(),
    )
    return ivw.VisitData(columns, id="id", time="time", entry=0, end=384), model
