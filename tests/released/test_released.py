"""What was released keeps working: names, arguments, flags, stored fits and checkpoints."""

import json
import runpy
import shutil
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import ivw_longitudinal as ivw

HERE = Path(__file__).parent
INTERFACE, CALLS = (runpy.run_path(str(HERE / name)) for name in ("interface.py", "calls.py"))
RELEASED = json.loads((HERE / "files/00fd67a_interface.json").read_text())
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


def test_names_and_arguments():
    present = INTERFACE["names"]()
    assert not set(RELEASED["names"]) - set(present)
    faults = {n: list(breaks(a, present[n])) for n, a in RELEASED["names"].items() if a is not None}
    assert not {name: found for name, found in faults.items() if found}


def test_the_comparison_sees_a_break():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", False], ["b", "POSITIONAL_OR_KEYWORD", True]
    assert list(breaks([a, b], [b])) == ["a is gone", "b has moved"]
    assert list(breaks([b], [b, a])) == ["a is new and required"]


def test_flags():
    present = INTERFACE["flags"]()
    for flag, (_, choices) in RELEASED["flags"].items():
        assert set(choices or ()) <= set(present[flag][1] or choices or ())
    required = [{f for f, v in flags.items() if v[0]} for flags in (present, RELEASED["flags"])]
    assert required[0] <= required[1]


@pytest.mark.parametrize("name", ["mixed", "logit"])
def test_stored_fits_keep_their_numbers_also_when_stored_again(name, tmp_path):
    fit = ivw.load(HERE / f"files/00fd67a_{name}.nc")
    fit.to_netcdf(tmp_path / "again.nc")
    for opened in (fit, ivw.load(tmp_path / "again.nc")):
        found = CALLS["numbers"](opened)
        for key, expected in NUMBERS[name].items():
            assert_allclose(found[key], expected, rtol=1e-6, err_msg=key)


def test_a_checkpoint_resumes(tmp_path):
    path = shutil.copy(HERE / "files/00fd67a.jsonl", tmp_path)
    assert_allclose(CALLS["study"](path)["total_mise"].values.ravel(), NUMBERS["study"], rtol=1e-12)
    with pytest.warns(ivw.IVWWarning, match="begun by release 0.1.0"):
        assert CALLS["study"](path, 3)["failed"].sum() == 0
    assert len(Path(path).read_text().splitlines()) == 4
