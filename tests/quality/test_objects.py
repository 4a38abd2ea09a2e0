from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, signal
from scipy.stats import norm, qmc

from benchmarks import objects as bench
from napari_suppose import PSF, SupposeError, deconvolve, find_objects
from napari_suppose.geometry.region import Region
from napari_suppose.quality import scene
from napari_suppose.quality.objects import ObjectFilter, Objects
from napari_suppose.render import Picture
from tests.clouds import result_of

SIGMA, ROUND = 3.4 / 2.355, PSF.gaussian(3.4)
REGION = Region((100, 200), (60, 70))


def blob(centre, count, fwhm=0.0):
    normal = norm.ppf(qmc.Halton(len(centre), seed=0).random(count))
    return np.add(centre, normal * np.divide(fwhm, 2.355))


def fitted(*clouds, region=REGION, fwhm=3.4):
    """A result whose sources, of 2 counts each, are exactly these."""
    positions = np.vstack(clouds)
    result = result_of(positions, region, 2.0, fwhm=fwhm)
    return replace(result, image=result.model)


def test_points_and_a_body_are_placed_weighed_and_sized():
    places = [(140.2, 245.6), (115.3, 212.4), (118.3, 216.4)]
    result = fitted(blob(places[0], 20_000, 8), blob(places[1], 3000), blob(places[2], 1000))
    objects = find_objects(result, 50)
    np.testing.assert_allclose(objects.positions, places, atol=0.1)
    np.testing.assert_allclose(objects.brightness, [40_000, 6000, 2000], rtol=0.1)
    assert objects.unresolved[:, 0].tolist() == [False, True, True]
    assert objects.sizes[0, 0] == pytest.approx(8 * 50, rel=0.05)
    assert 0.3 * 170 < objects.sizes[1, 0] <= 170
    np.testing.assert_allclose(objects.nearest[1:], 250, atol=5)
    assert objects.labels.at(np.array(places)).tolist() == [1, 2, 3]
    row = objects.rows()[1]
    assert list(row) == objects.columns
    assert (row["x_nm"], row["y_nm"]) == pytest.approx((212.9 * 50, 115.8 * 50), abs=5)
    assert (row["object"], row["size_is_upper_limit"]) == (2, True)


def test_spots_on_a_body_are_weighed_without_it():
    body = REGION.start + qmc.Halton(2, seed=0).random(150_000) * REGION.shape - 0.5
    objects = find_objects(fitted(body, blob((120, 220), 2000), blob((140, 250), 1000)))
    np.testing.assert_allclose(objects.brightness, [4000, 2000], rtol=0.1)


def test_a_volume_is_measured_in_its_own_voxels():
    places = [(12.2, 30.0, 28.5), (6.3, 10.1, 10.4), (13.3, 10.1, 10.4)]
    clouds = blob(places[0], 30_000, (5, 6, 6)), blob(places[1], 3000), blob(places[2], 2000)
    objects = find_objects(fitted(*clouds, region=Region((0, 0, 0), (24, 44, 44))), 60, 200)
    np.testing.assert_allclose(objects.positions, places, atol=0.15)
    np.testing.assert_allclose(
        objects.brightness,
        np.multiply([60_000, 6000, 4000], PSF.gaussian(3.4, 3).focus_share),
        rtol=0.15,
    )
    np.testing.assert_allclose(objects.sizes[0], [6 * 60, 5 * 200], rtol=0.1)
    assert objects.unresolved.tolist() == [[False, False], [True, True], [True, True]]
    row = objects.rows()[1]
    assert (row["z_nm"], row["nearest_nm"]) == pytest.approx((6.8 * 200, 7 * 200), abs=20)


@pytest.mark.parametrize("fwhm", [(3.4, 3.4), (3.0, 2.8, 2.8)])
def test_dim_puncta_are_counted_and_weighed(fwhm):
    field = bench.puncta(7, fwhm)
    _, found, false, light, _, sized = bench.score([field], [deconvolve(field.image, field.psf)])
    assert found >= 0.95
    assert false < 0.05
    assert light < 0.1
    assert sized < 0.1


def test_dim_puncta_on_a_soft_body_are_counted_and_weighed_without_it():
    fields = [bench.puncta(seed, body=10.0) for seed in range(20, 24)]
    _, found, false, light, _, sized = bench.score(
        fields, [deconvolve(field.image, field.psf) for field in fields]
    )
    assert found >= 0.95
    assert false < 0.05
    assert light < 0.1
    assert sized < 0.05


def exposed(specimen, seed=0):
    return np.random.default_rng(seed).poisson(ndimage.gaussian_filter(specimen, SIGMA) + 100)


def disc(shape, centre, radius):
    return 1.0 * (radius > np.linalg.norm(np.indices(shape).T - centre, axis=-1).T)


