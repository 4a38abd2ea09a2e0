"""Before and after, side by side, for a paper or a slide."""

from __future__ import annotations

import io
import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import matplotlib
import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from napari_suppose import checks
from napari_suppose.arrays import Floats
from napari_suppose.errors import SupposeError
from napari_suppose.fit.result import Result
from napari_suppose.io.atomic import AnyPath, write_bytes
from napari_suppose.render import Picture, grid, picture_window
from napari_suppose.render.cloud import z_step_px
from napari_suppose.report import plots, wording
from napari_suppose.report.contrast import display_limits
from napari_suppose.report.sections import FlatView, brightest_place, sections

FORMATS = ("png", "svg", "pdf")
TITLES = ("As taken", "Deconvolved")
_DEFAULT_COLOURS = ("#00ff00", "#ff00ff", "#00ffff", "#ffff00", "#ff0000", "#0000ff")
_DOTS_PER_INCH = 300
_PANEL, _GAP, _TITLE = 3.5, 0.06, 0.28  # in inches: two panels span a journal's page
_CAPTION_POINTS, _CAPTION_LETTERS = 7, 135
_KEY_ROW, _KEY_LETTERS, _NAME_LETTERS = 0.18, 100, 40
_BINS_ACROSS = 1024  # about as many as a panel has dots
_FINEST_BIN = 1 / 8
_MOST_BINS = 2**24
_MOST_GAIN = 6  # of the peak, that one contrast can show on both sides
_NOT_FITTED = 0.25  # a grey

Colour: TypeAlias = str | Sequence[float]
Limits: TypeAlias = tuple[float, float]


@dataclass(frozen=True, eq=False)
class _Channel:
    result: Result
    colour: tuple[float, float, float]
    name: str = ""
    limits: Limits | None = None


def save_figure(
    results: Result | Sequence[Result],
    path: AnyPath,
    pixel_size_nm: float | None = None,
    *,
    colours: Sequence[Colour | None] | None = None,
    names: Sequence[str] | None = None,
    limits: Sequence[Limits | None] | None = None,
    haze: bool = True,
    caption: bool = True,
    overwrite: bool = False,
) -> str:
    """Write the image beside its `picture`, with a scale bar; return what to say in the methods.

    Both sides have the same linear contrast, unless the original would then be black, as of most
    volumes; the title and the caption then say so. A volume is shown as its maximum along z,
    above an xz section.

    Args:
        results: One result, or one for each channel of the same region.
        path: It ends in .png, .svg or .pdf.
        pixel_size_nm: Without it, the scale bar is in pixels.
        colours: For each result, a name, "#rrggbb", or red, green and blue from 0 to 1.
        names: For each result, its channel's name.
        limits: For each result, the counts that are black and brightest. None has them chosen.
        haze: Show the fitted background too.
        caption: Print the methods, and any warning, under the pictures.
        overwrite: Replace a file that exists.
    """
    if (kind := Path(path).suffix.lower().lstrip(".")) not in FORMATS:
        raise SupposeError(f"{path} does not end in .png, .svg or .pdf. Name it as one of those.")
    if pixel_size_nm is not None:
        pixel_size_nm = checks.pixel_size(pixel_size_nm)
    channels = _channels(results, colours, names, limits)
    methods, warnings = _methods(channels, pixel_size_nm, haze), _warnings(channels)
    sides, contrast = _composites(channels, haze)
    text = [f"{methods} {contrast}", *warnings] if caption else []
    figure, file = _compose(channels, sides, pixel_size_nm, text), io.BytesIO()
    notes = {
        "Subject" if kind == "pdf" else "Description": " ".join([methods, contrast, *warnings])
    }
    # Text stays text, so that a drawing program can edit it.
    with matplotlib.rc_context({"svg.fonttype": "none", "pdf.fonttype": 42}):
        figure.savefig(file, format=kind, dpi=_DOTS_PER_INCH, metadata=notes)
    write_bytes(path, file.getvalue(), overwrite=overwrite)
    return methods


