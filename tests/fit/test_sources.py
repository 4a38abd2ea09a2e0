"""From a density to a result: the sources hold its light evenly, and the model is theirs."""

import numpy as np
import pytest
from scipy import ndimage

from benchmarks import again
from benchmarks.real_specimens import thin_specimens
from napari_suppose import PSF, deconvolve
from napari_suppose.fit.cells import Density
from napari_suppose.fit.grid import shape_of
from napari_suppose.fit.light import image_of, image_of_cells
from napari_suppose.fit.sources import DensitySources
from napari_suppose.fit.tiles.tiling import grid_over
from napari_suppose.geometry.region import Region


def cells_over(shape, density, zoom=1):
    """`density` takes the shape of the nodes."""
    region, ndim = Region((0,) * len(shape), shape), len(shape)
    cells = Density(grid_over(shape, [3.0] * ndim, [0.5] * ndim))
    nodes = shape_of(cells.grid)
    values = density(tuple(zoom * n for n in nodes)).astype(np.float32)
    cells.add(tuple(slice(0, n) for n in nodes), values, np.ones(nodes, np.float32))
    return cells, region


def draw(cells, region, count, total):
    sources = DensitySources.of(cells.packed(region.start), region, count, total, seed=0)
    return sources.positions, sources.margin, sources.intensity


@pytest.mark.parametrize("each_pixel", [5, 11, 30])
@pytest.mark.parametrize("shape", [(3000,), (150, 150), (14, 40, 40)])
def test_an_even_density_gives_even_sources_where_pieces_meet_too(shape, each_pixel):
    cells, region = cells_over(shape, np.ones)
    n = each_pixel * int(np.prod(shape)) + 7
    inside, _, light = draw(cells, region, n, 0)
    assert len(inside) == n
    assert region.holds(inside).all()
    psf = PSF.gaussian(2.5, len(shape))
    seen = light * image_of(inside, psf, region)[(slice(4, -4),) * len(shape)]
    # Where the path jumps it carries less than one source along, and two jumps may lie together.
    one_source = light * psf.kernel.max()
    assert np.abs(seen - 1).max() < 2 * one_source
    assert seen.std() < 0.3 * one_source


@pytest.mark.parametrize("shape", [(60,), (40, 40)])
def test_thin_cells_give_the_light_of_their_sources(shape):
    rng, psf = np.random.default_rng(0), PSF.gaussian(3.0, len(shape))
    cells, region = cells_over(shape, lambda nodes: rng.random(nodes) > 0.98, zoom=2)
    inside, around, light = draw(cells, region, None, 100_000)
    wanted = light * image_of(np.concatenate([inside, around]), psf, region)
    found = image_of_cells(cells, region.start, psf, region)
    np.testing.assert_allclose(found, wanted, atol=0.01 * wanted.max())


def test_parting_the_light_from_bright_haze_keeps_the_fit():
    scope, fibres = again.Widefield(), thin_specimens(128)["Thin fibres"]
    haze = np.exp(-np.square(np.hypot(*np.indices(fibres.shape) - 55)) / 4000)
    specimen = fibres / ndimage.gaussian_filter(fibres, 3.4).max() + haze
    image = again.expose(specimen, scope, 20_000, seed=1).image
    result = deconvolve(image, scope.psf)
    assert result.background_kind == "smooth"
    assert np.mean(np.square(result.residual_in_noise)) == pytest.approx(result.chi2, rel=0.03)
    assert result.chi2 < 1.25 * result.chi2_history[-1]
    assert result.model.sum() == pytest.approx(image.sum(), rel=0.002)
