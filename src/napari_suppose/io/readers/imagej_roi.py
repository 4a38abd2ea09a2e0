"""Regions drawn in ImageJ or Fiji: a .roi file, or the ROI Manager's zip of them."""

from __future__ import annotations

from pathlib import Path, PurePosixPath
from zipfile import ZipFile

import numpy as np
from roifile import ROI_OPTIONS, ROI_TYPE, ImagejRoi

from napari_suppose.arrays import Floats
from napari_suppose.errors import SupposeError
from napari_suppose.geometry.outline import Outline
from napari_suppose.io.atomic import AnyPath
from napari_suppose.io.readers.failures import errors_naming
from napari_suppose.io.readers.imagej_curves import rings_of, rounded_rectangle, spline

_MAX_BYTES = 2**24
_POLYGONS = (ROI_TYPE.POLYGON, ROI_TYPE.FREEHAND, ROI_TYPE.TRACED)


def read_rois(path: AnyPath) -> list[tuple[str, Outline]]:
    """Return the name and outline of each area in a file. Lines and points are passed over."""
    file = Path(path)
    with errors_naming(file), file.open("rb") as stream:
        start = stream.read(_MAX_BYTES)
    if not start.startswith((b"Iout", b"PK")):
        raise SupposeError(
            f"{path} is not an ImageJ ROI. Give a .roi file, or the .zip from the ROI Manager."
        )
    with errors_naming(file):
        contents = _unzipped(file) if start.startswith(b"PK") else [(file.stem, start)]
        rois = [(stem, ImagejRoi.frombytes(content)) for stem, content in contents]
        areas = [(roi.name or stem, outline) for stem, roi in rois if (outline := _outline(roi))]
    if not areas:
        raise SupposeError(
            f"{path} holds no area. Draw a rectangle, an oval, a polygon or a freehand outline: "
            "lines and points hold no pixels."
        )
    return areas


def _unzipped(path: Path) -> list[tuple[str, bytes]]:
    contents = []
    with ZipFile(path) as archive:
        for member in archive.infolist():
            name = PurePosixPath(member.filename)
            if name.suffix.lower() == ".roi" and not name.name.startswith("._"):
                with archive.open(member) as file:
                    contents.append((name.stem, file.read(_MAX_BYTES)))
    return contents


def _outline(roi: ImagejRoi) -> Outline | None:
    """Return the outline of an area. ImageJ counts from a pixel's corner, and gives x first."""
    if roi.composite:
        rings = rings_of(np.array(roi.multi_coordinates, dtype=float))
        # Each ring is reached from the first vertex and left the same way, which encloses nothing.
        joined = [part for ring in rings[1:] for part in (rings[0][:1], ring, ring[:1])]
        return _polygon(np.vstack([rings[0], *joined]))
    if roi.roitype in _POLYGONS:
        points = np.array(roi.coordinates(), dtype=float)
        return _polygon(spline(points) if roi.options & ROI_OPTIONS.SPLINE_FIT else points)
    if roi.roitype not in (ROI_TYPE.RECT, ROI_TYPE.OVAL) or roi.text or roi.image_size:
        return None
    left, top, width, height = (
        (roi.xd, roi.yd, roi.widthd, roi.heightd)
        if roi.subpixelrect
        else (roi.left, roi.top, roi.right - roi.left, roi.bottom - roi.top)
    )
    if roi.roitype == ROI_TYPE.RECT and roi.rounded_rect_arc_size > 0:
        return _polygon(rounded_rectangle(left, top, width, height, roi.rounded_rect_arc_size))
    box = Outline.box(top, left, height, width)
    return Outline("ellipse", box.vertices) if roi.roitype == ROI_TYPE.OVAL else box


def _polygon(points: Floats) -> Outline:
    return Outline.of("polygon", points[:, ::-1] - 0.5)
