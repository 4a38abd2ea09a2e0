"""Small images of known truth, and the engine's parts set up on them."""

import numpy as np

from benchmarks import specimens
from napari_suppose import PSF
from napari_suppose.fit.patch import cut_out, prepare
from napari_suppose.fit.problem import Problem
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


def patch_of(image, psf=EXACT, **settings):
    cutout = cut_out(image, Region.of(None, image.shape), psf)
    return prepare(cutout, psf, Settings(**settings))


def problem_of(image, psf=EXACT, **settings):
    return Problem(patch_of(image, psf, **settings), Settings(**settings))
