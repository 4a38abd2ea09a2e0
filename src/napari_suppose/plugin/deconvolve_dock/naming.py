"""What an image's axes, planes and channels are called. They count from 1, as in Fiji."""

from __future__ import annotations

from napari_suppose.plugin.deconvolve_dock.channel import COLOURS, ImageChannel, Index

_WORDS = {"C": "channel", "S": "channel", "Z": "z", "T": "time", "R": "position"}
_SHORT = {"channel": "ch", "z": "z", "time": "t", "position": "position"}


def axis_names(channel: ImageChannel) -> list[str]:
    """An axis that is not known is called after the label of its slider."""
    labels = channel.image.axis_labels
    return [
        "channel" if at == channel.channel_axis else _WORDS.get(axis, f"slider {labels[at]}")
        for at, axis in enumerate(channel.axes)
    ]


def planes(channel: ImageChannel, index: Index, z_range: tuple[int, int] | None) -> str:
    """For instance "t 2, z 3–12"."""
    first, stop = z_range or (0, 0)
    return ", ".join(
        f"z {first + 1}–{stop}" if at is None else f"{_SHORT.get(axis, 'plane')} {at + 1}"
        for axis, at in zip(axis_names(channel), index, strict=True)
    )


def where(channel: ImageChannel, index: Index, z_range: tuple[int, int] | None) -> str:
    """The channel and its `planes`; nothing for an image that is only one plane, or is gone."""
    if channel.image is None:
        return ""
    own = "" if channel.number is None else f"ch{channel.number + 1}"
    if channel.colour is not None:
        own = COLOURS[channel.colour]
    return ", ".join(filter(None, (own, planes(channel, index, z_range))))
