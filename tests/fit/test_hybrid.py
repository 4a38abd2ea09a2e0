"""What the default search makes of specimens whose truth is known."""

import numpy as np
import pytest
from scipy import ndimage

from benchmarks import specimens
from napari_suppose import PSF, Search, deconvolve
from tests.fit.scenes import EXACT, FWHM, fibres, pair, shoot

CENTRE = np.array([15.5, 15.5])


def test_the_published_lines_come_out_sharper_than_published():
    psf = PSF.gaussian(specimens.PUBLISHED_FWHM, error=0)
    fits = [deconvolve(specimens.published(seed), psf) for seed in range(8)]
    width, bias = np.mean([specimens.published_lobes(fit.positions) for fit in fits], axis=0)
    assert width < 0.33
    assert bias < 0.06


@pytest.mark.parametrize("peak", [200, 20_000])
@pytest.mark.parametrize("angle", [0, 0.4, np.pi / 4])
def test_a_filament_is_thin_and_has_no_beads(angle, peak):
    positions = deconvolve(
        shoot(specimens.line(CENTRE, angle, 60), peak=peak).image, EXACT
    ).positions
    along = (positions - CENTRE) @ [np.sin(angle), np.cos(angle)]
    across = (positions - CENTRE) @ [np.cos(angle), -np.sin(angle)]
    counts = np.histogram(along, np.arange(-15, 15, 0.1))[0].astype(float)
    profile = ndimage.gaussian_filter1d(counts, 0.7 * FWHM)[20:-20]
    assert profile.std() / profile.mean() < 0.15
    assert np.median(np.abs(across)) < 0.12 * FWHM


@pytest.mark.parametrize("peak", [200, 20_000])
def test_an_even_area_stays_even_thanks_to_the_repulsion(peak):
    grid = np.mgrid[-7:7:0.2, -7:7:0.2].reshape(2, -1).T
    image = shoot(CENTRE + grid[np.hypot(*grid.T) < 7], peak=peak).image

    def speckle(**search):
        result = deconvolve(image, EXACT, search=Search(**search))
        middle = specimens.draw(result.positions, 32, 0.5)[50:78, 50:78]
        return middle.std() / middle.mean()

    assert speckle() < 0.15
    assert speckle(repulsion=0) > 2 * speckle()


def test_puncta_stay_apart_with_their_own_light():
    spots = np.array([[10.2, 10.0], [10.2, 13.4], [21.0, 18.7]])
    shot = shoot(spots[[0, 0, 1, 2, 2, 2]], peak=5000)
    result = deconvolve(shot.image, EXACT)
    near = np.linalg.norm(result.positions[:, None] - spots, axis=2) < 0.3 * FWHM
    np.testing.assert_allclose(
        near.sum(axis=0) * result.intensity / shot.light, [2, 1, 3], rtol=0.1
    )


def test_relocation_empties_the_space_between_filaments():
    shot = fibres(64, peak=300)
    empty = specimens.draw(shot.truth, 64, 1.0) == 0

    def stray(relocation):
        result = deconvolve(shot.image, EXACT, search=Search(relocation=relocation))
        picture = specimens.draw(result.positions, 64, 0)
        return picture[empty].sum() / picture.sum()

    assert stray(True) < 0.005
    assert stray(True) < stray(False) / 2


@pytest.mark.parametrize("roi", [None, np.s_[8:24, 8:24]])
def test_a_filament_does_not_pile_up_at_an_edge(roi):
    image = shoot(specimens.line(CENTRE, 0, 80), peak=5000).image
    result = deconvolve(image, EXACT, roi)
    ends = result.region.start[1] - 0.5, result.region.stop[1] - 0.5
    counts = np.histogram(result.positions[:, 1], 8, ends)[0]
    np.testing.assert_allclose(counts / counts.mean(), 1, atol=0.12)


def test_haze_goes_into_the_background():
    shot = fibres(64, haze=0.6)
    result = deconvolve(shot.image, EXACT)
    flat = deconvolve(shot.image, EXACT, background="constant")
    assert result.background_kind == "smooth"
    assert np.abs(result.background - shot.background).mean() < 0.05 * np.ptp(shot.background)
    assert specimens.cloud_error(result.positions, shot) < 0.2
    assert specimens.cloud_error(flat.positions, shot) > 0.4


@pytest.mark.parametrize("peak", [60, 3000])
def test_a_nucleus_is_not_taken_for_haze(peak):
    shot = shoot(specimens.nucleus(64, np.random.default_rng(0)), 64, peak=peak)
    result = deconvolve(shot.image, EXACT)
    assert (result.background_kind, result.warnings) == ("constant", [])
    assert specimens.cloud_error(result.positions, shot) < 0.15
    assert "hollow body" in deconvolve(shot.image, EXACT, background="smooth").doubts


