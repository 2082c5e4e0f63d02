"""The command as a process of its own."""

import shutil
import subprocess
import sys
import sysconfig
import time

import pytest

PBC = ["pbcseq", "--id", "id", "--time", "day", "--end", "futime", "--outcome", "log(bili) ~ sex"]


def test_the_installed_command_writes_its_report(tmp_path):
    ivw = shutil.which("ivw", path=sysconfig.get_path("scripts"))
    assert ivw, "Install the package before running its tests."
    result = subprocess.run([ivw, "analyse", *PBC, "--out", tmp_path], capture_output=True)
    assert (result.returncode, result.stderr.decode()) == (0, "")
    assert (tmp_path / "report.html").read_text("utf-8").endswith("</html>")


def test_the_command_leaves_the_interpreter_as_it_found_it(tmp_path):
    code = """
import gc, os, sys
from ivw_longitudinal.cli import program
forks, before = [], (gc.get_threshold(), gc.get_freeze_count())
sys.addaudithook(lambda event, _: event == "os.fork" and forks.append(event))
assert program() == 0
assert (gc.get_threshold(), gc.get_freeze_count()) == before
assert not forks and None not in sys.modules.values()
"""
    call = [sys.executable, "-c", code, "fit", *PBC, "--out", tmp_path]
    result = subprocess.run(call, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.1)
    return condition()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="workers watch their parent only on POSIX")
@pytest.mark.parametrize("ending", ["terminate", "kill"])
def test_no_worker_outlives_the_command(tmp_path, ending):
    psutil = pytest.importorskip("psutil")

    def is_running(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    flags = ["--uncertainty", "subject", "--draws", "100000", "--jobs", "2", "--out", tmp_path]
    command, workers = (
        psutil.Popen([sys.executable, "-m", "ivw_longitudinal", "fit", *PBC, *flags]),
        [],
    )
    try:
        assert wait_until(lambda: sum(c.cpu_times().user > 1 for c in command.children()) >= 2)
        workers = command.children(recursive=True)
        getattr(command, ending)()
        assert command.wait(30) < 0
        assert wait_until(lambda: not any(map(is_running, workers)), 10)
    finally:
        for process in filter(is_running, [*workers, command]):
            process.kill()
