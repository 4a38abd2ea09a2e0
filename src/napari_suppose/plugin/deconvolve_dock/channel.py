"""The work on one channel of an image: its results, its PSF and the choices for its regions."""

from __future__ import annotations

import weakref
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, TypeAlias

from napari_suppose.arrays import Sliceable
from napari_suppose.fit.settings import Settings
from napari_suppose.geometry.axes import SpatialAxes
from napari_suppose.io.lazy import Subarray
from napari_suppose.io.saved.analysis import SUFFIX
from napari_suppose.io.saved.records import Display, ImageReference, RegionRecord
from napari_suppose.plugin.deconvolve_dock.drawing import Drawing, Kind, Style
from napari_suppose.plugin.deconvolve_dock.psf_request import PsfRequest
from napari_suppose.plugin.layers import calibration
from napari_suppose.plugin.layers.kinds import is_input, psf_of
from napari_suppose.psf.automatic import choose_psf
from napari_suppose.psf.model import PSF
from napari_suppose.psf.optics import Optics
from napari_suppose.render import BIN_PX, default_diameter_px

Index: TypeAlias = tuple[int | None, ...]
"""A plane of a layer, by its place along each slider. With None for z, it is a whole z-stack."""
Key: TypeAlias = tuple[str, Index]
"""A region's name, and the plane or stack that it is fitted in."""
PsfChoice: TypeAlias = Literal["automatic", "specimen"]

WHOLE_IMAGE = "Whole image"
REGIONS = "regions"
"""The Shapes layer among `ImageChannel.layers`."""
COLOURS = ("red", "green", "blue")
_FEWEST_PLANES = 3

# The work lasts as long as its layer, so closing the dock loses nothing.
_CHANNELS: weakref.WeakKeyDictionary[Any, list[ImageChannel]] = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class Origin:
    """Where an image came from."""

    source: ImageReference
    reader: str | None
    """The napari plugin that read its file."""
    sample: tuple[str, str] | None