@pytest.mark.parametrize(
    ("radius", "photons"), [(3, 30_000), (5, 3000), (8, 400), (10, 30_000), (35, 400)]
)
def test_an_even_disc_is_one_object_with_all_its_light_however_bright(radius, photons):
    middle = radius + 13.5
    body = photons * disc((2 * radius + 28,) * 2, middle, radius)
    objects = find_objects(deconvolve(exposed(body), ROUND))
    np.testing.assert_allclose(objects.positions, [(middle, middle)], atol=0.5)
    assert objects.brightness[0] == pytest.approx(body.sum(), rel=0.05)
    assert objects.sizes[0, 0] == pytest.approx(2 * radius, rel=0.06, abs=0.8)


def test_a_bright_ball_is_one_object():
    ball, psf = 3000 * disc((22, 26, 26), (10.5, 12.5, 12.5), 4), PSF.gaussian(3.4, 3)
    (light,) = find_objects(deconvolve(exposed(ball), psf)).brightness
    assert light == pytest.approx(ball.sum() * psf.focus_share, rel=0.05)


def test_bodies_that_touch_share_the_light_and_a_filament_is_no_row_of_spots():
    pair = 1000 * (disc((48, 64), (16, 21), 10) + disc((48, 64), (16, 42), 10))
    filament = np.zeros(pair.shape)
    filament[40] = 200
    objects = find_objects(deconvolve(exposed(pair + filament), ROUND))
    np.testing.assert_allclose(
        objects.brightness, [pair.sum() / 2] * 2 + [filament.sum()], rtol=0.1
    )


@pytest.mark.parametrize("plane", [6, 7, 8])
def test_a_bead_out_of_focus_is_one_object_and_its_rings_are_none(plane):
    psf = PSF.from_optics(1.4, 520, 65, z_step_nm=200)
    bead = psf.sample(np.array([plane - 5.0]), *[np.arange(-22.0, 23)] * 2)[0]
    image = np.random.default_rng(0).poisson(100 + 3000 * bead / bead.max())
    assert len(find_objects(deconvolve(image, psf.in_focus))) == 1


@pytest.mark.parametrize("sigma", [1.2, 2.0])
def test_smoothed_noise_holds_no_object_but_hides_no_clear_spot(sigma):
    noise = np.random.default_rng(1).normal(120, 7, (5, 64, 64))
    noise, psf = ndimage.gaussian_filter(noise, sigma, axes=(1, 2)), PSF.gaussian(3)
    for image in (noise[0], noise.max(axis=0)):
        assert len(find_objects(deconvolve(image, psf))) == 0
    spot = ndimage.gaussian_filter(signal.unit_impulse((64, 64), (20, 40)), np.hypot(sigma, 1.27))
    found = find_objects(deconvolve(noise[0] + 15 * noise.std() * spot / spot.max(), psf))
    np.testing.assert_allclose(found.positions, [(20, 40)], atol=0.7)


@pytest.mark.parametrize("seed", range(1, 7))
@pytest.mark.parametrize("planes", [5, 20])
def test_a_projection_of_smoothed_noise_holds_no_object(planes, seed):
    noise = np.random.default_rng(seed).normal(120, 7, (planes, 96, 96))
    image = ndimage.gaussian_filter(noise, 1.2, axes=(1, 2)).max(axis=0)
    assert len(find_objects(deconvolve(image, PSF.from_optics(1.4, 520, 70)))) == 0


@pytest.mark.parametrize("shift", [0, 0.5])
def test_bright_spots_with_no_empty_space_between_them_are_not_taken_for_noise(shift):
    rng, roi = np.random.default_rng(0), np.s_[16:48, 16:48]
    places = np.mgrid[4:64:8, 4:64:8].reshape(2, -1).T + rng.uniform(-1, 1, (64, 2))
    field = bench.photograph(places, (64, 64), (3.4, 3.4), 300, rng)
    image = ndimage.shift(field.image, shift, order=1, mode="nearest")
    assert len(find_objects(deconvolve(image, field.psf, roi))) == 16


@pytest.mark.parametrize("slope", [10, 100])
def test_a_blank_ramp_holds_no_object(slope):
    image = np.random.default_rng(0).poisson(100 + slope * np.indices((48, 48))[1])
    assert len(find_objects(deconvolve(image, ROUND))) == 0


def test_a_spot_on_the_border_of_two_cells_is_counted_once_with_all_its_light():
    places = np.column_stack([np.arange(8, 80, 10), np.linspace(18.6, 20.4, 8)])
    field = bench.photograph(places, (86, 40), (3.4, 3.4), 30, np.random.default_rng(0))
    left = np.indices((86, 40))[1] < 20
    cells = [find_objects(deconvolve(field.image, field.psf, roi)) for roi in (left, ~left)]
    assert list(map(len, cells)) == [4, 4]
    np.testing.assert_allclose(np.hstack([c.brightness for c in cells]), field.light, rtol=0.15)
    assert [cell.labels.data.shape for cell in cells] == [(172, 40)] * 2


