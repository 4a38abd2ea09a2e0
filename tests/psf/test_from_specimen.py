import numpy as np
import pytest

from napari_suppose import PSF, SupposeError
from napari_suppose.psf.automatic import choose_psf
from napari_suppose.psf.optics import Optics
from napari_suppose.samples import images
from tests.psf.specimens import (
    airy,
    bead_field,
    distance,
    draw,
    expose,
    filaments,
    gaussian,
    lattice,
    photographed,
    soft_specimen,
)

CELL = photographed(soft_specimen("mitochondria"), 3.2, 2000)
OIL = Optics(1.4, 520, 1.518, "widefield")  # a spot of 3.2 pixels of 60 nm


@pytest.mark.parametrize("name", ["lysosomes", "mitochondria", "nucleus", "chromatin", "neuron"])
def test_soft_specimens_give_the_width(name):
    fwhm = 3 if name < "n" else 5
    psf = PSF.from_specimen(photographed(soft_specimen(name), fwhm, 2000))
    assert 0.75 < psf.fwhm[0] / fwhm < 1.2


def test_spots_give_their_airy_pattern():
    psf = PSF.from_specimen(bead_field(airy(3), 3, 60, 500), pixel_size_nm=65)
    assert distance(psf, airy(3)) < 0.06
    assert (psf.pixel_size_nm, psf.warnings, psf.estimated) == (65, [], True)


@pytest.mark.parametrize("diameter", [8, 11])
def test_the_size_of_vesicles_is_not_taken_for_blur(diameter):
    places, shape = lattice(4, 60)
    vesicles = draw(shape, places, lambda y, x: 1.0 * (np.hypot(y, x) < diameter))
    assert 0.6 < PSF.from_specimen(photographed(vesicles, 4, 200)).fwhm[0] / 4 < 1.15


def test_several_images_give_one_psf_that_a_blurred_or_blank_one_does_not_widen():
    others = [photographed(soft_specimen("lysosomes"), fwhm, 2000) for fwhm in (3.2, 6)]
    psf = choose_psf([np.ones((64, 64)), CELL, *others], None, 60)
    assert psf.fwhm[0] == pytest.approx(3.25, rel=0.08)


def test_haze_and_hot_pixels_do_not_mislead():
    image = CELL + expose(3000 * gaussian(90)(*np.ogrid[-60:36, -40:56]))
    image[*np.random.default_rng(0).integers(0, 96, (2, 20))] = 50_000
    assert PSF.from_specimen(image).fwhm[0] == pytest.approx(3.2, rel=0.2)


def test_a_padded_border_is_not_taken_for_detail():
    image = np.pad(photographed(soft_specimen("lysosomes"), 4, 1000) + 100, ((0, 7), (9, 0)))
    assert PSF.from_specimen(image).fwhm[0] == pytest.approx(4, rel=0.25)


def test_the_specimen_is_found_in_a_corner_of_a_large_image():
    light = np.zeros((100, 2500))
    light[:, -200:-100] = filaments(100, 4, 4) * np.hanning(100)
    assert 3 < PSF.from_specimen(expose(light)).fwhm[0] < 4.2


@pytest.mark.parametrize(
    ("sample", "fwhm"), [(images.microtubules, 4.95), (images.dim_microtubules, 4.95)]
)
def test_real_cells_err_on_the_narrow_side(sample, fwhm):
    assert 0.75 < PSF.from_specimen(sample().image.data).fwhm[0] / fwhm < 1


def test_the_noise_of_an_enlarged_image_is_not_taken_for_detail():
    assert 0.75 < PSF.from_specimen(soft_specimen("paired-widefield-30nm")).fwhm[0] / 9.9 < 1


def test_it_says_when_the_image_cannot_tell():
    (warning,) = PSF.from_specimen(photographed(soft_specimen("nucleus"), 3, 80)).warnings
    assert "cannot tell" in warning


@pytest.mark.parametrize("counts", [0.2, 100])
def test_noise_alone_is_refused(counts):
    with pytest.raises(SupposeError, match="no detail that stands clear"):
        PSF.from_specimen(np.random.default_rng(0).poisson(counts, (128, 128)))


def test_beads_come_before_the_optics_and_those_before_the_specimen():
    measured = PSF.gaussian(2, pixel_size_nm=120)
    assert choose_psf(CELL, OIL, 60, measured=measured).fwhm == pytest.approx((4, 4))
    psf = choose_psf(CELL, OIL, 60)
    assert (psf.fwhm, psf.warnings) == (PSF.from_optics(1.4, 520, 60).fwhm, [])
    assert "file's optics" in psf.origin
    for optics, size in [
        (None, 60),
        (OIL, None),
        (Optics(1.4), 60),
        (Optics(1.4, 520, None, "deconvolved"), 60),
        (Optics(1.4, 520, None, "STED"), 60),
    ]:
        assert choose_psf(CELL, optics, size).estimated


def test_optics_that_promise_too_much_or_cannot_be_are_named():
    assert "times as blurred" in choose_psf(CELL, OIL, 90).warnings[0]
    psf = choose_psf(CELL, Optics(63, 520), 60)
    assert psf.estimated
    assert "optics were not used" in psf.warnings[0]
    assert choose_psf(np.zeros((64, 64)), Optics(1.4, 520, 1.0), 60).warnings == []


def test_a_volume_with_a_z_step_gets_a_3d_psf():
    stack = np.array([CELL] * 3)
    true = PSF.from_optics(1.4, 520, 60, z_step_nm=150)
    assert choose_psf(stack, OIL, 60).ndim == 2
    assert choose_psf(stack, OIL, 60, 150).fwhm == true.fwhm
    assert "widefield or confocal" in choose_psf(stack, Optics(1.4, 520), 60, 150).warnings[0]
    guessed = choose_psf(stack, Optics(modality="widefield"), 60, 150)
    assert guessed.fwhm == pytest.approx(true.fwhm, rel=0.3)
    assert "only a guess" in guessed.warnings[0]
    assert choose_psf(CELL, None, 60, measured=true).fwhm == pytest.approx(true.fwhm[1:], 0.01)
    with pytest.raises(SupposeError, match="plane by plane"):
        choose_psf(stack, OIL, 60, 2000)
    with pytest.raises(SupposeError, match="needs a 3-D one"):
        choose_psf(stack, OIL, 60, 150, PSF.gaussian(3))


def test_pixels_far_too_coarse_are_named_without_a_made_up_size():
    image = photographed(soft_specimen("neuron"), 0.5, 3000)
    (warning,) = PSF.from_specimen(image, pixel_size_nm=400).warnings
    assert "no detail can be won back" in warning
    assert "would do" not in warning


def test_coarse_pixels_are_named_beside_doubts_that_are_not_about_the_width():
    image = photographed(soft_specimen("neuron"), 0.5, 3000)
    of_a_stack = choose_psf(np.array([image] * 3), None, 400, 300)
    despite_optics = choose_psf(image, Optics(63, 520), 400)
    for psf in (of_a_stack, despite_optics):
        assert psf.doubts
        assert "no detail can be won back" in psf.warnings[-1]
