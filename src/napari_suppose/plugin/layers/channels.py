"""The layers of one acquisition as the channels of one `Image`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_suppose.analysis import naming
from napari_suppose.analysis.document import Index
from napari_suppose.io.image import Image
from napari_suppose.plugin.layers import calibration, placement
from napari_suppose.plugin.layers.calibration import MISSING_KEY, NAME_KEY, NOTES_KEY, OPTICS_KEY
from napari_suppose.plugin.layers.kinds import is_input
from napari_suppose.psf.optics import Optics


@dataclass(frozen=True, eq=False)
class ChannelLayer:
    """An image layer, or one colour of an RGB layer. Each has result layers of its own."""

    layer: Any
    channel: int = 0
    is_colour: bool = False
    slider: int | None = None
    """The layer's axis that runs through the channels, if it holds them all."""

    @property
    def name(self) -> str:
        colour = f"{naming.COLOURS[self.channel]} " if self.is_colour else ""
        return colour + str(self.layer.name)

    @property
    def levels(self) -> list[Any]:
        """The pixels at each resolution, the finest first."""
        return list(self.layer.data) if self.layer.multiscale else [self.layer.data]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape at full resolution, without the colours."""
        return tuple(self.levels[0].shape[: self.layer.ndim])

    def holds(self, channel: int) -> bool:
        return self.slider is not None or channel == self.channel

    def index(self, channel: int, plane: Index) -> Index:
        """Return the layer's own index of a plane of the image."""
        if self.slider is None:
            return plane
        return (*plane[: self.slider], channel, *plane[self.slider :])

    def axis(self, stack_axis: int) -> int:
        """Return the layer's own number for one of the image's stack axes."""
        return stack_axis + (self.slider is not None and self.slider <= stack_axis)

    def on_show(self, viewer: Any) -> tuple[int, tuple[int, ...]]:
        """Return the channel and the plane of the image that the viewer's sliders are at."""
        plane = list(placement.plane_at(viewer, self.layer, viewer.dims.point))
        channel = self.channel if self.slider is None else plane.pop(self.slider)
        return channel, tuple(plane)


class _ChannelStack:
    """The arrays of several layers as one, with the channels along its first axis."""

    def __init__(self, arrays: Mapping[int, Any]) -> None:
        self._arrays, first = arrays, next(iter(arrays.values()))
        self.shape, self.dtype = (max(arrays) + 1, *first.shape), first.dtype

    def __getitem__(self, index: tuple[Any, ...]) -> Any:
        return self._arrays[index[0]][index[1:]]


def acquisitions(layers: Iterable[Any]) -> list[list[Any]]:
    """Group the user's image layers: the channels that were read from one file go together."""
    images = list(filter(is_input, layers))
    groups = (tuple(calibration.channel_layers(image, images)) for image in images)
    return [list(group) for group in dict.fromkeys(groups)]


def channel_layers_of(layers: Sequence[Any], slider: int | None = None) -> list[ChannelLayer]:
    """Return the channels in a group of layers. `slider` is an axis that the user says has them."""
    first = layers[0]
    if first.rgb:
        return [ChannelLayer(first, colour, True) for colour in range(len(naming.COLOURS))]
    if calibration.channel_of(first) is not None:
        return [ChannelLayer(layer, calibration.channel_of(layer) or 0) for layer in layers]
    axes = calibration.axes_of(first)[:-2]
    named = next((at for at, letter in enumerate(axes) if letter in "CS"), slider)
    return [ChannelLayer(first, slider=named)]


def image_of(parts: Sequence[ChannelLayer]) -> Image:
    """Describe the layers, as they are calibrated now, as the library's `Image`."""
    first, layer = parts[0], parts[0].layer
    letters = ["Q" if axis in "CS" else axis for axis in calibration.axes_of(layer)[: layer.ndim]]
    data, names, missing = first.levels[0], {}, layer.metadata.get(MISSING_KEY)
    if first.is_colour:
        letters.append("S")
    elif first.slider is not None:
        letters[first.slider] = "C"
    elif calibration.channel_of(layer) is not None:
        letters.insert(0, "C")
        data = _ChannelStack({part.channel: part.levels[0] for part in parts})
        names = {p.channel: p.layer.metadata.get(NAME_KEY) or p.name for p in parts}
        by_channel = {part.channel: part.layer.metadata.get(MISSING_KEY) for part in parts}
        if missing is not None:
            missing = np.array([by_channel.get(at, missing) for at in range(data.shape[0])])
    space = calibration.space_of(layer)
    image = Image(
        data,
        "".join(letters),
        space.pixel_size_nm,
        space.pixel_size_nm,
        space.z_step_nm,
        tuple(names.get(at, "") for at in range(max(names, default=-1) + 1)),
        name=layer.name,
        path=calibration.file_of(layer),
        notes=tuple(layer.metadata.get(NOTES_KEY, ())),
        frame_interval_s=layer.metadata.get("frame_interval_s"),
        scene=calibration.scene_of(layer),
        missing=np.zeros((), bool) if missing is None else missing,
    )
    optics = {part.channel: part.layer.metadata.get("optics") for part in parts}
    if first.slider is not None:
        optics = dict(enumerate(layer.metadata.get(OPTICS_KEY, ())))
    known = (optics.get(channel) for channel in range(image.n_channels))
    return replace(image, optics=tuple(o if isinstance(o, Optics) else Optics() for o in known))
