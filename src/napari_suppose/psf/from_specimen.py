"""The PSF's width from the specimen: where the image's power spectrum sinks into the noise.

A lens passes no detail beyond a cut-off, while a specimen's own spectrum falls smoothly. So the
power at a frequency k is fitted, for each trial width, as

    noise + OTF(k; width)² · exp(a − slope · log k − bend · log² k),

and the widths are weighed by how well they fit. Round bodies of one size, such as vesicles, have a
cut-off of their own, so they are tried as a second kind of specimen. A dim, soft specimen sinks
into the noise long before the cut-off; many widths then fit, and the estimate says so.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from scipy import fft, ndimage, special

from napari_suppose.arrays import Floats, Sliceable
from napari_suppose.errors import SupposeError
from napari_suppose.psf.diffraction import AIRY_FWHM
from napari_suppose.psf.frame import as_arrays, check_shape, prepare
from napari_suppose.psf.limits import PIXEL_FWHM
from napari_suppose.psf.solver import fit_each

_CROP = 512  # pixels a side: more would add time, and no accuracy
_WIDTHS = np.geomspace(0.7, 40, 120)
# Means and standard deviations of the priors. These and the constants below were tuned on 16
# images that were photographed again at widths of 2.6 to 6.5 pixels; none is in the benchmark.
_SLOPE, _BEND = (2.5, 1.0), (0.2, 0.2)
_BODY_SLOPE, _BODY_BEND = (0.0, 0.5), (0.0, 0.2)  # of what is left beside the bodies' own spectrum
_BODY_ZEROS = np.geomspace(0.4, 3, 24)  # where that first vanishes, over the last clear frequency
_BODY_STRIDE = 2  # bodies are tried under every other width, to save time
_BODY_FITS = 120  # and only the likeliest pairs of a width and a size are fitted in full
_LOG_WIDTH = (math.log(3), 0.6)  # microscopes are built to sample their PSF about this finely
_ROUGHNESS = 0.1  # how far a specimen's log spectrum strays from any smooth curve
_COARSEST = 0.25  # of the last frequency that is clear of the noise: lower ones show only shapes
_BANDS = (0.35, 0.2, 0.1)  # in cycles a pixel: how far an enlarged image may have white noise
_GOOD_FIT = 5.0  # a reduced chi-squared
_BLURRED = 0.1  # the odds that one image of several is blurrier than its optics, as by defocus
_MOST_IMAGES = 8
_SURE = 1.4  # the widest likely width over the narrowest


@dataclass(frozen=True)
class SpecimenWidth:
    """The FWHM of an Airy pattern in pixels, without what the pixel adds."""

    fwhm: float
    """Just under the middle of what fits, or near its narrow end if unsure: wide invents detail."""
    least: float
    most: float

    @classmethod
    def of(cls, likelihood: Floats) -> SpecimenWidth:
        """Return the widths that are likely, given the likelihood of each of `_WIDTHS`."""
        odds = likelihood * np.exp(-0.5 * ((np.log(_WIDTHS) - _LOG_WIDTH[0]) / _LOG_WIDTH[1]) ** 2)
        below = (np.cumsum(odds) - odds / 2) / odds.sum()
        least, narrow, middle, most = map(float, np.interp([0.1, 0.25, 0.4, 0.9], below, _WIDTHS))
        found = cls(middle, least, most)
        return found if found.sure else cls(narrow, least, most)

    @property
    def sure(self) -> bool:
        least, most = self._span
        return most <= _SURE * least

    @property
    def _span(self) -> tuple[float, float]:
        """The least and the most likely width, with the pixel's own width added."""
        return math.hypot(self.least, PIXEL_FWHM), math.hypot(self.most, PIXEL_FWHM)

    def doubts(self, pixel_size_nm: float | None) -> tuple[str, ...]:
        """Return a warning if the image cannot tell the width."""
        if self.sure:
            return ()
        least, most = self._span
        span = f"{least:.1f} to {most:.1f} px"
        if pixel_size_nm:
            span = f"{least * pixel_size_nm:.0f} to {most * pixel_size_nm:.0f} nm"
        return (
            "The image cannot tell how wide the PSF is: it has too little fine detail, and "
            f"{span} would all fit. Give the NA and the wavelength, or measure the PSF on beads.",
        )


