import csv
from dataclasses import replace

import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given
from hypothesis import strategies as st

from napari_suppose import PSF, SupposeError, read_image
from napari_suppose.fit.settings import Settings
from napari_suppose.geometry.region import Region
from napari_suppose.io.export import ome_zarr, tiff
from napari_suppose.io.export.sources import save_sources
from napari_suppose.io.export.tables import decimal, region_row, save_region_table, spreadsheet_safe
from napari_suppose.io.export.tiff import save_picture, save_rendering
from napari_suppose.io.saved.psf_file import PSFDocument
from napari_suppose.io.saved.records import Display, Look, RegionRecord
from napari_suppose.render import histogram, picture, spheres
from tests.clouds import result_of

LEFT = result_of([[10.2, 20.2], [12.2, 27.7]], Region((8, 18), (10, 12)), intensity=50.0)
RIGHT = result_of([[15.2, 40.2]], Region((12, 35), (10, 10)), intensity=7.0)


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_sources_are_counted_from_the_corner_of_the_image(tmp_path):
    corner = result_of([[0, 0], [1, 3]], Region((0, 0), (9, 9)), intensity=2.5)
    records = [
        RegionRecord("a", None, (0, 0), corner),
        RegionRecord("b", None, (1, 2), RIGHT, {}, 1),
    ]
    save_sources(records, tmp_path / "nm.csv", 100, stack_shape=(2, 5))
    header, *lines = (tmp_path / "nm.csv").read_text().splitlines()
    assert header.startswith('"id","frame","x [nm]","y [nm]","intensity [ADU]"')
    expected = [[1, 1, 50, 50, 2.5, 1, 1], [2, 1, 350, 150, 2.5, 1, 1], [3, 8, 4070, 1570, 7, 2, 2]]
    np.testing.assert_allclose(np.loadtxt(lines, delimiter=","), expected)
    save_sources(records[:1], tmp_path / "px.csv", None)
    assert float(rows_of(tmp_path / "px.csv")[1]["x [px]"]) == 3.5


def test_the_region_table_keeps_numbers_as_numbers_and_text_as_text(tmp_path):
    name = '=HYPERLINK("x"), é'
    fit = replace(LEFT, image=LEFT.model)
    records = [RegionRecord(name, None, (4,), fit, {"shift": -1.5}), RegionRecord("-later")]
    save_region_table(records, tmp_path / "a.csv", 65)
    first, second = rows_of(tmp_path / "a.csv")
    assert (first["region"], second["region"]) == (f"'{name}", "'-later")
    wanted = {"plane": "5", "left_px": "18", "height_px": "10", "total_counts": "100"}
    assert first.items() >= (wanted | {"shift": "-1.5", "psf_fwhm_nm": "221"}).items()
    assert second["stop_reason"] == "not run"


@given(st.text('=+-@;\t\r\n "a＝', max_size=8))
def test_no_cell_starts_a_formula_whatever_the_separator(text):
    for cell in spreadsheet_safe(text).split(";"):
        assert not cell.lstrip().startswith(tuple("=+-@＝"))
        assert cell.isprintable()


@pytest.mark.parametrize("kind", ["histogram", "spheres"])
@pytest.mark.parametrize("bin_px", [0.5, 0.3])
def test_a_rendering_keeps_scale_place_and_counts(tmp_path, kind, bin_px):
    records = [RegionRecord("a", result=LEFT), RegionRecord("b", result=RIGHT), RegionRecord("c")]
    save_rendering(records, tmp_path / "a.tif", 65, kind, Display(bin_px))
    image = read_image(tmp_path / "a.tif")
    assert (image.axes, image.data.dtype) == ("YX", np.float32)
    assert image.pixel_size_nm == pytest.approx(65 * bin_px)
    assert image.data.sum() == pytest.approx(107)
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        origin = file.imagej_metadata["xorigin"]
    across = (np.arange(image.data.shape[1]) + 0.5 - origin) * bin_px - 0.5
    centre = (50 * 20.2 + 50 * 27.7 + 7 * 40.2) / 107
    assert np.average(across, weights=image.data.sum(axis=0)) == pytest.approx(centre, abs=0.15)


def test_overlapping_regions_count_their_light_once(tmp_path):
    save_rendering([RegionRecord("a", result=LEFT)] * 2, tmp_path / "a.tif", None, "histogram")
    assert tifffile.imread(tmp_path / "a.tif").sum() == 100


