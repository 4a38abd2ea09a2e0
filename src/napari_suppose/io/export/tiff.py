"""Pictures of results as TIFFs that Fiji opens with the right scale."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Literal, TypeAlias

import numpy as np

from napari_suppose import checks, render
from napari_suppose.arrays import Floats, Mask
from napari_suppose.errors import SupposeError
from napari_suppose.fit.result import Result
from napari_suppose.geometry.region import Region
from napari_suppose.io.atomic import AnyPath, atomic_write
from napari_suppose.io.export.imagej import Hyperstack
from napari_suppose.io.export.places import Place, place_of
from napari_suppose.io.export.provenance import Provenance
from napari_suppose.io.saved.records import Colour, Display, RegionRecord
from napari_suppose.render import MAX_BINS, Picture
from napari_suppose.render.specimen import fitted_pixels, under_bins

Rendering: TypeAlias = Literal["picture", "histogram", "spheres", "original"]

_CONTENT = {
    "picture": "the specimen, in the image's own grey values",
    "histogram": "the light of the sources in each bin, in the image's counts",
    "spheres": "the light of the sources, drawn as spheres, in the image's counts",
    "original": "the image as it was taken, over the boxes of the regions",
}


def save_picture(
    picture: Picture,
    path: AnyPath,
    pixel_size_nm: float | None,
    *,
    z_step_nm: float | None = None,
    overwrite: bool = False,
) -> None:
    """Write one picture. `pixel_size_nm` and `z_step_nm` are the image's, not a bin's."""
    size = None if pixel_size_nm is None else checks.pixel_size(pixel_size_nm)
    if z_step_nm is not None:
        checks.between("z_step_nm", z_step_nm, 1e-3, 1e9, "Give it in nanometres, such as 200.")
    missing = 3 - picture.data.ndim
    data = picture.data.reshape((1,) * missing + picture.data.shape).astype(np.float32)
    stack = Hyperstack(
        (1, len(data), 1, *data.shape[1:]),
        picture.bin_px,
        size,
        [0.0] * missing + _corner(picture),
        bin_planes=1.0 if missing else picture.sides[0],
        slice_step_nm=z_step_nm * picture.sides[0] if z_step_nm and not missing else None,
        ranges=[_range(data)],
    )
    with atomic_write(path, overwrite=overwrite) as file:
        stack.write(file, data)


def save_rendering(
    records: Sequence[RegionRecord],
    path: AnyPath,
    pixel_size_nm: float | None,
    kind: Rendering = "picture",
    display: Display = Display(),  # noqa: B008 (it is frozen)
    *,
    plane_axes: str = "",
    z_step_nm: float | None = None,
    frame_interval_s: float | None = None,
    colours: Mapping[int, Colour | str] | None = None,
    overwrite: bool = False,
) -> None:
    """Write all the results as one hyperstack, over the box that holds their regions.

    It has the planes and channels that were run, and volumes keep the stack's slices. Where regions
    overlap, the later one is shown, so that no light counts twice.

    Args:
        plane_axes: The names of the stack's axes. "Z" gives Fiji's slices, the others its frames.
        colours: By channel, as "#rrggbb" or as a `Colour`. Otherwise those of `display.looks`.
    """
    bin_px = 1.0 if kind == "original" else display.bin_px
    hazeless = ", without its background" if kind == "picture" and not display.haze else ""
    notes, deep = Provenance(_CONTENT[kind] + hazeless), False
    with (
        atomic_write(path, overwrite=overwrite) as file,
        TemporaryFile(dir=Path(file.name).parent) as spool,
    ):
        pieces = _Pieces(spool, bin_px)
        for record in records:
            if (result := record.result) is None or not record.shown:
                continue
            place = place_of(record, plane_axes)
            pieces.add(place, *_render(result, kind, display, pixel_size_nm))
            depth = f", z {place.z + 1}" if "Z" in plane_axes else ""
            if result.psf.ndim == 3:
                deep, z_step_nm = True, z_step_nm or result.psf.z_step_nm
                depth = f", z {result.region.start[0] + 1} to {result.region.stop[0]}"
            notes.add(f"{record.name}, {place}{depth}", result)
        if pieces.box is None:
            raise SupposeError("There is no result to export yet. Run a region first.")
        frames, slices, channels = (sorted(set(along)) for along in zip(*pieces.at, strict=True))
        if deep:  # a gap between two volumes must not shift the deeper one
            slices = list(range(slices[0], slices[-1] + 1))
        places = list(itertools.starmap(Place, itertools.product(frames, slices, channels)))
        step, interval = _even_step(slices), _time_step(frames)
        stack = Hyperstack(
            (len(frames), len(slices), len(channels), *pieces.box.shape),
            bin_px,
            pixel_size_nm,
            (slices[0] / step if step else 0, *pieces.box.start),
            slice_step_nm=z_step_nm and step and z_step_nm * step,
            frame_interval_s=frame_interval_s and interval and frame_interval_s * interval,
            ranges=[pieces.ranges[channel] for channel in channels],
            colours=_colours(channels, colours or {}, display),
            labels=[
                f"{at}, z {at.z + 1}" if deep or "Z" in plane_axes else f"{at}" for at in places
            ],
            info=notes.text(),
        )
        stack.write(file, map(pieces.plane, places))


@dataclass
class _Pieces:
    """The slices of the pictures. They wait on disk: a long stack may not fit in memory."""

    spool: IO[bytes]
    bin_px: float
    at: dict[Place, list[tuple[Region, int]]] = field(default_factory=lambda: defaultdict(list))
    """For each plane, the bins of each piece and where it is in the spool."""
    box: Region | None = None
    ranges: dict[int, tuple[float, float]] = field(default_factory=dict)

    def add(self, place: Place, picture: Picture, covered: Mask) -> None:
        *depth, top, left = map(round, _corner(picture))
        *_, height, width = picture.data.shape
        bins = Region((top, left), (height, width))
        self._include(bins)
        slices = (array.reshape(-1, height, width) for array in (picture.data, covered))
        for z, (values, mask) in enumerate(zip(*slices, strict=True), *depth or [place.z]):
            self.at[place._replace(z=z)].append((bins, self.spool.tell()))
            self.spool.write(values.astype(np.float32).tobytes() + mask.tobytes())
        ends = _range(picture.data, covered) + self.ranges.get(place.channel, ())
        self.ranges[place.channel] = min(ends), max(ends)

    def plane(self, place: Place) -> Floats:
        assert self.box is not None
        plane = np.zeros(self.box.shape, dtype=np.float32)
        for bins, offset in self.at.get(place, ()):
            self.spool.seek(offset)
            window = plane[bins.within(self.box)]
            values = np.frombuffer(self.spool.read(window.nbytes), np.float32).reshape(bins.shape)
            window[np.frombuffer(self.spool.read(window.size), bool).reshape(bins.shape)] = 0
            window += values
        return plane

    def _include(self, bins: Region) -> None:
        old = self.box or bins
        start, stop = tuple(map(min, old.start, bins.start)), map(max, old.stop, bins.stop)
        self.box = Region(start, tuple(b - a for a, b in zip(start, stop, strict=True)))
        if math.prod(self.box.shape) > MAX_BINS:
            raise SupposeError(
                f"With bins of {self.bin_px:g} pixels, the regions span more than {MAX_BINS:,} "
                "bins. Use a larger bin, or export fewer regions."
            )


def _render(
    result: Result, kind: Rendering, display: Display, pixel_size_nm: float | None
) -> tuple[Picture, Mask]:
    """A picture, and the bins in which it replaces whatever lies under it."""
    if result.psf.ndim == 1:
        raise SupposeError("The result is of a spectrum, which has no picture. Export its lines.")
    if kind == "original":
        return Picture.of_pixels(result.image, result.region), np.ones(result.region.shape, bool)
    sides = (1.0, display.bin_px, display.bin_px)[-result.psf.ndim :]
    if kind == "picture":
        picture = render.picture(result, sides, display.haze)
    elif kind == "histogram":
        picture = render.histogram(result, sides)
    else:
        diameter = display.sphere_diameter_px or render.default_diameter_px(result, pixel_size_nm)
        picture = render.spheres(result, diameter, sides)
    fitted = fitted_pixels(result)
    covered = under_bins(result.region.pixels if fitted is None else fitted, result.region, picture)
    if kind != "picture":
        # A bin that the region's edge cuts may hold a neighbour's sources too, which are kept.
        for axis, centres in enumerate(picture.axes):
            beyond = (centres + 0.5 < result.region.start[axis]) | (
                centres + 0.5 >= result.region.stop[axis]
            )
            covered[(slice(None),) * axis + (beyond,)] = False
    return picture, covered


def _corner(picture: Picture) -> list[float]:
    return [(at + 0.5) / side - 0.5 for at, side in zip(picture.origin, picture.sides, strict=True)]


def _range(values: Floats, where: Mask | bool = True) -> tuple[float, float]:
    known = np.isfinite(values) & where
    if not known.any():
        return 0.0, 0.0
    return float(values.min(where=known, initial=np.inf)), float(
        values.max(where=known, initial=-np.inf)
    )


def _even_step(indices: Sequence[int]) -> int | None:
    """None if they are not evenly spaced, when no calibration would be true."""
    steps = {b - a for a, b in itertools.pairwise(indices)} or {1}
    return steps.pop() if len(steps) == 1 else None


def _time_step(frames: Sequence[tuple[tuple[str, int], ...]]) -> int | None:
    """The time points from one frame to the next, if the frames differ in nothing but time."""
    times = [at for frame in frames for axis, at in frame if axis == "T"]
    others = {tuple(index for index in frame if index[0] != "T") for frame in frames}
    return _even_step(times) if times and len(others) == 1 else None


def _colours(
    channels: Sequence[int], given: Mapping[int, Colour | str], display: Display
) -> list[Colour]:
    """Empty if no channel's is known, which leaves the choice to Fiji."""
    known: dict[int, Colour] = {}
    for channel in channels:
        look = display.look(channel)
        colour = given.get(channel) or (look and look.colour)
        if isinstance(colour, str):
            red, green, blue = bytes.fromhex(colour[1:7])
            known[channel] = red / 255, green / 255, blue / 255
        elif colour:
            known[channel] = colour
    return [known.get(channel, (1.0, 1.0, 1.0)) for channel in channels] if known else []
