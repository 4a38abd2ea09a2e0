import numpy as np
import pytest

from napari_suppose import SupposeError, deconvolve, fit_psf, load_psf, save_psf
from napari_suppose.fit.light import image_of
from napari_suppose.geometry.region import Region
from napari_suppose.psf.automatic import choose_psf
from tests.psf.specimens import bead_field, distance, draw, expose, gaussian, uneven_field

IMAGE, SPOT_AT = uneven_field()
PLACES = [(84, 84), (15, 84), (84, 150), (20, 20), (150, 25)]


@pytest.fixture(scope="module")
def calibration():
    return fit_psf(IMAGE, varying=True, pixel_size_nm=100)


def test_each_place_gets_its_own_shape_and_only_real_clumps_are_dropped(calibration):
    assert calibration.dropped == {"clump": 3}
    assert calibration.warnings == ()
    for place in PLACES:
        local = calibration.psf.at(place)
        assert not local.varies
        assert distance(local, SPOT_AT(place)) < 0.015


def test_far_outside_the_field_it_stays_as_at_the_edge(calibration):
    assert calibration.psf.at((-1e6, 84)).fwhm == calibration.psf.at((-20, 84)).fwhm
    with pytest.raises(SupposeError, match="a row and a column"):
        calibration.psf.at((1, 2, 3))


def test_it_survives_saving_and_rescaling(calibration, tmp_path):
    save_psf(calibration.psf, tmp_path / "psf.json")
    finer = load_psf(tmp_path / "psf.json").rescaled(50)
    twice = 2 * np.array(calibration.psf.at((20, 84)).fwhm)
    assert finer.at((40.5, 168.5)).fwhm == pytest.approx(twice, rel=1e-3)


def test_one_psf_for_such_a_field_says_so():
    calibration = fit_psf(IMAGE)
    assert not calibration.psf.varies
    assert "over the field" in calibration.warnings[0]


@pytest.mark.parametrize(("count", "height"), [(5, 3000), (60, 300)])
def test_no_variation_is_made_up(count, height):
    calibration = fit_psf(bead_field(gaussian(3), 3, count, height), varying=True)
    assert not calibration.psf.varies
    assert "one PSF serves" in calibration.warnings[-1]


def test_it_needs_one_field_and_one_plane():
    with pytest.raises(SupposeError, match="differ in size"):
        fit_psf([IMAGE, IMAGE[:100]], varying=True)
    with pytest.raises(SupposeError, match="2-D only"):
        fit_psf(IMAGE, varying=True, ndim=3)


def test_it_is_not_laid_over_an_image_of_another_field(calibration):
    assert choose_psf(np.zeros((84, 84)), None, 200, measured=calibration.psf).varies
    cropped = choose_psf(IMAGE[:100], None, 100, measured=calibration.psf)
    assert not cropped.varies
    assert "cannot be placed" in cropped.warnings[0]


def test_each_source_is_blurred_by_the_psf_of_its_place_with_no_seam(calibration):
    places = np.linspace((4, 9), (160, 163), 300)  # a line through every part that is blurred apart
    spots = [SPOT_AT(place) for place in places]
    lights = [spot(*np.ogrid[-15:16, -15:16]).sum() for spot in spots]
    true = draw(IMAGE.shape, places, spots, 1 / np.array(lights))
    found = image_of(places, calibration.psf, Region((0, 0), IMAGE.shape))
    assert np.abs(found - true).max() < 0.02 * true.max()


def test_a_point_in_the_corner_comes_out_round_only_with_the_psf_that_varies(calibration):
    place = np.array([150.3, 17.6])
    image = expose(draw(IMAGE.shape, [place], SPOT_AT(place), 3000))

    def length(psf):
        away = deconvolve(image, psf, np.s_[138:163, 5:30]).positions - place
        along = away[np.hypot(*away.T) < 4] @ np.array([1, -1]) / np.sqrt(2)
        return np.median(np.abs(along))

    assert length(calibration.psf) < 0.6 * length(calibration.psf.at((83.5, 83.5)))
