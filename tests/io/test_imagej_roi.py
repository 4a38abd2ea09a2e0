from zipfile import ZipFile

import numpy as np
import pytest
from roifile import ROI_OPTIONS, ROI_TYPE, ImagejRoi

from napari_suppose import SupposeError
from napari_suppose.io.readers.imagej_roi import read_rois

BOX = {"left": 10, "top": 4, "right": 30, "bottom": 14}
LINE = ImagejRoi(roitype=ROI_TYPE.LINE, x1=1, y1=1, x2=9, y2=9)


def region_of(roi, folder):
    roi.tofile(folder / "a.roi")
    ((_, outline),) = read_rois(folder / "a.roi")
    return outline.region((50, 50))


def test_a_rectangle_holds_the_pixels_that_imagej_would_crop(tmp_path):
    region = region_of(ImagejRoi(roitype=ROI_TYPE.RECT, **BOX), tmp_path)
    assert (region.slices, region.mask) == (np.s_[4:14, 10:30], None)


def test_an_oval_fills_its_box_evenly(tmp_path):
    region = region_of(ImagejRoi(roitype=ROI_TYPE.OVAL, **BOX), tmp_path)
    assert region.slices == np.s_[4:14, 10:30]
    np.testing.assert_array_equal(region.mask, region.mask[::-1, ::-1])
    assert region.mask.mean() == pytest.approx(np.pi / 4, abs=0.03)


def test_a_polygon_runs_along_the_edges_of_pixels(tmp_path):
    region = region_of(
        ImagejRoi.frompoints([(2, 5), (8, 5), (8, 7), (4, 7), (4, 9), (2, 9)]), tmp_path
    )
    assert region.slices == np.s_[5:9, 2:8]
    assert region.mask.sum(axis=1).tolist() == [6, 6, 2, 2]


def test_a_composite_keeps_its_holes_and_islands(tmp_path):
    def square(x, y, side):
        return [0, x, y, 1, x + side, y, 1, x + side, y + side, 1, x, y + side, 4]

    path = np.array(square(2, 2, 10) + square(5, 5, 3) + square(20, 31, 4), dtype=np.float32)
    roi = ImagejRoi(roitype=ROI_TYPE.RECT, shape_roi_size=len(path), multi_coordinates=path, **BOX)
    assert region_of(roi, tmp_path).mask.sum() == 100 - 9 + 16


def test_a_spline_bulges_through_its_nodes(tmp_path):
    angles = np.arange(8) * np.pi / 4
    roi = ImagejRoi.frompoints(25 + 20 * np.c_[np.cos(angles), np.sin(angles)])
    roi.options |= ROI_OPTIONS.SPLINE_FIT
    assert region_of(roi, tmp_path).mask.sum() == pytest.approx(np.pi * 20**2, rel=0.01)


@pytest.mark.parametrize(("arc", "radii"), [(20, (10, 10)), (36, (18, 15))])
def test_a_rounded_rectangle_loses_its_corners(tmp_path, arc, radii):
    box = {"left": 5, "top": 4, "right": 45, "bottom": 34}
    region = region_of(ImagejRoi(roitype=ROI_TYPE.RECT, rounded_rect_arc_size=arc, **box), tmp_path)
    assert region.slices == np.s_[4:34, 5:45]
    assert region.mask.sum() == pytest.approx(1200 - (4 - np.pi) * np.prod(radii), rel=0.01)


@pytest.mark.parametrize(
    ("curve", "area"), [([2, 25, 62, 45, 2], 800), ([3, 5, 42, 45, 42, 45, 2], 960)]
)
def test_a_composite_follows_its_curves(tmp_path, curve, area):
    path = np.array([0, 5, 2, *curve, 4], dtype=np.float32)
    roi = ImagejRoi(roitype=ROI_TYPE.RECT, shape_roi_size=len(path), multi_coordinates=path, **BOX)
    assert region_of(roi, tmp_path).mask.sum() == pytest.approx(area, rel=0.01)


def test_a_zip_gives_its_areas_by_name(tmp_path):
    with ZipFile(tmp_path / "RoiSet.zip", "w") as archive:
        archive.writestr("1.roi", ImagejRoi(roitype=ROI_TYPE.RECT, name="núcleo", **BOX).tobytes())
        archive.writestr("set/2.roi", ImagejRoi(roitype=ROI_TYPE.OVAL, **BOX).tobytes())
        archive.writestr("3.roi", LINE.tobytes())
        archive.writestr("__MACOSX/._1.roi", b"finder")
    assert [name for name, _ in read_rois(tmp_path / "RoiSet.zip")] == ["núcleo", "2"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (LINE.tobytes(), "holds no area"),
        (b"hello", "not an ImageJ ROI"),
        (b"Iout\0", "damaged"),
        (b"PK\3\4", "damaged"),
        (ImagejRoi.frompoints([(2, 5), (8, 5), (8, 7)]).tobytes()[:68], "damaged"),
    ],
    ids=["line", "text", "header", "zip", "cut"],
)
def test_other_files_are_refused_by_name(tmp_path, content, cause):
    (tmp_path / "a.roi").write_bytes(content)
    with pytest.raises(SupposeError, match=rf"a\.roi.*{cause}"):
        read_rois(tmp_path / "a.roi")
