"""An image made ready for measuring a PSF on, whatever its type, scale and faults."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from napari_suppose import checks
from napari_suppose.arrays import Floats, Mask, Sliceable
from napari_suppose.camera import defects
from napari_suppose.camera.plane_noise import estimate_noise
from napari_suppose.errors import SupposeError
from napari_suppose.psf.limits import MIN_FWHM

MAX_PLANE_PIXELS = 6000 * 6000
MAX_STACK_PIXELS = 10**9
MIN_SIDE = 5
_LEVEL_SAMPLE = 40_000  # and for a median alone
_CUT_OFF = 1.3  # in cycles a FWHM: a spot holds next to nothing finer
_NOISE_SPOTS, _NOISE_SIDE = 12, 10  # how many spots the noise is measured around; how far, in FWHM
_SAMPLE = 250_000  # pixels enough for any statistic


class BlankImage(SupposeError):
    """An image that is constant, or all NaN."""


@dataclass(frozen=True, eq=False)
class Frame:
    """One 2-D image, with its median at 0 and a range of 1."""

    values: Floats
    """Missing, padded and hot pixels are filled in from their neighbours."""
    valid: Mask
    """False at those pixels."""
    saturated: Mask
    ceiling: float | None
    """The count at which the camera clips, if it was given or the image shows it."""
    counts: float
    """What 1 stands for, in the image's own counts."""
    step: float
    """The smallest gap between values that means anything: a grey level, or a photon."""
    index: int | None
    """Which plane it is, if it was chosen from a stack."""


def as_array(array: Any, name: str) -> Sliceable:
    """Check that `array` holds real numbers and return it, without reading it from disk."""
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


def as_arrays(arrays: Any, name: str) -> list[Sliceable]:
    """Return a list of arrays as it is, or one array as a list of one, checked by `as_array`."""
    if not is_list_of_arrays(arrays):
        return [as_array(arrays, name)]
    return [as_array(each, f"image {index + 1}") for index, each in enumerate(arrays)]


def is_list_of_arrays(given: Any) -> bool:
    """Return whether it is several arrays, and not one that is written as nested lists."""
    is_list = isinstance(given, list | tuple) and len(given) > 0
    return is_list and all(getattr(each, "shape", ()) for each in given)