def estimate_width(images: Any) -> SpecimenWidth:
    """Estimate the width on an image, a z-stack's best-focused plane, or a list of those.

    Of a list, at most `_MOST_IMAGES` are read, and those that show nothing are passed over.
    """
    pool = as_arrays(images, "image")
    likelihoods, refusals = [], []
    for image in pool[:: math.ceil(len(pool) / _MOST_IMAGES)]:
        try:
            likelihoods.append(_likelihood(image))
        except SupposeError as error:
            refusals.append(error)
    if not likelihoods:
        raise refusals[0]
    # An image can be blurrier than its optics but never sharper, so none vetoes a narrower width.
    each = np.array(likelihoods)
    narrower = np.maximum.accumulate(each[:, ::-1], axis=1)[:, ::-1]
    blurred = np.prod(_BLURRED * narrower + 1e-30, axis=0)
    return SpecimenWidth.of(np.prod(each + _BLURRED * narrower + 1e-30, axis=0) - blurred + 1e-300)


def _likelihood(image: Sliceable) -> Floats:
    """Return how well each of `_WIDTHS` explains one image, with the best at 1."""
    frame = prepare(_busiest_part(image), "image")
    rings = _power_spectrum(frame.values)
    if (whole := _fit(*rings)) is None:
        raise SupposeError(
            "The image has no detail that stands clear of the noise, so it does not show the PSF. "
            "Choose another image, or give the NA and the wavelength."
        )
    misfit, found = whole
    # Enlarging an image moves its noise to low frequencies, and leaves only rounding at the rest.
    if misfit > _GOOD_FIT or rings[1, -3:].mean() < 3 * frame.step**2 / 12:
        for band in _BANDS:
            part = _fit(*rings[:, rings[0] < band])
            if (
                part
                and part[0] < _GOOD_FIT
                and 2 * AIRY_FWHM / SpecimenWidth.of(part[1]).least < 0.85 * band
            ):
                return part[1]
    return found


