"""`fit_psf` on simulated beads, against their known shape, and on the real samples."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal
from scipy.spatial import KDTree

from napari_suppose import PSF, SupposeError, fit_psf
from napari_suppose.psf.beads.calibration import NoUsableBead, find_beads
from napari_suppose.psf.summary import describe_parameters
from napari_suppose.samples import images
from tests.psf.specimens import (
    airy,
    bead_field,
    confocal,
    distance,
    draw,
    expose,
    gaussian,
    haloed,
    lattice,
    scan,
    through_focus,
)

POSITIONS, SHAPE = lattice(3, 24)
LIGHT = draw(SHAPE, POSITIONS, gaussian(3.5))
IMAGE = expose(LIGHT)


def reason_at(calibration, position):
    return min(calibration.beads, key=lambda b: np.hypot(*np.subtract(b.position, position))).reason


@settings(max_examples=6)
@given(st.floats(2, 7), st.floats(1, 1.6), st.floats(0, np.pi), st.integers(0, 99))
def test_any_ellipse_is_recovered_with_its_beads(fwhm, stretch, angle, seed):
    spot = gaussian((fwhm * stretch, fwhm), angle)
    positions, shape = lattice(2, round(6 * fwhm * stretch), seed)
    calibration = fit_psf(expose(draw(shape, positions, spot, 5000), seed=seed))
    assert distance(calibration.psf, spot) < 0.02
    assert calibration.n_used == len(calibration.beads) == 4
    found = [bead.position for bead in calibration.beads]
    assert KDTree(positions).query(found)[0].max() < 0.03 * fwhm


@pytest.mark.parametrize(
    ("height", "count", "limit"), [(150, 25, 0.04), (3000, 5, 0.01), (3000, 150, 0.01)]
)
def test_dim_sparse_and_dense_fields(height, count, limit):
    calibration = fit_psf(bead_field(gaussian(3.5), 3.5, count, height))
    assert distance(calibration.psf, gaussian(3.5)) < limit
    assert not calibration.warnings


@pytest.mark.parametrize(("fwhm", "background"), [(3, 1), (6, 0.02)])
def test_the_single_photons_of_a_confocal_scan_are_not_taken_for_beads(fwhm, background):
    positions, shape = lattice(3, 40)
    image = scan(draw(shape, positions, gaussian(fwhm), 40), background)
    for calibration in (fit_psf(image), fit_psf(image, positions)):
        assert calibration.n_used == 9
        assert calibration.psf.fwhm == pytest.approx((fwhm, fwhm), rel=0.05)


def test_a_halo_is_fitted_only_where_there_is_one():
    with_halo = fit_psf(expose(draw(SHAPE, POSITIONS, haloed(3.5), 5000))).psf
    assert with_halo.profile.halo_height > 0
    assert distance(with_halo, haloed(3.5)) < 0.015
    assert fit_psf(IMAGE).psf.profile.halo_height == 0


def test_the_rings_and_the_tail_of_an_airy_pattern_are_kept_beside_the_published_parameters():
    calibration = fit_psf(bead_field(airy(4), 4, 25, 5000))
    psf = calibration.psf
    assert distance(psf, airy(4)) < 0.012
    assert distance(PSF(calibration.published), airy(4)) > 0.04
    assert calibration.published.sigma == psf.profile.sigma
    away = np.hypot(*np.indices(psf.kernel.shape) - psf.radius[0])
    assert psf.kernel[away > 1.19 * 4].sum() == pytest.approx(0.14, abs=0.025)


def test_g_is_what_the_model_lacks_and_the_error_is_its_size():
    def spot(y, x):  # six arms, which no term of the model has
        arms = np.cos(6 * np.arctan2(y, x)) * gaussian(3)(np.hypot(y, x) - 5, 0)
        return gaussian(5)(y, x) + 0.03 * arms

    positions, shape = lattice(3, 40)
    psf = fit_psf(expose(draw(shape, positions, spot, 5000), 500)).psf
    true = spot(*np.ix_(*(np.arange(-r, r + 1.0) for r in psf.radius)))
    lacking = true * np.vdot(psf.kernel, psf.kernel) / np.vdot(true, psf.kernel) - psf.kernel
    assert np.corrcoef(lacking.ravel(), psf.residual.ravel())[0, 1] > 0.9
    assert np.linalg.norm(psf.residual) == pytest.approx(np.linalg.norm(lacking), rel=0.15)
    assert psf.error == pytest.approx(distance(psf, spot), rel=0.25)
    big_g = psf.residual_autocorrelation
    assert big_g[*np.array(big_g.shape) // 2] == pytest.approx(np.sum(psf.residual**2))


def test_a_psf_that_varies_over_the_field_has_a_larger_error():
    spots = [gaussian(width) for width in np.linspace(3.2, 3.8, len(POSITIONS))]
    varying = fit_psf(expose(draw(SHAPE, POSITIONS, spots, 10_000))).psf
    assert varying.error == pytest.approx(
        np.sqrt(np.mean([distance(varying, spot) ** 2 for spot in spots])), rel=0.25
    )
    assert fit_psf(IMAGE).psf.error < 0.02


def test_each_bad_bead_gets_its_reason_and_none_spoils_the_psf():
    good, shape = lattice(4, 32)
    spot, (clump, bright, faint, pair, holed, streak), border = gaussian(3.5), good[:6], (2, 72)
    heights = np.array([1000, 20_000, 130] + [1000] * 13)
    spots = [gaussian((3, 12)) if index == 5 else spot for index in range(16)]
    light = draw(shape, good, spots, heights)
    light += draw(shape, [clump + np.array([0, 2.2]), pair + np.array([0, 7]), border], spot)
    image = np.minimum(expose(light, 20), 4095)
    row, column = np.round(holed).astype(int)
    image[row - 2 : row + 1, column - 2 : column + 3] = np.nan
    calibration = fit_psf(image, [*good, border])
    bad = {"clump": clump, "saturated": bright, "faint": faint, "crowded": pair}
    bad |= {"missing pixels": holed, "elongated": streak, "border": border}
    assert [reason_at(calibration, where) for where in bad.values()] == list(bad)
    assert calibration.n_used == 10
    assert all(bead.detail for bead in calibration.beads if not bead.used)
    assert distance(calibration.psf, spot) < 0.015


def test_rough_positions_are_centred_and_listed_in_their_order():
    marks = [POSITIONS[4] + 1.8, POSITIONS[0] - 1.5, POSITIONS[4], (30, 30), (-40, 500)]
    calibration = fit_psf(IMAGE, marks)
    beads = calibration.beads
    assert [bead.reason for bead in beads] == ["", "", "duplicate", "faint", "border"]
    assert np.allclose([bead.position for bead in beads[:2]], POSITIONS[[4, 0]], atol=0.1)
    assert "Only 2 beads" in calibration.warnings[0]


def test_found_beads_that_are_close_stay_apart_when_they_are_fitted():
    image = bead_field(gaussian(3.5), 3.5, 120, 3000)
    alone, marked = fit_psf(image), fit_psf(image, find_beads(image)[0])
    assert marked.dropped["crowded"] > 30
    assert "duplicate" not in marked.dropped
    assert marked.psf.fwhm == pytest.approx(alone.psf.fwhm, rel=0.005)


@pytest.mark.parametrize(
    "change",
    [
        lambda image: image.astype(np.uint16),
        lambda image: (image * 1e-9).astype(np.float32),
        lambda image: image * 1e12 - 7e14,
        lambda image: image.astype(">i4"),
        lambda image: image.tolist(),
        lambda image: image[None, None],
    ],
)
def test_type_scale_and_offset_change_nothing(change):
    whole = np.round(IMAGE)
    assert fit_psf(change(whole)).psf.fwhm == pytest.approx(fit_psf(whole).psf.fwhm, rel=2e-3)


def test_hot_pixels_nans_and_uneven_light_do_no_harm_and_the_input_stays():
    rng = np.random.default_rng(1)
    image = expose(LIGHT + 8 * np.arange(SHAPE[1]))
    image[*rng.integers(0, SHAPE[0], (2, 25))] = 30_000
    image[*rng.integers(0, SHAPE[0], (2, 60))] = np.nan
    before = image.copy()
    calibration = fit_psf(image)
    assert calibration.n_used == len(calibration.beads) == 9
    assert distance(calibration.psf, gaussian(3.5)) < 0.03
    np.testing.assert_array_equal(image, before)


def test_a_stack_uses_its_sharpest_plane_and_warns_if_that_is_at_an_end():
    stack = through_focus(SHAPE, POSITIONS, 3.5, focus=4, depth=7)
    stack[1, 5, 5] = 60_000
    stack[2, 30:32, 30:33] = [[30_000, 21_000, 9000], [15_000, 24_000, 12_000]]
    calibration = fit_psf(stack)
    assert (calibration.planes, calibration.warnings) == ((4,), ())
    assert calibration.psf.fwhm == pytest.approx((3.5, 3.5), rel=0.02)
    assert "at the end of its stack" in fit_psf(stack[:4]).warnings[0]


def test_images_are_pooled_whatever_their_brightness_and_size():
    dim = expose(LIGHT[:55] / 8, 10, seed=1)
    empty = expose(np.zeros((40, 40)))
    calibration = fit_psf([IMAGE, dim, empty], names=["a", "b", "c.tif"])
    assert np.bincount([bead.image for bead in calibration.beads if bead.used]).tolist() == [9, 6]
    assert calibration.warnings == ("No beads were found in c.tif.",)
    assert distance(calibration.psf, gaussian(3.5)) < 0.02


@pytest.mark.parametrize("shape", [gaussian, airy])
def test_the_diameter_takes_the_size_of_the_beads_out(shape):
    fine = np.arange(-15, 15.01, 0.25)
    sphere = np.sqrt(np.maximum(2.0**2 - fine[:, None] ** 2 - fine**2, 0))
    bead = signal.fftconvolve(shape(4)(fine[:, None], fine), sphere / sphere.sum(), "same")
    tiles = [[bead[i::4, j::4][:30, :30] for j in range(3)] for i in range(3)]
    image = expose(10_000 * np.maximum(np.block(tiles), 0))
    assert np.mean(fit_psf(image).psf.fwhm) > 4.3
    psf = fit_psf(image, pixel_size_nm=50, bead_diameter_nm=200).psf
    assert psf.fwhm == pytest.approx((4, 4), rel=0.02)
    assert distance(psf, shape(4)) < 0.02
    assert "diameter of 200 nm" in psf.origin


def test_beads_past_what_is_needed_are_left_out_without_a_warning():
    image = expose(np.tile(draw((56, 56), [(28.3, 28.1)], gaussian(12)), (6, 6)))
    calibration = fit_psf(image)
    assert calibration.dropped["not needed"] > 0
    assert calibration.psf.fwhm == pytest.approx((12, 12), rel=0.02)
    assert not calibration.warnings


def test_coarse_sampling_draws_a_warning():
    calibration = fit_psf(expose(draw(SHAPE, POSITIONS, gaussian(1.7), 5000)))
    assert calibration.psf.fwhm == pytest.approx((1.7, 1.7), rel=0.02)
    assert "too coarse" in calibration.warnings[0]


def test_the_real_samples():
    plain, uneven, stack = (
        fit_psf(sample().image.data)
        for sample in (images.beads, images.uneven_beads, images.bead_stack)
    )
    assert plain.psf.fwhm == pytest.approx((3.7, 3.7), abs=0.15)
    assert plain.n_used > 30
    assert list(plain.dropped) == ["clump"]
    assert uneven.n_used >= 8
    assert stack.psf.fwhm == pytest.approx((10.3, 7.5), abs=0.4)


@pytest.mark.parametrize("sample", [images.microtubules, images.hazy_microtubules])
def test_a_cell_does_not_pass_for_beads(sample):
    with pytest.raises(NoUsableBead, match="not an image of beads"):
        fit_psf(sample().image.data)


def test_a_field_too_dense_is_refused_with_every_reason():
    with pytest.raises(NoUsableBead, match="more dilute") as caught:
        fit_psf(bead_field(gaussian(5), 5, 450, 3000))
    assert len(caught.value.beads) > 100
    assert all(bead.reason for bead in caught.value.beads)


def test_a_few_usable_spots_among_many_draw_a_warning():
    pairs, shape = lattice(5, 24)
    image = expose(draw(shape, [*pairs, *(pairs[4:] + np.array([0, 7]))], gaussian(3.5)))
    assert fit_psf(image).warnings[0].startswith("Only 4 of 46 spots")


@pytest.mark.parametrize(
    ("array", "options", "message"),
    [
        (expose(np.zeros((64, 64))), {}, "No beads were found"),
        (np.random.default_rng(0).poisson(0.2, (128, 128)), {}, "No beads were found"),
        (expose(draw(SHAPE, np.round(POSITIONS), gaussian(0.6))), {}, "wider than a pixel"),
        (np.minimum(expose(20 * LIGHT), 4095), {}, "9 saturated.*shorter exposure"),
        (IMAGE, {"saturation": 500}, "9 saturated"),
        (np.full((32, 32), 7), {}, "constant: every pixel is 7"),
        (np.full((32, 32), np.nan), {}, "all NaN"),
        (np.zeros((0, 32)), {}, "empty or too small"),
        (np.zeros((32, 32, 3)), {}, "colour image"),
        (np.zeros((2, 2, 32, 32)), {}, "one z-stack of one channel"),
        (np.broadcast_to(0, (10**5, 10**5)), {}, "at most"),
        ("beads.tif", {}, "not an array of numbers"),
        (IMAGE.astype(complex), {}, "real numbers"),
        (IMAGE, {"positions": []}, "at the given positions"),
        (IMAGE, {"positions": [(np.nan, 3)]}, "finite row and column"),
        (IMAGE, {"positions": np.ones((1001, 2))}, "the limit is 1,000"),
        ([IMAGE, IMAGE], {"positions": [POSITIONS]}, "one entry for each image"),
        (IMAGE, {"pixel_size_nm": -1}, "pixel_size_nm is -1"),
        (IMAGE, {"bead_diameter_nm": 100}, "pixel size is not known"),
        (IMAGE, {"bead_diameter_nm": 500, "pixel_size_nm": 65}, "smaller beads"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_names_its_cause(array, options, message):
    with pytest.raises(SupposeError, match=message):
        fit_psf(array, **options)


def corrected_for_dark_and_flat(light, grain=0.0):
    """A 12-bit exposure after both corrections; `grain` is how much the pixels' gains differ."""
    rng = np.random.default_rng(2)
    y, x = 2 * np.indices(light.shape[-2:]) / light.shape[-1] - 1
    flat = (1 - 0.1 * (y * y + x * x)) * rng.normal(1, grain, y.shape)
    return (np.minimum(expose(light * flat).round(), 4095) - rng.normal(100, 2, y.shape)) / flat