class ImageChannel:
    """One image layer, or one colour of an RGB layer.

    A layer may hold further channels along a slider. Those are told apart by `channel_at`.
    """

    def __init__(self, image: Any, colour: int | None) -> None:
        self._image = weakref.ref(image)
        self.colour = colour
        self.shape = tuple(self.data.shape)
        self.records: dict[Key, RegionRecord] = {}
        """Oldest first. Where regions overlap, the newer one is shown."""
        self.of_other_pixels: weakref.WeakSet[Any] = weakref.WeakSet()
        """The first state of each result that was fitted before the layer was given new data."""
        self.n_sources: dict[str, int] = {}
        """By region. One that is not here is chosen automatically."""
        self.z_ranges: dict[str, tuple[int, int]] = {}
        """By region, its first plane and the one after its last. One that is not here has all."""
        self.wants_3d: bool | None = None
        """None until the user has chosen."""
        self.too_coarse_step_nm: float | None = None
        """A z step at which the planes share too little light for a 3-D PSF."""
        self.psf_layers: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
        self.psf_choices: dict[int, PsfChoice] = {}
        """Both by `channel_at`. A choice counts where there is no layer."""
        self._psfs: dict[tuple[int, bool], tuple[object, Index, PsfRequest]] = {}
        self.layers: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()
        """The layers that show the regions and the results, by what they show."""
        self.drawings: dict[tuple[Kind, Key], Drawing] = {}
        self.glimpses: dict[tuple[Kind, Key], Drawing] = {}
        """Shown in place of `drawings` while the live preview's region is on the move."""
        self.view = "picture"
        """The kind of layer that the user has asked to see."""
        self.divider: tuple[float, float] | None = None
        """A pixel of the image. Left of it on the screen, the original is shown."""
        self.display = Display()
        self.restored_settings: Settings | None = None
        """Those of a reopened analysis, until the dock takes them."""
        self.origin: Origin | None = None
        """That of a reopened analysis, whose layers name the analysis as their source."""
        self.channel_axis = next((at for at, axis in enumerate(self.axes) if axis in "CS"), None)
        image.events.data.connect(self._on_new_pixels)

    @property
    def image(self) -> Any:
        """The layer; None once it is gone for good."""
        return self._image()

    @property
    def name(self) -> str:
        colour = "" if self.colour is None else f"{COLOURS[self.colour]} "
        return f"{colour}{self.image.name}"

    @property
    def file(self) -> Path | None:
        """The image's own file, if it has one and that is at hand."""
        file = calibration.file_of(self.image)
        return None if file is None or file.suffix.lower() == SUFFIX else file

    @property
    def folder(self) -> Path | None:
        """Where files about this image belong: beside it, or beside its saved analysis."""
        file = calibration.file_of(self.image)
        return None if file is None else file.parent

    @property
    def data(self) -> Sliceable:
        """At full resolution."""
        data: Sliceable = self.image.data[0] if self.image.multiscale else self.image.data
        return data

    @property
    def stack_shape(self) -> tuple[int, ...]:
        return tuple(self.data.shape[: self.image.ndim - 2])

    @property
    def plane_shape(self) -> tuple[int, ...]:
        return tuple(self.data.shape[self.image.ndim - 2 : self.image.ndim])

    @property
    def axes(self) -> str:
        """A letter for each axis of `stack_shape`."""
        return calibration.axes_of(self.image)[: self.image.ndim - 2]

    @property
    def space(self) -> SpatialAxes:
        return calibration.space_of(self.image)

    @property
    def pixel_size_nm(self) -> float | None:
        return self.space.pixel_size_nm

    @property
    def z_axis(self) -> int | None:
        """The axis that is z, or else the last one with no name, which may be."""
        axes = ["C" if at == self.channel_axis else axis for at, axis in enumerate(self.axes)]
        found = [at for name in "QZ" for at, axis in enumerate(axes) if axis == name]
        return found[-1] if found and self.stack_shape[found[-1]] > 1 else None

    @property
    def in_3d(self) -> bool:
        """Whether it is fitted as a volume.

        That is proposed for a calibrated z-stack, unless it has been given a 2-D PSF or its planes
        have turned out to lie too far apart.
        """
        if (axis := self.z_axis) is None:
            return False
        if self.wants_3d is not None:
            return self.wants_3d
        flat = any((psf := psf_of(each)) and psf.ndim == 2 for each in self.psf_layers.values())
        deep = self.space.z_step_nm is not None and self.stack_shape[axis] >= _FEWEST_PLANES
        return deep and not flat and not self.planes_too_far_apart

    @property
    def planes_too_far_apart(self) -> bool:
        return (
            self.too_coarse_step_nm is not None and self.too_coarse_step_nm == self.space.z_step_nm
        )

    @property
    def number(self) -> int | None:
        """Which colour, or which channel of its file, this is."""
        return calibration.channel_of(self.image) if self.colour is None else self.colour

    @property
    def is_fluorescence(self) -> bool:
        optics = self.image.metadata.get("optics")
        return not isinstance(optics, Optics) or optics.modality != "brightfield"

    def channel_at(self, index: Index) -> int:
        """Which of this layer's own channels a plane belongs to."""
        return 0 if self.channel_axis is None else index[self.channel_axis] or 0

    def channels_at(self, index: Index) -> list[Index]:
        """The same plane in each of this layer's own channels."""
        if self.channel_axis is None:
            return [index]
        return along(index, self.channel_axis, range(self.stack_shape[self.channel_axis]))

    def index_at(self, plane: Index) -> Index:
        """What a fit takes while this plane is on show: the plane, or its z-stack."""
        return self._stack_of(plane) if self.in_3d else plane

    def z_range(self, name: str, index: Index) -> tuple[int, int] | None:
        """A region's first plane in a z-stack, and the one after its last."""
        if None not in index:
            return None
        return self.z_ranges.get(name, (0, self.stack_shape[index.index(None)]))

    def pixels(self, index: Index) -> Subarray:
        colour = () if self.colour is None else (self.colour,)
        return Subarray(self.data, (*index, None, None, *colour))

    def psf_request(self, index: Index, known: PSF | None = None) -> PsfRequest:
        """The PSF of a plane's channel: from its PSF layer, its file's optics or its pixels.

        A `known` one, from a saved analysis, is the answer until one of those changes.
        """
        own, volume, space = self.channel_at(index), None in index, self.space
        measured, optics = psf_of(self.psf_layers.get(own)), None
        if measured is None and self.psf_choices.get(own) != "specimen":
            measured = self.image.metadata.get("sample_psf")
            optics = self.image.metadata.get("optics") if own == 0 else None
        sizes = (space.pixel_size_nm, space.z_step_nm if volume else None)
        question = (measured, optics, *sizes)
        if (last := self._psfs.get((own, volume))) is not None and known is None:
            asked, where, request = last
            # All the planes of a channel share a PSF; another is tried only if one gave none.
            if not request.problem:
                index = where
            if (asked, where) == (question, index):
                return request
        pixels = self.pixels(self._stack_of(index) if "Z" in space.names else index)
        if measured is not None and measured.ndim == 3 and volume:
            # A PSF given in voxels takes the stack's, since lengths along z are read from it.
            pixel, step = measured.pixel_size_nm or sizes[0], measured.z_step_nm or sizes[1]
            measured = replace(measured, pixel_size_nm=pixel, z_step_nm=step)
        request = PsfRequest(known or partial(choose_psf, pixels, optics, *sizes, measured))
        self._psfs[own, volume] = question, index, request
        return request

    def style(self, kind: Kind) -> Style:
        display = self.display
        if kind == "picture":
            return Style(kind, BIN_PX, haze=display.haze)
        if kind == "histogram":
            return Style(kind, display.bin_px)
        # A bin as coarse as σ_op is for counting; spheres drawn on it would be squares.
        return Style(kind, min(display.bin_px, BIN_PX), self.sphere_px)

    @property
    def sphere_px(self) -> float | None:
        """The spheres' diameter; None until there is a result or a choice to go by."""
        results = (record.result for record in self.records.values() if record.result is not None)
        if self.display.sphere_diameter_px or (first := next(results, None)) is None:
            return self.display.sphere_diameter_px
        return default_diameter_px(first, self.pixel_size_nm)

    def keep(self, key: Key, record: RegionRecord | None) -> RegionRecord | None:
        """Take a region's new result, or none, and give back the one that it replaces."""
        old = self.records.pop(key, None)
        if record is not None:
            self.records[key] = record
        return old

    def rename(self, old: str, new: str) -> None:
        def renamed(name: str) -> str:
            return new if name == old else name

        self.records = {
            (renamed(name), index): replace(record, name=renamed(name))
            for (name, index), record in self.records.items()
        }
        self.drawings = {
            (kind, (renamed(name), index)): drawing
            for (kind, (name, index)), drawing in self.drawings.items()
        }
        self.n_sources = {renamed(name): n for name, n in self.n_sources.items()}
        self.z_ranges = {renamed(name): span for name, span in self.z_ranges.items()}

    def sharpened_alike(self, key: Key) -> dict[Key, RegionRecord]:
        """A region's results on all its planes, or in all its stacks, in one channel.

        They are compared with each other, which is fair only at one Detail.
        """
        own = (key[0], self.channel_at(key[1]), None in key[1])
        return {
            (name, index): record
            for (name, index), record in self.records.items()
            if (name, self.channel_at(index), None in index) == own
        }

    def set_detail(self, key: Key, detail: int) -> None:
        """Show another state, and one as far from the automatic one on the other planes."""
        chosen = self.records[key].result
        assert chosen is not None
        for other, record in self.sharpened_alike(key).items():
            if (result := record.result) is not None:
                wanted = result.automatic_detail + detail - chosen.automatic_detail
                nearest = min(max(wanted, 0), len(result.states) - 1)
                self.records[other] = replace(record, result=result.at_detail(nearest))

    def _stack_of(self, plane: Index) -> Index:
        return plane if (axis := self.z_axis) is None else along(plane, axis, [None])[0]

    def _on_new_pixels(self) -> None:
        self._psfs.clear()
        self.of_other_pixels.update(r.result.states[0] for r in self.records.values() if r.result)


def along(index: Index, axis: int, places: Iterable[int | None]) -> list[Index]:
    """This plane, moved to each of these places on an axis."""
    return [(*index[:axis], at, *index[axis + 1 :]) for at in places]


def channels_of(image: Any) -> list[ImageChannel]:
    """That of an image layer, or one for each colour. Data of another shape start anew."""
    if image not in _CHANNELS or _CHANNELS[image][0].shape != tuple(_CHANNELS[image][0].data.shape):
        colours = range(len(COLOURS)) if image.rgb else [None]
        _CHANNELS[image] = [ImageChannel(image, colour) for colour in colours]
    return _CHANNELS[image]


def busiest(channels: Iterable[ImageChannel]) -> ImageChannel | None:
    return max(channels, key=lambda channel: len(channel.records), default=None)


def all_channels(layers: Iterable[Any]) -> list[ImageChannel]:
    return [channel for layer in layers if is_input(layer) for channel in channels_of(layer)]


def family_of(image: Any, layers: Iterable[Any]) -> list[ImageChannel]:
    """Every channel of the file that an image layer was read from."""
    return all_channels(calibration.channel_layers(image, filter(is_input, layers)))
