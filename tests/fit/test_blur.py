import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_suppose import PSF
from napari_suppose.fit.blur import blur
from napari_suppose.fit.mesh import Mesh
from napari_suppose.geometry.region import Region

widths = st.floats(1.5, 12)
sizes = st.integers(4, 40)


def gaussians(positions, fwhm, region):
    factors = []
    for along, width, part in zip(positions.T, fwhm, region.slices, strict=True):
        sigma = width / np.sqrt(8 * np.log(2))
        offsets = np.arange(part.start, part.stop)[:, None] - along
        factors.append(np.exp(-0.5 * (offsets / sigma) ** 2) / (sigma * np.sqrt(2 * np.pi)))
    return factors[0].sum(axis=1) if len(factors) == 1 else factors[0] @ factors[1].T


@given(
    st.lists(st.tuples(widths, sizes), min_size=1, max_size=2),
    st.integers(0, 99),
)
def test_a_source_is_drawn_as_the_psf_at_its_place(axes, seed):
    fwhm, shape = zip(*axes, strict=True)
    region = Region((7,) * len(shape), shape)
    positions = np.random.default_rng(seed).uniform(6, np.add(shape, 7), (5, len(shape)))
    wanted = gaussians(positions, fwhm, region)
    drawn = blur(positions, PSF.gaussian(fwhm, len(shape)), region)
    assert np.abs(drawn - wanted).max() < 0.005 * wanted.max()


def test_a_tall_image_has_no_gap_between_its_strips():
    region = Region((0, 0), (600, 9))
    positions = np.column_stack([np.arange(-5, 605, 0.7), np.full(872, 4.2)])
    wanted = gaussians(positions, (4, 4), region)
    np.testing.assert_allclose(blur(positions, PSF.gaussian(4), region), wanted, atol=0.002)


def test_a_psf_that_is_not_separable_is_drawn_as_it_is():
    y, x = np.mgrid[-12:13, -12:13]
    psf = PSF.from_image(np.exp(-((y + x) ** 2) / 30 - (y - x) ** 2 / 8))
    axis = np.arange(25.0)
    wanted = psf.sample(axis - 11.3, axis - 12.6)
    drawn = blur(np.array([[11.3, 12.6]]), psf, Region((0, 0), (25, 25)))
    assert np.abs(drawn - wanted).max() < 0.02 * wanted.max()


@given(widths, sizes, sizes)
def test_gathering_is_the_transpose_of_blurring(fwhm, rows, columns):
    mesh, rng = Mesh(PSF.gaussian(fwhm), (rows, columns)), np.random.default_rng(0)
    nodes, pixels = rng.random(mesh.shape, np.float32), mesh.pack(rng.random((rows, columns)))
    assert np.vdot(mesh.blur(nodes), pixels) == pytest.approx(
        np.vdot(nodes, mesh.gather(pixels)), rel=1e-4
    )
