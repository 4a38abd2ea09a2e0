"""The plots of the report, as PNG bytes. They use no pyplot, so any thread may draw them."""

from __future__ import annotations

import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from napari_suppose.fit.result import Result
from napari_suppose.quality.profile import LineProfile
from napari_suppose.render import Picture
from napari_suppose.render.cloud import z_step_px
from napari_suppose.render.sharpness import central_psf
from napari_suppose.report.contrast import AGREEMENT_COLOURS, RESIDUAL_LIMIT, display_limits
from napari_suppose.report.sections import FlatView, brightest_place, sections

_PANEL_INCHES = 4.2
_DOTS_PER_INCH = 110
_PSF_SHOWN = 3  # how far from its centre the PSF is shown, in FWHM


def fit_figure(result: Result, pixel_size_nm: float | None = None) -> bytes:
    """Draw the re-blurred model, the fitted background and the residual in units of noise."""
    limits = display_limits(result.image)
    columns = [
        ("Model", result.model, "inferno", limits),
        ("Background", result.background, "inferno", limits),
        ("Residual / noise", result.residual_in_noise, "RdBu_r", (-RESIDUAL_LIMIT, RESIDUAL_LIMIT)),
    ]
    maps = [(title, Picture.of_pixels(v, result.region), *look) for title, v, *look in columns]
    return _sheet(maps, result, pixel_size_nm, inches=3.1)


def agreement_figure(agreement: Picture, result: Result, pixel_size_nm: float | None) -> bytes:
    """Draw the agreement map with its colour scale."""
    return _sheet([("Agreement", agreement, AGREEMENT_COLOURS, (0, 1))], result, pixel_size_nm, 5.0)


def _sheet(
    maps: Sequence[tuple[Any, ...]], result: Result, pixel_size_nm: float | None, inches: float
) -> bytes:
    """Draw a column for each (title, picture, colour map, limits), and the last one's scale."""
    if result.psf.ndim == 1:
        figure, row = panels(len(maps), result.region.shape, inches)
        for axes, (title, picture, *_) in zip(row, maps, strict=True):
            plot(axes, picture, title)
        return png(figure)
    through, step = brightest_place(result), z_step_px(result.psf)
    views = [sections(picture, through, step) for _, picture, *_ in maps]
    heights = [min(max(view.aspect, 0.15), 1.5) for view in views[0]]
    size = (len(maps) * inches, sum(heights) * inches + 0.3 * len(heights))
    figure = Figure(size, layout="constrained")
    grid = figure.subplots(len(heights), len(maps), squeeze=False, height_ratios=heights)
    for column, cuts, (title, _, colormap, limits) in zip(grid.T, views, maps, strict=True):
        for axes, cut in zip(column, cuts, strict=True):
            name = ", ".join(filter(None, (title * (axes is column[0]), cut.name)))
            shown = _show(axes, cut, name, colormap, limits)
    figure.colorbar(shown, ax=grid[:, -1], shrink=0.8)
    scale_bar(grid[0, 0], pixel_size_nm)
    return png(figure)


def psf_figure(result: Result, pixel_size_nm: float | None = None) -> bytes:
    """Draw the PSF as the pixels sample it, and a cut through it along each axis."""
    psf = central_psf(result)
    figure, (*boxes, cuts) = panels(psf.ndim, (1, 1), inches=3.1)
    reach = np.minimum(psf.radius, np.ceil(np.multiply(psf.fwhm, _PSF_SHOWN)))
    values = psf.sample(*(np.arange(-r, r + 1.0) for r in reach))
    scales = np.multiply((z_step_px(psf), 1, 1)[-psf.ndim :], pixel_size_nm or 1)
    if boxes:
        views = sections(Picture(values, 1.0, tuple(-reach)), (0, 0), z_step_px(psf))
        for axes, view in zip(boxes, views, strict=True):
            _show(axes, view, f"PSF {view.name[:2]}", "inferno", (0, values.max()))
        scale_bar(boxes[0], pixel_size_nm)
    for axis, name, style in zip(reversed(range(psf.ndim)), "xyz", ("-", "--", ":"), strict=False):
        x = np.linspace(-reach[axis], reach[axis], 301)
        cut = psf.sample(*(x if other == axis else np.zeros(1) for other in range(psf.ndim)))
        cuts.plot(x * scales[axis], cut.ravel() / cut.max(), style, label=name)
    cuts.set(xlabel=f"Offset ({'nm' if pixel_size_nm else 'px'})", title="Through the centre")
    cuts.legend(frameon=False)
    return png(figure)