def _busiest_part(array: Sliceable) -> Any:
    """Return the part with the most detail, at most `_CROP` pixels a side. One plane is read."""
    check_shape(array.shape, "image", limited=False)
    *depths, rows, columns = array.shape
    if max(rows, columns) <= _CROP:
        return array
    every = max(2, math.isqrt(rows * columns) // _CROP)
    middle = [size // 2 for size in depths]
    small = np.asarray(array[*middle, ::every, ::every]).astype(np.float32)
    small = ndimage.grey_opening(np.nan_to_num(small, posinf=0, neginf=0), size=2)
    detail = abs(small - ndimage.uniform_filter(small, 7))
    busy = ndimage.uniform_filter(detail, max(_CROP // every // 2, 1), mode="constant")
    centre = every * np.array(np.unravel_index(busy.argmax(), busy.shape))
    start = np.maximum(np.minimum(centre + _CROP // 2, (rows, columns)) - _CROP, 0)
    return array[*(slice(None) for _ in depths), *(slice(at, at + _CROP) for at in start)]


def _power_spectrum(values: Floats) -> Floats:
    """Return a (3, rings) array: each ring's frequency, its mean power and its number of terms."""
    window = np.outer(*(scipy.signal.windows.tukey(size, 0.15) for size in values.shape))
    power = fft.dctn((values - np.average(values, weights=window)) * window, norm="ortho") ** 2
    down, along = np.ix_(*(np.arange(size) / (2 * size) for size in values.shape))
    frequency = np.hypot(down, along)
    # Seams, padded borders and the noise of a camera's rows and columns lie along the axes.
    slanted = np.minimum(down, along) > 0.15 * frequency
    slanted[:2] = slanted[:, :2] = False
    power, frequency = power[slanted], frequency[slanted]
    if not slanted.any():
        return np.empty((3, 0))
    ring = np.floor(np.log(frequency) / 0.06).astype(int)
    sums = np.array([np.bincount(ring - ring.min(), of) for of in (frequency, power, None)])
    frequency, power, terms = sums[:, sums[2] >= 12]
    return np.array([frequency / terms, power / terms, terms])


def _fit(frequency: Floats, power: Floats, terms: Floats) -> tuple[float, Floats] | None:
    """Return the best reduced chi-squared and each width's likelihood; None for only noise."""
    if len(power) < 8:
        return None
    noise = float(np.quantile(power[frequency > frequency[-1] / 2], 0.3))
    clear = power > noise * (2 + 6 * np.sqrt(2 / terms))
    if noise <= 0 or not clear.any():
        return None
    last = frequency[clear].max()
    frequency, power, terms = np.array([frequency, power, terms])[:, frequency > _COARSEST * last]
    u = np.log(2 * frequency / last)
    x = np.minimum(frequency * _WIDTHS[:, None] / (2 * AIRY_FWHM), 1)
    passed = (2 / np.pi * (np.arccos(x) - x * np.sqrt(1 - x * x)) * np.sinc(frequency)) ** 2
    lit = np.clip(1 - noise / power, 0, 1)
    # The terms of a specimen's spectrum are less independent than those of noise.
    scatter = np.sqrt(2 / terms * (1 + 2 * lit) + (_ROUGHNESS * lit) ** 2 + 0.03**2)

    # One row for each width over a smooth specimen, then the pairs of a width and a size of body.
    bodies = passed[::_BODY_STRIDE, None] * _disc_power(frequency / last / _BODY_ZEROS[:, None])
    bodies = bodies.reshape(-1, len(u))
    roughly = noise + bodies * (power @ lit / (bodies @ lit + 1e-30))[:, None]
    likeliest = np.argsort(((np.log(roughly / power) / scatter) ** 2).sum(axis=1))[:_BODY_FITS]
    passed = np.concatenate([passed, bodies[likeliest]])
    is_smooth = np.arange(len(passed)) < len(_WIDTHS)
    means, deviations = np.where(
        is_smooth[:, None, None], (_SLOPE, _BEND), (_BODY_SLOPE, _BODY_BEND)
    ).transpose(2, 0, 1)

    def model(parameters: Floats) -> tuple[Floats, Floats]:
        """Return the log power, followed by the two parameters that have priors."""
        level, slope, bend, floor = parameters.T[..., None]
        light = passed * np.exp(level - slope * u - bend * u * u)
        total = light + np.exp(floor)
        share = light / total
        slopes = np.stack([share, -share * u, -share * u * u, 1 - share], axis=1)
        priors = np.broadcast_to(np.eye(4)[:, 1:3], (len(passed), 4, 2))
        return np.hstack([np.log(total), slope, bend]), np.concatenate([slopes, priors], axis=2)

    rows = np.ones((len(passed), 1))
    wanted = np.hstack([rows * (np.log(power) + 1 / terms), means])
    weights = 1 / np.hstack([rows * scatter, deviations])
    level = np.log(power @ lit / ((passed * np.exp(-means[:, :1] * u)).sum(axis=1) + 1e-30))
    start = np.column_stack([level, means, rows * math.log(noise)])
    bounds = np.array([[-60, -1, -3, math.log(noise) - 5], [40, 9, 3, math.log(noise) + 30]])
    reduced = fit_each(model, start, wanted, weights, tuple(bounds))[2] ** 2
    cost = reduced * max(len(u) - 2, 1) / max(reduced.min(), 1)
    odds = np.exp((cost.min() - cost) / 2)
    of_bodies = np.bincount(
        likeliest // len(_BODY_ZEROS), odds[~is_smooth], len(_WIDTHS) // _BODY_STRIDE
    )
    odds = odds[is_smooth] + np.repeat(of_bodies / len(_BODY_ZEROS), _BODY_STRIDE)
    return float(reduced.min()), odds / odds.max()


def _disc_power(frequency: Floats) -> Floats:
    """Return the power spectrum of discs that differ a little in size. Its first zero is at 1."""
    x = 3.8317 * frequency * np.array([0.95, 1, 1.05])[:, None, None]
    return np.asarray(np.mean((2 * special.j1(x) / x) ** 2, axis=0))
