"""What release 0.3.0 stored still opens, and its calls of analyse still work."""

import json
import shutil
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import ivw_longitudinal as ivw
from tests.released import clinic

FILES = Path(__file__).parent / "files"
PINNED = json.loads((FILES / "0.3.0_numbers.json").read_text())


def assert_as_pinned(fit, name):
    found = clinic.numbers(fit, name)
    for key, expected in PINNED["fits"][name].items():
        assert_allclose(found[key], expected, rtol=1e-6, atol=1e-9, err_msg=key)


@pytest.mark.parametrize("name", PINNED["fits"])
def test_a_stored_fit_keeps_its_numbers_also_when_stored_again(name, tmp_path):
    fit = ivw.load(FILES / f"0.3.0_{name}.nc")
    fit.to_netcdf(tmp_path / "again.nc")
    for opened in (fit, ivw.load(tmp_path / "again.nc")):
        assert_as_pinned(opened, name)
    assert "120 subjects" in str(fit.summary())


def test_stored_parts_give_the_same_fit():
    parts = [FILES / f"0.3.0_part_{site}.json" for site in (0, 1)]
    assert_as_pinned(ivw.combine(parts, seed=1), "combined")


def test_a_stored_part_works_beside_a_new_one():
    old, new = FILES / "0.3.0_part_0.json", [clinic.part(site) for site in (0, 1)]
    effect = ivw.combine([old, new[1]], seed=1).effect("arm", window=True)
    assert_allclose(effect["estimate"], PINNED["fits"]["combined"]["effect.estimate"], atol=0.01)
    with pytest.raises(ivw.DataError, match="given twice"):
        ivw.combine({"old": old, "new": new[0]})


def test_a_checkpoint_resumes(tmp_path):
    path = shutil.copy(FILES / "0.3.0.jsonl", tmp_path)
    assert_allclose(clinic.study(path)["total_mise"].values.ravel(), PINNED["study"], rtol=1e-12)
    with pytest.warns(ivw.IVWWarning, match="begun by release 0.3.0"):
        assert clinic.study(path, 3)["failed"].sum() == 0


def test_every_released_argument_of_analyse_has_a_call():
    released = json.loads((FILES / "0.3.0_interface.json").read_text())["names"]["analyse"]
    called = {"data", *(name for call in clinic.ANALYSES.values() for name in call)}
    assert {name for name, *_ in released} == called


@pytest.mark.slow
@pytest.mark.parametrize("name", clinic.ANALYSES)
def test_a_call_of_analyse_with_its_defaults(name):
    found, pinned = clinic.analysis(name), PINNED["analyses"][name]
    assert set(pinned["fits"]) <= set(found.fits) and found.fit.estimand == pinned["estimand"]
    # The weights may improve, but the answer must stay recognisable.
    estimate, se = pinned["effect"]
    assert_allclose(clinic.weighted_effect(found), [estimate, se], atol=se / 4)
    assert (found.sensitivity is None) == (name == "sensitivity")
    assert "120 subjects" in str(found) and "ivw.Model(" in found.code
