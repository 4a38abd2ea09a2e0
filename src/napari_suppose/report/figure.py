"""A figure for a paper: each channel and the merge, before and after."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import gaussian_filter1d

from napari_suppose import checks
from napari_suppose.errors import SupposeError
from napari_suppose.fit.result import Result
from napari_suppose.geometry.outline import contours_of
from napari_suppose.geometry.region import Region
from napari_suppose.io.atomic import AnyPath, atomic_write, write_text
from napari_suppose.render import Picture
from napari_suppose.report import plots, printing, wording
from napari_suppose.report.panels import Channel, Limits, Panels, merged, panels_of, sharp_picture
from napari_suppose.report.printing import DOTS_PER_INCH, POINTS, printable
from napari_suppose.report.sections import FlatView, brightest_place

TITLES = ("As taken", "Deconvolved")
WIDTH_MM = 180.0
"""Two columns of a journal's page."""
_DEFAULT_COLOURS = ("#00ff00", "#ff00ff", "#00ffff", "#ffff00", "#ff0000", "#0000ff")
_GAP, _HEADING, _LETTER = 0.03, 0.2, 0.068  # in inches
_TALLEST = 1.25  # the figure's height over its width
_INSET = 0.42  # of a panel's shorter side
_OUTLINE_PX = 2.0  # the length over which an outline is smoothed
_NOT_MEASURED = 0.25  # a grey


@dataclass(frozen=True, eq=False)
class _Cell:
    """One place in the figure's table of pictures. Its views are in colour."""

    views: list[FlatView]
    inset: FlatView | None


def save_figure(
    results: Result | Sequence[Result],
    path: AnyPath,
    pixel_size_nm: float | None = None,
    *,
    colours: Sequence[str | Sequence[float] | None] | None = None,
    names: Sequence[str] | None = None,
    limits: Sequence[Limits | None] | None = None,
    haze: bool = True,
    inset: bool | tuple[slice, slice] = False,
    width_mm: float = WIDTH_MM,
    caption: bool = True,
    overwrite: bool = False,
) -> str:
    """Write a figure of one region as taken and deconvolved, with a scale bar.

    Several channels get a grey panel each, and a merge in colour. Both sides have the same linear
    contrast, unless the original would then be black, as of most volumes; the title then says so.
    A volume is shown as its maximum along z, above an xz section.

    Parameters
    ----------
    results : Result or list of Result
        One for each channel of the same region.
    path : str or path
        It ends in .png, .svg or .pdf.
    pixel_size_nm : float, optional
        Without it, the scale bar is in pixels.
    colours : list, optional
        For each result, a name, "#rrggbb", or red, green and blue from 0 to 1.
    names : list of str, optional
        For each result, its channel's name.
    limits : list of (low, high), optional
        For each result, the counts that are black and brightest. None has them chosen.
    haze : bool
        Show the fitted background too.
    inset : bool or (slice, slice)
        The rows and columns of the whole image to enlarge. True takes the brightest place.
    width_mm : float
        The width of the figure as it is printed.
    caption : bool
        Write the methods text, the legend and any warnings beside the figure, as `caption_path`.
    overwrite : bool
        Replace files that exist.

    Returns
    -------
    str
        The text for a methods section.

    Examples
    --------
    >>> save_figure([green, red], "cell.pdf", 65, names=["GFP", "mCherry"], inset=True)
    """
    inches = printing.width_in_inches(width_mm)
    if pixel_size_nm is not None:
        pixel_size_nm = checks.pixel_size(pixel_size_nm)
    kind, channels = printing.format_of(path), _channels(results, colours, names, limits)
    methods = _methods(channels, pixel_size_nm, haze)
    with atomic_write(path, overwrite=overwrite) as file:
        figure, legend = _compose(channels, pixel_size_nm, haze, inset, inches)
        paragraphs = [methods, legend, *_warnings(channels)]
        printing.write(figure, file, kind, " ".join(paragraphs))
        if caption:
            write_text(caption_path(path), "\n\n".join(paragraphs) + "\n", overwrite=overwrite)
    return methods


def caption_path(path: AnyPath) -> Path:
    """Give the name of the text beside a figure: that of cell.png is cell.png.txt."""
    return Path(f"{Path(path)}.txt")


def before_and_after(
    result: Result, pixel_size_nm: float | None = None, *, haze: bool = True
) -> bytes:
    """Draw one result's figure as PNG bytes. A spectrum becomes two curves."""
    if result.psf.ndim == 1:
        figure, row = plots.panels(2, result.region.shape)
        taken = Picture.of_pixels(result.image, result.region)
        curves = taken, sharp_picture(result, result.region, haze)
        for axes, curve, title in zip(row, curves, TITLES, strict=True):
            plots.plot(axes, curve, title)
        return plots.png(figure)
    figure, _ = _compose(_channels(result, None, None, None), pixel_size_nm, haze, False, 5.0)
    return plots.png(figure, dots_per_inch=216)


