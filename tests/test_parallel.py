import io
import os
import sys
import time

import joblib
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info

import ivw_longitudinal as ivw
from ivw_longitudinal import parallel
from ivw_longitudinal.parallel import parallel_map, with_progress

MODEL = ivw.Model("y ~ x1 + x2", visits="last(y, initial=0) + x1")


def study(model, n_jobs):
    return ivw.run_study({"s": ivw.Scenario(40)}, {"m": model}, 8, seed=1, n_jobs=n_jobs)


def bootstrap(model, n_jobs):
    method = ivw.SubjectBootstrap(8, n_jobs)
    return model.replace(uncertainty=method).fit(ivw.simulate(40, seed=0), 1).draws


def sensitivity(model, n_jobs):
    return ivw.sensitivity(model, ivw.simulate(40, seed=0), [0, 0.1], seed=1, n_jobs=n_jobs)


def outputation(model, n_jobs):
    data = ivw.simulate(40, association=0.2, seed=0)

    def mean(frame):
        return frame[["y"]].mean(), [1.0]

    return ivw.outputate(mean, data, model.fit(data), 8, seed=1, n_jobs=n_jobs)


def analysis(model, n_jobs):
    data = ivw.simulate(60, association=0.2, seed=0)
    found = ivw.analyse(data, "y ~ x1", estimators=["weighted", "mixed"], seed=1, n_jobs=n_jobs)
    fits = {name: fit.coefficients for name, fit in found.fits.items()}
    return xr.DataTree.from_dict(fits | {"sensitivity": found.sensitivity})


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, processes=True, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.parametrize("work", [study, bootstrap, sensitivity, outputation, analysis])
def test_workers_and_a_dask_cluster_give_the_serial_answer(client, work):
    serial = work(MODEL, None)
    assert work(MODEL, 2).identical(serial)
    with joblib.parallel_config(backend="dask"):
        assert work(MODEL, -1).identical(serial)


@pytest.mark.parametrize("work", [study, bootstrap])
def test_a_dask_cluster_that_loses_a_worker_gives_the_serial_answer(client, work, tmp_path):
    parent, log, fuse = os.getpid(), tmp_path / "log", tmp_path / "fuse"
    fuse.touch()

    def die_midway(weights, data):
        if os.getpid() != parent:
            with log.open("a") as file:
                file.write(".")
            if log.stat().st_size > 3:
                try:
                    fuse.unlink()
                    os._exit(1)
                except FileNotFoundError:
                    pass
        return weights

    model = MODEL.replace(weights=[die_midway])
    client.wait_for_workers(2)
    with joblib.parallel_config(backend="dask"):
        found = work(model, -1)
    assert not fuse.exists()
    assert found.identical(work(model, None))


def test_tasks_use_one_blas_thread():
    (pools,) = parallel_map(threadpool_info, [()], None, "")
    assert {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"} == {1}


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_only_in_a_terminal(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    for _ in with_progress(range(2), 2, "Waiting"):
        time.sleep(0.6)
    assert ("Waiting" in stream.getvalue()) == terminal


@pytest.mark.parametrize(
    ("model", "label"),
    [
        (ivw.Model("y ~ arm", ivw.AutoIntensity(["y"])), "Cox model"),
        (ivw.Model(ivw.SharedFrailty("y ~ arm", "arm")), "Frailty model"),
    ],
)
def test_searches_count_their_steps(monkeypatch, model, label):
    stream = io.StringIO()
    stream.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(parallel, "_PATIENCE", 0)
    model.fit(ivw.simulate(60, design="frailty", seed=0))
    assert label in stream.getvalue()
