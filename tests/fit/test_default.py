"""The default fit against known truth: thin things sharp, soft things soft, nothing invented."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from benchmarks import again, specimens, trust_figures
from benchmarks.again import Widefield
from benchmarks.real_specimens import STACK, drawn, thin_specimens, tubules
from napari_suppose import PSF, Search, deconvolve
from napari_suppose.fit.parameters import SOFT
from napari_suppose.samples import images

SCOPE, ROUNDS = Widefield(), len(SOFT.rounds)


def fitted(specimen, peak, microscope=SCOPE):
    exposure = again.expose(specimen, microscope, peak, seed=5)
    return exposure, again.light_of(deconvolve(exposure.image, microscope.psf))


@pytest.mark.parametrize("peak", [3000, 200])
@pytest.mark.parametrize("sample", [images.lysosomes, images.chromatin, images.neuron])
def test_a_real_specimen_comes_out_as_true_as_by_the_best_richardson_lucy(sample, peak):
    exposure, ours = fitted(np.asarray(sample().image.data, float)[32:160, 32:160], peak)
    assert exposure.error(ours) < 1.1 * exposure.error(exposure.best_richardson_lucy())
    assert exposure.real_share(ours) > 0.75
    assert ours.sum() == pytest.approx(exposure.image.sum(), rel=0.01)


@pytest.mark.parametrize("name", thin_specimens(96))
def test_thin_things_come_out_truer_than_by_the_best_richardson_lucy(name):
    exposure, ours = fitted(thin_specimens(96)[name], 3000)
    assert exposure.error(ours) < exposure.error(exposure.best_richardson_lucy())


@pytest.mark.parametrize("kind", ["Fibres", "Points"])
def test_thin_things_on_a_body_come_out_thinner_than_a_soft_fit_has_them(kind):
    exposure, ours = fitted(thin_specimens(128)[f"{kind} over a nucleus"], 3000)
    soft = deconvolve(exposure.image, SCOPE.psf, search=Search(max_generations=ROUNDS))
    assert exposure.error(ours) < 0.85 * exposure.error(again.light_of(soft))
    assert exposure.real_share(ours) > 0.9


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("light", [400, 300])
def test_a_point_on_an_even_body_gets_no_dark_ring(light, seed):
    place, radius = np.array([[20.25, 20.25]]), np.hypot(*np.indices((80, 80)) - 41.0)
    body = 1.0 * (radius < 30)
    exposure = again.expose(body + light * drawn(place, 80), SCOPE, 5000, seed)
    ours = again.light_of(deconvolve(exposure.image, SCOPE.psf)) - again.DARK / 4
    rings = ndimage.mean(ours, radius.astype(int), range(4, 16))
    np.testing.assert_allclose(rings, exposure.truth[41, 55], rtol=0.2)


@pytest.mark.parametrize("peak", [3000, 200])
@pytest.mark.parametrize("sigma", [2.0, 3.0])
def test_tubules_are_not_drawn_as_lines(sigma, peak):
    exposure, ours = fitted(tubules(128, sigma), peak)
    assert exposure.real_share(ours) > 0.8


@pytest.mark.parametrize("seed", range(3))
def test_dim_soft_spots_are_not_drawn_as_points(seed):
    places = np.random.default_rng(seed).uniform(4, 60, (30, 2))
    exposure = again.expose(ndimage.gaussian_filter(drawn(places, 128), 2.2), SCOPE, 300, seed)
    assert exposure.real_share(again.light_of(deconvolve(exposure.image, SCOPE.psf))) > 0.8


def test_the_published_lines_come_out_thin_and_apart():
    psf = PSF.gaussian(specimens.PUBLISHED_FWHM, error=0)
    width, bias = specimens.published_lobes(deconvolve(specimens.published(3), psf).positions)
    assert width < 0.35
    assert bias < 0.1


@pytest.mark.parametrize("peak", [3000, 200])
@pytest.mark.parametrize("sigma", [1.5, 2.5, 4])
def test_a_soft_spot_stays_one_spot_of_its_own_width(sigma, peak):
    spot = ndimage.gaussian_filter(drawn(np.array([[16.0, 16.0]]), 64), sigma)
    exposure, ours = fitted(spot, peak)
    ours = ndimage.gaussian_filter(ours - again.DARK / 4, 1)
    peaks = (ours == ndimage.maximum_filter(ours, 3)) & (ours > 0.2 * ours.max())
    assert np.count_nonzero(peaks) == 1
    assert ours.max() == pytest.approx(ndimage.gaussian_filter(exposure.truth, 1).max(), rel=0.25)


def test_an_even_body_has_no_stipple_and_no_rim():
    radius = np.hypot(*np.indices((128, 128)) - 63.5)
    exposure, ours = fitted(1.0 * (radius < 44), 1000)
    ours = ndimage.gaussian_filter(ours - again.DARK / 4, 1) / exposure.truth.max()
    noise = exposure.image[22:42, 22:42].std() / 1000
    assert ours[radius < 34].std() < 0.7 * noise
    assert ours[(radius > 34) & (radius < 41)].mean() == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("seed", range(3))
def test_a_body_beside_fibres_gets_no_fibre_for_a_rim(seed):
    shot = specimens.photograph(trust_figures.specimen(), 40, trust_figures.MICROSCOPE, seed)
    ours = specimens.draw(deconvolve(shot.image, PSF.gaussian(3.4, error=0)).positions, 40, 0.4)
    y, x = (np.indices(ours.shape) + 0.5) / specimens.ZOOM - 0.5
    disc = ours[np.hypot(y - 17, x - 18) < 7]
    assert disc.max() < 1.2 * np.median(disc)


@pytest.mark.parametrize("peak", [1000, 3000])
def test_chromatin_beside_fibres_is_not_drawn_as_fibres(peak):
    halves = thin_specimens(192)["Thin fibres"], np.asarray(images.chromatin().image.data, float)
    fibres, chromatin = (
        (half - half.min()) / ndimage.gaussian_filter(half - half.min(), 3.4).max()
        for half in halves
    )
    exposure, ours = fitted(np.hstack([fibres[:, :96], chromatin[:, 96:]]), peak)
    assert replace(exposure, truth=exposure.truth[:, 96:]).real_share(ours[:, 96:]) > 0.8


@pytest.mark.parametrize("seed", range(3))
def test_two_bright_lines_get_no_third_between_them(seed):
    lines = np.vstack([specimens.line((24, 24 + side), np.pi / 2, 24) for side in (-1.5, 1.5)])
    shot = specimens.photograph(lines, 48, specimens.Microscope(4.0, peak=5000), seed)
    across = deconvolve(shot.image, PSF.gaussian(4.0, error=0.01)).positions[:, 1] - 24
    assert np.mean(np.abs(across) < 0.5) < 0.04


def test_the_ring_of_a_wrong_psf_is_not_drawn_as_fibres_beside_a_fibre():
    microscope = specimens.Microscope(5.0, peak=5000, airy=True)
    shot = specimens.photograph(specimens.line((24, 24), np.pi / 2, 70), 48, microscope)
    across = np.abs(deconvolve(shot.image, PSF.gaussian(5.0)).positions[:, 1] - 24)
    counts = np.histogram(across, np.arange(0, 16, 0.5))[0]
    assert counts[:2].sum() > 0.6 * counts.sum()
    assert counts[8:].max() < 0.25 * counts[8:].sum()


@pytest.mark.parametrize("error", [0, 0.07])
@pytest.mark.parametrize(("peak", "top"), [(6e4, np.inf), (1e6, np.inf), (2e4, 5000)])
def test_a_very_bright_or_clipped_point_keeps_its_light_and_its_place(peak, top, error):
    place = np.array([19.3, 20.2])
    light = peak * 0.5 ** (np.square(np.indices((40, 40)).T - place).sum(axis=2).T / 1.5**2)
    image = np.minimum(np.random.default_rng(0).poisson(light + 100), top)
    result = deconvolve(image, PSF.gaussian(3.0, error=error))
    assert result.n_sources * result.intensity == pytest.approx(light.sum(), rel=0.07)
    assert np.median(np.linalg.norm(result.positions - place, axis=1)) < 0.8


@pytest.mark.parametrize("error", [0, 0.03, 0.07])
@pytest.mark.parametrize("factor", [1.2, 1.4])
def test_too_wide_a_psf_does_not_sink_the_background(factor, error):
    light = 100 + 20_000 * 0.5 ** np.square((np.indices((40, 40))[0] - 20.3) / 1.75)
    image = np.random.default_rng(0).poisson(light)
    result = deconvolve(image, PSF.gaussian(3.5 * factor, error=error))
    assert result.background.mean() == pytest.approx(100, abs=5)


@pytest.mark.parametrize("error", [0.07, 0.15, 0.5])
@pytest.mark.parametrize("photons", [3e4, 1e6])
def test_a_very_bright_body_keeps_its_light_however_doubtful_the_psf(photons, error):
    body = np.pad(np.full((24, 24), photons), 20)
    image = np.random.default_rng(0).poisson(ndimage.gaussian_filter(body, 1.7) + 20)
    result = deconvolve(image, PSF.gaussian(4, error=error))
    assert result.n_sources * result.intensity == pytest.approx(body.sum(), rel=0.02)
    assert result.model.max() < 1.1 * photons


def test_a_seam_is_not_taken_for_something_thin():
    light = np.where(np.arange(48) < 24, 1100.0, 100.0) * np.ones((48, 1))
    result = deconvolve(np.random.default_rng(0).poisson(light), SCOPE.psf)
    soft_only = deconvolve(result.image, SCOPE.psf, search=Search(max_generations=ROUNDS))
    np.testing.assert_array_equal(result.positions, soft_only.positions)


@pytest.mark.parametrize("shape", [(4,), (4, 4), (30, 30), (1, 12, 12), (3, 12, 12)])
def test_what_no_specimen_could_give_does_not_derail_the_fit(shape):
    image = np.random.default_rng(0).poisson(100, shape).astype(float)
    image[tuple(slice(n // 3, n // 3 + 3) for n in shape)] += 1e6
    result = deconvolve(image, PSF.gaussian(3.0, len(shape)), noise=10)
    assert np.isfinite(result.model).all()
    assert result.model.max() < 3e6


def helix():
    turn = np.linspace(0, 4 * np.pi, 1500)
    points = np.column_stack([14 + 4 * np.sin(turn), 24 + 10 * np.cos(turn), 10 + 2.2 * turn])
    return np.histogramdd(points, (28, 48, 48), [(0, 28), (0, 48), (0, 48)])[0]


def test_a_widefield_stack_comes_out_truer_than_by_the_best_richardson_lucy():
    exposure, ours = fitted(helix(), 1000, STACK)
    assert exposure.error(ours) < exposure.error(exposure.best_richardson_lucy(100))


@pytest.mark.parametrize("flaw", ["flicker", "bleaching"])
def test_planes_of_unequal_brightness_do_little_harm(flaw):
    exposure, sound = fitted(helix(), 1000, STACK)
    depth = len(exposure.image)
    gains = {
        "flicker": 1 + np.random.default_rng(0).normal(0, 0.04, depth),
        "bleaching": np.linspace(1.12, 0.88, depth),
    }[flaw]
    image = again.DARK + (exposure.image - again.DARK) * gains[:, None, None]
    flawed = again.light_of(deconvolve(image, STACK.psf))
    assert exposure.error(flawed) < 1.15 * exposure.error(sound)


def test_light_from_beyond_a_stack_leaves_no_bright_face():
    specimen = np.zeros((56, 48, 48))
    specimen[6, 24, 24] = specimen[28, 14, 30] = 1
    result = deconvolve(again.expose(specimen, STACK, 3000).image[8:20], STACK.psf)
    planes = ndimage.gaussian_filter(again.light_of(result), 1).max(axis=(1, 2))
    assert planes.argmax() == 12
    assert planes[:4].max() < 0.1 * planes.max()


def test_a_stack_of_several_tiles_has_no_seam():
    specimen = np.zeros((16, 40, 320))
    specimen[8, 20] = 1
    exposure = again.expose(specimen, STACK, 2000)
    result = deconvolve(exposure.image, STACK.psf)
    along = np.histogram(result.positions[:, 2], np.arange(7.5, 152, 4))[0]
    np.testing.assert_allclose(along, along.mean(), rtol=0.12)
    assert result.chi2 < 1.5


@pytest.mark.parametrize("fwhm", [(2.7, 1.0, 1.0), (3.0, 3.0, 3.0)])
def test_a_wide_bright_body_in_a_stack_comes_out_even(fwhm):
    radius = np.hypot(*np.indices((32, 32)) - 15.5)
    light = 700 + 20_000 * ndimage.gaussian_filter(1.0 * (radius < 12), 2) * np.ones((10, 1, 1))
    result = deconvolve(np.random.default_rng(0).poisson(light), PSF.gaussian(fwhm, 3))
    voxels = again.binned(again.light_of(result))[2:-2, radius < 6]
    assert voxels.mean() == pytest.approx(20_700, rel=0.05)
    assert voxels.std() < 0.06 * voxels.mean()
    assert result.chi2_history[1:].max() < 2.5
    assert result.chi2 < 2
    assert result.background.max() < 2000


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("fwhm", "peak"), [((3, 4, 4), 2000), ((5, 6, 6), 30_000)])
def test_a_bright_point_in_a_stack_is_approached_without_swinging(fwhm, peak, seed):
    rng, psf = np.random.default_rng(seed), PSF.gaussian(fwhm, ndim=3)
    shape = rng.integers([12, 26, 26], [18, 36, 36])
    place = shape / 2 + rng.uniform(-2, 2, 3)
    light = psf.sample(*(np.arange(size) - at for size, at in zip(shape, place, strict=True)))
    result = deconvolve(rng.poisson(100 + peak * light / light.max()), psf)
    np.testing.assert_allclose(result.positions.mean(axis=0), place, atol=0.15)
    assert result.chi2_history[-1] < 1.25 * result.chi2_history.min()
    assert not result.warnings
