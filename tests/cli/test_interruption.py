"""The real command in a process of its own, ended by a real signal."""

import signal
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from napari_suppose.analysis import plan
from napari_suppose.cli.main import app
from tests.spots import FWHM, exports, movie

# The signal comes from within, at the start of the fourth fit, so that no timing is involved.
SIGNALLED = """
import itertools, os, signal, sys
from napari_suppose.analysis import plan
from napari_suppose.batch import checkpoints
from napari_suppose.cli.main import main
signal.signal(signal.SIGINT, signal.default_int_handler)
number, calls, real = int(sys.argv.pop()), itertools.count(1), plan.deconvolve
if number == signal.SIGKILL:
    checkpoints.SECONDS_AT_RISK = 0
def fit(*arguments, **keywords):
    if next(calls) == 4:
        os.kill(os.getpid(), number)
        # Python puts off a signal that comes just as it starts to wait, until the wait ends.
        while not keywords["cancel"].wait(5):
            os.kill(os.getpid(), number)
    return real(*arguments, **keywords)
plan.deconvolve = fit
main()
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_the_same_command_goes_on_where_it_stopped(tmp_path, monkeypatch, name):
    images = [movie(tmp_path / f"{stem}.tif", frames=2) for stem in "abc"]
    words = ["run", *map(str, images), "--fwhm-px", str(FWHM), "--workers", "1", "-o"]
    out, number = tmp_path / "out", getattr(signal, name)
    command = [sys.executable, "-c", SIGNALLED, *words, out, str(number.value)]
    ended = subprocess.run(command, capture_output=True, text=True)
    assert ended.returncode == (130 if name == "SIGINT" else -number)
    assert "Traceback" not in ended.stderr
    assert ("same command" in ended.stderr) == (name == "SIGINT")
    assert [file.name for file in out.glob("*.suppose")] == ["a.suppose"]

    assert CliRunner().invoke(app, [*words, str(tmp_path / "whole")]).exit_code == 0
    calls, real = [], plan.deconvolve
    monkeypatch.setattr(plan, "deconvolve", lambda *a, **k: calls.append(a) or real(*a, **k))
    resumed = CliRunner().invoke(app, [*words, str(out)])
    assert (resumed.exit_code, len(calls)) == (0, 3)
    assert "2 done, 1 done before" in resumed.stdout
    assert exports(out) == exports(tmp_path / "whole")
