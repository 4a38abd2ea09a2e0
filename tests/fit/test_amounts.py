"""Light and shapes that a biologist reads off a result are right under the default settings."""

import numpy as np
import pytest
from scipy import ndimage, signal, special

from napari_suppose import PSF, deconvolve, picture
from napari_suppose.render import light_in_bins
from napari_suppose.samples import images
from tests.fit.scenes import spots

FWHM, DARK, FINE = 4.0, 30, 4
TYPED = PSF.gaussian(FWHM)


def fine_axes(size):
    """Rows and columns from the middle of the image, at `FINE` samples a pixel."""
    return (np.indices((size * FINE,) * 2) + 0.5) / FINE - size / 2


def photographed(specimen, peak, seed=0, dark=DARK):
    light = ndimage.gaussian_filter(1.0 * specimen, FINE * np.sqrt(FWHM**2 / 5.545 - 1 / 12))
    light = light.reshape(len(light) // FINE, FINE, -1, FINE).mean(axis=(1, 3))
    return np.random.default_rng(seed).poisson(dark + peak * light / light.max())


def profile_of(drawn):
    """Means over rings about the middle of a picture, each three quarters of a pixel wide."""
    radius = np.hypot(*np.indices(drawn.shape) - (len(drawn) - 1) / 2)
    return ndimage.mean(drawn, (radius / 1.5).astype(int), range(len(drawn) // 3))


def middle_over_rim(image, psf):
    rings = profile_of(picture(deconvolve(image, psf), haze=False).data)
    return rings[0] / rings.max()


@pytest.mark.parametrize("stain", [40, 2000])
def test_faint_spots_on_a_stain_keep_their_light(stain):
    places = np.mgrid[14:90:21, 14:90:21].reshape(2, -1).T + 0.3
    light = 8 * np.sqrt(stain / np.square(TYPED.kernel).sum())  # 8 deviations, to a matched filter
    image = spots(places, [light] * len(places), (92, 92), TYPED, stain, seed=1)
    found = light_in_bins(deconvolve(image, TYPED), 1).data
    kept = np.array([found[y - 4 : y + 5, x - 4 : x + 5].sum() for y, x in places.astype(int)])
    assert np.median(kept) == pytest.approx(light, rel=0.25)
    assert kept.min() > 0.5 * light


def test_a_spot_fades_out_as_it_sinks_into_the_noise():
    noise, spot = np.random.default_rng(3).normal(100, 10, (41, 41)), np.pad(TYPED.kernel, 13)
    spot = spot[tuple(slice(n // 2 - 20, n // 2 + 21) for n in spot.shape)]
    spot = spot / np.linalg.norm(spot)
    noise -= spot * np.vdot(noise - 100, spot)
    kept = []
    for deviations in np.arange(3, 7.1, 0.25):
        result = deconvolve(noise + 10 * deviations * spot, TYPED, noise=10)
        kept.append(result.n_sources * result.intensity / (10 * deviations * spot.sum()))
    assert kept[0] == 0
    assert kept[-1] == pytest.approx(1, abs=0.2)
    assert np.diff(kept).max() < 0.5


@pytest.mark.parametrize("peak", [1000, 30_000])
@pytest.mark.parametrize("factor", [0.8, 0.87])
def test_too_narrow_a_psf_with_more_tail_makes_no_ring_of_a_point(factor, peak):
    radius = np.hypot(*np.indices((40, 40)) - 19.5) * 2.3206 / FWHM
    confocal = (2 * special.j1(radius) / radius) ** 4
    image = np.random.default_rng(0).poisson(DARK + peak * confocal)
    assert middle_over_rim(image, PSF.gaussian(factor * FWHM)) > 0.9


@pytest.mark.parametrize("peak", [300, 10_000])
@pytest.mark.parametrize("diameter", [1.5, 2, 2.5])
def test_a_psf_that_is_a_tenth_too_wide_leaves_a_disc_solid(diameter, peak):
    image = photographed(np.hypot(*fine_axes(40)) < diameter * FWHM / 2, peak)
    assert middle_over_rim(image, PSF.gaussian(1.1 * FWHM)) > 0.75


@pytest.mark.parametrize("peak", [300, 10_000])
@pytest.mark.parametrize("diameter", [4, 6, 9])
def test_a_psf_that_is_a_tenth_too_wide_gives_a_wide_body_no_rim(diameter, peak):
    image = photographed(np.hypot(*fine_axes(72)) < diameter * FWHM / 2, peak)
    rings = profile_of(picture(deconvolve(image, PSF.gaussian(1.1 * FWHM))).data - DARK)
    assert rings[: rings.argmax() + 1].min() > 0.78 * rings.max()


def test_a_real_rim_stays_a_rim():
    radius = np.hypot(*fine_axes(72))
    image = photographed((radius < 16) + 3 * (np.abs(radius - 15.5) < 0.5), 3000)
    rings = profile_of(picture(deconvolve(image, TYPED)).data - DARK)
    assert rings.max() > 1.7 * rings[:10].mean()


def test_a_solid_ball_is_no_shell():
    psf = PSF.from_optics(1.4, 520, 65, z_step_nm=150, modality="confocal")
    z, y, x = np.ogrid[-8:9, -16:17, -16:17]
    ball = np.sqrt((150 * z) ** 2 + (65 * y) ** 2 + (65 * x) ** 2) < 400
    light = signal.fftconvolve(ball, psf.kernel, "same").clip(0)
    stack = np.random.default_rng(0).poisson(DARK + 3000 * light / light.max())
    rings = profile_of(picture(deconvolve(stack, psf), haze=False).data[17])
    assert rings[0] > 0.8 * rings.max()


@pytest.mark.parametrize(("diameter", "error"), [(1.5, 0.07), (0.9, 0)])
def test_a_real_ring_stays_a_ring(diameter, error):
    image = photographed(np.abs(np.hypot(*fine_axes(40)) - diameter * FWHM / 2) < 0.3, 3000)
    assert middle_over_rim(image, PSF.gaussian(FWHM, error=error)) < 0.3


@pytest.mark.parametrize("peak", [50, 100])
def test_a_still_dim_spot_keeps_its_peak_from_frame_to_frame(peak):
    light = [peak / TYPED.kernel.max()]
    frames = (spots([(18, 18)], light, (36, 36), TYPED, DARK, seed) for seed in range(12))
    peaks = [picture(deconvolve(frame, TYPED), haze=False).data.max() for frame in frames]
    assert np.std(peaks) < 0.2 * np.mean(peaks)


@pytest.mark.parametrize("peak", [30, 3000])
def test_haze_is_parted_from_fibres_in_low_light_as_in_bright(peak):
    rows, columns = fine_axes(96)
    haze = np.exp(-(rows**2 + columns**2) / 4000)
    fibres = 4.0 * (np.abs((rows + 0.3 * columns) % 32 - 16) < 0.25)
    result = deconvolve(photographed(haze + fibres, peak, dark=5), TYPED)
    share = result.n_sources * result.intensity / (result.image - 5).sum()
    assert share == pytest.approx(fibres.sum() / (haze + fibres).sum(), abs=0.06)


def test_haze_does_not_climb_under_a_wide_body():
    rows, columns = fine_axes(160)
    image = photographed(0.3 + rows / 400 + (np.hypot(rows, columns) < 50), 1500)
    middle = picture(deconvolve(image, TYPED), haze=False).data[140:180, 140:180]
    assert middle.mean() == pytest.approx(1500 / 1.42, rel=0.15)


@pytest.mark.parametrize(("width", "rise"), [(20, 150), (10, 40), (6, 30), (40, 60)])
def test_the_noise_on_a_haze_is_not_drawn_as_worms(width, rise):
    rng = np.random.default_rng(width)
    haze = ndimage.gaussian_filter(rng.normal(size=(128, 128)), width, mode="wrap")
    haze = 100 + rise * (haze - haze.min()) / np.ptp(haze)
    excess = (picture(deconvolve(rng.poisson(haze), TYPED), 1).data - haze) / np.sqrt(haze)
    assert (excess - ndimage.gaussian_filter(excess, 3)).std() < 0.085


@pytest.mark.parametrize(("peak", "least"), [(15, 0.73), (30, 0.79)])
def test_real_filaments_in_haze_agree_with_sim_in_very_low_light(peak, least):
    bright = images.hazy_microtubules()
    rng, light = np.random.default_rng(0), bright.image.data / bright.image.data.max()
    dim = rng.poisson(peak * light) + rng.normal(100, 1.5, light.shape)
    drawn = ndimage.gaussian_filter(light_in_bins(deconvolve(dim, bright.psf)).data, 2)
    pair = drawn, images.hazy_microtubules_by_sim().image.data
    assert np.corrcoef([each[12:-12, 12:-12].ravel() for each in pair])[0, 1] > least


@pytest.mark.parametrize("width", [1.5, 2, 2.5])
def test_a_lone_spot_without_noise_keeps_its_light_under_a_wrong_psf(width):
    squares = np.square(np.indices((28, 36)).T - (10.2, 20.1)).sum(axis=2).T
    light = 3000 * 0.5**squares + 300 * 0.5 ** (squares / 3)
    result = deconvolve(100 + light, PSF.gaussian(width))
    assert result.n_sources * result.intensity == pytest.approx(light.sum(), rel=0.2)


def test_a_blank_ramp_is_background():
    image = np.random.default_rng(0).poisson(DARK + 10.0 * np.indices((64, 64))[1])
    result = deconvolve(image, TYPED)
    assert result.n_sources * result.intensity < 0.005 * image.sum()


STACK_PSF = PSF.gaussian((3.0, 4.0, 4.0), ndim=3)


def test_a_pixel_that_is_warm_in_every_plane_makes_no_fibre():
    stack = spots([(10, 9, 9)], [30_000], (24, 36, 36), STACK_PSF)
    stack[:, 25, 26] += 45
    result = deconvolve(stack, STACK_PSF)
    assert not result.used[:, 25, 26].any()
    assert result.n_hot == 24
    assert light_in_bins(result, 1).data[:, 21:30, 22:31].sum() < 50


@pytest.mark.parametrize("level", [0, 100])
def test_an_unlit_plane_does_not_split_a_spot(level):
    stack = spots([(8.2, 12, 12)], [50_000], (16, 26, 26), STACK_PSF) + 50
    stack[8] = np.random.default_rng(0).normal(50 + level, 3, stack[8].shape)
    result = deconvolve(stack, STACK_PSF)
    planes = light_in_bins(result, 1).data.sum(axis=(1, 2))
    assert planes.argmax() == 8
    assert planes.sum() == pytest.approx(50_000, rel=0.1)


@pytest.mark.parametrize("apart", [2, 4, 6])
@pytest.mark.parametrize("length", [1.0, 2.0, 4.0])
def test_the_gap_between_two_spots_is_no_unlit_plane(length, apart):
    psf = PSF.gaussian((length, 3.0, 3.0), ndim=3)
    places = [(6 + side * apart / 2, 10, 10) for side in (-1, 1)]
    assert deconvolve(spots(places, [1e5] * 2, (13, 21, 21), psf), psf).used.any(axis=(1, 2)).all()
