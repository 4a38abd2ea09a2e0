"""`run --3d`, on stacks of spots whose places are known."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from napari_suppose import PSF, read_image, save_psf
from napari_suppose.analysis.tables import Tables
from napari_suppose.cli.main import app
from napari_suppose.psf.model import calculate_psf
from napari_suppose.psf.optics import Optics
from tests import vendors
from tests.spots import PIXEL_NM, centre, records, write

STEP_NM = 200
SHAPE = (14, 28, 32)
GAUSSIAN = PSF.gaussian((3, 4, 4), ndim=3, pixel_size_nm=PIXEL_NM, z_step_nm=STEP_NM)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(command, out="out"):
    done = CliRunner().invoke(app, ["run", *command.split(), "-o", out], catch_exceptions=False)
    assert done.exit_code == 0, done.stderr
    return done


def spot(psf, place, shape=SHAPE):
    light = psf.sample(*(np.arange(n) - at for n, at in zip(shape, place, strict=True)))
    return np.random.default_rng(0).poisson(100 + 2000 * light / light.max()).astype(np.uint16)


def test_a_stack_is_fitted_in_3d_with_its_own_optics():
    psf = PSF.from_optics(1.4, 520, PIXEL_NM, z_step_nm=STEP_NM, immersion_index=1.518)
    dye = vendors.czi_channel("GFP", AcquisitionMode="WideField", EmissionWavelength=520)
    vendors.czi(
        Path("a.czi"), vendors.czi_blocks(spot(psf, (6, 12, 18)), "Z"), dye, size_nm=PIXEL_NM
    )
    run("a.czi --3d --objects --sources --no-refine")
    (record,) = records(Path("out"), "a")
    assert record.result.psf.fwhm == pytest.approx(psf.fwhm)
    assert centre(record) == pytest.approx((6, 12, 18), abs=0.5)
    picture = read_image("out/a_picture.tif")
    assert (picture.axes, picture.z_step_nm) == ("ZYX", pytest.approx(STEP_NM))
    assert np.unravel_index(picture.data.argmax(), picture.data.shape)[0] == 6
    assert "z [nm]" in Path("out/a_sources.csv").read_text("utf-8")
    assert "z_nm" in Path("out/a_objects.csv").read_text("utf-8")


def test_the_psf_is_refined_once_for_all_stacks_unless_that_is_switched_off():
    oil = Optics(1.4, 520, 1.518, "widefield")
    true = calculate_psf(replace(oil, sample_index=1.333, depth_nm=6000), 100, 300)
    for name, place in (("a", (8, 14, 15)), ("b", (7, 16, 14))):
        write(Path(f"{name}.tif"), spot(true, place, (16, 30, 30)), "ZYX", 100, spacing=0.3)
    options = "--3d --na 1.4 --wavelength 520 --modality widefield --region 9,9,12,12"

    def psf(folder, name="a"):
        return records(Path(folder), name)[0].result.psf

    assert "refined on the stack" in run(f"a.tif {options}").stdout
    run(f"b.tif {options}")
    assert psf("out").refinement
    assert psf("out").profile == psf("out", "b").profile
    run(f"a.tif {options} --no-refine --sample-index 1.333 --depth 6000", "known")
    assert (psf("known").profile, psf("known").refinement) == (true.profile, "")


def test_a_volume_of_labels_gives_each_cell_its_own_slices():
    places = [(4, 8, 9), (9, 19, 22)]
    write(Path("a.tif"), sum(spot(GAUSSIAN, place) for place in places), "ZYX", spacing=0.2)
    labels = np.zeros(SHAPE, np.uint8)
    labels[:9, :14, :16], labels[5:, 14:, 16:] = 1, 2
    write(Path("cells.tif"), labels, "ZYX")
    save_psf(GAUSSIAN, "psf.json")
    run("a.tif --3d --psf psf.json --labels cells.tif --objects")
    found = records(Path("out"), "a")
    assert [each.z_range for each in found] == [(0, 9), (5, 14)]
    np.testing.assert_allclose([centre(each) for each in found], places, atol=0.5)
    assert [row["n_objects"] for row in Tables.load(Path("out")).regions] == [1, 1]


def test_a_time_lapse_of_stacks_in_a_region_and_again_like_that():
    places = [(6, 12, 18), (8, 14, 16)]
    write(Path("a.tif"), np.stack([spot(GAUSSIAN, place) for place in places]), "TZYX")
    save_psf(GAUSSIAN, "psf.json")
    run(f"a.tif --3d --z-step {STEP_NM} --psf psf.json --z 3-12 --region 6,2,22,22")
    assert (
        "the analysis's 200 nm" in run("a.tif --like out/a.suppose --same-regions", "again").stderr
    )
    for folder in ("out", "again"):
        found = records(Path(folder), "a")
        assert [(each.plane, each.z_range) for each in found] == [((0,), (2, 12)), ((1,), (2, 12))]
        np.testing.assert_allclose([centre(each) for each in found], places, atol=0.5)
    assert read_image("out/a_picture.tif").origin_px[0] == 2


def test_without_the_flag_a_3d_psf_serves_plane_by_plane():
    write(Path("a.tif"), spot(GAUSSIAN, (6, 12, 18)), "ZYX", spacing=0.2)
    save_psf(replace(GAUSSIAN, z_step_nm=None), "psf.json")
    run("a.tif --psf psf.json --z 7")
    assert centre(*records(Path("out"), "a")) == pytest.approx((12, 18), abs=0.5)