def test_a_clipped_spot_an_oversampled_one_and_a_genetic_fit_are_measured_alike():
    for fwhm, ceiling, method in (
        (3.4, 700, "hybrid"),
        (13, 1e9, "hybrid"),
        (3.4, 1e9, "genetic"),
    ):
        place, rng = np.array([[3.6, 3.3]]) * fwhm, np.random.default_rng(0)
        field = bench.photograph(place, (round(7 * fwhm),) * 2, (fwhm, fwhm), 100, rng)
        image = np.minimum(field.image, ceiling)
        found = find_objects(deconvolve(image, field.psf, method=method, saturation=ceiling))
        np.testing.assert_allclose(found.positions, place, atol=0.05 * fwhm)
        np.testing.assert_allclose(found.brightness, field.light, rtol=0.1)


@pytest.mark.parametrize("outlined", [False, True])
def test_uneven_lighting_is_no_object(outlined):
    rng, places = np.random.default_rng(3), np.array([(30.2, 28.6), (60.5, 70.1), (44.0, 46.3)])
    field = bench.photograph(places, (96, 96), (3.4, 3.4), 15, rng)
    image = field.image + rng.poisson(np.indices((96, 96))[1])
    roi = np.hypot(*(np.indices((96, 96)) - 48)) < 40 if outlined else None
    objects = find_objects(deconvolve(image, field.psf, roi=roi))
    assert len(objects) == len(bench.matches(objects.positions, field)[0]) == 3
    np.testing.assert_allclose(objects.brightness, field.light, rtol=0.2)


def test_noise_holds_no_object_and_one_alone_has_no_neighbour():
    noise = np.random.default_rng(0).poisson(100, (60, 60))
    nothing = find_objects(deconvolve(noise, PSF.gaussian(3.4)))
    assert (len(nothing), nothing.rows()) == (0, [])
    assert not nothing.labels.data.any()
    (row,) = find_objects(fitted(blob((100, 230), 1000))).rows()
    assert row["nearest_px"] is None
    assert row["brightness"] == pytest.approx(2000, rel=0.02)


def test_what_cannot_be_measured_says_why(monkeypatch):
    result = fitted(blob((120, 230), 100))
    with pytest.raises(SupposeError, match="line_table"):
        find_objects(result_of([[3.0]], Region((0,), (20,))))
    with pytest.raises(SupposeError, match="pixel_size_nm"):
        find_objects(result, -1)
    monkeypatch.setattr(scene, "MAX_OBJECT_BINS", 5000)
    assert find_objects(result).labels.bin_px == 1
    monkeypatch.setattr(scene, "MAX_OBJECT_BINS", 4000)
    with pytest.raises(SupposeError, match="too many"):
        find_objects(result)


def test_a_filter_keeps_rows_and_labels_together():
    places = np.array([[12.0, 12.0], [12.0, 24.0], [12.0, 40.0]])
    labels = Picture(np.array([[1, 2, 3, 0]], np.int32), (0.0, 0.0), (1.0, 1.0))
    sizes, limits = np.array([[3.0], [9.0], [4.0]]), np.zeros((3, 1), bool)
    found = Objects(
        places, np.array([900.0, 500, 100]), sizes, limits, np.ones(3), labels, "px", (1.0, 1.0)
    )
    small = found.filtered(ObjectFilter(max_size=4))
    assert small.brightness.tolist() == [900, 100]
    assert small.labels.data.tolist() == [[1, 0, 2, 0]]
    assert small.nearest.tolist() == [28, 28]
    assert len(found.filtered(ObjectFilter(min_size=4, min_brightness=200))) == 1
    assert not found.filtered(ObjectFilter(max_brightness=0)).rows()
    for bad in ({"min_size": 5, "max_size": 4}, {"max_size": np.nan}, {"min_brightness": "a"}):
        with pytest.raises(SupposeError):
            ObjectFilter(**bad)


@pytest.mark.parametrize("seed", range(3))
def test_noise_on_the_shoulder_of_a_dim_cell_is_no_spot(seed):
    rows, columns = np.indices((240, 240)) % 60 - 30
    cells = ndimage.gaussian_filter(40.0 * (np.hypot(rows, columns) < 20), 3)
    image = 100 + np.random.default_rng(seed).poisson(10 + cells)
    objects = find_objects(deconvolve(image, PSF.gaussian(3.8)))
    assert not objects.unresolved.any()
    assert len(objects) <= 16
