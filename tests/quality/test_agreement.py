import threading
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.specimens import Microscope, discs, photograph
from napari_suppose import PSF, Search, SupposeError, deconvolve
from napari_suppose.quality.agreement import RELIABLE, agreement_map
from napari_suppose.samples import images

LINES = images.two_lines()


@pytest.fixture(scope="module")
def lines():
    return deconvolve(LINES.image.data, LINES.psf)


def test_it_is_high_on_true_lines_and_blank_beside_them(lines):
    shares = []
    agreement = agreement_map(lines, progress=shares.append)
    assert np.median(agreement.at(images.two_lines_truth())) > 0.9
    assert np.isnan(agreement.at(np.array([[3.0, 21.0]]))).all()
    assert shares == sorted(shares)
    assert shares[-1] == 1


def test_it_is_low_on_the_speckle_of_an_over_fit():
    image = photograph(discs(48, np.random.default_rng(1)), 48, Microscope(peak=300)).image
    psf = PSF.gaussian(3.4, error=0)
    fit, speckle = (deconvolve(image, psf, search=Search(repulsion=each)) for each in (1, 0.05))
    assert np.nanmedian(agreement_map(fit, image).at(fit.positions)) > RELIABLE
    assert np.nanmedian(agreement_map(speckle, image).at(speckle.positions)) < RELIABLE


@pytest.mark.parametrize("with_image", [True, False])
def test_it_lies_over_a_masked_region_with_missing_pixels(with_image):
    image = np.random.default_rng(0).normal(20_000, 165, (60, 70))
    image[30:55, 40:65] = LINES.image.data
    image[40, 48] = np.nan
    before = image.copy()
    mask = np.hypot(*(np.indices(image.shape) - np.reshape([42, 52], (2, 1, 1)))) < 11
    agreement = agreement_map(deconvolve(image, LINES.psf, mask), image if with_image else None)
    assert np.median(agreement.at(images.two_lines_truth() + np.array([30, 40]))) > 0.9
    np.testing.assert_array_equal(image, before)


def test_a_result_that_was_saved_at_another_detail_is_checked_at_that_detail():
    explored = deconvolve(LINES.image.data, LINES.psf, explore=True)
    sharper = explored.at_detail(explored.automatic_detail + 2)
    saved = replace(sharper, states=(sharper.state,), automatic_detail=0, detail=0, saved_step=2)
    np.testing.assert_allclose(agreement_map(saved).data, agreement_map(sharper).data)


def test_an_empty_result_agrees_nowhere():
    noise = np.random.default_rng(0).poisson(100, (30, 30))
    assert np.isnan(agreement_map(deconvolve(noise, LINES.psf)).data).all()


def test_another_image_is_refused(lines):
    with pytest.raises(SupposeError, match="Give the image that was fitted"):
        agreement_map(lines, np.ones((10, 10)))


def test_a_cancelled_map_is_none(lines):
    cancel = threading.Event()
    cancel.set()
    assert agreement_map(lines, cancel=cancel) is None
