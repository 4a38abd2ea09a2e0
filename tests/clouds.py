"""A result with a chosen cloud, for tests of what is drawn or measured from one."""

import numpy as np

from napari_suppose.camera.noise import Noise
from napari_suppose.fit.result import Result, State
from napari_suppose.fit.settings import Settings
from napari_suppose.fit.sources import PointSources
from napari_suppose.psf.model import PSF


def result_of(positions, region, intensity=1.0, image=None, fwhm=3.4, background=0.0, margin=()):
    ndim = len(region.shape)
    flat = np.zeros(region.shape) + background
    margin = np.reshape(margin, (-1, ndim))
    state = State(PointSources(np.asarray(positions, float), margin, intensity), flat, 1.0)
    return Result(
        region=region,
        psf=PSF.gaussian(fwhm, ndim),
        settings=Settings(),
        image=flat if image is None else image,
        used=region.pixels,
        noise=Noise(1.0),
        background_kind="none",
        states=(state,),
        automatic_detail=0,
        detail=0,
        stop_reason="noise floor",
        chi2_history=np.ones(1),
        chi2_floor=1.0,
        n_hot=0,
        n_saturated=0,
        findings={},
        seconds=0.0,
    )
