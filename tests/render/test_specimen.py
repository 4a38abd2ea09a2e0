from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_suppose import Noise, SupposeError, deconvolve, picture
from napari_suppose.geometry.region import Region
from napari_suppose.render import finest_width, picture_window, smoothing_width
from napari_suppose.samples import images
from tests.clouds import result_of
from tests.render.test_cloud import moments


def even_area(region, per_pixel=8, brightness=400.0, background=100.0):
    count = round(per_pixel * np.prod(region.shape))
    steps = [1 / count, *{1: [], 2: [0.618034], 3: [0.754878, 0.569840]}[len(region.shape)]]
    shares = np.outer(np.arange(count) + 0.5, steps) % 1
    positions = np.subtract(region.start, 0.5) + shares * region.shape
    image = np.full(region.shape, background + brightness)
    inside, margin = positions[region.holds(positions)], positions[~region.holds(positions)]
    intensity = brightness / per_pixel
    return result_of(inside, region, intensity, image, background=background, margin=margin)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    ndim=st.integers(1, 3),
    start=st.integers(0, 50),
    size=st.integers(1, 12),
    bin_px=st.sampled_from([None, 0.25, 1.0]),
)
def test_it_holds_the_light_of_the_sources_and_of_the_background(ndim, start, size, bin_px):
    region, rng = Region((start,) * ndim, (size,) * ndim), np.random.default_rng(size)
    shares = np.vstack([rng.random((40, ndim)), [[0] * ndim, [0.999] * ndim]])
    haze = rng.uniform(0, 3, region.shape)
    result = result_of(start - 0.5 + size * shares, region, 7.5, background=haze)
    for wanted, light in (True, 42 * 7.5 + haze.sum()), (False, 42 * 7.5):
        drawn = picture(result, bin_px, haze=wanted)
        assert drawn.data.dtype == np.float32
        assert drawn.data.sum(dtype=float) * np.prod(drawn.sides) == pytest.approx(light, rel=1e-4)


@pytest.mark.parametrize("bin_px", [None, 0.3, 1.7])
@pytest.mark.parametrize("shape", [(60,), (30, 31), (9, 14, 15)])
def test_an_even_area_keeps_its_grey_value_without_stipple(shape, bin_px):
    drawn = picture(even_area(Region((5,) * len(shape), shape)), bin_px).data
    assert drawn.mean() == pytest.approx(500, rel=0.01)
    assert drawn.std() < 0.05 * 400


def test_few_sources_are_drawn_wider_so_that_they_do_not_show():
    sparse = even_area(Region((0, 0), (40, 40)), per_pixel=0.7)
    assert picture(sparse).data.std() < 0.12 * 400


def test_an_outline_neither_fades_nor_leaks():
    mask = np.hypot(*(np.indices((30, 30)) - 14.5)) < 13
    drawn = picture(even_area(Region((3, 4), (30, 30), mask), per_pixel=30)).data
    inside = mask.repeat(2, 0).repeat(2, 1)
    np.testing.assert_allclose(drawn[inside], 500, rtol=0.08)
    assert not drawn[~inside].any()


@pytest.mark.parametrize("bin_px", [0.5, 0.2, (1.0, 0.5, 0.5)])
def test_a_source_is_drawn_in_its_place_and_as_wide_as_is_stated(bin_px):
    place = (9.3, 10.1, 11.7)
    result = result_of([place], Region((0, 0, 2), (20, 20, 20)), fwhm=(7, 3.5, 3.5))
    drawn = picture(result, bin_px)
    for axis, width in enumerate(smoothing_width(result)):
        mean, variance = moments(drawn, axis)
        assert mean == pytest.approx(place[axis], abs=1e-3)
        assert 2.355 * np.sqrt(variance) == pytest.approx(width, rel=0.05)


def test_more_noise_or_a_doubtful_psf_give_a_softer_picture():
    clear = even_area(Region((0, 0), (20, 20)), per_pixel=100)
    noisy = replace(clear, noise=Noise(50.0**2))
    doubtful = replace(clear, psf=replace(clear.psf, error=0.25))
    for worse in noisy, doubtful:
        assert (finest_width(worse) > 1.2 * finest_width(clear)).all()
        assert (smoothing_width(worse) > smoothing_width(clear)).all()


@pytest.mark.parametrize("shape", [(30, 31), (9, 14, 15)])
def test_a_window_is_its_part_of_the_whole_and_blank_beyond(shape):
    ndim, rng = len(shape), np.random.default_rng(0)
    region = Region((4,) * ndim, shape)
    positions = 3.5 + rng.random((3000, ndim)) * shape
    result = result_of(positions, region, background=rng.random(shape))
    window = picture_window(result, 0.5, (6, *[17] * (ndim - 1)), (7,) * ndim)
    assert np.isnan(window[:2]).all()
    part = picture(result).data[(slice(5), *[slice(9, 16)] * (ndim - 1))]
    np.testing.assert_allclose(window[2:], part, rtol=1e-4)


def test_tiles_that_a_stopped_fit_never_read_are_blank():
    result = replace(even_area(Region((0, 0), (10, 10))), stop_reason="stopped")
    result.image[5:] = np.nan
    window = picture_window(result, 1, (0, 0), (10, 10))
    np.testing.assert_array_equal(np.isnan(window), np.isnan(result.image))


def test_the_published_lines_show_as_two_and_keep_the_images_light():
    lines = images.two_lines()
    drawn = picture(deconvolve(lines.image.data, lines.psf))
    truth = images.two_lines_truth()
    assert drawn.data.mean() == pytest.approx(lines.image.data.mean(), rel=0.01)
    between = drawn.at(truth.mean(axis=0, keepdims=True))[0]
    assert between - 20_000 < 0.6 * (np.median(drawn.at(truth)) - 20_000)


@pytest.mark.parametrize("bad", [0, "0.5", 1e-9, (0.5, 1.0), (1, 1, 1)])
def test_an_absurd_bin_is_refused(bad):
    with pytest.raises(SupposeError, match="bin_px"):
        picture(result_of([[1, 1]], Region((0, 0), (50, 50))), bad)