def test_clipped_beads_are_dropped_after_a_dark_and_a_flat_field():
    heights = np.where(np.arange(9) % 3, 3000, 9000)
    image = corrected_for_dark_and_flat(draw(SHAPE, POSITIONS, gaussian(4), heights))
    calibration = fit_psf(image)
    assert calibration.dropped == {"saturated": 3}
    assert calibration.psf.fwhm == pytest.approx((4, 4), rel=0.02)


@pytest.mark.parametrize("grain", [0, 0.02])
@pytest.mark.parametrize(("fwhm", "height"), [(2.5, 7000), (4, 5800), (4, 12_000)])
def test_beads_that_are_all_clipped_never_pass_after_those_corrections(fwhm, height, grain):
    image = corrected_for_dark_and_flat(draw(SHAPE, POSITIONS, gaussian(fwhm), height), grain)
    try:
        said = " ".join(fit_psf(image).warnings)
    except SupposeError as error:
        said = str(error)
    assert "shorter exposure" in said
    sound = corrected_for_dark_and_flat(draw(SHAPE, POSITIONS, gaussian(fwhm), 3500), grain)
    assert (fit_psf(sound).n_used, fit_psf(sound).warnings) == (9, ())


def test_a_stack_of_clipped_beads_does_not_pass_in_3d_either():
    light = 7000 * sum(confocal(*np.ogrid[-10:11, -y : 80 - y, -x : 80 - x]) for y, x in POSITIONS)
    try:
        said = " ".join(fit_psf(corrected_for_dark_and_flat(light), ndim=3).warnings)
    except SupposeError as error:
        said = str(error)
    assert "shorter exposure" in said


