"""A result does not depend on where its region ends."""

from functools import cache

import numpy as np
import pytest

from napari_suppose import PSF, deconvolve, histogram, picture
from napari_suppose.render import smoothing_width
from napari_suppose.samples import images
from tests.fit.scenes import spots
from tests.fit.test_amounts import TYPED, fine_axes, photographed


def difference(part, whole):
    """Between the pictures of a region and of the whole image, as a share of the light there."""
    bins = tuple(slice(2 * each.start, 2 * each.stop) for each in part.region.slices)
    there = picture(whole).data[bins]
    return np.linalg.norm(picture(part).data - there) / np.linalg.norm(there - there.min())


@cache
def fitted(sample):
    image, psf = sample().image.data, sample().psf or PSF.gaussian(3.5)
    return image, deconvolve(image, psf)


@pytest.mark.parametrize("share", [(0.5, 0.5), (0.34, 0.58), (0.67, 0.43)])
@pytest.mark.parametrize(
    "sample", [images.microtubules, images.hazy_microtubules, images.lysosomes, images.chromatin]
)
def test_real_cells_come_out_the_same_in_a_region(sample, share):
    image, whole = fitted(sample)
    row, column = np.rint(np.multiply(share, np.subtract(image.shape, 48))).astype(int)
    part = deconvolve(image, whole.psf, np.s_[row : row + 48, column : column + 48])
    assert difference(part, whole) < 0.1
    assert part.noise.variance(image.mean()) == pytest.approx(whole.noise.variance(image.mean()))
    np.testing.assert_allclose(smoothing_width(part), smoothing_width(whole))


@pytest.mark.parametrize("angle", [0.1, 0.7])
@pytest.mark.parametrize("gap", [2.4, 3.4])
def test_lines_come_out_the_same_in_a_region_that_cuts_them(gap, angle):
    rows, columns = fine_axes(96)
    across = rows * np.cos(angle) + columns * np.sin(angle)
    along = columns * np.cos(angle) - rows * np.sin(angle)
    lines = np.exp(-np.square((np.abs(across) - gap / 2) / 0.2)) * (np.abs(along) < 40)
    image = photographed(lines, 3000)
    part = deconvolve(image, TYPED, np.s_[32:64, 32:64])
    assert difference(part, deconvolve(image, TYPED)) < 0.2  # as if moved by a tenth of a pixel


@pytest.mark.parametrize("start", [19, 20, 22])
def test_points_in_a_stack_come_out_the_same_in_a_region(start):
    psf, shape = PSF.gaussian((2.5, 3.3, 3.3), ndim=3), (12, 80, 80)
    places = np.random.default_rng(0).uniform((3, 0, 0), (9, 80, 80), (60, 3))
    stack = spots(places, [1e5] * len(places), shape, psf)
    part = deconvolve(stack, psf, np.s_[3:9, start:43, start:45])
    assert difference(part, deconvolve(stack, psf)) < 0.1


@pytest.mark.parametrize("cut", [29, 30, 31, 32])
def test_the_light_of_two_regions_adds_up_to_that_of_both(cut):
    image = photographed(np.hypot(*fine_axes(60)) < 7, 2000)
    both, *parts = (
        deconvolve(image, TYPED, np.s_[10:50, columns]) for columns in np.s_[10:50, 10:cut, cut:50]
    )
    for part in parts:
        assert part.region.holds(part.positions).all()
        assert histogram(part).data.sum() == pytest.approx(part.n_sources * part.intensity, 1e-4)
    light = sum(part.n_sources * part.intensity for part in parts)
    assert light == pytest.approx(both.n_sources * both.intensity, rel=0.01)


@pytest.mark.parametrize("cut", range(24, 31))
def test_a_point_just_beyond_the_edge_gives_the_region_no_more_light_than_is_drawn(cut):
    psf = PSF.gaussian(4, error=0)
    image = spots([(15, cut - 0.3), (15, 10)], [2e5, 2e4], (30, 47), psf)
    part = deconvolve(image, psf, np.s_[:, :cut])
    assert histogram(part).data.sum() == pytest.approx(part.n_sources * part.intensity, rel=1e-3)
