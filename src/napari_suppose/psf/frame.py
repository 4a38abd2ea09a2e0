"""An image made ready for measuring a PSF on, whatever its type, scale and faults."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from scipy import ndimage

from napari_suppose import checks
from napari_suppose.arrays import Floats, Mask, Sliceable
from napari_suppose.errors import SupposeError

MAX_PLANE_PIXELS = 6000 * 6000
MAX_STACK_PIXELS = 10**9
MIN_SIDE = 5
_FULL_SCALES = frozenset(2**bits - 1 for bits in (8, 10, 12, 14, 15, 16))
_SAMPLE = 250_000  # pixels enough for any statistic


class BlankImage(SupposeError):
    """An image that is constant, or all NaN."""


@dataclass(frozen=True, eq=False)
class Frame:
    """One 2-D image, with its median at 0 and a range of 1."""

    values: Floats
    """Missing and hot pixels are filled in from their neighbours."""
    valid: Mask
    """False at those pixels."""
    saturated: Mask
    counts: float
    """What 1 stands for, in the image's own counts."""
    step: float
    """The smallest gap between values that means anything: a grey level, or a photon."""
    index: int | None
    """Which plane it is, if it was chosen from a stack."""


def as_array(array: Any, name: str) -> Sliceable:
    """`array` if it is an array of real numbers, without reading it if it is on disk."""
    if not all(hasattr(array, part) for part in ("shape", "dtype", "__getitem__")):
        try:
            array = np.asarray(array)
        except ValueError:
            array = np.asarray(None)
    if np.dtype(array.dtype).kind not in "biuf" or not array.shape:
        found = f"an array of {array.dtype}" if array.shape else "not an array of numbers"
        raise SupposeError(f"{name} is {found}. Give the image's pixel values, as real numbers.")
    checked: Sliceable = array
    return checked


