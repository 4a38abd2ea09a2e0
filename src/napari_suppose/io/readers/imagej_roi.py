"""Regions drawn in ImageJ or Fiji: a .roi file, or the ROI Manager's zip of them."""

from __future__ import annotations

import struct
import zlib
from pathlib import Path, PurePosixPath
from zipfile import BadZipFile, ZipFile

import numpy as np
from roifile import ROI_TYPE, ImagejRoi

from napari_suppose.errors import SupposeError
from napari_suppose.geometry.outline import Outline
from napari_suppose.io.atomic import AnyPath
from napari_suppose.io.saved.documents import reading

_MAX_BYTES = 2**24
_POLYGONS = (ROI_TYPE.POLYGON, ROI_TYPE.FREEHAND, ROI_TYPE.TRACED)


def read_rois(path: AnyPath) -> list[tuple[str, Outline]]:
    """The name and outline of each area in the file. Lines and points are passed over."""
    file = Path(path)
    with reading(path), file.open("rb") as stream:
        start = stream.read(_MAX_BYTES)
    if not start.startswith((b"Iout", b"PK")):
        raise SupposeError(
            f"{path} is not an ImageJ ROI. Give a .roi file, or the .zip from the ROI Manager."
        )
    with reading(path, BadZipFile, zlib.error, struct.error, RuntimeError, LookupError, TypeError):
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
    """ImageJ counts from a pixel's corner, and gives x before y."""
    if roi.composite or roi.roitype in _POLYGONS:
        rings = [np.array(ring, dtype=float) for ring in roi.coordinates(multi=True)]
        # Each ring is reached from the first vertex and left the same way, which encloses nothing.
        joined = [part for ring in rings[1:] for part in (rings[0][:1], ring, ring[:1])]
        return Outline.of("polygon", np.vstack([rings[0], *joined])[:, ::-1] - 0.5)
    if roi.roitype not in (ROI_TYPE.RECT, ROI_TYPE.OVAL) or roi.text or roi.image_size:
        return None
    box = (
        Outline.box(roi.yd, roi.xd, roi.heightd, roi.widthd)
        if roi.subpixelrect
        else Outline.box(roi.top, roi.left, roi.bottom - roi.top, roi.right - roi.left)
    )
    return Outline("ellipse", box.vertices) if roi.roitype == ROI_TYPE.OVAL else box
