"""What was released keeps working: names, arguments, flags, stored fits and checkpoints."""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ivw_longitudinal as ivw

HERE = Path(__file__).parent
INTERFACE, CALLS, RECORDS = (
    runpy.run_path(str(HERE / f"{name}.py")) for name in ("interface", "calls", "records")
)
RELEASES = {
    release: json.loads((HERE / f"files/{release}_interface.json").read_text())
    for release in ("00fd67a", "0.2.0", "0.3.0")
}
NUMBERS = json.loads((HERE / "files/00fd67a_numbers.json").read_text())


def breaks(released, present):
    """The ways in which a call that was valid could now fail."""
    now = {name: (k, kind, optional) for k, (name, kind, optional) in enumerate(present)}
    for k, (name, kind, optional) in enumerate(released):
        if name not in now:
            yield f"{name} is gone"
        elif kind.startswith("POSITIONAL") and now[name][:2] != (k, kind):
            yield f"{name} has moved"
        elif optional and not now[name][2]:
            yield f"{name} is now required"
    for name, kind, optional in present:
        if not optional and not kind.startswith("VAR") and name not in [a[0] for a in released]:
            yield f"{name} is new and required"


@pytest.mark.parametrize("release", RELEASES)
def test_names_and_arguments(release):
    present, released = INTERFACE["names"](), RELEASES[release]["names"]
    assert not set(released) - set(present)
    faults = {n: list(breaks(a, present[n])) for n, a in released.items() if a is not None}
    assert not {name: found for name, found in faults.items() if found}


def test_the_comparison_sees_a_break():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", False], ["b", "POSITIONAL_OR_KEYWORD", True]
    assert list(breaks([a, b], [b])) == ["a is gone", "b has moved"]
    assert list(breaks([b], [b, a])) == ["a is new and required"]


@pytest.mark.parametrize(
    ("release", "key"), [(r, key) for r in RELEASES for key in RELEASES[r] if key != "names"]
)
def test_flags(release, key):
    command = "fit" if key == "flags" else key.removesuffix(" flags")
    present, released = INTERFACE["flags"](command), RELEASES[release][key]
    for flag, (_, choices) in released.items():
        assert set(choices or ()) <= set(present[flag][1] or choices or ())
    required = [{f for f, v in flags.items() if v[0]} for flags in (present, released)]
    assert required[0] <= required[1]


@pytest.mark.parametrize("name", ["mixed", "logit"])
def test_stored_fits_keep_their_numbers_also_when_stored_again(name, tmp_path):
    fit = ivw.load(HERE / f"files/00fd67a_{name}.nc")
    fit.to_netcdf(tmp_path / "again.nc")
    for opened in (fit, ivw.load(tmp_path / "again.nc")):
        found = CALLS["numbers"](opened)
        for key, expected in NUMBERS[name].items():
            assert_allclose(found[key], expected, rtol=1e-6, err_msg=key)


@pytest.mark.parametrize("name", ["records", "no_subjects"])
def test_stored_fits_of_records_keep_their_numbers(name):
    fit = ivw.load(HERE / f"files/0.2.0_{name}.nc")
    pinned = json.loads((HERE / "files/0.2.0_numbers.json").read_text())
    found = RECORDS["numbers"](fit)
    numbers = pinned["numbers"]
    if name == "records":  # 0.2.0 left out the error from sampling x2, which needs the subjects
        x2 = fit.to_datatree()["covariates_0"]["x2"].values
        slope = fit.at([1, 3, 6])["estimate"].sel(term="x2").values
        fixed = np.reshape(numbers.pop("means.se"), (2, 3))
        se = np.sqrt(fixed**2 + slope**2 * x2.var(ddof=1) / len(x2))
        assert_allclose(found["means.se"], se.ravel(), rtol=1e-6)
        assert np.less(found["means.lower"], numbers.pop("means.lower")).all()
        assert np.greater(found["means.upper"], numbers.pop("means.upper")).all()
    for key, expected in numbers.items():
        assert_allclose(found[key], expected, rtol=1e-6, atol=1e-12, err_msg=key)
    if name == "records":
        weights = fit.weights["weight"].groupby("subject").sum().to_series().to_dict()
        assert weights == pytest.approx(pinned["weights"])


def test_a_checkpoint_resumes(tmp_path):
    path = shutil.copy(HERE / "files/00fd67a.jsonl", tmp_path)
    assert_allclose(CALLS["study"](path)["total_mise"].values.ravel(), NUMBERS["study"], rtol=1e-12)
    with pytest.warns(ivw.IVWWarning, match="begun by release 0.1.0"):
        assert CALLS["study"](path, 3)["failed"].sum() == 0
    assert len(Path(path).read_text().splitlines()) == 4
