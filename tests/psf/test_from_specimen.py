import numpy as np
import pytest

from napari_suppose import PSF, SupposeError
from napari_suppose.samples import images
from tests.psf.specimens import bead_field, expose, filaments, gaussian


@pytest.mark.parametrize(
    ("fwhm", "count", "height"), [(2.5, 4, 1000), (4, 4, 40), (8, 3, 1000), (5, 20, 1000)]
)
def test_filaments_give_their_width(fwhm, count, height):
    psf = PSF.from_specimen(expose(filaments(112, count, fwhm, height)))
    assert psf.fwhm == pytest.approx((fwhm, fwhm), rel=0.06)


def test_spots_give_their_width():
    psf = PSF.from_specimen(bead_field(gaussian(3), 3, 30, 500), pixel_size_nm=65)
    assert psf.fwhm == pytest.approx((3, 3), rel=0.04)
    assert psf.pixel_size_nm == 65


def test_thick_structure_haze_and_hot_pixels_do_not_mislead():
    haze = 3000 * gaussian(90)(*np.ogrid[-60:68, -40:88])
    image = expose(filaments(128, 3, 3.5) + filaments(128, 3, 10, 2000, seed=1) + haze)
    image[*np.random.default_rng(0).integers(0, 128, (2, 40))] = 50_000
    assert PSF.from_specimen(image).fwhm[0] == pytest.approx(3.5, rel=0.08)


def test_the_specimen_is_found_in_a_corner_of_a_large_image():
    light = np.zeros((100, 1500))
    light[:, -100:] = filaments(100, 4, 4)
    assert PSF.from_specimen(expose(light)).fwhm[0] == pytest.approx(4, rel=0.05)


def test_the_tirf_sample_is_about_five_pixels():
    assert PSF.from_specimen(images.microtubules().image.data).fwhm[0] == pytest.approx(
        4.95, abs=0.4
    )


@pytest.mark.parametrize("counts", [0.2, 100])
def test_noise_alone_is_refused(counts):
    with pytest.raises(SupposeError, match="no thin spots or filaments"):
        PSF.from_specimen(np.random.default_rng(0).poisson(counts, (128, 128)))
