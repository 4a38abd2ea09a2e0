import numpy as np
import pytest
from scipy import ndimage

from napari_suppose import PSF, deconvolve
from napari_suppose.camera.line_noise import noise_of

SAMPLES = np.arange(600.0)
RANGE = (slice(270, 330),)


def exposure(psf, seed, gain=4):
    rng = np.random.default_rng(seed)
    light = sum(1e5 * psf.sample(SAMPLES - at) for at in (100, 290.3, 304.6, 500))
    return 500 + gain * rng.poisson(light / gain) + rng.normal(0, 10, len(light))


@pytest.mark.parametrize("fwhm", [1.3, 2.5, 8])
def test_lines_however_narrow_are_not_taken_for_noise(fwhm):
    psf = PSF.gaussian(fwhm, 1, error=0)
    assert noise_of(exposure(psf, 0), psf, RANGE).floor ** 0.5 == pytest.approx(11, rel=0.25)


def test_the_gain_is_found_and_errs_on_the_high_side():
    psf = PSF.gaussian(6, 1, error=0)
    gains = [noise_of(exposure(psf, seed), psf, RANGE).gain for seed in range(9)]
    assert 4 < np.median(gains) < 8


def test_smoothing_does_not_hide_the_noise():
    psf = PSF.gaussian(6, 1)
    smoothed = ndimage.uniform_filter1d(exposure(psf, 0), 3)
    assert noise_of(smoothed, psf, RANGE).floor ** 0.5 == pytest.approx(10 / 3**0.5, rel=0.35)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_it_follows_the_scale_of_the_counts_and_skips_blanks(scale):
    psf = PSF.gaussian(4, 1, error=0.01)
    counts = exposure(psf, 1)
    counts[[280, 291]] = np.nan
    plain, scaled = noise_of(counts, psf, RANGE), noise_of(scale * counts, psf, RANGE)
    assert scaled.floor / scale**2 == pytest.approx(plain.floor)
    assert scaled.gain / scale == pytest.approx(plain.gain, rel=0.01)


def test_a_short_range_that_one_line_fills_is_not_all_noise():
    psf = PSF.gaussian(8, 1, error=0)
    noise = noise_of(exposure(psf, 0, gain=1)[88:113], psf, (slice(None),))
    assert noise.floor**0.5 < 150  # the shot noise at the line's top is 108


def test_deconvolve_finds_lines_that_are_barely_wider_than_a_sample():
    psf = PSF.gaussian(1.3, 1, error=0.02)
    result = deconvolve(exposure(psf, 0), psf, RANGE)
    near = [abs(result.positions[:, 0] - at) < 0.3 for at in (290.3, 304.6)]
    assert np.mean(near, axis=1) == pytest.approx([0.5, 0.5], abs=0.05)