def test_planes_and_channels_make_a_hyperstack(tmp_path):
    records = [
        RegionRecord("a", None, (t, z), result, channel=channel)
        for t, z, channel, result in [(0, 1, 0, LEFT), (0, 3, 2, RIGHT), (5, 3, 0, LEFT)]
    ]
    save_rendering(records, tmp_path / "a.tif", 65, "histogram", plane_axes="TZ", z_step_nm=200)
    image = read_image(tmp_path / "a.tif")
    assert (image.axes, image.z_step_nm) == ("TZCYX", 400)
    expected = [[[100, 0], [0, 7]], [[0, 0], [100, 0]]]
    np.testing.assert_array_equal(image.data.sum(axis=(-2, -1)), expected)


def test_an_unknown_pixel_size_stays_unknown(tmp_path):
    save_picture(histogram(LEFT), tmp_path / "a.tif", None)
    image = read_image(tmp_path / "a.tif")
    assert image.pixel_size_nm is None
    np.testing.assert_array_equal(image.data, histogram(LEFT).data)


def test_nothing_to_render_or_too_much_is_refused(tmp_path):
    with pytest.raises(SupposeError, match="no result"):
        save_rendering([RegionRecord("a")], tmp_path / "a.tif", 65, "spheres")
    with pytest.raises(SupposeError, match="larger bin"):
        save_rendering(
            [RegionRecord("a", result=LEFT)], tmp_path / "a.tif", 65, "spheres", Display(1e-4)
        )
    assert not list(tmp_path.iterdir())


def volume(positions, start, shape, **options):
    result = result_of(positions, Region(start, shape), **options)
    result = replace(result, psf=replace(result.psf, pixel_size_nm=65.0, z_step_nm=200.0))
    return result, (start[0], start[0] + shape[0])


def stack_records():
    """Two volumes with a gap between them, and a single plane, at two times."""
    upper, high = volume([[2.25, 10, 20]], (1, 8, 18), (3, 6, 6), intensity=50.0)
    lower, low = volume([[6.0, 12, 21]], (6, 8, 18), (2, 6, 6), intensity=7.0)
    return [
        RegionRecord("upper", None, (0,), upper, z_range=high),
        RegionRecord("lower", None, (2,), lower, z_range=low),
        RegionRecord("flat", None, (2, 4), RIGHT),
    ]


def imagej(path):
    with tifffile.TiffFile(path) as file:
        return file.imagej_metadata


@given(st.floats(1e-12, 1e14))
def test_numbers_have_seven_digits_and_no_exponent(value):
    assert set(decimal(value)) <= set("0123456789.")
    assert float(decimal(value)) == pytest.approx(value, rel=1e-6)


def test_faint_sources_are_written_without_an_exponent(tmp_path):
    faint = result_of([[-0.49999, 0]], Region((0, 0), (9, 9)), intensity=8.5e-5)
    save_sources([RegionRecord("a", result=faint)], tmp_path / "a.csv", 1)
    assert (tmp_path / "a.csv").read_text().splitlines()[1] == "1,1,0.5000,0.0000,0.000085,1,1"


@pytest.mark.parametrize("stack_shape", [(3, 9), None])
def test_with_volumes_sources_have_z_and_a_frame_is_a_time_point(tmp_path, stack_shape):
    path = tmp_path / "a.csv"
    save_sources(stack_records(), path, 100, stack_shape=stack_shape, plane_axes="TZ")
    found = [[float(row[key]) for key in ("frame", "x [nm]", "z [nm]")] for row in rows_of(path)]
    assert found == [[1, 2050, 550], [3, 2150, 1300], [3, 4070, 900]]


def test_the_region_table_gives_a_volume_its_slices_and_both_widths(tmp_path):
    record = stack_records()[0]
    psf = PSF.gaussian((5, 3, 3), 3, pixel_size_nm=65, z_step_nm=200)
    row = region_row(replace(record, result=replace(record.result, psf=psf)), 65)
    wanted = {"first_slice": 2, "last_slice": 4, "psf_fwhm_nm": 195, "psf_fwhm_z_nm": 1000}
    assert {key: row[key] for key in wanted} == pytest.approx(wanted, rel=1e-3)