def test_cosmic_rays_dead_pixels_and_a_padded_border_do_no_harm():
    image = IMAGE + 1000
    for y, x in np.round(POSITIONS[:3]).astype(int):
        image[y + 3 : y + 5, x + 3 : x + 5] += 20_000
    for y, x in np.round(POSITIONS[3:6]).astype(int):
        image[y - 3, x] = 1
    calibration = fit_psf(np.pad(image, ((0, 9), (12, 0))))
    assert calibration.n_used == len(calibration.beads) == 9
    assert distance(calibration.psf, gaussian(3.5)) < 0.02


def test_picked_beads_are_as_wide_as_their_psf_and_give_the_published_parameters():
    places, shape = lattice(2, 40)
    image = expose(draw(shape, places, airy(4), 5000))
    calibration = fit_psf(image, np.round(places) + 1, pixel_size_nm=100)
    widths = [bead.fwhm for bead in calibration.beads]
    assert widths == pytest.approx([4] * 4, rel=0.015)
    assert np.mean(widths) == pytest.approx(np.mean(calibration.psf.fwhm), rel=0.01)
    assert calibration.published.halo_height > 0
    assert re.match(r"Gaussian: σ 1[56]\d nm\. Halo: b2/b1 ", describe_parameters(calibration.psf))
