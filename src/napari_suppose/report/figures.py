"""Figures of a result, as PNG bytes. They use no pyplot, so any thread may draw them."""

from __future__ import annotations

import io
import math
from dataclasses import replace

import numpy as np
from matplotlib import colormaps, patheffects
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from napari_suppose.fit.result import Result
from napari_suppose.psf.model import PSF
from napari_suppose.quality.profile import LineProfile
from napari_suppose.render import BIN_PX, Picture, default_diameter_px, spheres

AGREEMENT_COLOURS = "viridis"
RESIDUAL_LIMIT = 5.0
"""The residual's colours run to this many standard deviations of the noise, either way."""
_PANEL_INCHES = 4.2
_DOTS_PER_INCH = 110
_MOST_BINS_ACROSS = 2048  # more than a figure can show


def before_and_after(
    result: Result, pixel_size_nm: float | None = None, diameter_px: float | None = None
) -> bytes:
    """The region as taken beside its sources drawn as spheres, each with a scale bar."""
    diameter_px = diameter_px or default_diameter_px(result, pixel_size_nm)
    longest = max(result.region.shape)
    bin_px = max(BIN_PX / 4, longest / _MOST_BINS_ACROSS, min(BIN_PX, longest / 400))
    taken = np.where(result.region.pixels, result.image, np.nan)
    figure, (left, right) = panels(2, result.region.shape)
    plot(left, Picture.of_pixels(taken, result.region), "As taken")
    plot(right, _where_fitted(spheres(result, diameter_px, bin_px), result), "SUPPOSe")
    for axes in (left, right):
        if result.psf.ndim == 2:
            scale_bar(axes, pixel_size_nm)
    return png(figure)


def _where_fitted(picture: Picture, result: Result) -> Picture:
    """With NaN in the tiles that a stopped search never reached, or they would look empty."""
    if result.stop_reason != "stopped":
        return picture
    region = result.region
    pixels = [
        np.floor(first + picture.bin_px * np.arange(bins) + 0.5 - start).clip(0, size - 1)
        for first, bins, start, size in zip(
            picture.origin, picture.data.shape, region.start, region.shape, strict=True
        )
    ]
    unread = np.isnan(result.image)[np.ix_(*(along.astype(int) for along in pixels))]
    return replace(picture, data=np.where(unread, np.nan, picture.data))


def fit_figure(result: Result, pixel_size_nm: float | None = None) -> bytes:
    """The re-blurred model, the fitted background and the residual in units of noise."""
    region = result.region
    figure, (left, middle, right) = panels(3, region.shape, inches=3.1)
    limits = display_limits(result.image)
    plot(left, Picture.of_pixels(result.model, region), "Model", limits=limits)
    plot(middle, Picture.of_pixels(result.background, region), "Background", limits=limits)
    residual = Picture.of_pixels(result.residual_in_noise, region)
    shown = plot(right, residual, "Residual / noise", "RdBu_r", (-RESIDUAL_LIMIT, RESIDUAL_LIMIT))
    if shown is not None:
        figure.colorbar(shown, ax=right, shrink=0.8)
        scale_bar(left, pixel_size_nm)
    return png(figure)


def psf_figure(psf: PSF, pixel_size_nm: float | None = None) -> bytes:
    """The PSF as the pixels sample it, and a cut through it along each axis."""
    figure, boxes = panels(psf.ndim, (1, 1), inches=3.1)
    cuts = boxes[-1]
    if psf.ndim == 2:
        plot(boxes[0], Picture(psf.kernel, 1.0, (0.0, 0.0)), "PSF", limits=(0, psf.kernel.max()))
        scale_bar(boxes[0], pixel_size_nm)
    x = np.linspace(-max(psf.radius), max(psf.radius), 301)
    for axis, (name, style) in enumerate([("x", "-"), ("y", "--")][: psf.ndim]):
        cut = psf.profile(*(x * (other == psf.ndim - 1 - axis) for other in range(psf.ndim)))
        cuts.plot(x * (pixel_size_nm or 1), cut / cut.max(), style, label=name)
    cuts.set(xlabel=f"Offset ({'nm' if pixel_size_nm else 'px'})", title="Through the centre")
    cuts.legend(frameon=False)
    return png(figure)


def agreement_figure(agreement: Picture, pixel_size_nm: float | None = None) -> bytes:
    """The agreement map with its colour scale."""
    figure, (axes,) = panels(1, agreement.data.shape, inches=5.0)
    if (shown := plot(axes, agreement, "Agreement", AGREEMENT_COLOURS, (0, 1))) is not None:
        figure.colorbar(shown, ax=axes, shrink=0.8)
        scale_bar(axes, pixel_size_nm)
    return png(figure)


def profile_figure(profile: LineProfile) -> bytes:
    """The image and the result along a line."""
    figure = Figure((6.5, 3.0), layout="constrained")
    axes = figure.subplots()
    axes.plot(profile.distance, profile.original.values, color="0.45", label="As taken")
    axes.plot(profile.distance, profile.result.values, color="#d95f02", label="SUPPOSe")
    axes.set(xlabel=f"Distance ({profile.unit})", ylabel="Counts above background")
    axes.legend(frameon=False)
    return png(figure)


def panels(
    count: int, shape: tuple[int, ...], inches: float = _PANEL_INCHES
) -> tuple[Figure, list[Axes]]:
    """A figure with a row of panels for pictures of this shape."""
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
    axes.set_title(title, parse_math=False)
    if picture.data.ndim == 1:
        axes.plot(picture.axes[0], picture.data)
        axes.set_xlabel("Sample")
        return None
    half = picture.bin_px / 2
    rows, columns = picture.axes
    low, high = limits or display_limits(picture.data)
    axes.set_axis_off()
    return axes.imshow(
        picture.data,
        cmap=colormaps[colormap].with_extremes(bad="0.6"),
        vmin=low,
        vmax=high,
        extent=(columns[0] - half, columns[-1] + half, rows[-1] + half, rows[0] - half),
    )


def display_limits(values: np.ndarray) -> tuple[float, float]:
    """Black and white points that a few hot or dead pixels do not decide."""
    finite = values[np.isfinite(values)]
    if not finite.size or finite.min() == finite.max():
        level = float(finite[0]) if finite.size else 0.0
        return level, level + max(abs(level), 1.0)
    low = float(np.percentile(finite, 0.1))
    brighter = finite[finite > low]
    return (low, float(np.percentile(brighter, 99.8))) if brighter.size else (finite.min(), low)


def scale_bar(axes: Axes, pixel_size_nm: float | None) -> None:
    """A bar of a round length in the lower left corner; in pixels if their size is unknown."""
    width = abs(np.diff(axes.get_xlim())[0]) * (pixel_size_nm or 1)
    decade = 10.0 ** math.floor(math.log10(width / 3))
    length = decade * max(step for step in (1, 2, 5) if step * decade <= width / 3 * (1 + 1e-9))
    if not pixel_size_nm:
        label = f"{length:g} px"
    else:
        label = f"{length / 1000:g} µm" if length >= 1000 else f"{length:g} nm"
    outline = [patheffects.withStroke(linewidth=2, foreground="black")]
    ends = [0.05, 0.05 + length / width]
    axes.plot(ends, [0.05] * 2, "w", lw=3, solid_capstyle="butt", transform=axes.transAxes)
    axes.annotate(
        label, (0.05, 0.05), (0, 5), "axes fraction", "offset points", color="white"
    ).set_path_effects(list(outline))


def png(figure: Figure) -> bytes:
    """The figure as the bytes of a PNG file."""
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None})
    return file.getvalue()