@pytest.mark.parametrize("radius", [6, 7, 8, 9])
def test_a_small_body_gets_no_bright_rim(radius):
    grid = np.mgrid[-9:9:0.2, -9:9:0.2].reshape(2, -1).T
    shot = shoot(CENTRE + grid[np.hypot(*grid.T) < radius])
    assert specimens.cloud_error(deconvolve(shot.image, EXACT).positions, shot) < 0.1


def test_a_nucleus_of_a_few_photons_is_not_hollowed():
    truth = specimens.nucleus(64, np.random.default_rng(0))
    shot = shoot(truth, 64, peak=6, background=0.3, read_noise=0)
    result = deconvolve(shot.image, EXACT)
    assert result.intensity * result.n_sources == pytest.approx(shot.light * len(truth), rel=0.15)


@pytest.mark.parametrize("ceiling", [400, 900, 1600])
@pytest.mark.parametrize("specimen", [specimens.discs, specimens.nucleus])
def test_a_saturated_body_is_not_a_ring(specimen, ceiling):
    shot = shoot(specimen(48, np.random.default_rng(0)), 48)
    result = deconvolve(np.minimum(shot.image, ceiling), EXACT)
    assert list(result.doubts) == ["saturated"]
    assert specimens.cloud_error(result.positions, shot) < 0.2


def test_a_body_that_nearly_fills_the_image_is_even_up_to_its_edge():
    grid = np.mgrid[5:60:0.25, -12:60:0.25].reshape(2, -1).T
    result = deconvolve(shoot(grid, 48, peak=3000).image, EXACT)
    rows = np.histogram(result.positions[:, 0], np.arange(9.5, 48, 2))[0]
    np.testing.assert_allclose(rows / rows.mean(), 1, atol=0.1)
    np.testing.assert_allclose(result.background, 100, atol=20)
    assert not result.warnings


def test_a_flat_background_and_the_light_are_found_in_the_images_counts():
    shot = pair()
    result = deconvolve(shot.image, EXACT)
    assert result.background_kind == "constant"
    np.testing.assert_allclose(result.background, 100, atol=1.5)
    light = result.intensity * result.n_sources
    assert light == pytest.approx(shot.light * len(shot.truth), rel=0.02)
    np.testing.assert_allclose(result.model + result.residual, shot.image)
    assert result.residual_in_noise.std() == pytest.approx(1, abs=0.1)
    assert result.chi2 == pytest.approx(np.square(result.residual_in_noise).mean(), rel=0.1)


def test_one_bright_spot_of_a_few_photons_on_black_is_found():
    image = np.random.default_rng(0).poisson(150 * np.pad(EXACT.kernel, 12) + 0.02)
    result = deconvolve(image, EXACT)
    assert result.n_hot == 0
    np.testing.assert_allclose(np.median(result.positions, axis=0), len(image) // 2, atol=0.4)


def test_a_spectrum_is_fitted_by_the_same_search():
    lines, rng = np.array([30.3, 33.3]), np.random.default_rng(0)
    psf = PSF.gaussian(4.5, ndim=1, error=0)
    light = sum(a * psf.sample(np.arange(70) - at) for a, at in zip((2e5, 1e5), lines, strict=True))
    positions = deconvolve(rng.poisson(light + 300), psf).positions
    near = np.abs(positions - lines) < 1
    np.testing.assert_allclose(near.mean(axis=0), [2 / 3, 1 / 3], atol=0.05)


@pytest.mark.parametrize("background", [0.1, 0.5, 1, 3])
def test_a_background_of_a_few_photons_is_found_and_stays_empty(background):
    spot = 350 * np.pad(EXACT.kernel, [(0, 96 - size) for size in EXACT.kernel.shape])
    for seed in range(4):
        result = deconvolve(np.random.default_rng(seed).poisson(spot + background), EXACT)
        assert np.ptp(result.positions, axis=0).max() < 2 * FWHM
        np.testing.assert_allclose(result.background, background, atol=0.08)


def test_dim_spots_on_black_are_kept_beside_a_bright_one():
    spots = np.mgrid[8:64:16, 8:64:16].reshape(2, -1).T
    image = np.zeros((64, 64))
    image[tuple(spots.T)] = [1000] + [60] * 15
    image = np.random.default_rng(0).poisson(ndimage.convolve(image, EXACT.kernel) + 0.5)
    positions = deconvolve(image, EXACT).positions
    assert (np.linalg.norm(positions[:, None] - spots, axis=2).min(axis=0) < 1.5).all()
