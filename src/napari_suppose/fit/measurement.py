"""A region with its margin: read, freed of bad pixels, and put in units of its noise."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from napari_suppose.arrays import Floats, MapFunction, Mask, Sliceable
from napari_suppose.camera import defects
from napari_suppose.camera.line_noise import noise_of
from napari_suppose.camera.noise import Noise
from napari_suppose.camera.plane_noise import estimate_noise, gain_along_z
from napari_suppose.errors import SupposeError
from napari_suppose.fit.background import DARKEST_WITHIN
from napari_suppose.fit.forward import passband
from napari_suppose.fit.grid import strips
from napari_suppose.fit.likelihood import Patch, widths_of
from napari_suppose.fit.limits import MAX_COUNTS
from napari_suppose.fit.parameters import AROUND
from napari_suppose.fit.settings import Method, Settings
from napari_suppose.fit.tiles.tiling import PIXEL_MARGIN
from napari_suppose.geometry.axes import FWHM_PER_SIGMA
from napari_suppose.geometry.region import Region
from napari_suppose.psf.model import PSF

_SAMPLE = 2**17  # pixels that are enough to measure the noise on
_LEAST_SAMPLE = 2**16  # the fewest pixels to measure it on, if the image has them
_SAMPLE_SIDE = 32  # in FWHM
_SAMPLE_PLANES = 16
_FEW_PHOTONS = 20  # the noise of the dark is seldom that of more


@dataclass(frozen=True, eq=False)
class Measurement:
    """A region as it was read. Arrays cover `window`.

    A value v in `patch` is ``noise.level + unit · v`` counts.
    """

    shape: tuple[int, ...]
    """That of the whole image."""
    region: Region
    window: Region
    counts: Floats
    """The pixels as they were read; NaN where there is no measurement."""
    patch: Patch
    hot: Mask
    noise: Noise
    """The noise, in counts."""

    @property
    def inner(self) -> tuple[slice, ...]:
        return self.region.within(self.window)

    @property
    def unit(self) -> float:
        return math.sqrt(self.noise.floor)


def margin_of(psf: PSF, method: Method) -> tuple[int, ...]:
    """Return how many pixels around a region are fitted with it, along each axis.

    The genetic search needs only those whose light reaches it. The gradient fit needs those that
    its background follows. Unless it is of a stack, it also judges from all that is `AROUND` a
    place whether that is thin.
    """
    reach = PIXEL_MARGIN if method == "genetic" else DARKEST_WITHIN + AROUND * (psf.ndim < 3)
    return tuple(math.ceil(reach * fwhm) for fwhm in widths_of(psf))


def measure(
    array: Sliceable, region: Region, psf: PSF, settings: Settings, each: MapFunction = map
) -> Measurement:
    """Read a region and its margin, and no more besides than the noise needs."""
    window = Region.of(region.grown(margin_of(psf, settings.method)), array.shape)
    read = window if settings.noise is not None else _enough_for_noise(window, array.shape)
    counts = _read(array, read)
    own = counts[region.within(read)]
    own = own if region.mask is None else own[region.mask]
    if not np.fmax.reduce(own, axis=None) > np.fmin.reduce(own, axis=None):
        raise SupposeError(
            "The image (array) is constant, or all NaN, in this region, so there is nothing to "
            "reconstruct. Check the plane, the channel and the region."
        )
    measured = ~np.isnan(counts) & ~defects.find_padding(counts)
    if counts.ndim == 3:
        measured[defects.find_unlit_planes(counts, psf.fwhm)] = False
    image, offset, scale, quantum = _normalised(counts, measured, each)
    lateral = psf.fwhm[-2:]
    gaps = None if measured.all() else ~measured
    if gaps is not None:
        image = defects.fill_gaps(image, gaps, lateral)
    ceiling = defects.find_ceiling(counts) if settings.saturation is None else settings.saturation
    hot = defects.remove_outliers(image, lateral, quantum, gaps, each) & measured
    fitted = measured & ~hot
    clipped = (counts >= ceiling) & fitted
    if not (fitted & ~clipped).any():
        raise SupposeError(
            f"saturation is {ceiling:g}, and no pixel of the region is below it. Give the count at "
            "which the camera saturates, or None to have it found."
        )
    if settings.noise is not None:
        given = settings.noise if isinstance(settings.noise, Noise) else Noise(settings.noise**2)
        noise = given.in_units(offset, scale)
        noise = Noise(max(noise.floor, 1e-14), noise.gain, noise.level if noise.gain else 0.0)
    else:
        noise = _noise(image, measured, clipped, psf, quantum, each)
        if settings.saturation is None:
            plateaus = _plateaus(image, measured & ~clipped, noise, psf, quantum, each) & fitted
            if clipped.any():  # in a stack, it may be that of one plane only
                plateaus &= image < image.max() - math.sqrt(noise.variance(image.max()))
            if plateaus.any():
                clipped |= plateaus
                noise = _noise(image, measured, clipped, psf, quantum, each)
    sigma = math.sqrt(noise.floor)
    image -= np.float32(noise.level)
    image /= np.float32(sigma)
    zero = (-offset / scale - noise.level) / sigma if settings.background == "none" else None
    patch = Patch(image, fitted, clipped, noise.gain / sigma, psf, read, zero)
    kept, noise = window.counted_from(read), noise.in_units(-offset / scale, 1 / scale)
    counts, hot = np.ascontiguousarray(counts[kept.slices]), hot[kept.slices]
    return Measurement(array.shape, region, window, counts, patch.cut(kept), hot, noise)


def _enough_for_noise(window: Region, shape: tuple[int, ...]) -> Region:
    """Widen a small window in its planes, since few pixels would misjudge the camera."""
    if len(shape) == 1:
        return window
    side = round(math.sqrt(_LEAST_SAMPLE / math.prod(window.shape[:-2])))
    size = np.array(window.shape)
    size[-2:] = np.clip(side, size[-2:], shape[-2:])
    start = np.clip(window.start - (size - window.shape) // 2, 0, shape - size)
    return Region(tuple(start.tolist()), tuple(size.tolist()))


def _read(array: Sliceable, window: Region) -> Floats:
    pixels = np.asanyarray(array[window.slices])
    counts = np.array(pixels, dtype=np.result_type(pixels.dtype, np.float32), order="C")
    counts[np.isinf(counts) | np.ma.getmask(pixels)] = np.nan
    return counts


def _normalised(
    counts: Floats, measured: Mask, each: MapFunction
) -> tuple[Floats, float, float, float]:
    """Return the image as float32 numbers that do not depend on its type, scale or offset.

    That offset and scale follow, and then the least step between the numbers.
    """
    values = counts.ravel() if measured.all() else counts[measured]
    ends = [values.min(), values.max()]
    values = np.sort(np.append(values[:: 1 + len(values) // _SAMPLE], ends).astype(float))
    offset, scale = float(values[len(values) // 2]), float(values[-1]) - float(values[0])
    if not 1 / MAX_COUNTS < scale < MAX_COUNTS:
        raise SupposeError(
            f"The values of the image (array) span {scale:.3g}, but that must lie between "
            f"{1 / MAX_COUNTS:g} and {MAX_COUNTS:g}. Rescale it, or set stray values to NaN."
        )
    image = np.empty(counts.shape, np.float32)

    def fill(strip: tuple[slice, ...]) -> None:
        image[strip] = np.subtract(counts[strip], offset, dtype=float) / scale

    list(each(fill, strips(image)))
    steps = np.diff(values)
    return image, offset, scale, float(np.float32(steps[steps > 0].min() / scale))


def _quiet_from(psf: PSF) -> list[float]:
    """Return the frequencies along y and x past which the PSF passes under a tenth of its error.

    A Gaussian has no cut-off, and the further out noise is measured, the more a filter hides.
    """
    fall = -math.log(max(psf.error / 10, 1e-3))
    gaussian = math.sqrt(2 * fall - 0.8) * FWHM_PER_SIGMA / (2 * math.pi)
    return [min(f, gaussian / w) for f, w in zip(passband(psf), psf.fwhm, strict=True)][-2:]


def _plateaus(
    image: Floats, measured: Mask, noise: Noise, psf: PSF, quantum: float, each: MapFunction
) -> Mask:
    # A wide plateau takes away the very gain that would give it away.
    if noise.gain < math.sqrt(noise.floor) / _FEW_PHOTONS:
        bright = defects.brightest(image)
        if np.count_nonzero(bright) > defects.WIDE_PLATEAU and (measured & ~bright).any():
            noise = _noise(image, measured, bright, psf, quantum, each)
    return defects.find_plateaus(image, noise)


def _noise(
    image: Floats, measured: Mask, clipped: Mask, psf: PSF, quantum: float, each: MapFunction
) -> Noise:
    """Estimate one noise model for the whole region, so that all tiles weigh their pixels alike."""
    valid, least = measured & ~clipped, max(1e-14, quantum**2 / 12)
    if image.ndim == 1:
        noise = noise_of(np.where(valid, image, np.nan).astype(float), psf, (slice(None),))
        return Noise(max(noise.floor, least), noise.gain, noise.level)
    sides = [
        min(n, max(96, round(_SAMPLE_SIDE * w))) for n, w in zip(image.shape, psf.fwhm, strict=True)
    ]
    sides = [1] * (image.ndim - 2) + sides[-2:]
    rounded = round if measured.all() else math.ceil  # or all the pixels might lie between boxes
    spans = (
        [slice(at, at + side) for at in np.linspace(0, n - side, rounded(n / side)).astype(int)]
        for n, side in zip(image.shape, sides, strict=True)
    )
    boxes = [box for box in itertools.product(*spans) if valid[box].any()]
    boxes.sort(key=lambda box: float(image[box].mean()))
    # From the darkest to the brightest: the one shows the floor, and the other the gain.
    count = min(len(boxes), max(3, _SAMPLE // math.prod(sides)))
    boxes = [boxes[i] for i in np.linspace(0, len(boxes) - 1, count).round().astype(int)]
    planes = np.stack([image[box].reshape(sides[-2:]) for box in boxes])
    usable = np.stack([valid[box].reshape(sides[-2:]) for box in boxes])
    each = each if 2 * planes.size > _SAMPLE else map  # on fewer, threads cost more than they save
    noise = estimate_noise(planes, usable, _quiet_from(psf), least, each)
    if image.ndim == 2:
        return noise
    column = (slice(_SAMPLE_PLANES), *boxes[0][1:])
    shared = gain_along_z(image[column], valid[column])
    return Noise(shared * noise.floor, shared * noise.gain, noise.level)