def test_volumes_make_a_calibrated_hyperstack_with_each_slice_in_its_place(tmp_path):
    path = tmp_path / "a.tif"
    save_rendering(stack_records(), path, 65, "histogram", plane_axes="TZ", frame_interval_s=2.5)
    image, said = read_image(path), imagej(path)
    assert (image.axes, image.z_step_nm, image.pixel_size_nm) == ("TZYX", 200, pytest.approx(32.5))
    assert (said["finterval"], said["zorigin"], said["max"]) == (5, -1, 50)
    assert (said["Labels"][0], said["Labels"][-1]) == ("t 1, channel 1, z 2", "t 3, channel 1, z 8")
    expected = [[0, 50, 0, 0, 0, 0, 0], [0, 0, 0, 7, 0, 7, 0]]
    np.testing.assert_array_equal(image.data.sum(axis=(-2, -1)), expected)


@pytest.mark.parametrize(
    ("axes", "planes"),
    [("T", [(0,), (1,), (5,)]), ("RT", [(0, 0), (1, 1)]), ("Z", [(0,), (1,), (5,)])],
)
def test_planes_that_are_not_evenly_spaced_claim_no_step(tmp_path, axes, planes):
    records, path = [RegionRecord("a", None, at, LEFT) for at in planes], tmp_path / "a.tif"
    save_rendering(records, path, 65, plane_axes=axes, z_step_nm=200, frame_interval_s=2)
    assert "finterval" not in imagej(path)
    assert read_image(path).z_step_nm is None


def test_one_picture_of_a_volume_is_a_stack(tmp_path):
    picture = histogram(stack_records()[0].result)
    save_picture(picture, tmp_path / "a.tif", 65, z_step_nm=200)
    image = read_image(tmp_path / "a.tif")
    assert (image.axes, image.z_step_nm, imagej(tmp_path / "a.tif")["zorigin"]) == ("ZYX", 100, -2)
    np.testing.assert_array_equal(image.data, picture.data)


@pytest.mark.parametrize("bin_px", [0.5, 0.3])
def test_the_default_keeps_grey_values_also_where_regions_meet(tmp_path, bin_px):
    boxes = Region((4, 4), (8, 7)), Region((4, 11), (8, 6)), Region((6, 8), (4, 6))
    results = [result_of(np.empty((0, 2)), box, background=120.0) for box in boxes]
    records = [RegionRecord("a", result=result) for result in results]
    save_rendering(records, tmp_path / "a.tif", 65, display=Display(bin_px))
    np.testing.assert_allclose(tifffile.imread(tmp_path / "a.tif"), 120)
    save_rendering(records, tmp_path / "b.tif", 65, display=Display(bin_px, haze=False))
    assert not tifffile.imread(tmp_path / "b.tif").any()


def test_the_crop_of_the_original_covers_what_the_picture_does(tmp_path):
    pixels = np.arange(120.0).reshape(10, 12)
    records, edges = [RegionRecord("a", result=replace(LEFT, image=pixels))], []
    for kind in ("picture", "original"):
        save_rendering(records, path := tmp_path / f"{kind}.tif", 65, kind)
        image, said = read_image(path), imagej(path)
        corner = np.negative([said["yorigin"], said["xorigin"]])
        edges.append(np.array([corner, corner + image.data.shape]) * image.pixel_size_nm)
    np.testing.assert_allclose(*edges)
    np.testing.assert_array_equal(image.data, pixels)


def test_a_tiff_carries_its_colours_psf_settings_and_warnings(tmp_path):
    doubtful = replace(LEFT, findings={"saturated": "It is clipped."}, settings=Settings(seed=7))
    records = [RegionRecord("núcleo\nx = 1", result=doubtful, channel=c) for c in (1, 3)]
    display = Display(looks=(Look(1, colour=(1, 0, 0)), Look(3, colour=(0, 0.5, 1))))
    save_rendering(records, tmp_path / "a.tif", 65, display=display, colours={1: "#00ff00"})
    said = imagej(tmp_path / "a.tif")
    assert [list(ramp[:, -1]) for ramp in said["LUTs"]] == [[0, 255, 0], [0, 128, 255]]
    info = dict(line.rsplit(" = ", 1) for line in said["Info"].splitlines())
    assert info["núcleo x = 1, channel 4: warnings"] == "It is clipped."
    assert "seed 7" in info["núcleo x = 1, channel 2: settings"]
    assert PSFDocument.model_validate_json(info["PSF 1 model"]).psf().fwhm == LEFT.psf.fwhm
    save_rendering(records[1:], tmp_path / "b.tif", 65, display=display)
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert list(file.pages[0].colormap[:, -1] >> 8) == [0, 128, 255]


