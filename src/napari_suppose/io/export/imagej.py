"""A float32 hyperstack, with the scale, colours and notes that ImageJ and Fiji read."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
import tifffile

from napari_suppose.arrays import Floats
from napari_suppose.io.saved.records import Colour


@dataclass(frozen=True)
class Hyperstack:
    """The shape, scale, colours and notes of an exported stack: all but its values."""

    shape: tuple[int, ...]
    """Frames, slices, channels, rows and columns."""
    bin_px: float
    pixel_size_nm: float | None
    corner: Sequence[float]
    """Slice, row and column of the first bin, in bins from the corner of the whole image."""
    bin_planes: float = 1.0
    slice_step_nm: float | None = None
    frame_interval_s: float | None = None
    ranges: Sequence[tuple[float, float]] = ()
    """For each channel, the values that are shown as black and as its full colour."""
    colours: Sequence[Colour] = ()
    labels: Sequence[str] = ()
    """The label of each plane."""
    info: str = ""
    """What Image > Show Info gives."""

    def write(self, file: BinaryIO, planes: Iterable[Floats]) -> None:
        size = self.bin_px * self.pixel_size_nm / 1000 if self.pixel_size_nm else self.bin_px
        ramps = [np.outer(colour, range(256)).round().astype(np.uint8) for colour in self.colours]
        metadata = {"axes": "TZCYX", **self._scale(), **self._contrast()}
        if self.shape[2] > 1:
            metadata |= {"mode": "composite"} | ({"LUTs": ramps} if ramps else {})
        if self.labels:
            metadata["Labels"] = list(self.labels)
        if self.info:
            metadata["Info"] = self.info
        with warnings.catch_warnings():
            # Past 4 GB only the first plane gets a directory entry, which is ImageJ's own way.
            warnings.filterwarnings("ignore", ".*truncating ImageJ file")
            tifffile.imwrite(
                file,
                iter(planes),
                shape=self.shape,
                dtype=np.float32,
                imagej=True,
                resolution=(1 / size, 1 / size),
                # ImageJ takes the colour of a single channel from the TIFF's own table.
                colormap=ramps[0] * np.uint16(257) if len(ramps) == 1 else None,
                metadata=metadata,
            )

    def _scale(self) -> dict[str, Any]:
        """Give the calibration, with an origin that makes coordinates those of the whole image."""
        origin = zip(("zorigin", "yorigin", "xorigin"), self.corner, strict=True)
        scale: dict[str, Any] = {name: round(-float(bins), 6) + 0.0 for name, bins in origin}
        # ImageJ passes over these. With them our reader finds the centre of the image's own pixel.
        scale |= {"xbin": self.bin_px, "ybin": self.bin_px, "zbin": self.bin_planes}
        scale["unit"] = "micron" if self.pixel_size_nm else "pixel"
        if self.slice_step_nm:
            scale["spacing"] = self.slice_step_nm / 1000
        # Left unsaid, ImageJ would take the slices to be 1 apart in the pixels' own unit.
        if self.shape[1] > 1 and bool(self.slice_step_nm) != bool(self.pixel_size_nm):
            scale["zunit"] = "micron" if self.slice_step_nm else "pixel"
        if self.frame_interval_s:
            scale["finterval"] = self.frame_interval_s
        return scale

    def _contrast(self) -> dict[str, Any]:
        """Give the contrast, which ImageJ would otherwise take from a first plane that is empty."""
        if not self.ranges:
            return {}
        first = dict(zip(("min", "max"), self.ranges[0], strict=True))
        ends = [end for pair in self.ranges for end in pair]
        return first | ({"Ranges": ends} if len(self.ranges) > 1 else {})
