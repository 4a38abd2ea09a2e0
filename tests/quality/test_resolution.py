import math
import threading

import numpy as np
import pytest

from benchmarks.specimens import Microscope
from benchmarks.trust import fit_pair
from napari_suppose import PSF, deconvolve, measure_resolution
from napari_suppose.quality.resolution import resolution_of, told_apart
from napari_suppose.samples import images

LINES = images.two_lines()


def test_the_published_lines_are_within_the_resolution_and_dim_light_loses_some():
    bright = measure_resolution(LINES.image.data, LINES.psf)
    assert 1.2 < bright < 144 / 68
    dim = np.random.default_rng(0).poisson(np.maximum(LINES.image.data - 18_000, 0) / 200)
    assert measure_resolution(dim, LINES.psf) > 1.1 * bright


def test_new_pairs_at_the_stated_gap_are_told_apart_and_much_closer_ones_are_not():
    rng, microscope, psf = np.random.default_rng(3), Microscope(), PSF.gaussian(3.4, error=0)
    shares = []
    gap = resolution_of(fit_pair(2.0, microscope, psf, rng)[0], shares.append).gap
    assert shares == sorted(shares)
    assert shares[-1] == 1

    def count(true, asked):
        return sum(told_apart(fit_pair(true, microscope, psf, rng)[1], asked) for _ in range(6))

    assert count(gap, gap) >= 5
    assert count(gap / 2, gap / 2) <= 1
    assert count(0, gap) == 0


def test_a_spectrum_is_resolved_below_the_width_of_its_lines():
    light = 200 + 30_000 * np.exp(-0.5 * ((np.arange(90) - 44.3) / 2.5) ** 2)
    psf = PSF.gaussian(2.355 * 2.5, ndim=1, error=0)
    assert 1 < measure_resolution(np.random.default_rng(0).poisson(light), psf) < psf.fwhm[0]


def test_noise_resolves_nothing():
    noise = np.random.default_rng(0).poisson(100, (30, 30))
    assert measure_resolution(noise, LINES.psf) == math.inf


def test_a_cancelled_measurement_states_nothing():
    cancel = threading.Event()
    cancel.set()
    assert resolution_of(deconvolve(LINES.image.data, LINES.psf), cancel=cancel) is None


@pytest.mark.parametrize(
    ("centres", "spread", "apart"),
    [
        ([-1, 1], 0.3, True),
        ([-1, 1], 0.9, False),  # no valley
        ([0, 0], 0.3, False),
        ([-2, 1.9], 0.2, False),  # two lines, but not these
        ([-1] * 9 + [1], 0.3, False),  # a line and a trace
    ],
)
def test_what_counts_as_two_lines(centres, spread, apart):
    across = np.random.default_rng(0).normal(np.repeat(centres, 2000), spread)
    assert told_apart(across, gap=2) == apart
