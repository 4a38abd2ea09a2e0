"""Whole frames and stacks: time and memory beside scikit-image's Richardson-Lucy in the same run.

The fields are the real samples, laid side by side and photographed again. The largest cases are the
parts `ten_frames` and `deep_stack`.
"""

import itertools
import math
import os
import subprocess
import sys
import tempfile
import time

import numpy as np
from scipy import signal
from skimage import restoration

import napari_suppose as suppose
from benchmarks import measure
from napari_suppose.samples import images

PLANE_PSF = suppose.PSF.from_optics(1.2, 600, 70)
STACK_PSF = suppose.PSF.from_optics(1.2, 600, 70, z_step_nm=250, immersion_index=1.33)
PEER_KERNEL = (31, 25, 25)  # at most; a larger one would only slow the peer
PEAK, BACKGROUND = 1000, 100
PLANES = (images.lysosomes, images.mitochondria, images.nucleus, images.chromatin, images.neuron)
HEAD = [
    "Pixels",
    "Sources",
    "1 core",
    "Richardson-Lucy",
    "Time / its",
    "Peak memory, 2 cores",
    "Added memory / its",
]

_SMALL_REGION = """
import numpy as np
spot = np.exp(-np.square(np.indices((25, 25)) - 12).sum(axis=0) / 4.5)
image = np.random.default_rng(0).poisson(100 + 1000 * np.pad(spot, 12))
"""
_FIRST_RESULTS = {
    "ours": "import napari_suppose as s; s.deconvolve(image, s.PSF.gaussian(3.5))",
    "peer": "from skimage import restoration as r; r.richardson_lucy(image / 1e3, spot / 14)",
}


def psf_for(shape):
    return STACK_PSF if len(shape) == 3 else PLANE_PSF


def field(shape, psf=None):
    """Past 960 pixels, or the sample stack's own size, the specimen is mirrored, with new noise."""
    if len(shape) == 3:
        specimen = _shrunk(images.chromosomes().image.data)
    else:
        parts = itertools.cycle(_filling(_shrunk(each().image.data), (192, 192)) for each in PLANES)
        specimen = np.block([list(itertools.islice(parts, 6))[:5] for _ in range(5)])
    kernel = (psf or psf_for(shape)).kernel
    padded = np.pad(specimen, [(side // 2,) * 2 for side in kernel.shape], "symmetric")
    light = np.maximum(signal.fftconvolve(padded, kernel, "valid"), 0).astype(np.float32)
    mean = _filling(BACKGROUND + PEAK * light / light.max(), shape)
    return np.random.default_rng(0).poisson(mean).astype(np.uint16)


def _shrunk(sample):
    """Binned by two, which hides most of its own blur and noise, and scaled from 0 to about 1."""
    *depth, rows, columns = sample.shape
    even = sample[..., : rows // 2 * 2, : columns // 2 * 2]
    binned = even.reshape(*depth, rows // 2, 2, columns // 2, 2).mean(axis=(-3, -1))
    low, high = np.quantile(binned, [0.05, 0.999])
    return np.maximum(binned - low, 0) / (high - low)


def _filling(values, shape):
    more = [(0, max(0, size - own)) for size, own in zip(shape, values.shape, strict=True)]
    return np.pad(values, more, "symmetric")[tuple(map(slice, shape))]


def warm_up(image):
    """A corner loads the kernels."""
    corner = image[..., :128, :128][-4 if image.ndim == 3 else None :]
    suppose.deconvolve(corner, psf_for(image.shape), workers=1)


def fit_on(image, cores):
    os.sched_setaffinity(0, cores)  # or one worker's tiles would be blended on another core
    return suppose.deconvolve(image, psf_for(image.shape), workers=len(cores)).n_sources


def peer_kernel(psf):
    kernel = psf.kernel
    sides = zip(kernel.shape, PEER_KERNEL[-psf.ndim :], strict=True)
    kernel = kernel[tuple(slice(max(0, n - most) // 2, (n + most) // 2) for n, most in sides)]
    return (kernel / kernel.sum()).astype(np.float32)


def _peer(image):
    """Its seconds as it comes: 50 iterations, on the image's own grid."""
    kernel = peer_kernel(psf_for(image.shape))
    began = time.perf_counter()
    restoration.richardson_lucy(image.astype(np.float32), kernel, clip=False)
    return time.perf_counter() - began


def _ours(image, cores):
    """The sources and the seconds."""
    warm_up(image)
    began = time.perf_counter()
    return fit_on(image, cores), time.perf_counter() - began


def row(shape, repeats=1):
    """Each run has a process of its own, and the quickest counts.

    Its peak memory includes Python and the libraries.
    """
    image, cores = field(shape), sorted(os.sched_getaffinity(0))[:2]
    jobs = (_ours, image, cores[:1]), (_ours, image, cores), (_peer, image)
    rounds = [[measure.in_new_process(*job) for job in jobs] for _ in range(repeats)]
    one, two, peer = (
        min(runs, key=lambda run: np.ravel(run.value)[-1]) for runs in zip(*rounds, strict=True)
    )
    n_sources, seconds = one.value
    return [
        " × ".join(map(str, shape)),
        f"{n_sources:,}",
        f"{seconds:.1f} s, {1e6 * seconds / math.prod(shape):.1f} µs a pixel",
        f"{peer.value:.1f} s",
        f"{seconds / peer.value:.2f}",
        f"{two.peak_mb:,.0f} MB",
        f"{two.added_mb / peer.added_mb:.1f}",
    ]


def first_results():
    """From the start of Python to a result on 49 × 49 pixels."""
    with tempfile.TemporaryDirectory() as cache:

        def seconds(who):
            command = [sys.executable, "-c", _SMALL_REGION + _FIRST_RESULTS[who]]
            began = time.perf_counter()
            subprocess.run(command, check=True, env=os.environ | {"NUMBA_CACHE_DIR": cache})
            return time.perf_counter() - began

        peer = min(seconds("peer") for _ in range(2))
        for name in ("Empty, as after installing", "Filled"):
            ours = seconds("ours")
            yield name, f"{ours:.1f} s", f"{ours / peer:.1f}"


def tables():
    shapes = (960, 960), (2048, 2048), (32, 192, 192)
    yield "Frames and stacks", HEAD, (row(shape, repeats=3) for shape in shapes)
    yield "The first result", ["Kernel cache", "Time", "Time / Richardson-Lucy's"], first_results()