def prepare(array: Any, name: str = "array", saturation: float | None = None) -> Frame:
    """The image, or the best-focused plane of a z-stack."""
    pixels, index = _choose_plane(as_array(array, name), name)
    valid = np.isfinite(pixels)
    sample = pixels[valid]
    if not len(sample) or sample.min() == sample.max():
        found = f"constant: every pixel is {sample[0]:g}" if len(sample) else "all NaN"
        raise BlankImage(f"The image ({name}) is {found}. Choose an image that shows something.")
    counts = float(sample.max() - sample.min())
    sample = sample[:: 1 + len(sample) // _SAMPLE]
    levels = np.diff(np.unique(sample))
    step = max(float(levels.min()) / counts if len(levels) else 0.0, 1e-7)
    values = _filled(((pixels - np.median(sample)) / counts).astype(np.float32), valid)
    valid &= ~_mend_hot_pixels(values, step)
    if saturation is None:
        saturation = _ceiling(pixels[valid])
    else:
        saturation = checks.number("saturation", saturation, "Give the camera's highest count.")
    return Frame(values, valid, valid & (pixels >= saturation), counts, step, index)


def depth_axis(axes: str, shape: tuple[int, ...]) -> int | None:
    """The axis to look for the focus along: Z, or else the last that the file does not name."""
    deep = [at for at, size in enumerate(shape) if size > 1]
    choices = [at for at in deep if axes[at] in "IQ"] + [at for at in deep if axes[at] == "Z"]
    return choices[-1] if choices else None


def spread(values: Floats) -> float:
    """The standard deviation of zero-mean noise, even where signal covers most of `values`."""
    sizes = np.abs(values.ravel()[:: 1 + values.size // _SAMPLE])
    sizes = sizes[sizes > 1e-9]  # padding and blanked areas say nothing of the noise
    return float(np.quantile(sizes, 0.25)) / 0.3186 if len(sizes) else 0.0


def check_shape(shape: tuple[int, ...], name: str, limited: bool = True) -> None:
    """Refuse what is not one image or one z-stack; and if `limited`, what is too large to read."""
    if len(shape) > 2 and shape[-1] in (3, 4):
        raise SupposeError(
            f"{name} has shape {shape}, which is a colour image. Give one of its channels."
        )
    depths = [size for size in shape[:-2] if size != 1]
    if len(shape) < 2 or len(depths) > 1:
        raise SupposeError(
            f"{name} has shape {shape}. Give one image, or one z-stack of one channel."
        )
    if min(shape[-2:]) < MIN_SIDE or 0 in shape:
        raise SupposeError(
            f"{name} has shape {shape}, which is empty or too small. Give an image of at least "
            f"{MIN_SIDE} × {MIN_SIDE} pixels."
        )
    if limited and (
        math.prod(shape[-2:]) > MAX_PLANE_PIXELS or math.prod(shape) > MAX_STACK_PIXELS
    ):
        raise SupposeError(
            f"{name} has shape {shape}, but a PSF is measured on at most {MAX_PLANE_PIXELS:,} "
            f"pixels a plane and {MAX_STACK_PIXELS:,} a stack. Crop it."
        )


def _choose_plane(array: Sliceable, name: str) -> tuple[Floats, int | None]:
    check_shape(shape := tuple(array.shape), name)
    if math.prod(shape[:-2]) == 1:
        return _plane(array, 0), None
    index = int(np.argmax([_sharpness(plane) for plane in without_specks(planes_of(array))]))
    return _plane(array, index), index


def check_stack(shape: tuple[int, ...], name: str) -> None:
    """Refuse what is not one z-stack with planes enough for a 3-D PSF."""
    check_shape(shape, name)
    if math.prod(shape[:-2]) < MIN_SIDE:
        raise SupposeError(
            f"{name} has shape {shape}, but a 3-D PSF needs a z-stack of at least {MIN_SIDE} "
            "planes. Measure a 2-D one on it, or take a stack through the focus."
        )


def planes_of(stack: Sliceable) -> Iterator[Floats]:
    """Its planes, read one at a time."""
    return (_plane(stack, index) for index in range(math.prod(stack.shape[:-2])))


def without_specks(planes: Iterable[Floats]) -> Iterator[Floats]:
    """Each plane of a stack above its median, and nowhere over twice what lies next to it in z.

    Light changes slowly through the focus. A cosmic ray is in one plane only, however bright.
    """
    lights = map(_above_median, planes)
    before, here = None, next(lights)
    for after in chain(lights, [None]):
        beside = [each for each in (before, after) if each is not None and each.any()]
        yield np.minimum(here, 2 * np.abs(np.max(beside, axis=0))) if beside else here
        before, here = here, here if after is None else after


def _above_median(pixels: Floats) -> Floats:
    valid = np.isfinite(pixels)
    sample = pixels[valid][:: 1 + pixels.size // _SAMPLE]
    return np.where(valid, pixels - (np.median(sample) if len(sample) else 0), 0)


def _sharpness(pixels: Floats) -> float:
    """How much bright, fine detail a plane has."""
    pixels = ndimage.grey_opening(pixels, size=2)  # hot pixels are sharper than any focus
    detail = np.maximum(ndimage.uniform_filter(pixels, 3) - ndimage.uniform_filter(pixels, 21), 0)
    top = detail.max()
    return float(top * np.sum((detail / top) ** 3) ** (1 / 3)) if top > 0 else 0.0


def _plane(array: Sliceable, index: int) -> Floats:
    pixels = array[*(index if size > 1 else 0 for size in array.shape[:-2]), :, :]
    if isinstance(pixels, np.ma.MaskedArray):
        pixels = np.where(np.ma.getmaskarray(pixels), np.nan, pixels.data)
    return np.array(np.asarray(pixels), dtype=float)


def _filled(values: Floats, valid: Mask) -> Floats:
    if valid.all():
        return values
    nearest = ndimage.distance_transform_edt(~valid, return_distances=False, return_indices=True)
    return np.asarray(values[tuple(nearest)])


def _mend_hot_pixels(values: Floats, step: float) -> Mask:
    """Replace, in place, pixels that tower over all their neighbours; say which they were."""
    ring = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]], dtype=bool)
    high = ndimage.maximum_filter(values, footprint=ring, mode="mirror")
    low = ndimage.minimum_filter(values, footprint=ring, mode="mirror")
    noise = max(spread(np.diff(values, axis=1)) / math.sqrt(2), step / 2)
    # Even a spot of 1.3 px FWHM puts a fifth of its height on the next pixel.
    hot = values - high > np.maximum(4 * (high - low) - 8 * noise, 0) + 6 * noise
    hot &= values - high > 1.5 * (high - low)
    values[hot] = (high[hot] + low[hot]) / 2
    return np.asarray(hot)


def _ceiling(pixels: Floats) -> float:
    """The value at which the camera clipped: a full scale, or a top value that is too common."""
    top = float(pixels.max())
    below = pixels[pixels < top]
    next_count = np.count_nonzero(below == below.max()) if len(below) else 0
    clipped = top in _FULL_SCALES or len(pixels) - len(below) > max(2, 2 * next_count)
    return top if clipped else math.inf
