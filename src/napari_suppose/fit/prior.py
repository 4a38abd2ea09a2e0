"""How strongly the hybrid search holds a cloud back from fitting noise, from place to place.

Every strength is in units of the local noise, so one set of numbers serves any light level. They
were fitted to the simulated specimens and the real cells of the benchmarks together.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from napari_suppose.arrays import Floats
from napari_suppose.fit.kernels import penalty
from napari_suppose.fit.problem import Problem
from napari_suppose.fit.tune import T


class Prior:
    """Keeps the toll and the repulsion of a problem's target in step with the best cloud."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._unit_toll = 1 / np.sqrt(problem.uncertainty)
        self._per_sigma = 1 / (np.sqrt(problem.single + 1e-3 * problem.energy) * T.z0)
        spectrum = problem.mesh.ndim == 1
        self._strengths = penalty.Strengths(
            T.faked**2 * problem.uncertainty,
            T.along * _continuity(problem) * (T.one if spectrum else 1),
            T.across,
            T.stiff * (T.onestiff if spectrum else 1),
            T.gentle,
        )

    def follow(self, mesh: Floats, alpha: float, crowd: Floats, caution: float) -> None:
        """`crowd` is how much the cloud on `mesh` raises the potential under itself."""
        target, work = self.problem.target, self.problem.scratch.potential
        penalty.adapt(target.penalty, self._strengths, caution, mesh, alpha, work)
        # Light that barely stands out from the noise pays much, and light that does pays little,
        # so the toll clears empty space without dimming faint structure.
        doubt = 1 / (1 + np.square(alpha * crowd * self._per_sigma))
        np.multiply(T.toll + T.toll1 * doubt, self._unit_toll, out=target.penalty.toll)


def _continuity(problem: Problem) -> Floats:
    """On the mesh: 1 among filaments and areas, and little among puncta, which must stay apart."""
    rows, columns = problem.mesh.shape
    blocks = np.zeros((2, -(-rows // penalty.BLOCK), columns // penalty.BLOCK), np.float32)
    penalty.sum_peakedness(
        problem.density, problem.target.penalty.down, problem.scratch.potential, blocks
    )
    peaked, whole = ndimage.gaussian_filter(blocks, T.pw / penalty.BLOCK, axes=(1, 2))
    ratio = np.square(peaked / (T.p0 * (whole + 1e-9)))
    continuity = T.pmin + (1 - T.pmin) / (1 + ratio * ratio)
    return np.asarray(continuity.repeat(penalty.BLOCK, 0)[:rows].repeat(penalty.BLOCK, 1))
