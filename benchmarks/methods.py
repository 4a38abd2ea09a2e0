"""The peers: Richardson-Lucy as users have it, and as good as it can be made."""

import time

import numpy as np
from scipy import ndimage
from skimage import restoration

from benchmarks import specimens

ITERATIONS = (3, 6, 12, 25, 50, 100, 200, 400, 1000)
DEFAULT = 50


def richardson_lucy(image, psf, iterations=DEFAULT):
    """scikit-image's, on an image mirrored at its edges, where it would otherwise ring."""
    pad = min(2 * max(psf.radius), 24)
    padded = np.pad(np.maximum(image, 0), pad, "symmetric").astype(np.float32)
    sharp = restoration.richardson_lucy(padded, psf.kernel, iterations, clip=False)
    return sharp[(slice(pad, -pad),) * sharp.ndim]


def richardson_lucy_steps(image, psf):
    """(iterations, picture) for each count worth trying."""
    return ((count, richardson_lucy(image, psf, count)) for count in ITERATIONS)


def without_background(image, psf):
    """Less its lower envelope: an opening of 4 FWHM, as in a top-hat filter."""
    fwhm = psf.fwhm[0]
    envelope = ndimage.grey_opening(ndimage.gaussian_filter(image, fwhm / 2), round(4 * fwhm))
    return image - ndimage.gaussian_filter(envelope, fwhm)


def enlarged(image, zoom):
    return ndimage.zoom(image, zoom, mode="reflect", grid_mode=True)


def ideal_richardson_lucy(shot, most=10_000):
    """Its errors and seconds along the way, given a finer grid, a margin and the true background.

    The PSF is the Gaussian that the other methods are given. Products are separable, for speed.
    """
    size, zoom, margin = len(shot.image), specimens.ZOOM, round(1.5 * shot.microscope.fwhm)
    fine = (np.arange(-margin * zoom, (size + margin) * zoom) + 0.5) / zoom - 0.5
    sigma = specimens.detail_of(shot)
    blur = 0.5 ** ((2 * (np.arange(size)[:, None] - fine) / shot.microscope.fwhm) ** 2)
    blur = np.where(blur > 1e-6, blur, 0).astype(np.float32)  # denormals would slow it unfairly
    counts, background = (
        np.maximum(a, 0).astype(np.float32) for a in (shot.image, shot.background)
    )
    reach = blur.T @ np.ones_like(counts) @ blur + 1e-6
    estimate, truth = np.ones_like(reach), specimens.draw(shot.truth, size, sigma)
    inner = slice(margin * zoom, -margin * zoom)
    errors, seconds, done = [], [0.0], 0
    for stop in np.unique(np.geomspace(3, most, 40).astype(int)):
        began = time.perf_counter()
        for _ in range(done, stop):
            estimate *= blur.T @ (counts / (blur @ estimate @ blur.T + background)) @ blur / reach
            np.maximum(estimate, 1e-12, out=estimate)
        seconds.append(seconds[-1] + time.perf_counter() - began)
        picture = ndimage.gaussian_filter(estimate[inner, inner], sigma * zoom, mode="constant")
        errors.append(specimens.mismatch(picture.astype(float), truth))
        done = stop
        if errors[-1] > 1.5 * min(errors):
            break
    return np.array(errors), np.array(seconds[1:])