def _channels(
    results: Result | Sequence[Result],
    colours: Sequence[str | Sequence[float] | None] | None,
    names: Sequence[str] | None,
    limits: Sequence[Limits | None] | None,
) -> list[Channel]:
    """Check the arguments that have an entry for each result, and put them together."""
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
        channels.append(Channel(fit, rgb, printable(str(label)), ends))
    return channels


def _methods(channels: list[Channel], pixel_size_nm: float | None, haze: bool) -> str:
    """Join the channels' methods texts. What holds for all of them is said once."""
    each = [wording.methods_sentences(c.result, pixel_size_nm, haze) for c in channels]
    common = [text for text in each[0] if all(text in other for other in each)]
    own = [
        f"{channel.name}: {' '.join(rest)}"
        for channel, texts in zip(channels, each, strict=True)
        if (rest := [text for text in texts if text not in common])
    ]
    return printable(" ".join(common + own))


def _warnings(channels: list[Channel]) -> list[str]:
    return [
        f"Warning{f' on {channel.name}' * (len(channels) > 1)}: {warning}"
        for channel in channels
        for warning in channel.result.warnings
    ]


def _inset_box(result: Result, inset: bool | tuple[slice, slice]) -> Region | None:
    """Give the part of the region's box that is enlarged, through all of its slices."""
    box = Region(result.region.start, result.region.shape)
    if not inset:
        return None
    if inset is True:
        side = max(min(box.shape[-2:]) // 5, 2)
        places = result.sample_positions(4096)[:, -2:] - box.start[-2:]
        edges = [np.arange(size + 1) - 0.5 for size in box.shape[-2:]]
        light = np.histogramdd(places, edges)[0]
        for axis in range(2):
            light = sliding_window_view(light, side, axis).sum(axis=-1)
        top, left = np.add(np.unravel_index(light.argmax(), light.shape), box.start[-2:]).tolist()
        inset = slice(top, top + side), slice(left, left + side)
    enlarged = None
    with suppress(SupposeError, TypeError):
        enlarged = Region.of((*box.slices[:-2], *inset), box.stop).cut_to(box)
    if enlarged is None:
        raise SupposeError(
            f"inset is {checks.shown(inset)}. Give True, or rows and columns within the region, "
            "such as np.s_[40:60, 100:120]."
        )
    return enlarged


def _compose(
    channels: list[Channel],
    pixel_size_nm: float | None,
    haze: bool,
    inset: bool | tuple[slice, slice],
    inches: float,
) -> tuple[Figure, str]:
    """Draw the figure, and write the sentences of its legend."""
    first = channels[0].result
    box, through = Region(first.region.start, first.region.shape), brightest_place(first)
    enlarged = _inset_box(first, inset)
    whole = [panels_of(channel, box, through, haze) for channel in channels]
    near = [
        panels_of(channel, enlarged, through, haze, panels.contrast)
        for channel, panels in zip(channels, whole, strict=True)
        if enlarged
    ]

    def cell(side: str, numbers: Sequence[int], grey: bool = False) -> _Cell:
        tints = [(1.0, 1.0, 1.0) if grey else channels[n].colour for n in numbers]
        views = zip(*(getattr(whole[n], side) for n in numbers), strict=True)
        corner = [getattr(near[n], side)[0] for n in numbers if near]
        coloured = [merged(list(view), tints) for view in views]
        return _Cell(coloured, merged(corner, tints) if corner else None)

    factors = ", ".join(str(panels.contrast.dimmer) for panels in whole)
    dimmed = any(panels.contrast.dimmer > 1 for panels in whole)
    titles = [TITLES[0], TITLES[1] + f", brightness ÷ {factors}" * dimmed]
    numbers, sides = range(len(channels)), ("before", "after")
    if len(channels) == 1:
        table, headings, rows = [[cell(side, [0]) for side in sides]], titles, [channels[0].name]
    else:
        table = [[*(cell(s, [n], grey=True) for n in numbers), cell(s, numbers)] for s in sides]
        headings, rows = [*(channel.name for channel in channels), "Merge"], titles
    keys = [channel.colour for channel in channels] if len(channels) > 1 else []
    figure = _lay_out(table, headings, keys, rows, whole[0], pixel_size_nm, inches)

    legend = [
        f"The contrast is linear, with the deconvolved brightness divided by {factors}."
        if dimmed
        else "The images as taken and deconvolved have the same linear contrast."
    ]
    if first.psf.ndim == 3:
        legend.append(f"The views are {', and '.join(view.name for view in whole[0].before)}.")
    if whole[0].inside:
        around = "as taken" if haze else "as taken, less the fitted background"
        legend.append(f"The outlined region is deconvolved; outside it, the image is {around}.")
    if enlarged:
        legend.append("The insets enlarge the boxed area.")
    return figure, " ".join(legend)


def _lay_out(
    table: list[list[_Cell]],
    headings: list[str],
    keys: list[tuple[float, float, float]],
    rows: list[str],
    first: Panels,
    pixel_size_nm: float | None,
    inches: float,
) -> Figure:
    """Place the pictures in inches, so that they abut whatever their shape."""
    aspects, columns = [view.aspect for view in first.before], len(headings)
    margin = _HEADING * any(rows)
    width = (inches - margin - _GAP * (columns + 1)) / columns
    width = min(width, _TALLEST * inches / (len(table) * sum(aspects)))
    row_height = width * sum(aspects) + _GAP * len(aspects)
    figure = Figure((inches, _HEADING + len(table) * row_height), facecolor="white")
    page, (_, height) = figure.dpi_scale_trans, figure.get_size_inches()
    start = (inches + margin - columns * (width + _GAP) + _GAP) / 2
    lettering: dict[str, Any] = {"fontsize": POINTS + 1, "parse_math": False, "va": "center"}

    for column, heading in enumerate(headings):
        left, middle = start + column * (width + _GAP), height - _HEADING / 2
        if column < len(keys):  # the name stays black, since blue and yellow are hard to read
            key = Rectangle((left, middle - 0.04), 0.08, 0.08, transform=page, linewidth=0.4)
            key.set(facecolor=keys[column], edgecolor="0.25")
            figure.add_artist(key)
        indent = 0.11 * (column < len(keys))
        shown = _shortened(heading, width - indent) if keys else heading
        figure.text(left + indent, middle, shown, transform=page, **lettering)
    for row, (title, cells) in enumerate(zip(rows, table, strict=True)):
        middle = height - _HEADING - (row + 0.5) * row_height
        if title:
            at = start - _HEADING / 2, middle
            lines = textwrap.wrap(title, max(int(row_height / _LETTER), len(TITLES[1]) + 1))
            small: dict[str, Any] = {"fontsize": POINTS - 2} if len(lines) > 1 else {}
            shown = "\n".join(lines[:2])
            figure.text(*at, shown, transform=page, rotation=90, ha="center", **lettering | small)
        for column, cell in enumerate(cells):
            left, top = start + column * (width + _GAP), middle + row_height / 2
            for number, (view, aspect) in enumerate(zip(cell.views, aspects, strict=True)):
                top -= width * aspect
                place = left / inches, top / height, width / inches, width * aspect / height
                _show(axes := figure.add_axes(place), view, width)
                top -= _GAP
                if first.inside:
                    _outline(axes, first.inside[number])
                labelled = column == 0 or not keys
                if number == 0 and labelled:
                    plots.scale_bar(axes, pixel_size_nm, POINTS)
                if number == 0 and cell.inset:
                    corner = _add_inset(axes, cell.inset, aspect, width)
                    if labelled:
                        plots.scale_bar(corner, pixel_size_nm, POINTS - 1)
                if row == column == 0 and view.name:
                    plots.label(axes, view.name[:2], (0, 1), (2, -2), POINTS - 1, va="top")
    return figure


def _shortened(text: str, inches: float) -> str:
    letters = max(int(inches / _LETTER), 2)
    return text if len(text) <= letters else text[: letters - 1] + "…"


def _show(axes: Axes, view: FlatView, inches: float) -> None:
    axes.set_axis_off()
    colours = np.nan_to_num(view.data, nan=_NOT_MEASURED).clip(0, 1)
    # Only a picture with more bins than the panel has dots is resampled.
    how = "antialiased" if colours.shape[1] > inches * DOTS_PER_INCH else "none"
    axes.imshow(colours, extent=view.extent, aspect="auto", interpolation=how)
    axes.autoscale(False)


def _outline(axes: Axes, inside: FlatView) -> None:
    left, right, bottom, top = inside.extent
    size = np.divide((bottom - top, right - left), inside.data.shape)
    for line in contours_of(inside.data > 0.5):
        smooth = gaussian_filter1d(line, _OUTLINE_PX / size[1], axis=0, mode="wrap")
        rows, columns = ((np.vstack([smooth, smooth[:1]]) + 0.5) * size + (top, left)).T
        axes.plot(columns, rows, color="white", linewidth=0.5, alpha=0.8)


def _add_inset(axes: Axes, view: FlatView, aspect: float, inches: float) -> Axes:
    """Frame the enlarged area, and show it in the right-hand corner that is further from it."""
    left, right, bottom, top = view.extent
    frame: dict[str, Any] = {"fill": False, "edgecolor": "white", "linewidth": 0.6}
    axes.add_patch(Rectangle((left, top), right - left, bottom - top, **frame))
    width = _INSET * min(1, aspect) / max(1, view.aspect)
    height = width * view.aspect / aspect
    is_high = top + bottom < sum(axes.get_ylim())
    corner = axes.inset_axes((1 - width, 0 if is_high else 1 - height, width, height))
    _show(corner, view, width * inches)
    corner.add_patch(Rectangle((0, 0), 1, 1, transform=corner.transAxes, clip_on=False, **frame))
    return corner
