"""Pictures of results as TIFF or OME-Zarr, which Fiji and napari open with the right scale."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from io import BufferedRandom
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from napari_suppose import checks, render
from napari_suppose.arrays import Floats, Mask
from napari_suppose.errors import SupposeError
from napari_suppose.fit.grid import blocks
from napari_suppose.fit.result import Result
from napari_suppose.geometry.region import Region
from napari_suppose.io.atomic import AnyPath, atomic_write
from napari_suppose.io.export.imagej import Hyperstack
from napari_suppose.io.export.ome_zarr import ReadWindow, atomic_folder, names_zarr, write_zarr
from napari_suppose.io.export.places import Place, place_of
from napari_suppose.io.export.provenance import Provenance
from napari_suppose.io.saved.records import Colour, Display, RegionRecord
from napari_suppose.render import MAX_BINS, Picture, grid
from napari_suppose.render.specimen import fitted_pixels, under_bins

Rendering: TypeAlias = Literal["picture", "histogram", "spheres", "original"]

_CONTENT = {
    "picture": "the specimen, in the image's own grey values",
    "histogram": "the light of the sources in each bin, in the image's counts",
    "spheres": "the light of the sources, drawn as spheres, in the image's counts",
    "original": "the image as it was taken, over the boxes of the regions",
}
_BLOCK = {2: (4096, 4096), 3: (64, 512, 512)}  # the bins that are drawn at once
_MAX_ZARR_BINS = 2**34  # in one plane


@grid.within_memory
def save_picture(
    picture: Picture,
    path: AnyPath,
    pixel_size_nm: float | None,
    *,
    z_step_nm: float | None = None,
    overwrite: bool = False,
) -> None:
    """Write one picture as a float32 ImageJ TIFF, or as OME-Zarr.

    Parameters
    ----------
    picture : Picture
        A plane or a volume, as from `picture`, `histogram` or `spheres`.
    path : str or path
        A name that ends in .ome.zarr gives an OME-Zarr folder, and any other a TIFF.
    pixel_size_nm, z_step_nm : float or None
        Those of the image, not of a bin. None leaves that axis uncalibrated.
    overwrite : bool
        Replace a file that exists.

    Examples
    --------
    >>> save_picture(picture(result), "sharp.tif", pixel_size_nm=65)
    """
    size = None if pixel_size_nm is None else checks.pixel_size(pixel_size_nm)
    if z_step_nm is not None:
        checks.between("z_step_nm", z_step_nm, 1e-3, 1e9, "Give it in nanometres, such as 200.")
    missing = 3 - picture.data.ndim
    data = picture.data.reshape((1,) * missing + picture.data.shape).astype(np.float32, copy=False)
    stack = Hyperstack(
        (1, len(data), 1, *data.shape[1:]),
        picture.bin_px,
        size,
        [0.0] * missing + _corner(picture),
        bin_planes=1.0 if missing else picture.sides[0],
        slice_step_nm=z_step_nm * picture.sides[0] if z_step_nm and not missing else None,
        ranges=[_range(data)],
    )
    with _writing(path, overwrite) as (_, write):
        write(stack, lambda number, box: data[number][box])


@grid.within_memory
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

    Parameters
    ----------
    path : str or path
        A name that ends in .ome.zarr gives OME-Zarr, of which no whole plane is ever in memory.
    plane_axes : str
        The names of the stack's axes. "Z" gives Fiji's slices, and the others its frames.
    colours : mapping
        By channel, as "#rrggbb" or as a `Colour`. Otherwise those of `display.looks` are used.
    """
    bin_px = 1.0 if kind == "original" else display.bin_px
    hazeless = ", without its background" if kind == "picture" and not display.haze else ""
    notes, deep = Provenance(_CONTENT[kind] + hazeless), False
    with _writing(path, overwrite) as (folder, write), TemporaryFile(dir=folder) as spool:
        pieces = _Pieces(spool)
        for record in records:
            if (result := record.result) is None or not record.shown:
                continue
            place = place_of(record, plane_axes)
            if result.psf.ndim == 1:
                raise SupposeError(
                    "The result is of a spectrum, which has no picture. Export its lines."
                )
            sides = grid.bin_sides((1.0, bin_px, bin_px)[-result.psf.ndim :], result.psf.ndim)
            bins = grid.bins_over(result.region, sides)
            pieces.include(Region(bins.start[-2:], bins.shape[-2:]), bin_px, names_zarr(path))
            for block in blocks(bins.shape, _BLOCK[len(sides)]):
                part = bins.part(Region.of(block, bins.shape))
                pieces.add(place, part, *_render(result, part, sides, kind, display, pixel_size_nm))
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
        write(stack, lambda number, box: pieces.window(places[number], box))


@contextmanager
def _writing(
    path: AnyPath, overwrite: bool
) -> Iterator[tuple[Path, Callable[[Hyperstack, ReadWindow], None]]]:
    """Give a folder for temporary files, and the writer of the format that `path` names."""
    if names_zarr(path):
        with atomic_folder(path, overwrite=overwrite) as folder:
            yield folder.parent, lambda stack, read: write_zarr(stack, folder, read)
        return
    with atomic_write(path, overwrite=overwrite) as file:

        def write(stack: Hyperstack, read: ReadWindow) -> None:
            whole = tuple(slice(0, side) for side in stack.shape[-2:])
            stack.write(file, (read(n, whole) for n in range(math.prod(stack.shape[:-2]))))

        yield Path(file.name).parent, write


