"""Which channels, planes and z-stacks of an image are fitted."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from napari_suppose.errors import SupposeError
from napari_suppose.io.image import Image


@dataclass(frozen=True)
class Selection:
    """The user's choices, counted from 0. An empty choice means all."""

    scenes: tuple[range, ...] = ()
    channels: tuple[int | str, ...] = ()
    """Each is a number or a name."""
    planes: tuple[range, ...] = ()
    """Planes are numbered through one channel, in the order of the file."""
    slices: tuple[range, ...] = ()
    frames: tuple[range, ...] = ()

    @property
    def narrows_planes(self) -> bool:
        return bool(self.planes or self.slices or self.frames)

    def scenes_of(self, image: Image) -> Sequence[int]:
        return _chosen(self.scenes, len(image.scenes), "scene")

    def channels_of(self, image: Image) -> list[int]:
        count = image.n_channels
        if not self.channels:
            transparency = "C" not in image.axes and count == 4
            return list(range(count - transparency))
        colours = ("red", "green", "blue") if "C" not in image.axes and count > 2 else ()
        names = [name.casefold() for name in image.channel_names or colours]
        chosen = []
        for channel in self.channels:
            if isinstance(channel, str) and channel.casefold() in names:
                chosen.append(names.index(channel.casefold()))
            elif isinstance(channel, int) and 0 <= channel < count:
                chosen.append(channel)
            elif isinstance(channel, int) and str(channel + 1) in names:  # such as 488
                chosen.append(names.index(str(channel + 1)))
            else:
                wanted = channel + 1 if isinstance(channel, int) else repr(channel)
                known = f" ({', '.join(image.channel_names or colours)})" if names else ""
                raise SupposeError(
                    f"There is no channel {wanted}: the image has {count}{known}. "
                    "Choose among those."
                )
        return list(dict.fromkeys(chosen))

    def planes_of(self, image: Image) -> list[tuple[int, ...]]:
        letters, shape = image.stack_letters, image.stack_shape
        along: list[Sequence[int]] = [range(size) for size in shape]
        for letter, word, choice in (("Z", "slice", self.slices), ("T", "frame", self.frames)):
            if letter in letters:
                at = letters.index(letter)
                along[at] = _chosen(choice, shape[at], word)
            elif choice and set(letters) - {"Z", "T"}:
                raise SupposeError(
                    f"The file does not say which of its planes are {word}s. Choose them by "
                    "number (--planes)."
                )
            else:
                _chosen(choice, 1, word)
        numbers = set(_chosen(self.planes, math.prod(shape), "plane"))
        strides = [math.prod(shape[at + 1 :]) for at in range(len(shape))]
        planes = [
            plane
            for plane in itertools.product(*along)
            if sum(map(math.prod, zip(plane, strides, strict=True))) in numbers
        ]
        if not planes:
            raise SupposeError("No plane is among all of the choices. Leave one of them out.")
        return planes

    def volumes_of(self, image: Image) -> list[tuple[tuple[int, ...], tuple[int, int]]]:
        """List each z-stack's index along the other axes, with the range of its slices."""
        at = image.stack_letters.index("Z")
        slices: dict[tuple[int, ...], list[int]] = {}
        for plane in self.planes_of(image):
            slices.setdefault(plane[:at] + plane[at + 1 :], []).append(plane[at])
        if any(chosen[-1] - chosen[0] >= len(chosen) for chosen in slices.values()):
            raise SupposeError("In 3-D, the slices must follow each other, as in 3-8.")
        return [(index, (chosen[0], chosen[-1] + 1)) for index, chosen in slices.items()]


def _chosen(choice: tuple[range, ...], count: int, word: str) -> Sequence[int]:
    if not choice:
        return range(count)
    last = max(part.stop for part in choice)
    if last > count:
        raise SupposeError(f"There is no {word} {last}: the image has {count}. Choose among those.")
    return sorted(set().union(*choice))
