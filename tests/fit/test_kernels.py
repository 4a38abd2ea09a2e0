import os
import subprocess
import sys

import numpy as np
import pytest
from numba.core import caching

from napari_suppose.fit.controls import Controls
from napari_suppose.fit.hybrid import HybridEvolution
from napari_suppose.fit.kernels.objective import find_potential, score
from napari_suppose.fit.kernels.sources import draw_all, slopes_at
from napari_suppose.fit.plan import DEFAULTS
from napari_suppose.fit.start import drawn
from napari_suppose.jit import kernel
from tests.fit.scenes import pair, problem_of


@pytest.mark.parametrize("background", ["none", "constant", "smooth"])
def test_the_gradient_is_that_of_the_cost(background):
    problem = problem_of(pair().image - 100, background=background)
    rng, target, scratch = np.random.default_rng(0), problem.target, problem.scratch
    cloud = drawn(problem, 64, rng)
    HybridEvolution(problem, DEFAULTS["hybrid"], [cloud, cloud], rng, Controls()).advance(1)
    mesh, slopes = np.empty(problem.mesh.shape, np.float32), np.empty(128, np.float32)

    def cost(nodes):
        draw_all(mesh, nodes.astype(np.float32).reshape(-1), 64)
        return score(target, scratch, mesh)

    find_potential(target, scratch, cost(cloud)[1])
    slopes_at(scratch.potential, cloud.reshape(-1), 64, slopes)
    step = 0.01 * np.sign(slopes).reshape(-1, 2)
    measured = (cost(cloud + step)[0] - cost(cloud - step)[0]) / 2
    assert measured == pytest.approx(2 * slopes @ step.ravel(), rel=0.01)


def test_kernels_compile_where_nothing_can_be_cached(monkeypatch):
    monkeypatch.setattr(caching.CacheImpl, "_locator_classes", [])

    @kernel
    def twice(x):
        return 2 * x

    assert twice(21) == 42
    assert twice.signatures


WITHOUT_JIT = """
import numpy as np
from napari_suppose import PSF, Search, deconvolve

for shape, method in (((9, 7), "hybrid"), ((30,), "hybrid"), ((30,), "genetic")):
    psf = PSF.gaussian(4, len(shape))
    offsets = np.indices(shape).T - 3.3
    image = 1000 * np.exp(-(offsets**2).sum(axis=-1).T / 5.77)
    search = Search(population=2, elite=0, max_generations=2, gradient_steps=1)
    result = deconvolve(image, psf, None, 160, method, "smooth", noise=5, search=search)
    assert np.abs(result.positions.mean(axis=0) - 3.3).max() < 0.3
"""


def test_without_the_jit_no_kernel_leaves_its_arrays():
    """Compiled code checks no index; numpy checks them all."""
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run(
        [sys.executable, "-c", WITHOUT_JIT], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