@dataclass
class _Pieces:
    """The slices of the pictures. They wait on disk: a long stack may not fit in memory."""

    spool: BufferedRandom
    at: dict[Place, list[tuple[Region, int]]] = field(default_factory=lambda: defaultdict(list))
    """For each plane, the bins of each piece and where it is in the spool."""
    box: Region | None = None
    ranges: dict[int, tuple[float, float]] = field(default_factory=dict)

    def include(self, bins: Region, bin_px: float, as_zarr: bool) -> None:
        """Widen the box that is written, so that it holds these bins."""
        old, most = self.box or bins, _MAX_ZARR_BINS if as_zarr else MAX_BINS
        start, stop = tuple(map(min, old.start, bins.start)), map(max, old.stop, bins.stop)
        self.box = Region(start, tuple(b - a for a, b in zip(start, stop, strict=True)))
        if math.prod(self.box.shape) > most:
            other = "" if as_zarr else ", or as OME-Zarr, with a name that ends in .ome.zarr"
            raise SupposeError(
                f"With bins of {bin_px:g} pixels, the regions span more than {most:,} bins. "
                f"Use a larger bin, or export fewer regions{other}."
            )

    def add(self, place: Place, bins: Region, values: Floats, covered: Mask) -> None:
        """Keep the values of some bins. Where `covered`, they replace what lies under them."""
        flat = Region(bins.start[-2:], bins.shape[-2:])
        slices = (array.reshape(-1, *flat.shape) for array in (values, covered))
        for z, (plane, mask) in enumerate(zip(*slices, strict=True), *bins.start[:-2] or [place.z]):
            self.at[place._replace(z=z)].append((flat, self.spool.tell()))
            self.spool.write(np.ascontiguousarray(plane, np.float32).data)
            self.spool.write(np.ascontiguousarray(mask).data)
        if covered.any() or place.channel not in self.ranges:
            ends = _range(values if covered.all() else values[covered])
            both = ends + self.ranges.get(place.channel, ())
            self.ranges[place.channel] = min(both), max(both)

    def window(self, place: Place, box: tuple[slice, ...]) -> Floats:
        """Put together some rows and columns of one plane."""
        assert self.box is not None
        wanted = self.box.part(Region.of(box, self.box.shape))
        window = np.zeros(wanted.shape, dtype=np.float32)
        for bins, offset in self.at.get(place, ()):
            if (part := bins.cut_to(wanted)) is not None:
                under = window[part.within(wanted)]
                under[self._read(offset + 4 * math.prod(bins.shape), bool, bins, part)] = 0
                under += self._read(offset, np.float32, bins, part)
        return window

    def _read(self, offset: int, dtype: type, bins: Region, part: Region) -> NDArray[Any]:
        rows, columns = part.within(bins)
        values: NDArray[Any] = np.empty((part.shape[0], bins.shape[1]), dtype)
        self.spool.seek(offset + rows.start * values[0].nbytes)
        self.spool.readinto(values.data)
        return values[:, columns]


def _render(
    result: Result,
    bins: Region,
    sides: tuple[float, ...],
    kind: Rendering,
    display: Display,
    pixel_size_nm: float | None,
) -> tuple[Floats, Mask]:
    """Draw some of a result's bins, and say in which it replaces whatever lies under it."""
    region, window = result.region, (result, sides, bins.start, bins.shape)
    if kind == "original":
        return result.image[bins.within(region)], np.ones(bins.shape, bool)
    if kind == "picture":
        values = render.picture_window(*window, display.haze)
        outside = np.isnan(values)
        values[outside] = 0
        return values, ~outside
    diameter = display.sphere_diameter_px or render.default_diameter_px(result, pixel_size_nm)
    values = render.sources_window(*window, diameter if kind == "spheres" else None)
    picture, fitted = replace(grid.blank(bins, sides), data=values), fitted_pixels(result)
    covered = np.ones(bins.shape, bool) if fitted is None else under_bins(fitted, region, picture)
    # A bin that the region's edge cuts may hold a neighbour's sources too, which are kept.
    for axis, centres in enumerate(picture.axes):
        beyond = (centres + 0.5 < region.start[axis]) | (centres + 0.5 >= region.stop[axis])
        covered[(slice(None),) * axis + (beyond,)] = False
    return values, covered


def _corner(picture: Picture) -> list[float]:
    return [(at + 0.5) / side - 0.5 for at, side in zip(picture.origin, picture.sides, strict=True)]


def _range(values: Floats) -> tuple[float, float]:
    """Give the lowest and the highest finite value, or zeros if there is none."""
    if not (finite := np.isfinite(values)).all():
        values = values[finite]
    return (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)


def _even_step(indices: Sequence[int]) -> int | None:
    """Give the step between indices, or None if it is uneven and no calibration would be true."""
    steps = {b - a for a, b in itertools.pairwise(indices)} or {1}
    return steps.pop() if len(steps) == 1 else None


def _time_step(frames: Sequence[tuple[tuple[str, int], ...]]) -> int | None:
    """Count the time points between frames, if the frames differ in nothing but time."""
    times = [at for frame in frames for axis, at in frame if axis == "T"]
    others = {tuple(index for index in frame if index[0] != "T") for frame in frames}
    return _even_step(times) if times and len(others) == 1 else None


def _colours(
    channels: Sequence[int], given: Mapping[int, Colour | str], display: Display
) -> list[Colour]:
    """List each channel's colour. If none is known, the empty list leaves the choice to Fiji."""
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
