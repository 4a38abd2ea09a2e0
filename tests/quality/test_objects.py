import numpy as np
import pytest
from scipy import ndimage
from scipy.stats import norm, qmc

from benchmarks import objects as bench
from napari_suppose import PSF, SupposeError, deconvolve, find_objects
from napari_suppose.geometry.region import Region
from napari_suppose.quality import objects as module
from napari_suppose.render import Picture
from tests.clouds import result_of

REGION = Region((100, 200), (60, 70))


def blob(centre, count, fwhm=0.0):
    normal = norm.ppf(qmc.Halton(len(centre), seed=0).random(count))
    return np.add(centre, normal * np.divide(fwhm, 2.355))


def fitted(*clouds, region=REGION, fwhm=3.4):
    """A result whose sources, of 2 counts each, are exactly these."""
    positions = np.vstack(clouds)
    psf = PSF.gaussian(fwhm, len(region.shape))
    image = np.zeros(region.shape)
    for place in positions[::50]:
        axes = zip(region.start, region.stop, place, strict=True)
        image += 100 * psf.sample(*(np.arange(a, b) - at for a, b, at in axes))
    return result_of(positions, region, 2.0, image, fwhm)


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
    np.testing.assert_allclose(objects.brightness, [60_000, 6000, 4000], rtol=0.15)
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


@pytest.mark.parametrize("radius", [8, 25, 45])
def test_an_even_disc_is_one_object_and_its_edge_is_none(radius):
    disc = 400.0 * (np.hypot(*(np.indices((128, 128)) - 63.5)) < radius)
    image = np.random.default_rng(radius).poisson(ndimage.gaussian_filter(disc, 3.4 / 2.355) + 100)
    objects = find_objects(deconvolve(image, PSF.gaussian(3.4)))
    np.testing.assert_allclose(objects.positions, [(63.5, 63.5)], atol=0.5)
    assert objects.brightness[0] == pytest.approx(disc.sum(), rel=0.05)
    assert objects.sizes[0, 0] == pytest.approx(2 * radius, rel=0.06)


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
    monkeypatch.setattr(module, "MAX_OBJECT_BINS", 5000)
    assert find_objects(result).labels.bin_px == 1
    monkeypatch.setattr(module, "MAX_OBJECT_BINS", 4000)
    with pytest.raises(SupposeError, match="too many"):
        find_objects(result)


def test_a_filter_keeps_rows_and_labels_together():
    places = np.array([[12.0, 12.0], [12.0, 24.0], [12.0, 40.0]])
    labels = Picture(np.array([[1, 2, 3, 0]], np.int32), (0.0, 0.0), (1.0, 1.0))
    sizes, limits = np.array([[3.0], [9.0], [4.0]]), np.zeros((3, 1), bool)
    found = module.Objects(
        places, np.array([900.0, 500, 100]), sizes, limits, np.ones(3), labels, "px", (1.0, 1.0)
    )
    small = found.filtered(module.ObjectFilter(max_size=4))
    assert small.brightness.tolist() == [900, 100]
    assert small.labels.data.tolist() == [[1, 0, 2, 0]]
    assert small.nearest.tolist() == [28, 28]
    assert len(found.filtered(module.ObjectFilter(min_size=4, min_brightness=200))) == 1
    assert not found.filtered(module.ObjectFilter(max_brightness=0)).rows()
    for bad in ({"min_size": 5, "max_size": 4}, {"max_size": np.nan}, {"min_brightness": "a"}):
        with pytest.raises(SupposeError):
            module.ObjectFilter(**bad)