def prepare(array: Any, name: str = "array", saturation: float | None = None) -> Frame:
    """Return the frame of an image, or of a z-stack's best-focused plane."""
    pixels, index = _choose_plane(as_array(array, name), name)
    if saturation is not None:
        saturation = checks.number("saturation", saturation, "Give the camera's highest count.")
    valid = np.isfinite(pixels)
    sample = pixels[valid]
    if not len(sample) or sample.min() == sample.max():
        found = f"constant: every pixel is {sample[0]:g}" if len(sample) else "all NaN"
        raise BlankImage(f"The image ({name}) is {found}. Choose an image that shows something.")
    counts = float(sample.max() - sample.min())
    pixels[~valid] = np.nan
    valid &= ~defects.find_padding(pixels)
    sample = pixels[valid][:: 1 + len(sample) // _SAMPLE]
    levels = np.diff(np.unique(sample))
    step = max(float(levels.min()) / counts if len(levels) else 0.0, 1e-7)
    values = ((pixels - np.median(sample)) / counts).astype(np.float32)
    if not valid.all():
        values = defects.fill_gaps(values, ~valid, (MIN_FWHM,) * 2)
    noise = max(spread(np.diff(values, axis=1)) / math.sqrt(2), step / 2)
    valid &= ~defects.mend_hot_pixels(values, noise)
    if saturation is None and (top := defects.find_ceiling(pixels)) < math.inf:
        saturation = top
    saturated = valid & (pixels >= (math.inf if saturation is None else saturation))
    return Frame(values, valid, saturated, saturation, counts, step, index)


def without_spikes(frame: Frame, fwhm: float) -> Frame:
    """Return the frame without dead pixels and cosmic rays: whatever is much finer than `fwhm`."""
    values = frame.values.copy()
    spikes = defects.remove_outliers(values, (fwhm, fwhm), frame.step, ~frame.valid)
    return replace(frame, values=values, valid=frame.valid & ~spikes)


def with_plateaus(frame: Frame, spots: Floats, fwhm: float) -> Frame:
    """Mark the clipping that a flat-field correction has hidden. `spots` are brightest first."""
    if frame.ceiling is not None or not len(spots):
        return frame
    sides = np.minimum(frame.values.shape, max(round(_NOISE_SIDE * fwhm), 48))
    corners = np.clip(spots[:_NOISE_SPOTS].astype(int) - sides // 2, 0, frame.values.shape - sides)
    planes, valid = (
        sliding_window_view(each, tuple(sides))[*corners.T] for each in (frame.values, frame.valid)
    )
    noise = estimate_noise(planes, valid, (_CUT_OFF / fwhm,) * 2, frame.step**2 / 12)
    return replace(frame, saturated=defects.find_plateaus(frame.values, noise) & frame.valid)


def depth_axis(axes: str, shape: tuple[int, ...]) -> int | None:
    """Return the axis to seek the focus along: Z, or else the last that the file leaves unnamed."""
    deep = [at for at, size in enumerate(shape) if size > 1]
    choices = [at for at in deep if axes[at] in "IQ"] + [at for at in deep if axes[at] == "Z"]
    return choices[-1] if choices else None


def spread(values: Floats) -> float:
    """Return the standard deviation of zero-mean noise, even if signal covers most of `values`."""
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
    """Yield the planes of a stack, reading one at a time."""
    return (_plane(stack, index) for index in range(math.prod(stack.shape[:-2])))


def without_specks(planes: Iterable[Floats]) -> Iterator[Floats]:
    """Yield each plane less its median, capped at twice its brighter neighbour in z.

    Light changes slowly through the focus. A cosmic ray is in one plane only, however bright.
    """
    lights = map(above_median, planes)
    before, here = None, next(lights)
    for after in chain(lights, [None]):
        beside = [each for each in (before, after) if each is not None and each.any()]
        yield np.minimum(here, 2 * np.abs(reduce(np.maximum, beside))) if beside else here
        before, here = here, here if after is None else after


def above_median(pixels: Floats) -> Floats:
    """Return a plane less its median, with 0 where it is NaN."""
    sample = pixels.ravel()[:: 1 + 2 * (pixels.size // _LEVEL_SAMPLE)]
    if not len(sample := sample[np.isfinite(sample)]):
        sample = pixels[np.isfinite(pixels)]
    light = pixels - (np.median(sample) if len(sample) else 0)
    return np.where(np.isfinite(light), light, 0).astype(np.float32)


def _sharpness(pixels: Floats) -> float:
    """Return a focus measure: how much bright, fine detail a plane has."""
    # An opening of two pixels, as hot pixels are sharper than any focus; then halved, for speed.
    low = np.minimum(pixels[1:], pixels[:-1])
    low = np.minimum(low[:, 1:], low[:, :-1])
    high = np.maximum(low[1:], low[:-1])
    high = np.maximum(high[:, 1:], high[:, :-1])
    rows = high[:-2:2] + high[1:-1:2] + high[2::2]
    fine = rows[:, :-2:2] + rows[:, 1:-1:2] + rows[:, 2::2]
    detail = np.maximum(fine - ndimage.uniform_filter(fine, 11), 0)
    top = float(detail.max())
    return top * float(np.sum((detail / top) ** 3)) ** (1 / 3) if top > 0 else 0.0


def _plane(array: Sliceable, index: int) -> Floats:
    pixels = array[*(index if size > 1 else 0 for size in array.shape[:-2]), :, :]
    if isinstance(pixels, np.ma.MaskedArray):
        pixels = np.where(np.ma.getmaskarray(pixels), np.nan, pixels.data)
    return np.array(np.asarray(pixels), dtype=float)
