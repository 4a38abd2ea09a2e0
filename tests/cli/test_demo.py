import json
import sys
from pathlib import Path

import pytest
from matplotlib.image import imread
from typer.testing import CliRunner

from napari_suppose import read_image
from napari_suppose.cli import demo, demo_headless
from napari_suppose.cli.main import app
from napari_suppose.io.saved.psf_file import load_psf


def run(*arguments):
    return CliRunner().invoke(app, ["demo", *map(str, arguments)], catch_exceptions=False)


def test_headless_it_sharpens_the_real_samples_and_replaces_nothing_unasked(tmp_path):
    done = run("--headless", "--output", tmp_path, "--json")
    figures = json.loads(done.stdout)
    assert sorted(map(Path, figures["files"])) == sorted(tmp_path.iterdir())
    assert load_psf(tmp_path / "beads_psf.json").fwhm == pytest.approx((3.7, 3.7), rel=0.05)
    beads = figures["beads"]
    assert beads["method"] == "genetic"
    assert (
        len((tmp_path / "beads_sources.csv").read_text("utf-8").splitlines())
        == beads["n_sources"] + 1
    )
    bins, spheres = (read_image(tmp_path / f"beads_{k}.tif").data for k in ("histogram", "spheres"))
    assert bins.sum() == pytest.approx(spheres.sum(), rel=0.02)
    cells = figures["microtubules"]
    assert cells["resolution_nm"] < cells["psf_fwhm_nm"]
    assert figures["lysosomes"]["resolution_nm"] is None  # its pixel size is not known
    taken, sharp = (read_image(tmp_path / f"microtubules_{k}.tif") for k in ("original", "picture"))
    assert (taken.pixel_size_nm, sharp.pixel_size_nm) == pytest.approx((65, 32.5))
    assert sharp.data.mean() == pytest.approx(taken.data.mean(), rel=0.03)
    assert sharp.data.std() > 1.1 * taken.data.std()
    assert imread(tmp_path / "microtubules_before_and_after.png").std() > 0.05
    again = run("--headless", "--output", tmp_path)
    assert (again.exit_code, "--overwrite" in again.stderr) == (1, True)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a screen")
def test_without_a_screen_it_writes_into_a_new_folder(tmp_path, monkeypatch):
    asked = []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(demo_headless, "run_demo", lambda folder, *_: asked.append(folder))
    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    Path("suppose-demo").mkdir()
    assert "no screen" in run().stderr
    assert asked == [Path("suppose-demo-2")]


def test_without_qt_it_says_what_to_install(monkeypatch):
    monkeypatch.setattr(demo, "_has_display", lambda: True)
    monkeypatch.setattr(demo, "find_spec", lambda name: None)
    done = run()
    assert (done.exit_code, "pip install" in done.stderr) == (1, True)


def test_the_window_opens_on_the_chosen_sample(monkeypatch):
    started = []
    monkeypatch.setattr(demo, "_has_display", lambda: True)
    monkeypatch.setattr(demo.signal, "signal", lambda *_: None)
    monkeypatch.setattr(demo.subprocess, "call", started.append)
    assert [run(*more).exit_code for more in ((), ("--sample", "neuron"))] == [0, 0]
    assert [command[-1] for command in started] == ["beads", "neuron"]
    assert run("--sample", "mouse").exit_code == 2
