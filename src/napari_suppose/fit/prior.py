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

# The fields of `penalty.Strengths`. The slope that noise fakes is a share of a lone source's error.
_FAKED, _ALONG, _ACROSS, _BENDING, _GENTLE = 0.069, 0.174, 0.324, 0.12, 0.35
# In standard deviations: the toll on all light, the further toll on doubtful light, and how far
# doubtful light stands out.
_TOLL, _DOUBT_TOLL, _DOUBTFUL = 0.45, 5.5, 2.8
_MOST_OWN_NOISE = 4.0  # more lets single photons on black pass for spots
_LEAST_TOLLED = 0.3
_NEIGHBOURHOOD = 11.0  # in nodes: the sigma over which puncta are told from filaments
_PUNCTATE = 0.085  # the peakedness at which the repulsion has fallen half-way
_LEAST_CONTINUITY = 0.1


class Prior:
    """Keeps the toll and the repulsion of a problem's target in step with the best cloud."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        # Light that falls past the image pays less, or it would be crowded onto the edge.
        self._unit_toll = np.clip(problem.seen, _LEAST_TOLLED, 1) / np.sqrt(problem.uncertainty)
        self._per_sigma = np.sqrt(
            _own_noise(problem) / (problem.single + 1e-3 * problem.energy) / _DOUBTFUL**2
        )
        self._strengths = penalty.Strengths(
            _FAKED**2 * problem.uncertainty,
            _ALONG * _continuity(problem),
            _ACROSS,
            _BENDING,
            _GENTLE,
        )

    def follow(self, mesh: Floats, alpha: float, crowd: Floats, caution: float) -> None:
        """`crowd` is how much the cloud on `mesh` raises the potential under itself."""
        target, work = self.problem.target, self.problem.scratch.potential
        penalty.adapt(target.penalty, self._strengths, caution, mesh, alpha, work)
        # Light that barely stands out from the noise pays much, and light that does pays little,
        # so the toll clears empty space without dimming faint structure.
        doubt = 1 / (1 + np.square(alpha * crowd * self._per_sigma))
        np.multiply(_TOLL + _DOUBT_TOLL * doubt, self._unit_toll, out=target.penalty.toll)


def _own_noise(problem: Problem) -> Floats:
    """On the mesh: the variance, over that of the background alone.

    Only the background's noise can fake a spot, so a spot's own shot noise casts no doubt on it.
    """
    patch, mesh = problem.patch, problem.mesh
    alone = patch.noise.in_units(patch.offset, patch.scale).variance(problem.first_background)
    excess = np.clip(patch.variance / alone, 1, _MOST_OWN_NOISE) - 1
    return np.asarray(1 + np.maximum(mesh.gather(mesh.pack(excess)), 0))


def _continuity(problem: Problem) -> Floats:
    """On the mesh: 1 among filaments and areas, and little among puncta, which must stay apart."""
    rows, columns = problem.mesh.shape
    blocks = np.zeros((2, -(-rows // penalty.BLOCK), columns // penalty.BLOCK), np.float32)
    penalty.sum_peakedness(
        problem.density, problem.target.penalty.down, problem.scratch.potential, blocks
    )
    peaked, whole = ndimage.gaussian_filter(blocks, _NEIGHBOURHOOD / penalty.BLOCK, axes=(1, 2))
    ratio = np.square(peaked / (_PUNCTATE * (whole + 1e-9)))
    continuity = _LEAST_CONTINUITY + (1 - _LEAST_CONTINUITY) / (1 + ratio * ratio)
    return np.asarray(continuity.repeat(penalty.BLOCK, 0)[:rows].repeat(penalty.BLOCK, 1))
