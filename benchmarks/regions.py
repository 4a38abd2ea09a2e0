"""How far a region's picture differs from the whole image's, and how long it takes."""

import numpy as np

import napari_suppose as suppose
from benchmarks import measure, methods
from napari_suppose.samples import images

SIDE, COUNT = 48, 20
SAMPLES = (
    images.microtubules,
    images.dim_microtubules,
    images.hazy_microtubules,
    images.lysosomes,
    images.chromatin,
    images.neuron,
)


def difference(part, whole, noise):
    """Between two pictures, over the root mean square of the light there and of the noise."""
    light = np.mean(np.square(whole - whole.min())) + noise.variance(whole.mean())
    return np.sqrt(np.mean(np.square(part - whole)) / light)


def _drawn(image, psf, roi=None):
    return suppose.picture(suppose.deconvolve(image, psf, roi, workers=1)).data


def _row(sample):
    image, psf = np.float32(sample.image.data), sample.psf or suppose.PSF.gaussian(3.5)
    rng, result = np.random.default_rng(1), suppose.deconvolve(image, psf)
    whole, spread = suppose.picture(result).data, np.sqrt(result.noise.variance(result.model))
    first, second = (_drawn(rng.normal(result.model, spread), psf) for _ in range(2))
    cut, retaken, times = [], [], []
    for y, x in rng.integers(0, np.subtract(image.shape, SIDE), (COUNT, 2)).tolist():
        roi = np.s_[y : y + SIDE, x : x + SIDE]
        bins = np.s_[2 * y : 2 * (y + SIDE), 2 * x : 2 * (x + SIDE)]
        cut.append(difference(_drawn(image, psf, roi), whole[bins], result.noise))
        retaken.append(difference(first[bins], second[bins], result.noise))
        times.append(measure.seconds(_drawn, image, psf, roi))
    ours = np.median(times)
    theirs = measure.seconds(methods.richardson_lucy, image[roi], psf, repeats=10)
    shares = (f"{share:.0%}" for share in (np.median(cut), max(cut), np.median(retaken)))
    return [sample.image.name, *shares, f"{1000 * ours:.0f} ms", f"{ours / theirs:.1f}"]


def tables():
    head = ["", "Region and whole", "Its worst", "Two exposures", "Time", "/ RL"]
    yield "A region beside the whole image", head, [_row(sample()) for sample in SAMPLES]
