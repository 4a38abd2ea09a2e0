import csv
import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from matplotlib.image import imread
from scipy.spatial import KDTree
from typer.testing import CliRunner

from napari_suppose import PSF
from napari_suppose.cli.main import app
from napari_suppose.io.saved.psf_file import load_psf
from tests.psf.specimens import (
    BEAD_PLACES,
    bead_stack,
    draw,
    expose,
    gaussian,
    lattice,
    spots_through,
    through_focus,
    uneven_field,
)
from tests.tiffs import imagej

POSITIONS, SHAPE = lattice(2, 28)
BEADS = expose(draw(SHAPE, [*POSITIONS, (1, 35)], gaussian(4), 3000)).astype(np.uint16)


@pytest.fixture(autouse=True)
def in_a_folder_with_beads(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    imagej("=billes é.tif", BEADS)


def run(*arguments):
    return CliRunner().invoke(app, ["psf", *arguments], catch_exceptions=False)


def test_it_writes_the_psf_a_table_and_a_plot_and_replaces_none_unasked():
    done = run("=billes é.tif", "-o", "out/psf.json")
    assert done.exit_code == 0
    assert "Kept 4 of 5 beads. Dropped: 1 border." in done.stdout
    assert "FWHM 260 nm" in done.stdout
    psf = load_psf("out/psf.json")
    assert (*psf.fwhm, psf.pixel_size_nm) == pytest.approx((4, 4, 65), rel=0.01)
    with Path("out/psf-beads.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    kept = [(float(row["y_px"]), float(row["x_px"])) for row in rows if not row["reason"]]
    assert KDTree(kept).query(POSITIONS)[0].max() < 0.1
    assert not rows[0]["file"].startswith("=")
    assert imread("out/psf-plot.png").std() > 0.05

    again = run("=billes é.tif", "-o", "out/psf.json", "--pixel-size", "100")
    assert (again.exit_code, "--overwrite" in again.stderr) == (1, True)
    assert load_psf("out/psf.json").pixel_size_nm == pytest.approx(65)
    options = ("--pixel-size", "100", "--bead-diameter", "200", "--overwrite")
    assert run("=billes é.tif", "-o", "out/psf.json", *options).exit_code == 0
    psf = load_psf("out/psf.json")
    assert psf.pixel_size_nm == 100
    assert psf.fwhm[0] == pytest.approx(np.sqrt(4**2 - 2.355**2 / 5), rel=0.01)


def test_files_are_pooled_once_each_and_a_bad_one_does_not_stop_the_rest():
    imagej("more.tif", BEADS[::-1])
    imagej("blank.tif", np.zeros_like(BEADS))
    Path("cut.tif").write_bytes(Path("more.tif").read_bytes()[:900])
    files = ("=billes é.tif", "cut.tif", "more.tif", "blank.tif", "./more.tif")
    done = run(*files, "-o", "psf.json", "--json")
    report = json.loads(done.stdout)
    assert done.exit_code == 1
    assert sum(bead["used"] for bead in report["beads"]) == 8
    assert report["fwhm_nm"] == pytest.approx([260, 260], rel=0.01)
    assert "cut.tif" in report["failures"][0]
    assert "blank.tif" in report["warnings"][0]
    assert Path("psf.json").exists()


def test_a_hyperstack_needs_its_channel_and_uses_that_channels_focus():
    channels = [through_focus(SHAPE, POSITIONS, w, focus, 5) for w, focus in ((3, 1), (4.5, 3))]
    imagej("stack.tif", np.stack(channels, axis=1).astype(np.uint16), axes="ZCYX")
    assert "--channel, from 1 to 2" in run("stack.tif", "-o", "psf.json").stderr
    report = json.loads(run("stack.tif", "-o", "psf.json", "--channel", "2", "--json").stdout)
    assert report["planes"] == {"stack.tif": 3}
    assert report["fwhm_px"] == pytest.approx([4.5, 4.5], rel=0.02)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.tif"], "missing.tif"),
        (["noise.tif"], "No beads were found"),
        (["clipped.tif"], "shorter exposure"),
        (["=billes é.tif", "clipped.tif"], "same settings"),
        (["noise.tif", "--bead-diameter", "100"], "Add --pixel-size"),
        (["=billes é.tif", "--pixel-size", "0"], "--pixel-size is 0"),
        (["=billes é.tif", "--pixel-size", "0.065"], "in nanometres"),
        (["=billes é.tif", "--channel", "3"], "no channel 3: the image has 1"),
        (["=billes é.tif", "-o", "psf.tif"], "ends in .json"),
    ],
)
def test_bad_input_gets_a_message_and_writes_nothing(arguments, message):
    tifffile.imwrite("noise.tif", expose(np.zeros(SHAPE)))
    imagej("clipped.tif", np.minimum(BEADS, 1023), size=0.1)
    before = set(Path().iterdir())
    done = run("-o", "psf.json", *arguments)
    assert done.exit_code == 1
    assert message in done.stderr
    assert set(Path().iterdir()) == before


def test_a_stack_gives_a_3d_psf_and_a_tiff_of_it_but_only_with_a_z_step():
    imagej("stack.tif", bead_stack(BEAD_PLACES).astype(np.uint16), axes="ZYX")
    assert "Add --z-step" in run("stack.tif", "-o", "psf.json", "--3d").stderr
    assert "beads' own" in run("stack.tif", "-o", "stack.json", "--tiff", "--overwrite").stderr
    done = run("stack.tif", "-o", "psf.json", "--3d", "--z-step", "250", "--tiff", "--json")
    report = json.loads(done.stdout)
    assert report["fwhm_nm"] == pytest.approx([3 * 250, 3.5 * 65, 3.5 * 65], rel=0.05)
    slices = sorted(bead["slice"] for bead in report["beads"])
    assert slices == pytest.approx(np.sort(BEAD_PLACES[:, 0]) + 1, abs=0.1)
    assert tifffile.imread("psf.tif").shape == load_psf("psf.json").kernel.shape


def test_a_field_that_varies_is_pointed_out_and_then_followed():
    imagej("field.tif", uneven_field()[0].astype(np.uint16))
    assert "--varying" in run("field.tif", "-o", "flat.json").stderr
    assert "Over the field" in run("field.tif", "-o", "psf.json", "--varying").stdout
    assert load_psf("psf.json").varies


def test_without_beads_it_calculates_the_psf_and_refines_it_on_the_stack():
    true = PSF.from_optics(1.4, 520, 65, z_step_nm=200, sample_index=1.33, depth_nm=3000)
    imagej("cell.tif", spots_through(true)[::-1].astype(np.uint16), axes="ZYX")
    asked = ["cell.tif", "--optics", "--3d", "--z-step", "200", "-o", "psf.json", "--overwrite"]
    assert "Add --na and --wavelength" in run(*asked).stderr
    asked += ["--na=1.4", "--wavelength=520", "--modality=widefield", "--sample-index=1.33"]
    assert "assumed: oil immersion, a depth of 5 µm" in run(*asked, "--no-refine").stdout
    assert not load_psf("psf.json").profile.upside_down
    told = json.loads(run(*asked, "--json").stdout)
    assert told["focal_shift"] == pytest.approx(1.26, abs=0.01)
    assert load_psf("psf.json").profile.upside_down
    assert "Add --optics" in run("cell.tif", "--na", "1.4", "-o", "other.json").stderr