def before_and_after(
    result: Result, pixel_size_nm: float | None = None, *, haze: bool = True
) -> bytes:
    """One result's figure without a caption, as PNG bytes. A spectrum becomes two curves."""
    if result.psf.ndim == 1:
        figure, row = plots.panels(2, result.region.shape)
        for axes, drawn, title in zip(row, _pictures(result, haze), TITLES, strict=True):
            plots.plot(axes, drawn, title)
        return plots.png(figure)
    channels = _channels(result, None, None, None)
    figure = _compose(channels, _composites(channels, haze)[0], pixel_size_nm, [])
    return plots.png(figure, dots_per_inch=_DOTS_PER_INCH // 2)


def _channels(
    results: Result | Sequence[Result],
    colours: Sequence[Colour | None] | None,
    names: Sequence[str] | None,
    limits: Sequence[Limits | None] | None,
) -> list[_Channel]:
    given = list(results) if isinstance(results, list | tuple) else [results]
    fits = [fit for fit in given if isinstance(fit, Result) and fit.psf.ndim > 1]
    if not fits or len(fits) < len(given):
        raise SupposeError("Give the result of a plane or a volume, or a list of them, as results.")
    if len({(fit.region.start, fit.region.shape) for fit in fits}) > 1:
        raise SupposeError("The results are of different regions. Give channels of one region.")

    def each(name: str, values: Sequence[Any] | None) -> list[Any]:
        listed = [values] if isinstance(values, str) else values
        if listed is not None and len(listed) != len(fits):
            raise SupposeError(f"{name} is {checks.shown(values)}. Give one for each result.")
        return [None] * len(fits) if listed is None else list(listed)

    channels = []
    chosen = (each("colours", colours), each("names", names), each("limits", limits))
    for i, (fit, colour, name, ends) in enumerate(zip(fits, *chosen, strict=True)):
        if colour is None:
            colour = "white" if len(fits) == 1 else _DEFAULT_COLOURS[i % len(_DEFAULT_COLOURS)]
        try:
            rgb = to_rgb(colour)
        except ValueError:
            raise SupposeError(
                f'colours holds {checks.shown(colour)}. Give a name, or such as "#00ff00".'
            ) from None
        if ends is not None and not (np.shape(ends) == (2,) and -math.inf < ends[0] < ends[1]):
            raise SupposeError(f"limits holds {checks.shown(ends)}. Give a low and a high count.")
        label = name or (f"Channel {i + 1}" if len(fits) > 1 else "")
        channels.append(_Channel(fit, rgb, _printable(str(label)), ends))
    return channels


def _printable(text: str) -> str:
    """Control characters would break an SVG file."""
    return re.sub(r"[\x00-\x1f\x7f\ud800-\udfff]", " ", text)


def _methods(channels: list[_Channel], pixel_size_nm: float | None, haze: bool) -> str:
    """What holds for every channel is said once."""
    each = [wording.methods_sentences(c.result, pixel_size_nm, haze) for c in channels]
    common = [text for text in each[0] if all(text in other for other in each)]
    own = [
        f"{channel.name}: {' '.join(rest)}"
        for channel, texts in zip(channels, each, strict=True)
        if (rest := [text for text in texts if text not in common])
    ]
    return _printable(" ".join(common + own))


def _warnings(channels: list[_Channel]) -> list[str]:
    return [
        f"Warning{f' on {channel.name}' * (len(channels) > 1)}: {warning}"
        for channel in channels
        for warning in channel.result.warnings
    ]


def _pictures(result: Result, haze: bool) -> tuple[Picture, Picture]:
    """As taken and deconvolved, with NaN where nothing was fitted."""
    region = result.region
    bin_px = max(_FINEST_BIN, 2.0 ** math.floor(math.log2(max(region.shape) / _BINS_ACROSS)))
    while math.prod(size / bin_px for size in region.shape) > _MOST_BINS:
        bin_px *= 2
    canvas = grid.blank_over(region, bin_px)
    bins = grid.bins_over(region, canvas.sides)
    return (
        Picture.of_pixels(np.where(region.pixels, result.image, np.nan), region),
        replace(canvas, data=picture_window(result, bin_px, bins.start, bins.shape, haze)),
    )


def _composites(channels: list[_Channel], haze: bool) -> tuple[dict[str, list[FlatView]], str]:
    """For each side, its title and its views in colour; then a sentence on their contrast."""
    first = channels[0].result
    through, step = brightest_place(first), z_step_px(first.psf)
    mixed: list[list[FlatView]] = []
    dimmed = []
    for channel in channels:
        before, after = (
            sections(drawn, through, step, project=True)
            for drawn in _pictures(channel.result, haze)
        )
        black, white, dimmer = (
            (*channel.limits, 1)
            if channel.limits
            else _limits(channel.result, before[0], after[0], haze)
        )
        dimmed.append(dimmer)
        painted = [
            [_tinted(view, low, factor * (white - black), channel.colour) for view in views]
            for views, low, factor in ((before, black, 1), (after, black if haze else 0.0, dimmer))
        ]
        for side, earlier in zip(painted, mixed, strict=False):
            for view, under in zip(side, earlier, strict=True):
                view.data[...] += under.data
        mixed = painted
    if max(dimmed) == 1:
        return dict(zip(TITLES, mixed, strict=True)), "Both sides have the same linear contrast."
    factors = ", ".join(map(str, dimmed))
    return (
        {TITLES[0]: mixed[0], f"{TITLES[1]}, brightness ÷ {factors}": mixed[1]},
        f"The contrast is linear, with the deconvolved side's brightness divided by {factors}.",
    )


def _limits(
    result: Result, before: FlatView, after: FlatView, haze: bool
) -> tuple[float, float, int]:
    """From the original's background to where neither side is much too dim or too bright.

    Sharpening raises a thin structure's peak severalfold, so the two sides' own are averaged. If
    it raises it far more, the third number is what to divide the sharp side by.
    """
    low, high = display_limits(before.data)
    black = min(max(low, float(np.nanpercentile(result.background, 1))), (low + high) / 2)
    sharp = display_limits(after.data)[1] - (black if haze else 0.0)
    gain = max(sharp / (high - black), 1.0)
    dimmer = round(gain / 2) if gain > _MOST_GAIN else 1
    return black, black + (high - black) * (1 + gain / dimmer) / 2, dimmer


def _tinted(view: FlatView, black: float, span: float, colour: tuple[float, ...]) -> FlatView:
    shares: Floats = np.clip((view.data - black) / span, 0, 1)
    return replace(view, data=shares[..., None] * np.array(colour, np.float32))


def _compose(
    channels: list[_Channel],
    sides: dict[str, list[FlatView]],
    pixel_size_nm: float | None,
    paragraphs: list[str],
) -> Figure:
    """Laid out in inches, so that the panels abut whatever their shape."""
    original = sides[TITLES[0]]
    width = _PANEL / max(1.0, original[0].aspect / 1.5)
    heights = [width * view.aspect for view in original]
    lines = [line for text in paragraphs for line in textwrap.wrap(text, _CAPTION_LETTERS)]
    caption = (len(lines) + 0.5) * _CAPTION_POINTS * 1.3 / 72 if lines else 0.0
    key = [(c.name[:_NAME_LETTERS], c.colour) for c in channels if c.name]
    columns = _KEY_LETTERS // (max((len(name) for name, _ in key), default=0) + 6)
    below = _KEY_ROW * math.ceil(len(key) / columns) + caption
    size = (2 * _PANEL + 3 * _GAP, _TITLE + sum(heights) + _GAP * len(heights) + below)
    figure = Figure(size, facecolor="white")
    for side, (title, views) in enumerate(sides.items()):
        left, top = size[0] / 2 + (_GAP / 2 if side else -_GAP / 2 - width), size[1] - _TITLE
        for row, (view, height) in enumerate(zip(views, heights, strict=True)):
            box = (left / size[0], (top - height) / size[1], width / size[0], height / size[1])
            axes = figure.add_axes(box)
            axes.set_axis_off()
            colours = np.nan_to_num(view.data, nan=_NOT_FITTED).clip(0, 1)
            # Only a picture with more bins than the panel has dots is resampled.
            fine = colours.shape[1] > width * _DOTS_PER_INCH
            how = "antialiased" if fine else "none"
            axes.imshow(colours, extent=view.extent, aspect="auto", interpolation=how)
            top -= height + _GAP
            if row == 0:
                axes.set_title(title, fontsize=11, pad=4)
                plots.scale_bar(axes, pixel_size_nm)
            if side == 0 and view.name:
                axes.annotate(
                    view.name,
                    (0, 1),
                    (4, -4),
                    "axes fraction",
                    "offset points",
                    color="white",
                    fontsize=8,
                    va="top",
                    bbox={"facecolor": "black", "alpha": 0.5, "pad": 1, "linewidth": 0},
                )
    if key:
        _add_key(figure, key, columns, below / size[1])
    if lines:
        figure.text(
            _GAP / size[0],
            caption / size[1],
            "\n".join(lines),
            fontsize=_CAPTION_POINTS,
            color="0.25",
            va="top",
            parse_math=False,
        )
    return figure


def _add_key(
    figure: Figure, key: Sequence[tuple[str, tuple[float, float, float]]], columns: int, top: float
) -> None:
    """Under the pictures, where it hides nothing, and in black, since blue is hard to read."""
    legend = figure.legend(
        handles=[Patch(facecolor=colour, edgecolor="0.25", linewidth=0.5) for _, colour in key],
        labels=["name"] * len(key),
        loc="upper center",
        bbox_to_anchor=(0.5, top),
        ncols=columns,
        fontsize=8,
        frameon=False,
        borderpad=0,
        borderaxespad=0,
        handlelength=1,
        handletextpad=0.4,
    )
    # A legend would read "$" as mathematics, and leave out a name that starts with "_".
    for text, (name, _) in zip(legend.get_texts(), key, strict=True):
        text.set(text=name, parse_math=False)
