"""3-D PSFs from stacks of beads, and from an image of one."""

import numpy as np
import pytest
from scipy import signal

from napari_suppose import PSF, SupposeError, fit_psf
from napari_suppose.samples import images
from tests.psf.specimens import (
    BEAD_PLACES,
    bead_stack,
    confocal,
    distance_in_3d,
    expose,
    gaussian,
    widefield,
)

STACK = bead_stack(BEAD_PLACES)


@pytest.mark.parametrize("spot", [widefield, confocal])
@pytest.mark.parametrize(("height", "limit"), [(5000, 0.03), (300, 0.12)])
def test_beads_at_any_depth_are_centred_and_averaged(spot, height, limit):
    calibration = fit_psf(bead_stack(BEAD_PLACES, spot, height), ndim=3)
    found = np.array([bead.position for bead in calibration.beads if bead.used])
    assert np.abs(found[:, None] - BEAD_PLACES).max(axis=2).min(axis=0).max() < 0.2
    assert distance_in_3d(calibration.psf, spot) < limit
    assert calibration.psf.error > distance_in_3d(calibration.psf, spot) / 2
    assert calibration.psf.kernel.min() >= 0


def test_a_cone_keeps_its_light_and_a_glowing_medium_adds_none():
    def light_away(psf):
        light = psf.sample(np.array([0, 5.0]), *[np.arange(-30.0, 31)] * 2).sum(axis=(1, 2))
        return light[1] / light[0]

    assert light_away(fit_psf(STACK, ndim=3).psf) == pytest.approx(1, abs=0.15)
    glow = np.linspace(100, 160, 21)[:, None, None]
    assert light_away(fit_psf(bead_stack(BEAD_PLACES, confocal, background=glow), ndim=3).psf) < 0.1


def test_bad_beads_get_their_reason_and_specks_do_no_harm():
    cut, above, beside = (
        [1.5, 20, 100],
        [[9, 60, 100], [12, 60, 100]],
        [[10, 40, 130], [10, 42, 131]],
    )
    stack = bead_stack([*BEAD_PLACES, cut, *above, *beside], confocal, shape=(21, 80, 150))
    stack[3, 20:22, 20:22] = stack[15, 40:42, 70:72] = 40_000
    stack[:, 24, 24] = 20_000
    stack[8, 57:60, 25] = np.nan
    calibration = fit_psf(stack, ndim=3)
    assert calibration.dropped == {"clump": 2, "cut off": 1}
    assert distance_in_3d(calibration.psf, confocal) < 0.03


@pytest.mark.parametrize("lean", [(0, 2), (-1, 0.5)])
def test_a_leaning_psf_is_measured_along_its_lean(lean):
    def spot(z, y, x):
        return gaussian(3.5)(y - lean[0] * z, x - lean[1] * z) * gaussian(4.7)(z, 0)

    stack = bead_stack([[11.3, 25.2, 29.6], [12.8, 26.4, 88.1]], spot, shape=(25, 50, 120))
    calibration = fit_psf(stack, ndim=3, pixel_size_nm=100, z_step_nm=200)
    assert min(bead.position for bead in calibration.beads) == pytest.approx(
        (11.3, 25.2, 29.6), abs=0.2
    )
    for psf in (calibration.psf, PSF.from_image(stack[..., :60], ndim=3)):
        assert psf.fwhm == pytest.approx((4.7, 3.5, 3.5), rel=0.03)
        assert distance_in_3d(psf, spot) < 0.03
    finer = calibration.psf.rescaled(None, 100)
    assert distance_in_3d(finer, lambda z, y, x: spot(z / 2, y, x)) < 0.03


def test_a_missing_plane_does_not_shorten_the_beads():
    stack = STACK.copy()
    stack[11] = np.nan
    assert distance_in_3d(fit_psf(stack, ndim=3).psf, widefield) < 0.08


def test_the_diameter_is_taken_out_along_all_three_axes():
    fine = np.ix_(*[np.arange(-2, 2.1, 0.5)] * 3)
    sphere = np.sum([x**2 for x in np.broadcast_arrays(*fine)], axis=0) <= 1.6**2
    points = signal.fftconvolve(
        sum(
            confocal(
                *np.ix_(
                    *(np.arange(0, n, 0.5) - at for n, at in zip((21, 80, 80), place, strict=True))
                )
            )
            for place in BEAD_PLACES
        ),
        sphere / sphere.sum(),
        "same",
    )
    stack = expose(20_000 * np.maximum(points[::2, ::2, ::2], 0))
    calibration = fit_psf(stack, ndim=3, pixel_size_nm=100, z_step_nm=100, bead_diameter_nm=320)
    assert calibration.uncorrected.fwhm[0] > 3.35
    assert calibration.psf.fwhm == pytest.approx((3, 3.5, 3.5), rel=0.03)


def test_real_beads_have_the_widths_that_their_authors_measured():
    calibration = fit_psf(images.widefield_bead_stack().image.data[:, :160], ndim=3)
    assert calibration.psf.fwhm == pytest.approx((2.97, 3.78, 3.78), rel=0.08)


@pytest.mark.parametrize("wrapped", [(), (0, 1, 2), (1, 2)])
def test_an_image_of_a_psf_is_centred_and_brought_to_other_voxels(wrapped):
    shift = 0 if wrapped else 0.4
    picture = widefield(*np.ix_(*(np.arange(n) - n // 2 - shift for n in (24, 64, 64)))) + 0.1
    psf = PSF.from_image(
        np.fft.ifftshift(picture, wrapped), ndim=3, pixel_size_nm=50, z_step_nm=100
    )
    assert distance_in_3d(psf, widefield) < 0.03
    other = psf.rescaled(70, 50)
    assert other.fwhm == pytest.approx((6, 2.5, 2.5), rel=0.06)  # 3 planes hardly hold its peak
    assert other.sample(*(np.arange(-r, r + 1.0) for r in other.radius)).sum() == pytest.approx(
        1, 0.01
    )
    assert "z step is too coarse" in psf.rescaled(None, 250).warnings[0]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fit_psf(STACK[10], ndim=3), "at least 5 planes"),
        (lambda: fit_psf(STACK[:11], ndim=3), "cut off.*reaches further"),
        (lambda: fit_psf(np.minimum(STACK, 4095), ndim=3), "4 saturated"),
        (lambda: fit_psf(expose(np.zeros((9, 40, 40))), ndim=3), "No beads were found"),
        (lambda: fit_psf(np.ones((9, 40, 40)), ndim=3), "constant"),
        (lambda: fit_psf(STACK, ndim=4), "ndim is 4"),
        (lambda: fit_psf(STACK, z_step_nm=200), "ndim=3 as well"),
        (lambda: fit_psf(STACK, ndim=3, pixel_size_nm=60, bead_diameter_nm=100), "z step is not"),
        (lambda: PSF.from_image(STACK, ndim=3), "several beads"),
        (lambda: PSF.from_image(STACK[:9, :40, :40], ndim=3), "one whole spot"),
        (lambda: PSF.from_image(expose(np.zeros((9, 40, 40))), ndim=3), "spot"),
        (lambda: PSF.from_image(np.full((9, 9, 9), np.nan), ndim=3), "all NaN"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(SupposeError, match=message):
        make()