@pytest.mark.parametrize("kind", ["picture", "histogram", "spheres", "original"])
def test_ome_zarr_holds_what_the_tiff_holds_when_drawn_in_blocks(tmp_path, monkeypatch, kind):
    records = [
        RegionRecord("a", None, (t,), result, channel=channel)
        for t, channel, result in [(0, 0, LEFT), (0, 0, RIGHT), (2, 1, LEFT)]
    ]
    options = {"plane_axes": "T", "frame_interval_s": 0.5, "colours": {0: "#00ff00", 1: "#ff00ff"}}
    save_rendering(records, tmp_path / "a.tif", 65, kind, **options)
    monkeypatch.setitem(tiff._BLOCK, 2, (13, 17))
    monkeypatch.setattr(ome_zarr, "_CHUNK", 31)
    save_rendering(records, tmp_path / "a.ome.zarr", 65, kind, **options)
    wanted, found = read_image(tmp_path / "a.tif"), read_image(tmp_path / "a.ome.zarr")
    np.testing.assert_allclose(found.data[...], wanted.data[...], atol=1e-4)
    assert (found.axes, found.colours) == (wanted.axes, wanted.colours)
    for name in ("pixel_size_nm", "frame_interval_s", "origin_px"):
        assert getattr(found, name) == pytest.approx(getattr(wanted, name))


def test_a_volume_as_ome_zarr_has_its_scale_and_coarser_levels(tmp_path, monkeypatch):
    monkeypatch.setattr(ome_zarr, "_CHUNK", 8)
    drawn = histogram(result_of([[3, 5, 6]], Region((2, 2, 4), (3, 6, 8)), 8.0))
    for name in ("a.tif", "a.ome.zarr"):
        save_picture(drawn, tmp_path / name, 80, z_step_nm=300)
    found = read_image(tmp_path / "a.ome.zarr")
    assert (found.axes, found.pixel_size_nm, found.z_step_nm) == ("ZYX", 40, 150)
    assert found.origin_px == pytest.approx(read_image(tmp_path / "a.tif").origin_px)
    assert zarr.open_array(tmp_path / "a.ome.zarr/1")[...].sum() == 8 / 4


def test_ome_zarr_replaces_only_another_and_only_when_asked(tmp_path):
    path = tmp_path / "a.ome.zarr"
    save_picture(histogram(LEFT), path, None)
    with pytest.raises(SupposeError, match="exists already"):
        save_picture(histogram(RIGHT), path, None)
    with pytest.raises(SupposeError, match="no result"):
        save_rendering([], path, None, overwrite=True)
    assert read_image(path).data[...].sum() == 100
    save_picture(histogram(RIGHT), path, None, overwrite=True)
    assert (read_image(path).data[...].sum(), list(tmp_path.iterdir())) == (7, [path])
    (path / ".zgroup").unlink(), (path / ".zattrs").unlink()
    with pytest.raises(SupposeError, match="no Zarr image"):
        save_picture(histogram(LEFT), path, None, overwrite=True)


def test_a_result_that_is_not_shown_is_only_in_the_region_table(tmp_path):
    records = [RegionRecord("a", result=LEFT), RegionRecord("a", result=RIGHT, shown=False)]
    save_rendering(records, tmp_path / "a.tif", 65, "histogram")
    save_sources(records, tmp_path / "a.csv", 65)
    save_region_table(records, tmp_path / "b.csv", 65)
    assert (tifffile.imread(tmp_path / "a.tif").sum(), len(rows_of(tmp_path / "a.csv"))) == (100, 2)
    assert [row["shown"] for row in rows_of(tmp_path / "b.csv")] == ["", "no"]


def test_depths_allow_for_the_focal_shift(tmp_path):
    psf = replace(PSF.gaussian(4, 3, pixel_size_nm=65, z_step_nm=250), focal_shift=1.25)
    result = replace(result_of([[3, 5, 6]], Region((0, 0, 0), (9, 9, 9))), psf=psf)
    record = RegionRecord("a", result=result, z_range=(0, 9))
    row = region_row(record, 65)
    assert (row["psf_fwhm_z_nm"], row["focal_shift"]) == (800, 1.25)
    save_sources([record], tmp_path / "a.csv", 65)
    assert float(rows_of(tmp_path / "a.csv")[0]["z [nm]"]) == 700


def test_a_picture_past_the_memory_or_far_too_fine_is_refused(monkeypatch):
    with pytest.raises(SupposeError, match=r"bin_px is 0\.002"):
        picture(LEFT, 0.002)

    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr("napari_suppose.render.grid.blank", exhausted)
    for draw in (picture, histogram, lambda result: spheres(result, 2)):
        with pytest.raises(SupposeError, match="not enough memory"):
            draw(LEFT)
