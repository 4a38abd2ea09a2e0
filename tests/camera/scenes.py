"""Light of a known shape in a plane or a volume, and a camera whose noise is known."""

import numpy as np
from scipy import ndimage

from napari_suppose import PSF
from napari_suppose.fit.measurement import measure
from napari_suppose.fit.settings import Settings
from napari_suppose.geometry.region import Region

FWHM, OFFSET, DARK, READ_NOISE = 3.6, 200.0, 30.0, 3.0
SHAPES = {2: (120, 120), 3: (12, 72, 72)}


def blurred(specimen, peak, fwhm=FWHM):
    light = ndimage.gaussian_filter(specimen, fwhm / 2.355)
    return peak * light / light.max()


def spots(ndim, peak, fwhm=FWHM, seed=0):
    """Points on a shaken lattice, at any place within their pixels."""
    rng, shape = np.random.default_rng(seed), SHAPES[ndim]
    centres = np.mgrid[tuple(slice(6, size - 4, 20) for size in shape)].reshape(ndim, -1).T
    axes = np.ix_(*map(np.arange, shape))
    return peak * sum(
        0.5 ** (4 * sum((axis - at) ** 2 for axis, at in zip(axes, centre, strict=True)) / fwhm**2)
        for centre in centres + rng.uniform(-2, 2, centres.shape)
    )


def texture(ndim, peak, seed=0):
    """It leaves no place empty."""
    return blurred(np.random.default_rng(seed).exponential(size=SHAPES[ndim]) ** 3, peak)


def body(ndim, peak):
    """An even disc, or a cylinder."""
    y, x = np.indices(SHAPES[ndim])[-2:] / SHAPES[ndim][-1] - 0.5
    return blurred(1.0 * (np.hypot(y, x) < 0.3), peak)


def exposed(light, seed=0, gain=1.0):
    rng = np.random.default_rng(seed)
    return np.round(OFFSET + gain * rng.normal(rng.poisson(light + DARK), READ_NOISE))


def measured(image, fwhm=FWHM, **settings):
    psf = PSF.gaussian(fwhm, image.ndim)
    return measure(image, Region.of(None, image.shape), psf, Settings(**settings))


def over_the_truth(image, photons, fwhm=FWHM, gain=1.0):
    """The variance that is found at these levels of light, over the camera's."""
    photons = DARK + np.asarray(photons)
    found = measured(image, fwhm).noise.variance(OFFSET + gain * photons)
    return found / (gain**2 * (photons + READ_NOISE**2))
