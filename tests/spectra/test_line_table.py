from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_suppose import PSF, SupposeError
from napari_suppose.camera.noise import Noise
from napari_suppose.geometry.region import Region
from napari_suppose.samples.spectra import RESPONSE
from napari_suppose.spectra.lines import line_table
from napari_suppose.spectra.reading.spectrum import Spectrum
from tests.clouds import result_of

SAMPLES = np.arange(120.0)
FLUX = 200_000


def table(truth, cloud, error=0.005, profile=RESPONSE, seed=0, spike=0):
    """The table of a cloud for the true lines {sample: share}, at 0.5 nm a sample from 500 nm."""
    light = sum(FLUX * share * PSF(profile).sample(SAMPLES - at) for at, share in truth.items())
    counts = light + np.random.default_rng(seed).normal(size=120) * np.sqrt(400 + light)
    counts[70] += spike
    cloud = np.concatenate(cloud)[:, None]
    result = result_of(cloud, Region((10,), (100,)), FLUX / len(cloud), counts[10:110])
    result = replace(result, psf=PSF(RESPONSE, error), noise=Noise(400, 1))
    return line_table(result, Spectrum(500 + SAMPLES / 2, counts))


def clump(at, n, spread=0.2):
    return at + spread * np.sqrt(3) * np.linspace(-1, 1, n)


@settings(derandomize=True, max_examples=15, deadline=None)
@given(st.floats(2.6, 12), st.integers(25, 75), st.integers(0, 99))
def test_resolved_lines_are_never_merged(gap, n, seed):
    truth = {50: n / 100, 50 + gap: 1 - n / 100}
    lines = table(truth, [clump(50, n), clump(50 + gap, 100 - n)], seed=seed)
    assert [line.wavelength_nm for line in lines] == pytest.approx([525, 525 + gap / 2], abs=0.15)
    assert [line.share for line in lines] == pytest.approx(list(truth.values()), abs=0.1)
    assert [line.spread_nm for line in lines] == pytest.approx([0.1, 0.1], rel=0.1)


@settings(derandomize=True, max_examples=15, deadline=None)
@given(st.lists(st.floats(15, 45) | st.floats(55, 105), min_size=1, max_size=4), st.integers(0, 99))
def test_stray_sources_make_no_line(strays, seed):
    (line,) = table({50: 1}, [clump(50, 100), strays], seed=seed)
    assert line.wavelength_nm == pytest.approx(525, abs=0.02)
    assert line.n_sources == 100


def test_one_source_is_a_line_where_the_data_show_one():
    lines = table({50: 0.99, 70: 0.01}, [clump(50, 99), [70.0]])
    assert [line.n_sources for line in lines] == [99, 1]


def test_a_single_line_that_the_search_split_stays_one():
    (line,) = table({50: 1}, [clump(49.4, 50, 0.05), clump(50.6, 50, 0.05)])
    assert (line.wavelength_nm, line.share) == pytest.approx((525, 1), abs=0.02)
    assert not line.broad


@pytest.mark.parametrize("sigma", [1.2, 2.5, 4.0])
def test_a_broad_line_is_one_row_however_the_search_beads_it(sigma):
    offsets = np.linspace(-3.5, 3.5, 41)
    heights = np.exp(-(offsets**2) / 2)
    truth = dict(zip(55 + sigma * offsets, heights / heights.sum(), strict=True))
    beads = [clump(55 + sigma * at, n, 0.05) for at, n in ((-1.7, 17), (0, 66), (1.7, 17))]
    (line,) = table(truth, beads)
    assert (line.wavelength_nm, line.share, line.broad) == pytest.approx((527.5, 1, 1), abs=0.05)
    assert line.spread_nm == pytest.approx(sigma / 2, rel=0.05)


def test_a_cosmic_ray_is_no_line():
    lines = table({50: 1}, [clump(50, 95), clump(70, 5)], spike=8000)
    assert [line.n_sources for line in lines] == [95]


def test_a_line_past_the_end_is_not_listed_at_the_end():
    lines = table({50: 0.5, 112: 0.5}, [clump(50, 80), clump(109, 20)])
    assert [line.n_sources for line in lines] == [80]


def test_a_split_that_the_error_of_the_response_explains_is_not_listed():
    wider, cloud = RESPONSE.stretched(1.1), [clump(48.9, 50, 0.05), clump(51.1, 50, 0.05)]
    assert len(table({50: 1}, cloud, error=0.07, profile=wider)) == 1
    assert len(table({48.9: 0.5, 51.1: 0.5}, cloud, error=0.005)) == 2


def test_an_image_is_refused():
    with pytest.raises(SupposeError, match="no range of spectrum"):
        line_table(result_of([[1, 1]], Region((0, 0), (9, 9))), Spectrum(SAMPLES, SAMPLES))
