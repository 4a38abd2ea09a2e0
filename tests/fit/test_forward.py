"""The forward model against direct summation, and its adjoint."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_suppose import PSF
from napari_suppose.fit.forward import blur_for
from napari_suppose.fit.grid import GridAxis, cell_of, shape_of
from napari_suppose.fit.kernels.products import filtered
from napari_suppose.fit.light import image_of
from napari_suppose.geometry.region import Region
from napari_suppose.psf.field import Variation
from napari_suppose.psf.profiles import GaussianHalo

axes = st.lists(st.tuples(st.floats(1.5, 8), st.integers(4, 24)), min_size=1, max_size=3)


def summed(positions, psf, region):
    pixels = [np.arange(part.start, part.stop) for part in region.slices]
    return sum(psf.sample(*map(np.subtract, pixels, place)) for place in positions)


def lopsided(ndim):
    """Neither symmetric nor separable."""
    offsets = np.indices((19,) * ndim) - 9.0
    core, shoulder = np.square(offsets).sum(axis=0), np.square(offsets - 1.5).sum(axis=0)
    return PSF.from_image(np.exp(-core / 5) + 0.4 * np.exp(-shoulder / 7), ndim=ndim)


def grid_around(shape, psf):
    return tuple(GridAxis.covering(-w, n + w, w / 4) for n, w in zip(shape, psf.fwhm, strict=True))


@given(axes, st.integers(0, 99))
def test_sources_in_and_beside_a_region_are_drawn_as_the_psf_at_their_places(axes, seed):
    fwhm, shape = zip(*axes, strict=True)
    psf, region = PSF.gaussian(fwhm, len(shape)), Region((7,) * len(shape), shape)
    positions = np.random.default_rng(seed).uniform(5, np.add(shape, 8), (5, len(shape)))
    error = image_of(positions, psf, region) - summed(positions, psf, region)
    assert np.abs(error).max() < 0.005 * len(positions) ** 0.5 * psf.kernel.max()


def test_a_psf_that_varies_draws_each_source_as_the_psf_at_its_place():
    terms = (1, 1, 0), (0.15, 0, 0), (0, 0.1, 0.05), (0.2, 0, 0), (0, 0, 0.1), (0, 0.3, 0)
    variation = Variation((200.0, 160.0), terms, ((-1, -1), (1, 1)), (0.8, 1.6))
    psf = replace(PSF(GaussianHalo((1.4, 1.4), 0, 0.02), error=0.01), variation=variation)
    region = Region((30, 0), (170, 160))
    positions = np.array([[40.3, 8.1], [100.0, 80.5], [188.2, 151.7], [190.6, 20.0]])
    wanted = sum(summed([place], psf.at(place), region) for place in positions)
    assert np.abs(image_of(positions, psf, region) - wanted).max() < 0.01 * wanted.max()


def test_a_tall_image_has_no_gap_between_its_parts():
    psf, region = PSF.gaussian(4, error=0), Region((0, 0), (600, 9))
    positions = np.column_stack([np.arange(-5, 605, 0.7), np.full(872, 4.2)])
    wanted = summed(positions, psf, region)
    np.testing.assert_allclose(image_of(positions, psf, region), wanted, atol=0.002)


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_lopsided_psf_is_drawn_the_right_way_round(ndim):
    psf, region = lopsided(ndim), Region((0,) * ndim, (20,) * ndim)
    positions = np.array([[9.3, 10.6, 8.8][:ndim]])
    wanted = summed(positions, psf, region)
    assert np.abs(image_of(positions, psf, region) - wanted).max() < 0.02 * wanted.max()


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_a_density_is_blurred_as_the_sum_of_its_nodes(ndim):
    psf, box = PSF.gaussian((5, 3, 3.4)[:ndim], ndim, error=0), Region((0,) * ndim, (9,) * ndim)
    grid, rng = grid_around(box.shape, psf), np.random.default_rng(0)
    density = np.zeros(shape_of(grid), np.float32)
    density.flat[rng.choice(density.size, 6)] = 1
    nodes = np.column_stack([t.places[i] for t, i in zip(grid, density.nonzero(), strict=True)])
    wanted = cell_of(grid) * summed(nodes, psf, box)
    np.testing.assert_allclose(blur_for(psf, grid, box)(density), wanted, atol=0.005 * wanted.max())


@pytest.mark.parametrize(
    "psf", [PSF.gaussian(3, 1), PSF.gaussian((3, 5)), lopsided(2), lopsided(3)]
)
@given(st.integers(4, 30), st.integers(0, 99))
def test_the_adjoint_is_the_transpose_of_the_blur(psf, size, seed):
    box, rng = Region((0,) * psf.ndim, (size, 7, 5)[: psf.ndim]), np.random.default_rng(seed)
    grid = grid_around(box.shape, psf)
    blur = blur_for(psf, grid, box)
    nodes, pixels = (rng.standard_normal(s, np.float32) for s in (shape_of(grid), box.shape))
    light = blur(nodes)
    slack = 1e-4 * float(np.linalg.norm(light) * np.linalg.norm(pixels))
    back = filtered(blur.adjoint, pixels.ravel())
    assert np.vdot(light, pixels) == pytest.approx(np.vdot(nodes, back), abs=slack)
