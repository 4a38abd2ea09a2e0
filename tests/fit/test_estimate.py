import numpy as np
import pytest

from benchmarks import specimens
from napari_suppose import PSF, deconvolve, estimate_n
from napari_suppose.fit.published.optimal_n import estimate_from
from tests.fit.scenes import EXACT, FWHM, pair, spots


def test_the_published_example_calls_for_about_the_published_n():
    image, psf = specimens.published(0), PSF.gaussian(specimens.PUBLISHED_FWHM, error=0)
    estimate = estimate_n(image, psf)
    assert estimate.n_optimal == pytest.approx(461, rel=0.25)
    assert estimate.psf_width == pytest.approx(2 * 1.435, rel=0.01)
    result = deconvolve(image, psf, n_sources=estimate.n_optimal)
    assert specimens.published_lobes(result.positions)[0] < estimate.sigma_optimal < 2
    assert np.square(result.residual).sum() < estimate.chi2_bound
    assert estimate.n_suggested == deconvolve(image, psf).n_sources > estimate.n_optimal


def test_one_occupied_bin_gives_the_formulas_worked_by_hand():
    estimate = estimate_from(np.full((50, 2), 9.01), 200.0, 400.0, EXACT, 0)
    sigma = FWHM / np.sqrt(8 * np.log(2))
    energy = 1 / (4 * np.pi * sigma**2)
    slope = np.sqrt(energy / 2) / sigma
    assert estimate.n_bins == 1
    assert estimate.n_optimal == pytest.approx(1e4 * np.sqrt(energy / (4 * 400)), abs=1)
    assert estimate.sigma_optimal == pytest.approx(2 / slope * (energy * 400 / 1e8) ** 0.25, 0.01)


def test_a_faint_scatter_of_trial_sources_occupies_no_bins():
    rng = np.random.default_rng(0)
    line = specimens.line([15, 15], 0.4, 12, step=0.0005)
    scattered = np.vstack([line, rng.uniform(0, 30, (500, 2))])
    clean, other = (estimate_from(each, 50.0, 4e6, EXACT, 0) for each in (line, scattered))
    assert other.n_optimal == pytest.approx(clean.n_optimal, rel=0.2)


@pytest.mark.parametrize("shape", [(40,), (20, 20), (16, 16, 16)])
def test_the_bounds_hold_for_a_point_in_any_number_of_dimensions(shape):
    psf, place = PSF.gaussian(FWHM, len(shape), error=0), np.divide(shape, 2.1)
    image = spots([place], [1e5], shape, psf)
    estimate = estimate_n(image, psf)
    assert estimate.flux == pytest.approx(1e5, rel=0.1)
    assert estimate.psf_width == pytest.approx(2 * FWHM / 2.355, rel=0.02)
    result = deconvolve(image, psf, None, estimate.n_optimal, "genetic")
    assert np.median(np.linalg.norm(result.positions - place, axis=1)) < estimate.sigma_optimal
    # The bound is on the mean, and in a spectrum a few bright samples hold most of the noise.
    assert np.square(result.residual).sum() < (1.5 if len(shape) == 1 else 1) * estimate.chi2_bound


def test_doubling_n_costs_the_published_eleven_percent():
    estimate = estimate_n(pair().image, EXACT)
    assert estimate.sigma_at(2 * estimate.n_optimal) / estimate.sigma_optimal == pytest.approx(
        1.118, abs=1e-3
    )
    assert estimate.gain == pytest.approx(estimate.psf_width / (2 * estimate.sigma_optimal))


def test_less_light_more_noise_or_a_doubtful_psf_call_for_fewer_sources():
    image = pair(peak=20_000).image
    best = estimate_n(image, EXACT)
    for worse in (
        estimate_n(pair(peak=500).image, EXACT),
        estimate_n(image, EXACT, noise=1000),
        estimate_n(image, PSF.gaussian(FWHM, error=0.1)),
    ):
        assert worse.n_optimal < best.n_optimal / 2
        assert worse.sigma_optimal > best.sigma_optimal
