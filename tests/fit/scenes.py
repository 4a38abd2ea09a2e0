"""Small images of known truth."""

import numpy as np

from benchmarks import specimens
from napari_suppose import PSF
from napari_suppose.fit.measurement import measure
from napari_suppose.fit.settings import Settings
from napari_suppose.geometry.region import Region

FWHM = 3.4
EXACT = PSF.gaussian(FWHM, error=0)


def shoot(truth, size=32, seed=0, **microscope):
    return specimens.photograph(truth, size, specimens.Microscope(FWHM, **microscope), seed)


def pair(**microscope):
    return shoot(specimens.parallel_lines(np.array([15.5, 15.5]), 0.5, 14, 3.0), **microscope)


def fibres(size, seed=0, **microscope):
    return shoot(specimens.fibres(size, np.random.default_rng(seed)), size, seed, **microscope)


def spots(places, lights, shape, psf, background=100, seed=0):
    """Points in any number of dimensions, each drawn by itself."""
    light = sum(
        each * psf.sample(*(np.arange(n) - at for n, at in zip(shape, place, strict=True)))
        for place, each in zip(places, lights, strict=True)
    )
    return np.random.default_rng(seed).poisson(background + light).astype(float)


def measured(image, psf=EXACT, **settings):
    return measure(image, Region.of(None, image.shape), psf, Settings(**settings))
