import csv

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from napari_suppose import SupposeError, read_image
from napari_suppose.geometry.region import Region
from napari_suppose.io.export.tables import save_region_table, save_sources, spreadsheet_safe
from napari_suppose.io.export.tiff import save_picture, save_rendering
from napari_suppose.io.saved.records import Display, RegionRecord
from napari_suppose.render import histogram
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
    records = [RegionRecord(name, None, (4,), LEFT, {"shift": -1.5}), RegionRecord("-later")]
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
