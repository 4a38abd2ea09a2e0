import numpy as np
import pytest

from napari_suppose import PSF, deconvolve
from napari_suppose.quality.totals import background_level, region_light

RADIUS = np.hypot(*(np.indices((72, 72)) - 36)) / 22
CELL = np.exp(-1.5 * RADIUS**4)


@pytest.mark.parametrize("photons", [20, 200, 2000])
def test_a_cell_s_light_is_linear_however_much_of_it_the_haze_takes(photons):
    image, outline = np.random.default_rng(0).poisson(photons * CELL + 20) + 100, RADIUS < 1.1
    result = deconvolve(image, PSF.gaussian(4), outline)
    assert background_level(result) == pytest.approx(120, abs=1)
    assert region_light(result) == pytest.approx(photons * CELL[outline].sum(), rel=0.05)
    assert region_light(result, 100) == pytest.approx((image[outline] - 100).sum(), rel=0.03)


def test_a_stack_gives_the_counts_of_one_plane_in_focus():
    psf = PSF.gaussian((3, 3.4, 3.4), 3)
    bead = 1e5 * psf.sample(np.arange(-6.0, 7), *[np.arange(-16.0, 17)] * 2)
    result = deconvolve(np.random.default_rng(0).poisson(bead + 20), psf)
    assert region_light(result) == pytest.approx(bead[6].sum(), rel=0.05)
