"""Clouds on the mesh, turned into what the user sees: counts, pixels and the region alone."""

from __future__ import annotations

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.fit.kernels.objective import remove_background
from napari_suppose.fit.kernels.sources import draw_all
from napari_suppose.fit.problem import Problem
from napari_suppose.fit.result import State
from napari_suppose.fit.start import resized

_SIGNIFICANT = 3.0  # in standard deviations


class Readout:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        patch = problem.patch
        self.cutout = patch.cutout
        self.used = patch.fitted[self.cutout.inner] & self.cutout.region.pixels
        self.n_used = max(1, int(np.count_nonzero(self.used)))
        weights = np.zeros_like(patch.variance)
        weights[self.cutout.inner] = self.used / patch.variance[self.cutout.inner] / self.n_used
        self._weights = problem.mesh.pack(weights)
        self.chi2_floor = 1 + patch.psf.error**2 * float((weights * problem.signal**2).sum())

    def positions(self, cloud: Floats) -> Floats:
        return self.problem.mesh.positions_of(cloud) + self.cutout.window.start

    def count_inside(self, cloud: Floats) -> int:
        return int(np.count_nonzero(self.cutout.region.holds(self.positions(cloud))))

    def outside(self, cloud: Floats) -> Floats:
        return cloud[~self.cutout.region.holds(self.positions(cloud))]

    def stands_out(self, state: State) -> bool:
        """Whether the light of the region's own sources is more than noise could account for."""
        problem, mesh = self.problem, self.problem.mesh
        nodes = mesh.cloud_of(state.positions - self.cutout.window.start)
        light = mesh.unpack(mesh.blur(self._drawn(nodes))) * (state.intensity / problem.patch.scale)
        weights = problem.patch.fitted / problem.patch.variance
        return bool((weights * light * light).sum() > _SIGNIFICANT**2)

    def _drawn(self, cloud: Floats) -> Floats:
        density = np.empty(self.problem.mesh.shape, np.float32)
        draw_all(density, cloud.reshape(-1), len(cloud))
        return density

    def measure(self, density: Floats, alpha: float | None = None) -> tuple[Floats, float, float]:
        """The blurred cloud, its α by plain least squares unless given, and χ² per pixel."""
        problem, target = self.problem, self.problem.target
        light = problem.mesh.blur(density)
        rest = light.copy()
        remove_background(target.surface, target.weights, rest, problem.scratch)
        if alpha is None:
            weighted = target.weights * rest
            alpha = max(float((weighted * target.data).sum()), 1e-9) / (
                float((weighted * rest).sum()) + 1e-20
            )
            if target.flux > 0:
                alpha = target.flux / (float(light[target.weights > 0].sum()) + 1e-20)
        return light, alpha, float((self._weights * np.square(alpha * rest - target.data)).sum())

    def state(
        self, cloud: Floats, n_inside: int | None, alpha: float | None
    ) -> tuple[State, Floats]:
        """The state with exactly `n_inside` sources in the region, if given, and its model."""
        problem, patch, inner = self.problem, self.problem.patch, self.cutout.inner
        inside = self.cutout.region.holds(self.positions(cloud))
        own, margin = cloud[inside], cloud[~inside]
        if n_inside is not None and len(own) not in (0, n_inside):
            own, margin = (
                resized(own, n_inside),
                resized(margin, round(len(margin) * n_inside / len(own))),
            )
        light, alpha, chi2 = self.measure(self._drawn(np.concatenate([own, margin])), alpha)
        background = problem.background_for(alpha * light)[inner].astype(float)
        background = patch.offset + patch.scale * background
        if problem.background == "none":
            background[...] = 0
        state = State(
            self.positions(own), self.positions(margin), alpha * patch.scale, background, chi2
        )
        return state, background + state.intensity * problem.mesh.unpack(light)[inner].astype(float)