def profile_figure(profile: LineProfile) -> bytes:
    """Plot the image and the result along a line."""
    figure = Figure((6.5, 3.0), layout="constrained")
    axes = figure.subplots()
    axes.plot(profile.distance, profile.original.values, color="0.45", label="As taken")
    axes.plot(profile.distance, profile.result.values, color="#d95f02", label="Result")
    axes.set(xlabel=f"Distance ({profile.unit})", ylabel="Counts")
    axes.legend(frameon=False)
    return png(figure)


def panels(
    count: int, shape: tuple[int, ...], inches: float = _PANEL_INCHES
) -> tuple[Figure, list[Axes]]:
    """Make a figure with a row of panels for pictures of this shape."""
    aspect = min(max(shape[0] / shape[1], 0.3), 1.5) if len(shape) == 2 else 0.7
    figure = Figure((count * inches, aspect * inches + 0.3), layout="constrained")
    return figure, list(figure.subplots(1, count, squeeze=False)[0])


def plot(
    axes: Axes,
    picture: Picture,
    title: str,
    colormap: str = "inferno",
    limits: tuple[float, float] | None = None,
) -> AxesImage | None:
    """Show a picture in image coordinates; one of a single axis becomes a curve."""
    if picture.data.ndim == 1:
        axes.set_title(title, parse_math=False)
        axes.plot(picture.axes[0], picture.data)
        axes.set_xlabel("Sample")
        return None
    return _show(
        axes, sections(picture)[0], title, colormap, limits or display_limits(picture.data)
    )


def _show(
    axes: Axes, view: FlatView, title: str, colormap: str, limits: tuple[float, float]
) -> AxesImage:
    axes.set_title(title, parse_math=False)
    axes.set_axis_off()
    colours = colormaps[colormap].with_extremes(bad="0.6")
    return axes.imshow(view.data, colours, vmin=limits[0], vmax=limits[1], extent=view.extent)


def scale_bar(axes: Axes, pixel_size_nm: float | None, points: float = 10) -> None:
    """Draw a bar of a round length at the lower left, in pixels if their size is unknown."""
    width = abs(np.diff(axes.get_xlim())[0]) * (pixel_size_nm or 1)
    decade = 10.0 ** math.floor(math.log10(width / 3))
    length = decade * max(step for step in (1, 2, 5) if step * decade <= width / 3 * (1 + 1e-9))
    if not pixel_size_nm:
        text = f"{length:g} px"
    else:
        text = f"{length / 1000:g} µm" if length >= 1000 else f"{length:g} nm"
    ends = [0.05, 0.05 + length / width]
    axes.plot(
        ends, [0.05] * 2, "w", lw=points / 3.5, solid_capstyle="butt", transform=axes.transAxes
    )
    label(axes, text, (0.05, 0.05), (1, 0.6 * points), points)


def label(
    axes: Axes,
    text: str,
    at: tuple[float, float],
    offset: tuple[float, float],
    points: float,
    va: str = "baseline",
) -> None:
    """Write in white on a picture, `offset` points from a place given as shares of its sides."""
    shade = {"facecolor": "black", "alpha": 0.5, "pad": 1, "linewidth": 0}
    style: dict[str, Any] = {"color": "white", "fontsize": points, "va": va, "bbox": shade}
    axes.annotate(text, at, offset, "axes fraction", "offset points", **style)


def png(figure: Figure, dots_per_inch: int = _DOTS_PER_INCH) -> bytes:
    """Give a figure as the bytes of a PNG file."""
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=dots_per_inch, metadata={"Software": None})
    return file.getvalue()
