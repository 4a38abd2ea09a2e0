"""The default fit settles on any mix of specimen, microscope and light, in planes and stacks."""

import numpy as np
import pytest
from scipy import ndimage, signal

from napari_suppose import PSF, deconvolve


def any_psf(rng, ndim):
    if (modality := rng.choice(["gaussian", "widefield", "confocal"])) == "gaussian":
        across = rng.uniform(1.6, 6)
        return PSF.gaussian((rng.uniform(1.5, 5), across, across)[-ndim:], ndim)
    step = int(rng.choice([150, 300])) if ndim == 3 else None
    pixel = int(rng.choice([45, 65, 100]))
    return PSF.from_optics(
        1.3, 520, pixel, z_step_nm=step, immersion_index=1.518, modality=str(modality)
    )


def any_specimen(rng, shape):
    """A body with a sharp edge, points, both, or texture."""
    if (kind := rng.choice(["body", "points", "both", "texture"])) == "texture":
        grain = ndimage.gaussian_filter(rng.normal(size=shape), 1.5)
        return np.exp(grain / grain.std())
    offsets = np.indices(shape).T - shape * rng.uniform(0.3, 0.7, len(shape))
    distance = np.linalg.norm(offsets * (2, 1, 1)[-len(shape) :], axis=-1).T
    body = distance < rng.uniform(4, 14)
    specimen = body * float(kind != "points")
    for _ in range(0 if kind == "body" else rng.integers(1, 10)):
        specimen[tuple(rng.integers(0, shape))] += rng.uniform(5, 100)
    return specimen


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("ndim", [2, 3])
def test_the_model_is_the_light_without_its_noise_and_nothing_is_blamed(ndim, seed):
    rng = np.random.default_rng(seed)
    shape, psf = rng.integers([4, 24, 24], [18, 44, 44])[-ndim:], any_psf(rng, ndim)
    light = signal.fftconvolve(any_specimen(rng, shape), psf.kernel, "same").clip(0)
    peak = 10 ** rng.uniform(2.5, 4.5)
    light = rng.choice([0.5, 20, 300]) + peak * light / light.max()
    result = deconvolve(rng.poisson(light), psf)
    assert np.sqrt(np.mean(np.square(result.model - light))) < 0.025 * peak
    assert result.chi2 < 2.5 * result.chi2_floor
    assert set(result.doubts) <= {"coarse sampling"}
