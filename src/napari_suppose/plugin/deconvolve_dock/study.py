"""What is known about one image: its results, PSFs and numbers of sources."""

from __future__ import annotations

import weakref
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

from napari_suppose.arrays import Sliceable
from napari_suppose.fit.settings import Settings
from napari_suppose.io.lazy import Subarray
from napari_suppose.io.saved.analysis import SUFFIX
from napari_suppose.io.saved.records import Display, ImageReference, RegionRecord
from napari_suppose.plugin.layers import calibration
from napari_suppose.plugin.layers.placement import DERIVED
from napari_suppose.plugin.psf_layer import psf_of
from napari_suppose.render import default_diameter_px

Index: TypeAlias = tuple[int, ...]
"""A plane of a layer: the index along each axis before the rows and the columns."""
Key: TypeAlias = tuple[str, Index]
"""A region's name and a plane."""

WHOLE_IMAGE = "Whole image"
REGIONS = "regions"
"""The Shapes layer among `Study.layers`."""
SLIDER = "slider"
COLOURS = ("red", "green", "blue")
_AXIS_WORDS = {"C": "channel", "S": "channel", "Z": "z", "T": "time", "R": "position"}

# A study lasts as long as its layer, so closing the dock loses nothing.
_STUDIES: weakref.WeakKeyDictionary[Any, list[Study]] = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class Origin:
    """Where an image came from."""

    source: ImageReference
    reader: str | None
    """The napari plugin that read its file."""
    sample: tuple[str, str] | None


