"""A write succeeds whole, or raises StorageError and changes nothing."""

import os
import stat
import struct
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

import ivw_longitudinal as ivw
from ivw_longitudinal.cli import main

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions and limits")
as_root = pytest.mark.skipif(os.name != "posix" or os.geteuid() != 0, reason="changes an owner")


@pytest.fixture(scope="module")
def fit(cohort):
    return ivw.Model("y ~ 1", uncertainty=None).fit(cohort)


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@posix
def test_a_disk_that_fills_at_any_point_gives_a_storage_error_and_a_clean_exit(tmp_path):
    code = """
import pathlib, resource, sys
import ivw_longitudinal as ivw
model, folder = ivw.Model("y ~ x1", "x1"), pathlib.Path(sys.argv[1])
fit = model.fit(ivw.simulate(40, seed=0))
def study(path):
    path.unlink(missing_ok=True)
    ivw.run_study({"a": ivw.Scenario(30)}, {"m": model}, 2, seed=1, checkpoint=path)
for write in (fit.to_netcdf, fit.to_csv, study):
    write(path := folder / write.__name__)
    before, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    for share in (0.002, 0.1, 0.99):
        resource.setrlimit(resource.RLIMIT_FSIZE, (int(len(before) * share), limits[1]))
        try:
            write(path)
        except ivw.StorageError:
            print("refused")
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert write is study or path.read_bytes() == before
"""
    call = [sys.executable, "-W", "ignore", "-c", code, tmp_path]
    result = subprocess.run(call, capture_output=True, text=True)
    assert (result.returncode, result.stdout, result.stderr) == (0, "refused\n" * 9, "")
    assert sorted(os.listdir(tmp_path)) == ["study", "to_csv", "to_netcdf"]


@pytest.mark.parametrize("name", ["", ".", "absent/fit", "file/fit", "x" * 300, "a\0b"])
def test_a_path_that_cannot_be_written(fit, tmp_path, monkeypatch, name):
    def study(path):
        ivw.run_study({"a": ivw.Scenario()}, {"m": ivw.Model("y ~ x1")}, 2, seed=1, checkpoint=path)

    monkeypatch.chdir(tmp_path)
    Path("file").touch()
    for write in (fit.to_netcdf, fit.to_csv, study):
        with pytest.raises(ivw.StorageError, match="Cannot write"):
            write(name)
    assert os.listdir() == ["file"]


@pytest.mark.parametrize(
    "table", [xr.Dataset({"text": ("k", ["a\0b"])}), xr.Dataset(attrs={"pairs": {(1, 2): 3}})]
)
def test_a_result_that_the_format_cannot_hold(cohort, tmp_path, table):
    fit = ivw.Model("y ~ 1", weights=lambda w, _: ivw.Weighting(w, table)).fit(cohort)
    with pytest.raises(ivw.StorageError, match="Cannot write"):
        fit.to_netcdf(tmp_path / "fit.nc")
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("name", ["file", "file/out"])
def test_the_command_explains_a_folder_that_cannot_be_made(tmp_path, capsys, name):
    (tmp_path / "file").touch()
    out = tmp_path / name
    flags = ["--id", "id", "--time", "day", "--end", "futime", "--outcome", "bili ~ 1"]
    assert main(["fit", "pbcseq", *flags, "--out", str(out)]) == 1
    assert capsys.readouterr().err.startswith(f"ivw: error: Cannot write {str(out)!r}")


@posix
@pytest.mark.parametrize("method", ["to_netcdf", "to_csv", "report"])
def test_a_new_file_has_the_usual_mode_and_a_replaced_one_keeps_its_own(fit, tmp_path, method):
    write, path = getattr(fit, method), tmp_path / ("x" * 255)
    (plain := tmp_path / "plain").touch()
    write(path)
    assert mode(path) == mode(plain)
    for wanted in (0o600, 0o664):
        path.chmod(wanted)
        os.utime(path, (0, 0))
        write(path)
        assert mode(path) == wanted and path.stat().st_mtime > 0


@as_root
def test_the_owner_and_group_are_kept_or_the_group_is_shut_out(fit, tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    (path := tmp_path / "fit.csv").touch(0o640)
    os.chown(path, 1234, 5678)
    fit.to_csv(path)
    assert (path.stat().st_uid, path.stat().st_gid, mode(path)) == (1234, 5678, 0o640)
    monkeypatch.setattr(os, "chown", refuse)
    fit.to_csv(path)
    assert mode(path) == 0o600


def test_an_access_list_is_kept_and_none_is_gained(fit, tmp_path):
    # Linux's form: the owner may write, user 1234 may read, and the group and others may not.
    entries = [(1, 6, -1), (2, 4, 1234), (4, 0, -1), (16, 4, -1), (32, 0, -1)]
    access = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    (path := tmp_path / "fit.csv").touch()
    try:
        os.setxattr(path, "system.posix_acl_access", access)
    except AttributeError, OSError:
        pytest.skip("this file system has no access lists")
    fit.to_csv(path)
    assert os.getxattr(path, "system.posix_acl_access") == access
    (plain := tmp_path / "plain.csv").touch(0o640)
    os.setxattr(tmp_path, "system.posix_acl_default", access)
    fit.to_csv(plain)
    assert "system.posix_acl_access" not in os.listxattr(plain)


@posix
def test_a_link_and_a_pipe_are_written_through(fit, tmp_path):
    (target := tmp_path / "target").touch(0o600)
    (link := tmp_path / "link").symlink_to(target)
    fit.to_csv(link, [1])
    assert link.is_symlink() and mode(target) == 0o600
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        fit.to_csv(pipe, [1])
        assert reader.read() == target.read_bytes() != b""
    assert pipe.is_fifo()
