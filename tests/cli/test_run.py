import csv
import json
import re
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import roifile
import tifffile
from typer.testing import CliRunner

from napari_suppose import PSF, deconvolve, read_image
from napari_suppose.cli.main import app
from napari_suppose.cli.run_report import time_left
from napari_suppose.fit.limits import MAX_SOURCES
from napari_suppose.fit.settings import Settings
from napari_suppose.geometry.outline import Outline
from napari_suppose.io.saved.analysis import save_analysis
from napari_suppose.io.saved.psf_file import save_psf
from napari_suppose.io.saved.records import Analysis, Display, ImageReference, RegionRecord
from napari_suppose.psf.field import Variation
from tests import vendors
from tests.saved_examples import example_psf
from tests.spots import FWHM, LIGHT, PIXEL_NM, centre, records, spots, write

OUT = Path("out")
BLUR = ("--fwhm-px", FWHM)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*arguments, status=0):
    words = ["run", *map(str, arguments), "-o", str(OUT)]
    done = CliRunner().invoke(app, words, catch_exceptions=False)
    assert done.exit_code == status, done.stdout + done.stderr
    return done


def summary():
    with (OUT / "summary.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def hyperstack():
    """Two frames, three slices and two channels: a spot at row 8 + 2z + t, column 10 + 12c."""
    planes = [spots((8 + 2 * z + t, 10 + 12 * c)) for t, z, c in np.ndindex(2, 3, 2)]
    return write(Path("cell.tif"), np.reshape(planes, (2, 3, 2, 28, 36)), "TZCYX", spacing=0.3)


def test_an_image_gives_pictures_sources_and_an_analysis_that_agree_with_the_truth():
    done = run(write(Path("lundi matin/célula [red].tif")), "--fwhm", FWHM * PIXEL_NM, "--sources")
    assert "célula [red].tif" in done.stdout
    for kind in ("spheres", "histogram"):
        picture = read_image(OUT / f"célula [red]_{kind}.tif")
        assert picture.pixel_size_nm == pytest.approx(PIXEL_NM / 2)
        assert picture.data.sum() == pytest.approx(LIGHT, rel=0.1)
        peak = np.unravel_index(picture.data.argmax(), picture.data.shape)
        assert peak == pytest.approx((20.5, 40.5), abs=2)
    sources = np.loadtxt(OUT / "célula [red]_sources.csv", delimiter=",", skiprows=1)
    assert np.median(sources[:, 2:4], axis=0) / PIXEL_NM == pytest.approx((20.5, 10.5), abs=0.3)
    (record,), (row,) = records(OUT, "célula [red]"), summary()
    assert int(row["n_sources"]) == len(sources) == record.result.n_sources


def microscope_file():
    """Two scenes, each of a green dye, a red dye and transmitted light."""
    channels = "".join(
        vendors.czi_channel(name, AcquisitionMode="WideField", EmissionWavelength=nm)
        for name, nm in (("GFP", 510), ("Cy5", 670), ("DIC", 0))
    )
    scenes = [np.stack([spots((10, 10 + 12 * scene))] * 3) for scene in range(2)]
    blocks = [
        each for at, data in enumerate(scenes) for each in vendors.czi_blocks(data, "C", S=at)
    ]
    return vendors.czi(Path("cell.czi"), blocks, channels, ("A/1", ""), size_nm=PIXEL_NM)


def test_a_microscopes_file_needs_no_option():
    done = run(microscope_file())
    for name, column in (("cell_s1_A_1", 10), ("cell_s2", 22)):
        for record, nm in zip(records(OUT, name), (510, 670), strict=True):
            assert record.result.psf.fwhm == pytest.approx(PSF.from_optics(1.4, nm, PIXEL_NM).fwhm)
            assert centre(record) == pytest.approx((10, column), abs=0.5)
    assert read_image(OUT / "cell_s2_picture.tif").colours == ("#00ff00", "#ff00ff")
    assert [row["scene"] for row in summary()] == ["1", "1", "2", "2"]
    assert "channel 2 and 1 more: the PSF was calculated from the file's optics" in done.stdout
    assert "(DIC) is transmitted light" in done.stderr
    assert "2 done before" in run("cell.czi").stdout


def test_one_scene_with_its_own_regions_objects_and_figure():
    oval(Path("rois/cell.roi"), 1), oval(Path("rois/cell_s2.roi"), 14)
    run(microscope_file(), "--scene", 2, "--roi", "rois", "--objects", "--figure", "svg")
    assert not list(OUT.glob("cell_s1*"))
    with (OUT / "cell_s2_objects.csv").open(encoding="utf-8-sig") as file:
        brightest = max(csv.DictReader(file), key=lambda row: float(row["brightness"]))
    assert float(brightest["x_nm"]) / PIXEL_NM == pytest.approx(22.5, abs=0.5)
    assert "Cy5" in (OUT / "cell_s2_figure.svg").read_text("utf-8")
    assert (OUT / "cell_s2_figure.svg.txt").is_file()
    run("cell.czi", "--scene", 2, "--roi", "rois", "--figure", "svg", "--figure-width", 127)
    assert 'width="360pt"' in (OUT / "cell_s2_figure.svg").read_text("utf-8")


def test_pictures_go_to_ome_zarr_when_asked_or_too_large_and_are_images_too(monkeypatch):
    run(write(Path("a.tif")), *BLUR)
    run("a.tif", *BLUR, "--zarr")
    tiff, zarr = (read_image(OUT / f"a_picture{end}") for end in (".tif", ".ome.zarr"))
    np.testing.assert_allclose(zarr.data, tiff.data, rtol=1e-3)
    assert zarr.pixel_size_nm == pytest.approx(PIXEL_NM / 2)
    monkeypatch.setattr("napari_suppose.batch.plan.MAX_BINS", 1000)
    run("a.tif", *BLUR, "--bin-px", 1, "--overwrite")
    (OUT / "a_picture.ome.zarr").rename("b.ome.zarr")
    run("b.ome.zarr", "--fwhm-px", 1)
    assert centre(*records(OUT, "b")) == pytest.approx((10, 20), abs=0.3)
    assert "1 done before" in run("b.ome.zarr", "--fwhm-px", 1).stdout


def test_a_file_without_optics_gets_its_psf_from_the_specimen():
    places = np.random.default_rng(0).uniform(5, 59, (25, 2))
    frames = np.stack([spots(*places, shape=(64, 64)), np.zeros((64, 64), np.uint16)])
    run(write(Path("a.tif"), frames, "TYX", finterval=2.5), status=1)  # the blank frame fails alone
    (record,) = records(OUT, "a")
    assert record.result.psf.fwhm == pytest.approx((FWHM, FWHM), rel=0.3)


def test_the_picture_holds_all_the_light_unless_the_haze_is_taken_away():
    frames = np.stack([spots((10, 20), seed=seed) for seed in range(2)])
    image = write(Path("a.tif"), frames, "TYX", finterval=2.5)
    run(image, *BLUR)
    picture = read_image(OUT / "a_picture.tif")
    assert picture.data.mean() == pytest.approx(frames.mean(), rel=0.02)
    assert picture.frame_interval_s == 2.5
    run(image, *BLUR, "--no-haze", "--overwrite")
    assert read_image(OUT / "a_picture.tif").data.mean() == pytest.approx(LIGHT / 28 / 36, rel=0.15)


def test_a_z_step_is_never_guessed():
    stack = write(Path("a.tif"), np.stack([spots((10, 20))] * 3), "ZYX")
    assert "--z-step" in run(stack, "--3d", status=1).stderr
    assert "not hold a z-stack" in run(write(Path("b.tif")), "--3d", status=1).stderr


@pytest.mark.parametrize("command", ["", "run", "psf", "spectrum", "demo"])
def test_the_help_names_no_types(command):
    shown = CliRunner().invoke(app, [*command.split(), "--help"]).stdout
    assert "--help" in shown
    assert not re.search(r"<\w|\b(TEXT|INTEGER|FLOAT|BOOLEAN)\b", shown)


@pytest.mark.parametrize(("method", "listed"), [("hybrid", False), ("genetic", True)])
def test_only_the_published_method_lists_its_sources_unasked(method, listed):
    run(write(Path("a.tif")), *BLUR, "--method", method, "--n-sources", 20)
    assert (OUT / "a_sources.csv").exists() == listed


def test_it_gives_what_the_library_gives():
    run(write(Path("a.tif")), *BLUR, "--seed", 5, "--n-sources", 40, "--background", "constant")
    own = deconvolve(spots((10, 20)), PSF.gaussian(FWHM), None, 40, background="constant", seed=5)
    np.testing.assert_array_equal(records(OUT, "a")[0].result.positions, own.positions)


def test_bad_files_fail_alone_and_the_status_tells():
    good = write(Path("day/good.tif"))
    Path("day/cut.tif").write_bytes(good.read_bytes()[:900])
    Path("day/text.tif").write_text("no image")
    Path("day/notes.txt").write_text("passed over")
    write(Path("day/blank.tif"), np.zeros((28, 36), np.uint16))
    done = run("day", "gone.tif", *BLUR, "--json", status=1)
    files = {Path(file["path"]).stem: file for file in json.loads(done.stdout)["files"]}
    causes = {"cut": "truncated", "text": "not a TIFF", "blank": "constant", "gone": "No such file"}
    assert set(files) == {"good", *causes}
    for name, cause in causes.items():
        assert (files[name]["status"], files[name]["outputs"]) == ("failed", [])
        assert cause in files[name]["errors"][0]
        assert f"{name}.tif" in done.stderr
    assert all(Path(output).is_file() for output in files["good"]["outputs"])
    assert sorted(bool(row["error"]) for row in summary()) == [False, True, True, True, True]


def test_channels_slices_and_frames_are_counted_from_one():
    run(hyperstack(), *BLUR, "--channel", 2, "--z", "1,3", "--t", 2)
    found = records(OUT, "cell")
    assert [(each.plane, each.channel) for each in found] == [((1, 0), 1), ((1, 2), 1)]
    np.testing.assert_allclose([centre(each) for each in found], [(9, 22), (13, 22)], atol=0.3)
    picture = read_image(OUT / "cell_spheres.tif")
    assert (picture.axes, picture.z_step_nm) == ("ZYX", pytest.approx(600))


def test_each_channel_gets_its_own_optics():
    run(hyperstack(), "--na", 1.2, "--wavelength", 520, "--wavelength", 680, "--planes", 4)
    for record, nm in zip(records(OUT, "cell"), (520, 680), strict=True):
        assert record.plane == (1, 0)
        assert record.result.psf.fwhm == pytest.approx(PSF.from_optics(1.2, nm, PIXEL_NM).fwhm)


def test_each_channel_gets_its_own_laser():
    lasers = ("--excitation", 920, "--excitation", 1040)
    run(hyperstack(), "--na", 1.0, "--modality", "two-photon", *lasers, "--planes", 1)
    for record, nm in zip(records(OUT, "cell"), (920, 1040), strict=True):
        assert f"two-photon, excited at {nm} nm" in record.result.psf.origin


def test_a_channel_that_is_named_by_its_laser_is_chosen_by_that():
    pair = np.stack([spots((10, 8)), spots((10, 26))])
    tifffile.imwrite(
        "two.ome.tif", pair, metadata={"axes": "CYX", "Channel": {"Name": ["405", "488"]}}
    )
    run("two.ome.tif", *BLUR, "--channel", 488)
    assert centre(*records(OUT, "two")) == pytest.approx((10, 26), abs=0.5)


def test_a_colour_is_chosen_by_name():
    colours = np.stack([spots((10, 8 + 9 * c), light=2000) for c in range(3)], axis=-1)
    tifffile.imwrite("colour.tif", colours.astype(np.uint8))
    run("colour.tif", *BLUR, "--channel", "Blue")
    assert centre(*records(OUT, "colour")) == pytest.approx((10, 26), abs=0.5)


def test_a_psf_of_another_pixel_size_is_rescaled_and_that_is_said_once():
    save_psf(PSF.gaussian(2 * FWHM, pixel_size_nm=PIXEL_NM / 2), "psf.json")
    done = run(write(Path("a.tif")), write(Path("b.tif")), "--psf", "psf.json")
    assert records(OUT, "b")[0].result.psf.fwhm == pytest.approx((FWHM, FWHM), rel=0.02)
    assert done.stderr.count("rescaled") == 1
    assert "a.tif and 1 more" in done.stderr


def test_a_psf_that_varies_over_another_field_is_pointed_out():
    plain = replace(example_psf(), pixel_size_nm=PIXEL_NM)
    for name, field in (("same", (28, 36)), ("other", (512, 512))):
        variation = Variation(field, ((1, 1, 0),), ((-1, -1), (1, 1)), (1, 1))
        save_psf(replace(plain, variation=variation), f"{name}.json")
        done = run(write(Path(f"{name}.tif")), "--psf", f"{name}.json")
        assert ("varies over a field of another size" in done.stderr) == (name == "other")
        assert records(OUT, name)[0].result.psf.varies == (name != "other")


def test_a_pixel_size_is_never_guessed():
    image = write(Path("a.tif"), pixel_nm=None)
    assert "--pixel-size" in run(image, "--fwhm", 260, status=1).stderr
    run(image, *BLUR)
    assert read_image(OUT / "a_spheres.tif").pixel_size_nm is None
    run(image, "--fwhm", 400, "--pixel-size", 100, "--bin-px", 0.25, "--overwrite")
    assert read_image(OUT / "a_spheres.tif").pixel_size_nm == pytest.approx(25)


def oval(path, left, name="cell"):
    box = {"left": left, "top": 2, "right": left + 16, "bottom": 18}
    path.parent.mkdir(exist_ok=True)
    roifile.ImagejRoi(roitype=roifile.ROI_TYPE.OVAL, name=name, **box).tofile(path)
    return path


def test_regions_and_rois_are_placed_as_in_fiji():
    image = write(Path("a.tif"), spots((10, 9), (10, 27)))
    rois = ("--roi", oval(Path("1.roi"), 1, "=A1"), "--roi", oval(Path("2.roi"), 19, "=A1"))
    run(image, *BLUR, "--region", "20,3,14,16", *rois)
    box, left, right = records(OUT, "a")
    assert (box.result.region.start, box.result.region.shape) == ((3, 20), (16, 14))
    np.testing.assert_allclose([centre(left), centre(right)], [(10, 9), (10, 27)], atol=0.3)
    assert [row["region"] for row in summary()] == ["region 1", "'=A1", "'=A1 (2)"]


def test_a_folder_of_rois_gives_each_image_its_own():
    images = [write(Path(f"{name}.tif"), spots((10, 9), (10, 27))) for name in "abc"]
    oval(Path("rois/a.roi"), 1), oval(Path("rois/b.zip"), 19)
    assert "c.roi or c.zip" in run(*images, *BLUR, "--roi", "rois", status=1).stderr
    found = [centre(*records(OUT, name)) for name in "ab"]
    np.testing.assert_allclose(found, [(10, 9), (10, 27)], atol=0.3)


@pytest.fixture
def tuned():
    """Channel 2 of the hyperstack's last plane, in a region, one step smoother than automatic."""
    box, psf = Outline.box(4, 12, 20, 20), PSF.gaussian(FWHM, pixel_size_nm=PIXEL_NM)
    plane = read_image(hyperstack()).plane((1, 2), 1)
    result = deconvolve(plane, psf, box.region(plane.shape), 50, seed=9, explore=True)
    record = RegionRecord("mine", box, (1, 2), result.at_detail(result.detail - 1), channel=1)
    source = ImageReference("cell.tif", pixel_size_nm=PIXEL_NM)
    save_analysis(Analysis(source, [record], display=Display(0.25)), "tuned.suppose")
    return record


def test_a_saved_analysis_is_repeated_exactly(tuned):
    run("cell.tif", "--like", "tuned.suppose", "--same-regions")
    (again,) = records(OUT, "cell")
    assert (again.name, again.plane, again.channel) == ("mine", (1, 2), 1)
    np.testing.assert_array_equal(again.result.positions, tuned.result.positions)


def test_its_settings_carry_over_to_other_images_but_not_its_number_of_sources(tuned):
    other = write(Path("b.tif"), np.stack([spots((9, 9)), spots((14, 20))]), "CYX", None)
    done = run(other, "--like", "tuned.suppose", "--background", "constant")
    (record,) = records(OUT, "b")
    assert centre(record) == pytest.approx((14, 20), abs=0.3)
    assert record.result.settings == replace(Settings(), seed=9, background="constant")
    assert record.result.detail_step == -1
    assert read_image(OUT / "b_spheres.tif").pixel_size_nm == pytest.approx(PIXEL_NM / 4)
    assert "the analysis's 65 nm is used" in done.stderr


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--na", 1.4], "go together"),
        (["--fwhm", 250, *BLUR], "Keep one"),
        (["--fwhm", "nan"], "--fwhm is nan"),
        (["--fwhm-px", 0.5], "0.5 pixels"),
        (["--na", 14, "--wavelength", 520], "14"),
        (["--psf", "gone.json"], "gone.json"),
        (["--like", "cell.tif"], "cell.tif"),
        ([*BLUR, "--same-regions"], "--like"),
        ([*BLUR, "--pixel-size", 0.065], "in nanometres"),
        ([*BLUR, "--pixel-size", 1e12], "in nanometres"),
        ([*BLUR, "--workers", 0], "--workers is 0"),
        ([*BLUR, "--region", "1,2,3"], "left, top, width and height"),
        ([*BLUR, "--region", "500,500,20,20"], "holds no pixel"),
        ([*BLUR, "--region", "5,5,2,2"], "smaller than the PSF"),
        ([*BLUR, "--roi", "cell.tif"], "not an ImageJ ROI"),
        ([*BLUR, "--channel", 0], "counted from 1"),
        ([*BLUR, "--channel", 3], "no channel 3"),
        ([*BLUR, "--channel", "GFP"], "no channel 'GFP'"),
        ([*BLUR, *BLUR, *BLUR], "3 PSFs for 2 channels"),
        ([*BLUR, "--z", "2-999999999"], "no slice 999999999"),
        ([*BLUR, "--n-sources", 0], "--n-sources is 0"),
        ([*BLUR, "--n-sources", MAX_SOURCES + 1], f"{MAX_SOURCES:,}"),
        ([*BLUR, "--bin-px", 1e-4], "--bin-px"),
        ([*BLUR, "--figure-width", 8.5], "in millimetres"),
        ([*BLUR, "--sphere", 1e6], "--sphere"),
        ([*BLUR, "--scene", 2], "no scene 2"),
        ([*BLUR, "--z-step", 0.3], "in nanometres"),
        ([*BLUR, "--3d"], "The PSF is 2-D"),
        ([*BLUR, "--modality", "confocal"], "Keep one"),
        (["--modality", "widefield", "--pinhole", 1], "no --pinhole"),
        (["--sample-index", 13], "refractive index"),
        (["--sample-index", 1.33, "--depth", 5], "in nanometres"),
        (["--depth", 5000], "Add --sample-index"),
        (["--excitation", 0.488], "in nanometres"),
        ([*BLUR, "--labels", "gone"], "gone does not exist"),
        ([*BLUR, "--labels", "."], "no labels for it"),
        ([*BLUR, "--colocalise", 1], "two channels"),
        ([*BLUR, "--colocalise", "1,3"], "Channel 3 is to be colocalised"),
        ([*BLUR, "--colocalise", "1,2", "--within", 0.1], "in nanometres"),
        ([*BLUR, "--colocalise", "1,2", "--colour-beads", "cell.tif"], "multicolour beads"),
        ([*BLUR, "--within", 80], "go with --colocalise"),
        ([*BLUR, "--min-size", 500, "--max-size", 200], "no object could pass"),
        ([*BLUR, "--min-brightness", "nan"], "--min-brightness is nan"),
        (["--3d", "--z", "1,3"], "follow each other"),
        (["--3d", "--na", 1.4, "--wavelength", 520], "--modality"),
        (
            ["--3d", "--na", 1.4, "--wavelength", 520, "--pinhole", 1, "--z-step", 2000],
            "Leave out --3d",
        ),
    ],
)
def test_a_bad_option_gets_one_message_and_leaves_nothing_behind(options, cause):
    done = run(hyperstack(), *options, status=1)
    assert cause in done.stderr
    assert done.stderr.count("Error:") == 1
    assert not list(OUT.glob("cell*"))


def test_an_image_past_the_limit_is_refused_but_a_part_of_it_is_read_alone():
    pixels = tifffile.memmap("slide.tif", shape=(9000, 9000), dtype=np.uint16)
    pixels[2000:2028, 1000:1036] = spots((10, 20))
    del pixels
    run(write(Path("a.tif")), *BLUR)  # so that no import or kernel is traced
    tracemalloc.start()
    try:
        assert "81,000,000 pixels is past" in run("slide.tif", *BLUR, status=1).stderr
        run("slide.tif", *BLUR, "--region", "1010,2002,20,16")
        assert tracemalloc.get_traced_memory()[1] < 2**25  # a fifth of the file
    finally:
        tracemalloc.stop()
    assert records(OUT, "slide")[0].result.region.start == (2002, 1010)


@pytest.mark.parametrize(
    ("seconds", "words"), [(0.2, "1 s"), (89, "89 s"), (600, "10 min"), (9000, "2.5 h")]
)
def test_the_time_left_is_in_handy_units(seconds, words):
    assert time_left(seconds) == f"about {words} left"
