import threading
from dataclasses import replace

import dask.array
import numpy as np
import pytest

from napari_suppose import PSF, SupposeError, fit_psf, refine_psf
from napari_suppose.psf.model import Basis
from napari_suppose.psf.table import Sampled
from napari_suppose.samples import images
from tests.psf.specimens import expose, spots_through

OIL = {"na": 1.4, "wavelength_nm": 520, "pixel_size_nm": 80, "z_step_nm": 200}
NOMINAL = PSF.from_optics(**OIL)
IN_WATER = PSF.from_optics(**OIL, sample_index=1.333, depth_nm=4000)
STACK = spots_through(IN_WATER)


def apart(psf, true, way=1):
    """The relative distance between two PSFs at the best scale, with `true` turned if way is -1."""
    z, across = np.arange(-8.0, 9), np.arange(-10.0, 11)
    a, b = psf.sample(z, across, across), true.sample(way * z, across, across)
    return np.sqrt(max(1 - np.vdot(a, b) ** 2 / np.vdot(a, a) / np.vdot(b, b), 0))


def test_oil_over_water_is_found_in_a_lazy_reversed_stack_with_faults():
    stack = STACK[::-1].copy()
    stack[4], stack[:, 17, 25] = np.nan, 30_000
    psf = refine_psf(dask.array.from_array(stack, (1, -1, -1)), NOMINAL)
    assert apart(psf, IN_WATER, -1) < 0.12 < 0.35 < apart(NOMINAL, IN_WATER, -1)
    assert psf.kernel.max(axis=(1, 2)).argmax() == psf.radius[0]
    assert "towards the coverslip" in psf.refinement
    assert psf.focal_shift == 1  # the index is a guess


def test_a_known_index_keeps_its_focal_shift_and_gets_its_depth():
    given = PSF.from_optics(**OIL, sample_index=1.333, depth_nm=10_000)
    psf = refine_psf(STACK, given)
    assert psf.profile.depth_nm == pytest.approx(4000, rel=0.25)
    assert (psf.profile.upside_down, psf.focal_shift) == (False, given.focal_shift)


def test_a_confocal_stack_keeps_a_known_depth_and_tells_its_direction():
    given = PSF.from_optics(**OIL, sample_index=1.333, depth_nm=6000, modality="confocal")
    stack = spots_through(given, 2000)
    assert refine_psf(stack, given) is given
    assert apart(refine_psf(stack[::-1], given), given, -1) < 1e-3


def test_real_beads_bring_the_optics_nearer_to_their_own_psf():
    stack = images.widefield_bead_stack().image.data[:, :160]
    nominal = PSF.from_optics(0.95, 520, 108, z_step_nm=300)
    psf, beads = refine_psf(stack, nominal), fit_psf(stack, ndim=3).psf
    assert "coma" in psf.refinement
    assert apart(psf, beads) < 0.9 * apart(nominal, beads)


def test_a_psf_from_beads_is_turned_only_if_it_is_upside_down():
    beads = PSF(Sampled(IN_WATER.kernel), basis=Basis.BEADS)
    assert refine_psf(STACK, beads) is beads
    assert apart(refine_psf(STACK[::-1], beads), beads, -1) < 1e-6


@pytest.mark.parametrize(
    "stack",
    [
        spots_through(NOMINAL),
        expose(np.zeros((10, 24, 24))),
        np.ones((10, 24, 24)),
        np.full((10, 24, 24), np.nan),
        STACK[10:13],
    ],
    ids=["perfect", "noise", "constant", "missing", "thin"],
)
def test_the_same_psf_comes_back_where_nothing_is_gained(stack):
    assert refine_psf(stack, NOMINAL) is NOMINAL


def test_other_psfs_and_a_cancelled_search_change_nothing():
    for psf in (PSF.gaussian(3, 3), NOMINAL.in_focus, replace(NOMINAL, basis=Basis.SPECIMEN)):
        assert refine_psf(STACK, psf) is psf
    (cancel := threading.Event()).set()
    assert refine_psf(STACK, NOMINAL, cancel=cancel) is NOMINAL
    with pytest.raises(SupposeError, match="one z-stack"):
        refine_psf(STACK[0], NOMINAL)