class Study:
    """The work on one image layer, or on one colour of an RGB layer."""

    def __init__(self, image: Any, colour: int | None) -> None:
        self._image = weakref.ref(image)
        self.colour = colour
        self.shape = tuple(self.data.shape)
        self.records: dict[Key, RegionRecord] = {}
        """Oldest first. Where regions overlap, the newer one is shown."""
        self.n_sources: dict[str, int] = {}
        """By region. One that is not here is chosen automatically."""
        self.psf_layers: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
        """By `channel_at`."""
        self.layers: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()
        """The layers that show the regions and the results, by what they show."""
        self.drawn: dict[str, object] = {}
        """What each of the result layers was last drawn from."""
        self.display = Display()
        self.restored_settings: Settings | None = None
        """Those of a reopened analysis, until the dock takes them."""
        self.origin: Origin | None = None
        """That of a reopened analysis, whose layers name the analysis as their source."""
        axes = self.axes
        self.channel_axis = next((at for at, axis in enumerate(axes) if axis in "CS"), None)

    @property
    def image(self) -> Any:
        """The layer; None once it is gone for good."""
        return self._image()

    @property
    def name(self) -> str:
        colour = "" if self.colour is None else f" {COLOURS[self.colour]}"
        return f"{self.image.name}{colour}"

    @property
    def file(self) -> Path | None:
        """The image's own file, if it has one and that is at hand."""
        file = calibration.file_of(self.image)
        return None if file is None or file.suffix.lower() == SUFFIX else file

    @property
    def data(self) -> Sliceable:
        """At full resolution."""
        data: Sliceable = self.image.data[0] if self.image.multiscale else self.image.data
        return data

    @property
    def stack_shape(self) -> Index:
        return tuple(self.data.shape[: self.image.ndim - 2])

    @property
    def plane_shape(self) -> tuple[int, ...]:
        return tuple(self.data.shape[self.image.ndim - 2 : self.image.ndim])

    @property
    def axes(self) -> str:
        """A letter for each axis of `stack_shape`."""
        return calibration.axes_of(self.image)[: self.image.ndim - 2]

    @property
    def axis_names(self) -> list[str]:
        """An axis that is not known is called after the label of its slider."""
        labels = self.image.axis_labels
        return [
            "channel"
            if at == self.channel_axis
            else _AXIS_WORDS.get(axis, f"{SLIDER} {labels[at]}")
            for at, axis in enumerate(self.axes)
        ]

    @property
    def pixel_size_nm(self) -> float | None:
        return calibration.pixel_size_nm(self.image)

    @property
    def sphere_px(self) -> float | None:
        """The spheres' diameter; None until there is a result or a choice to go by."""
        results = (record.result for record in self.records.values() if record.result is not None)
        if self.display.sphere_diameter_px or (first := next(results, None)) is None:
            return self.display.sphere_diameter_px
        return default_diameter_px(first, self.pixel_size_nm)

    @property
    def channel(self) -> int | None:
        """Which colour, or which channel of its file, this is."""
        return calibration.channel_of(self.image) if self.colour is None else self.colour

    def channel_at(self, plane: Index) -> int:
        """Which of this layer's own channels a plane belongs to."""
        return 0 if self.channel_axis is None else plane[self.channel_axis]

    def psf_name(self, plane: Index) -> str:
        channel = "" if self.channel_axis is None else f" channel {self.channel_at(plane)}"
        return f"PSF of {self.name}{channel}"

    def channels_of(self, plane: Index) -> list[Index]:
        """The same plane in each of this layer's own channels."""
        if self.channel_axis is None:
            return [plane]
        return along(plane, self.channel_axis, range(self.stack_shape[self.channel_axis]))

    def plane(self, index: Index) -> Subarray:
        colour = () if self.colour is None else (self.colour,)
        return Subarray(self.data, (*index, None, None, *colour))

    def keep(self, record: RegionRecord) -> None:
        """Take a new result, in place of the last one of that region and plane."""
        self.records.pop((record.name, record.plane), None)
        self.records[record.name, record.plane] = record

    def forget(self, name: str) -> None:
        self.records = {key: record for key, record in self.records.items() if key[0] != name}
        self.n_sources.pop(name, None)

    def rename(self, old: str, new: str) -> None:
        renamed = (replace(r, name=new) if r.name == old else r for r in self.records.values())
        self.records = {(record.name, record.plane): record for record in renamed}
        if old in self.n_sources:
            self.n_sources[new] = self.n_sources.pop(old)

    def set_detail(self, key: Key, detail: int) -> None:
        """Show another state, and one as far from the automatic one on the region's other planes.

        Planes are compared with each other, which is fair only if they are sharpened alike.
        """
        chosen = self.records[key].result
        assert chosen is not None
        for (name, plane), record in self.records.items():
            alike = name == key[0] and self.channel_at(plane) == self.channel_at(key[1])
            if alike and (result := record.result) is not None:
                wanted = result.automatic_detail + detail - chosen.automatic_detail
                nearest = min(max(wanted, 0), len(result.states) - 1)
                self.records[name, plane] = replace(record, result=result.at_detail(nearest))


def along(plane: Index, axis: int, indices: Iterable[int]) -> list[Index]:
    """This plane, moved to each of these places on an axis."""
    return [(*plane[:axis], at, *plane[axis + 1 :]) for at in indices]


def is_specimen(layer: Any) -> bool:
    """Whether a layer is an image to deconvolve, rather than a PSF or a result."""
    return hasattr(layer, "rgb") and psf_of(layer) is None and not layer.metadata.get(DERIVED)


def studies_of(image: Any) -> list[Study]:
    """The study of an image layer, or one for each colour. Data of another shape start anew."""
    if image not in _STUDIES or _STUDIES[image][0].shape != tuple(_STUDIES[image][0].data.shape):
        colours = range(len(COLOURS)) if image.rgb else [None]
        _STUDIES[image] = [Study(image, colour) for colour in colours]
    return _STUDIES[image]


def busiest(studies: Iterable[Study]) -> Study | None:
    return max(studies, key=lambda study: len(study.records), default=None)


def all_studies(layers: Iterable[Any]) -> list[Study]:
    return [study for layer in layers if is_specimen(layer) for study in studies_of(layer)]


def family_of(image: Any, layers: Iterable[Any]) -> list[Study]:
    """The studies of every channel of the file that an image layer was read from."""
    return all_studies(calibration.channel_layers(image, filter(is_specimen, layers)))
