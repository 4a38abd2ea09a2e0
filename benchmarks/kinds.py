"""Time for each kind of specimen and PSF, as far as the picture, beside the peers in the same run.

Times are those of the processor, on one thread. RedLionfish is a peer for stacks if it is
installed: it is in the dependency group `benchmarks`.
"""

import time
from dataclasses import replace
from functools import partial
from importlib import import_module
from importlib.util import find_spec

import numpy as np
from skimage import restoration

import napari_suppose as suppose
from benchmarks import specimens
from benchmarks.whole_images import PLANE_PSF, STACK_PSF, field, peer_kernel
from napari_suppose.psf.field import Variation
from napari_suppose.psf.profiles import GaussianHalo
from napari_suppose.samples import images

HEAD = ["Specimen", "Pixels", "Time", "Time / scikit-image's", "Time / RedLionfish's"]
ITERATIONS = 50


def cases():
    yield "Soft specimens", field((576, 576)), PLANE_PSF
    yield "Soft specimens, a small frame", field((96, 96)), PLANE_PSF
    microtubules = np.tile(images.microtubules().image.data, (2, 2))
    yield "Real microtubules", microtubules, suppose.PSF.gaussian(4.95)
    fibres = specimens.fibres(384, np.random.default_rng(0))
    shot = specimens.photograph(fibres, 384, specimens.Microscope(3.4, peak=1000))
    yield "A frame full of fibres", shot.image, suppose.PSF.gaussian(3.4)
    # As wide as the true PSF at the edges of the field, and a fifth narrower in its middle.
    terms = (1, 1, 0), (0, 0, 0), (0, 0, 0), (0.25, 0.05, 0), (0, 0, 0), (0.05, 0.25, 0)
    variation = Variation((576.0, 576.0), terms, ((-1, -1), (1, 1)), (1, 1.3))
    middle = suppose.PSF(GaussianHalo((PLANE_PSF.fwhm[0] / 1.25 / 2.355,) * 2), 0.03)
    yield (
        "Soft specimens, a PSF that varies",
        field((576, 576)),
        replace(middle, variation=variation),
    )
    yield "A stack, with a PSF 4 pixels wide", field((32, 192, 192)), STACK_PSF
    coarse = suppose.PSF.from_optics(1.2, 600, 95, z_step_nm=280, immersion_index=1.33)
    yield "A stack, with a PSF 3 pixels wide", field((32, 192, 192), coarse), coarse


def seconds(function, repeats=2):
    times = []
    for _ in range(repeats):
        began = time.process_time()
        function()
        times.append(time.process_time() - began)
    return min(times)


def row(name, image, psf):
    ours = seconds(lambda: suppose.picture(suppose.deconvolve(image, psf, workers=1)))
    given = image.astype(np.float32), peer_kernel(psf)
    peers = [partial(restoration.richardson_lucy, *given, ITERATIONS, clip=False)]
    if image.ndim == 3 and find_spec("RedLionfishDeconv"):
        lucy = import_module("RedLionfishDeconv").doRLDeconvolutionFromNpArrays
        peers.append(partial(lucy, *given, niter=ITERATIONS, method="cpu"))
    ratios = [f"{ours / seconds(peer):.2f}" for peer in peers]
    return [name, " × ".join(map(str, image.shape)), f"{ours:.2f} s", *ratios, ""][: len(HEAD)]


def tables():
    yield "Kinds of specimen", HEAD, (row(*case) for case in cases())
