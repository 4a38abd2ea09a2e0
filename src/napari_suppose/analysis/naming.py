"""What an image's axes, planes, channels and methods are called. Numbers start at 1, as in Fiji."""

from __future__ import annotations

from napari_suppose.analysis.document import Document, Key
from napari_suppose.fit.settings import Method

METHODS: dict[Method, str] = {"hybrid": "Gradient fit", "genetic": "Genetic algorithm"}
COLOURS = ("red", "green", "blue")
_AXES = {"Z": ("z", "z"), "T": ("time", "t"), "R": ("position", "position")}
_UNKNOWN = ("planes", "plane")


def axis_name(letter: str) -> str:
    return _AXES.get(letter, _UNKNOWN)[0]


def channel_name(document: Document, channel: int) -> str:
    """Return a name such as "ch2" or "green"; nothing if the image has one channel only."""
    image = document.image
    if image.channel_axis is None:
        return ""
    return (
        COLOURS[channel]
        if image.axes[image.channel_axis] == "S" and channel < len(COLOURS)
        else f"ch{channel + 1}"
    )


def planes(document: Document, key: Key) -> str:
    """Return a place in a stack, such as "t 2, z 3–12"."""
    z_range = document.records[key].z_range if key in document.records else document.z_range(key)
    first, stop = z_range or (0, 0)
    return ", ".join(
        f"z {first + 1}–{stop}" if at is None else f"{_AXES.get(letter, _UNKNOWN)[1]} {at + 1}"
        for letter, at in zip(document.image.stack_letters, key.plane, strict=True)
    )


def where(document: Document, key: Key) -> str:
    """Return the channel and the planes; nothing for an image that is only one plane."""
    return ", ".join(filter(None, (channel_name(document, key.channel), planes(document, key))))


def title(document: Document, key: Key) -> str:
    """Return the region's name with its channel and planes."""
    return ", ".join(filter(None, (document.regions[key.region].name, where(document, key))))
