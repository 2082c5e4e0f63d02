import json
import os
from pathlib import Path

import h5py
import pytest
from numpy.testing import assert_allclose

import ivw_longitudinal as ivw
from ivw_longitudinal.results.storage import FORMAT_VERSION

STORED = Path(__file__).parent / "stored"


@pytest.fixture
def path(pbc_fit, tmp_path):
    pbc_fit.to_netcdf(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_a_fit_comes_back_whole(pbc_fit, path):
    loaded, rows = ivw.load(path), {"day": [5, 900], "age": [40, 60], "sex": ["m", "m"]}
    assert loaded.to_datatree().identical(pbc_fit.to_datatree())
    assert str(loaded.summary()) == str(pbc_fit.summary())
    assert loaded.predict(rows).identical(pbc_fit.predict(rows))
    assert loaded.fpca(bandwidth=600).equals(pbc_fit.fpca(bandwidth=600))
    assert len(ivw.plot_coefficients(loaded)) == 3


def test_transforms_keep_their_state(pbc, pbc_frame, tmp_path):
    fit = ivw.Model("bili ~ scale(age) + C(trt) + poly(albumin, 2) + bs(ast, df=3)").fit(pbc)
    fit.to_netcdf(tmp_path / "fit.nc")
    predicted = ivw.load(tmp_path / "fit.nc").predict(pbc_frame.head(4))
    assert_allclose(predicted["estimate"], fit.residuals["fitted"][:4])


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_released_format_opens(version, tmp_path):
    fit = ivw.load(STORED / f"version_{version}.nc")
    expected = json.loads((STORED / f"version_{version}.json").read_text())
    predicted = fit.predict(expected["rows"])
    for name in ("estimate", "se"):
        assert_allclose(predicted[name], expected[name], rtol=1e-9)
    assert_allclose(fit.weights["weight"].sum(), expected["total_weight"])
    assert_allclose(fit.censoring_model["coef"], expected["censoring"])
    assert fit.draws.sizes["draw"] == expected["draws"]
    fit.select("y").report(tmp_path / "report.html")
    assert fit.select("y").trajectories().sizes["subject"] == expected["subjects"]


def test_newer_and_damaged_files(path):
    content = path.read_bytes()
    with h5py.File(path, "r+") as file:
        file["parameters/estimate"][0] += 1
    with pytest.raises(ivw.StorageError, match="damaged"):
        ivw.load(path)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = FORMAT_VERSION + 1
    with pytest.raises(ivw.StorageError, match="newer release"):
        ivw.load(path)
    path.write_bytes(content[: len(content) // 2])
    with pytest.raises(ivw.StorageError, match="damaged"):
        ivw.load(path)


def test_loading_runs_no_formula(path, tmp_path):
    with h5py.File(path, "r+") as file:
        about = json.loads(file.attrs["about"])
        about["outcomes"][0]["formula"]["formula"] = f"y ~ np.save('{tmp_path}/ran', 1)"
        file.attrs["about"] = json.dumps(about)
    assert "age" in str(ivw.load(path).summary())
    assert list(tmp_path.iterdir()) == [path]


def test_a_failed_write_keeps_the_old_file(pbc_fit, path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(ivw.StorageError, match="No space"):
        pbc_fit.to_netcdf(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]
